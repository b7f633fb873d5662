/* ---- The QP solver ----
 *
 * Minimise |w|^2 + |s|^2 with lower[i] <= face[i] . w + give[i] s[i] <= upper[i]. A hard bound has
 * no give. Each pair (face[i], give[i]) has length 1, or 0 if no input affects that bound.
 *
 * This is the dual active-set method of Goldfarb and Idnani. It starts at w = 0 and takes in the
 * most violated face, letting go of any that then stop pushing. Throughout, w is the sum of
 * multiplier[i] face[i], and s[i] is multiplier[i] give[i], so s needs no storage.
 */

typedef struct {
    const double *faces, *give;
} polyhedron;

static const double *face(polyhedron p, int i)
{
    return p.faces + i * UNKNOWNS;
}

/* Column j of the upper triangle R, for which R'R is the Gram matrix of the active faces. */
static double *factor_column(kc_qp *qp, int j)
{
    return qp->factor + j * (j + 1) / 2;
}

/* Overwrite b with the solution of R'R x = b. */
static void solve_gram(kc_qp *qp, double *b)
{
    for (int j = 0; j < qp->count; j++) {
        const double *column = factor_column(qp, j);
        b[j] = (b[j] - dot(j, column, b)) / column[j];
    }
    for (int j = qp->count - 1; j >= 0; j--) {
        const double *column = factor_column(qp, j);
        b[j] /= column[j];
        add_scaled(j, -b[j], column, b);
    }
}

/* Split a face into shares of the active ones, and a normal to them all. Return the normal's
 * squared length. A short normal is mostly round-off at first, and is projected once more. */
static double project(kc_qp *qp, polyhedron p, int entering)
{
    double length = 0;
    copy(UNKNOWNS, face(p, entering), qp->normal);
    fill(qp->count, 0, qp->share);
    for (int pass = 0; pass < 2 && length < 1e-3; pass++) {
        for (int j = 0; j < qp->count; j++) {
            const int i = qp->active[j];
            qp->correction[j] =
                dot(UNKNOWNS, face(p, i), qp->normal) - square(p.give[i]) * qp->share[j];
        }
        solve_gram(qp, qp->correction);
        length = square(p.give[entering]);
        for (int j = 0; j < qp->count; j++) {
            const int i = qp->active[j];
            qp->share[j] += qp->correction[j];
            add_scaled(UNKNOWNS, -qp->correction[j], face(p, i), qp->normal);
            length += square(p.give[i] * qp->share[j]);
        }
        length += dot(UNKNOWNS, qp->normal, qp->normal);
    }
    return length;
}

/* Make the face that was just projected active. */
static void hold(kc_qp *qp, int entering, int side, double length)
{
    double *column = factor_column(qp, qp->count);
    fill(qp->count, 0, column);
    for (int j = 0; j < qp->count; j++) {
        add_scaled(j + 1, qp->share[j], factor_column(qp, j), column);
    }
    column[qp->count] = sqrt(length);
    qp->active[qp->count++] = entering;
    qp->side[entering] = (signed char)side;
}

/* Drop the active face at this position. Givens rotations make R a triangle again. */
static void let_go(kc_qp *qp, int position)
{
    qp->multiplier[qp->active[position]] = 0;
    qp->side[qp->active[position]] = 0;
    qp->count--;
    for (int j = position; j < qp->count; j++) {
        double *column = factor_column(qp, j + 1);
        for (int i = position; i < j; i++) {
            rotate(qp->cosine[i], qp->sine[i], &column[i], &column[i + 1]);
        }
        const double diagonal = sqrt(square(column[j]) + square(column[j + 1]));
        qp->cosine[j] = column[j] / diagonal;
        qp->sine[j] = column[j + 1] / diagonal;
        column[j] = diagonal;
        copy(j + 1, column, factor_column(qp, j));
        qp->active[j] = qp->active[j + 1];
    }
}

/* Move w until a face that it misses by this gap is met. */
static kc_status take_in(kc_qp *qp, polyhedron p, int entering, int side, double gap)
{
    while (qp->changes++ < MOST_CHANGES) {
        const double length = project(qp, p, entering);
        const bool soft = p.give[entering] > 0;
        const bool independent = (soft || length > 1e-13) && qp->count < MOST_ACTIVE;
        double push = independent ? gap / length : INFINITY;
        int leaving = -1;
        for (int j = 0; j < qp->count; j++) {
            const int i = qp->active[j];
            const double relief = side * qp->side[i] * qp->share[j];
            if (relief > 1e-11 && fabs(qp->multiplier[i]) < push * relief) {
                push = fabs(qp->multiplier[i]) / relief;
                leaving = j;
            }
        }
        if (!isfinite(push)) return KC_INFEASIBLE;

        qp->multiplier[entering] += side * push;
        for (int j = 0; j < qp->count; j++) {
            qp->multiplier[qp->active[j]] -= side * push * qp->share[j];
        }
        if (independent) {
            add_scaled(UNKNOWNS, side * push, qp->normal, qp->w);
            gap -= push * length;
        }
        if (leaving < 0) {
            hold(qp, entering, side, length);
            return KC_OK;
        }
        let_go(qp, leaving);
    }
    return KC_NOT_SOLVED;
}

/* Solve with every end moved outwards by `room`. */
static kc_status solve_with_room(kc_qp *qp, polyhedron p, double room)
{
    double distance = 0;
    kc_status status = KC_OK;
    qp->count = qp->changes = 0;
    fill(UNKNOWNS, 0, qp->w);
    fill(FACES, 0, qp->multiplier);
    for (int i = 0; i < FACES; i++) {
        qp->side[i] = 0;
        distance = larger(distance, larger(qp->lower[i], -qp->upper[i]));
    }
    if (!isfinite(distance)) return KC_NOT_FINITE;

    while (status == KC_OK && distance > 0) {
        double gap = room + 1e-10 * distance + 1e-13 * sqrt(dot(UNKNOWNS, qp->w, qp->w));
        int worst = -1, side = 0;
        for (int i = 0; i < FACES; i++) {
            if (qp->side[i]) continue;
            const double value = dot(UNKNOWNS, face(p, i), qp->w);
            const double below = qp->lower[i] - value, above = value - qp->upper[i];
            if (below > gap || above > gap) {
                worst = i;
                side = below > above ? 1 : -1;
                gap = larger(below, above);
            }
        }
        if (worst < 0) break;
        status = take_in(qp, p, worst, side, gap - room);
    }
    return status;
}

/* Faces that coincide, as those of a locked input do, may have crossed by this much round-off. */
static kc_status least_distance(kc_qp *qp, polyhedron p, double round_off)
{
    const kc_status status = solve_with_room(qp, p, 0);
    return status == KC_OK ? status : solve_with_room(qp, p, round_off);
}
