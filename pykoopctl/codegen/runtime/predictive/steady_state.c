/* ---- The steady states to aim for ----
 *
 * Newton's method finds the [x; u] at rest that meets a reference. Each step ranks three wishes:
 * be at rest, meet the reference as well as can be, and keep spare inputs near their rest.
 */

/* A linear equation in [x; u]: its coefficients, its right side, and what it is a mixture of. */
typedef double equation[SIGNALS + 1 + STATES];

/* A point, and the orthonormal directions in which wishes of higher rank have fixed it. */
typedef struct {
    double point[SIGNALS], fixed[SIGNALS][SIGNALS];
    int count;
} compromise;

static double inverse_or_one(double size)
{
    return size > 0 ? 1 / size : 1;
}

/* Mix equations by Jacobi's rotations until they are orthogonal. Their lengths are then the
 * singular values. */
static void orthogonalise(int count, equation *rows)
{
    bool turned = true;
    for (int sweep = 0; turned && sweep < 30; sweep++) {
        turned = false;
        for (int i = 1; i < count; i++) {
            for (int j = 0; j < i; j++) {
                double *a = rows[i], *b = rows[j];
                const double aa = dot(SIGNALS, a, a), bb = dot(SIGNALS, b, b);
                const double ab = dot(SIGNALS, a, b);
                if (aa < 1e-32 || bb < 1e-32 || !(square(ab) > 1e-30 * aa * bb)) continue;
                const double ratio = (aa - bb) / (2 * ab);
                const double tangent = 1 / (ratio + copysign(sqrt(1 + square(ratio)), ratio));
                const double cosine = 1 / sqrt(1 + square(tangent));
                for (int k = 0; k < SIGNALS + 1 + STATES; k++) {
                    rotate(cosine, cosine * tangent, &a[k], &b[k]);
                }
                turned = true;
            }
        }
    }
}

/* Take the shortest step in the free directions that leaves the least squared error. */
static void satisfy(compromise *best, int count, equation *rows, double least_singular_value)
{
    for (int i = 0; i < count; i++) {
        rows[i][SIGNALS] -= dot(SIGNALS, rows[i], best->point);
        for (int j = 0; j < best->count; j++) {
            add_scaled(SIGNALS, -dot(SIGNALS, rows[i], best->fixed[j]), best->fixed[j], rows[i]);
        }
    }
    orthogonalise(count, rows);
    for (int i = 0; i < count && best->count < SIGNALS; i++) {
        const double length = sqrt(dot(SIGNALS, rows[i], rows[i]));
        if (length <= least_singular_value) continue;
        scale(SIGNALS + 1, 1 / length, rows[i]);
        add_scaled(SIGNALS, rows[i][SIGNALS], rows[i], best->point);
        copy(SIGNALS, rows[i], best->fixed[best->count++]);
    }
}

/* Express equations in these units, if any, and give them all together the length 1. */
static void normalise(int count, equation *rows, const double *units)
{
    double sum = 0;
    for (int i = 0; i < count; i++) {
        for (int j = 0; units && j < SIGNALS; j++) rows[i][j] *= units[j];
        sum += dot(SIGNALS, rows[i], rows[i]);
    }
    for (int i = 0; i < count; i++) scale(SIGNALS + 1, inverse_or_one(sqrt(sum)), rows[i]);
}

/* Balance the equations of rest, which gives the units of [x; u]. A mixture of them that vanishes
 * is something that the model conserves, and that keeps its value instead. */
static void balance(equation *rows, double *units)
{
    double largest[STATES] = {0}, overall = 0;
    for (int i = 0; i < STATES; i++) {
        for (int j = 0; j < SIGNALS; j++) largest[i] = larger(largest[i], fabs(rows[i][j]));
        overall = larger(overall, largest[i]);
    }
    fill(SIGNALS, 0, units);
    for (int i = 0; i < STATES; i++) {
        rows[i][SIGNALS + 1 + i] = 1;
        if (largest[i] < 1e-15 * overall) fill(SIGNALS, 0, rows[i]);
        else scale(SIGNALS + 1 + STATES, inverse_or_one(largest[i]), rows[i]);
        for (int j = 0; j < SIGNALS; j++) units[j] = larger(units[j], fabs(rows[i][j]));
    }
    for (int j = 0; j < SIGNALS; j++) {
        units[j] = inverse_or_one(units[j]);
        for (int i = 0; i < STATES; i++) rows[i][j] *= units[j];
    }
    orthogonalise(STATES, rows);
    for (int i = 0; i < STATES; i++) {
        if (dot(SIGNALS, rows[i], rows[i]) > 1e-20) continue;
        fill(SIGNALS + 1, 0, rows[i]);
        copy(STATES, rows[i] + SIGNALS + 1, rows[i]);
        normalise(1, rows + i, units);
    }
}

/* With more references than inputs, weigh their errors as the cost does. */
static void weigh_references(equation *rows, const double *lifted)
{
    compromise seen = {{0}, {{0}}, 0};
    normalise(TRACKED, rows, NULL);
    satisfy(&seen, TRACKED, rows, 1e-14);
    for (int i = 0; i < STATE_TERMS; i++) {
        double weight[STATES] = {0};
        add_product(1, OBSERVABLES, STATES, cost_on_z + i * OBSERVABLES, lifted, weight);
        fill(SIGNALS + 1 + STATES, 0, rows[i]);
        for (int j = 0; j < seen.count; j++) {
            add_scaled(STATES, dot(STATES, weight, seen.fixed[j]), seen.fixed[j], rows[i]);
        }
        rows[i][SIGNALS] = dot(STATES, weight, seen.point);
    }
}

/* Write the way from a point [x; u; disturbances] to the steady state of the tangent there. */
static void newton_move(kc_nonlinear_work *work, const double *point, const double *reference,
                        const double *drift, double *move)
{
    double *slopes = work->stage[0].model, next[STATES], z[OBSERVABLES];
    double away[SIGNALS], units[SIGNALS];
    equation rows[EQUATIONS] = {{0}};
    compromise best = {{0}, {{0}}, 0};

    model(point, next);
    model_slopes(point, slopes);
    subtract(SIGNALS, point, resting_point, away);
    for (int i = 0; i < STATES; i++) {
        copy(SIGNALS, slopes + i * ARGUMENTS, rows[i]);
        rows[i][i] -= 1;
        rows[i][SIGNALS] = dot(SIGNALS, rows[i], away) - (next[i] + drift[i] - point[i]);
    }
    balance(rows, units);
    satisfy(&best, STATES, rows, 1e-11);

    lift(point, z);
    lift_slopes(point, work->lifted);
    memset(rows, 0, sizeof rows);
    for (int i = 0; i < TRACKED; i++) {
        const double *tracked = tracked_rows + i * OBSERVABLES;
        const double error = reference[i] - resting_reference[i] - dot(OBSERVABLES, tracked, z);
        add_product(1, OBSERVABLES, STATES, tracked, work->lifted, rows[i]);
        copy(INPUTS, tracked_feedthrough + i * INPUTS, rows[i] + STATES);
        rows[i][SIGNALS] = dot(STATES, rows[i], away) + error;
    }
    if (TRACKED > INPUTS) {
        weigh_references(rows, work->lifted);
        normalise(STATE_TERMS, rows, units);
        satisfy(&best, STATE_TERMS, rows, 1e-10);
    } else {
        for (int i = 0; i < TRACKED; i++) normalise(1, rows + i, units);
        satisfy(&best, TRACKED, rows, 1e-10);
    }

    memset(rows, 0, sizeof rows);
    for (int i = 0; i < EFFORT_TERMS; i++) copy(INPUTS, effort + i * INPUTS, rows[i] + STATES);
    normalise(EFFORT_TERMS, rows, units);
    satisfy(&best, EFFORT_TERMS, rows, 1e-10);
    for (int j = 0; j < SIGNALS; j++) move[j] = units[j] * best.point[j] - away[j];
}

/* Write a share of a question, and put its disturbances at the end of a point. */
static void ask(const double *question, double share, double *asked, double *point)
{
    double rest[QUESTION] = {0};
    copy(TRACKED, resting_reference, rest);
    copy(DISTURBANCES, resting_disturbance, rest + TRACKED);
    for (int i = 0; i < QUESTION; i++) {
        asked[i] = question[i] + (share - 1) * (question[i] - rest[i]);
    }
    copy(DISTURBANCES, asked + TRACKED, point + SIGNALS);
}

/* Tell whether the tangent at a point leads further on, when it is asked for the way back. */
static bool is_reversed(kc_nonlinear_work *work, const double *question, double reached,
                        const double *end, const double *gone)
{
    double point[ARGUMENTS], asked[QUESTION], move[SIGNALS], onwards = 0;
    copy(SIGNALS, end, point);
    ask(question, reached, asked, point);
    newton_move(work, point, asked, asked + TRACKED + DISTURBANCES, move);
    for (int j = 0; j < SIGNALS; j++) onwards += move[j] / widths[j] * gone[j];
    return onwards > 0;
}

/* Move a steady state from one share of a question to the next, or leave it if that fails. The
 * search has left for a branch of reversed gain if the inputs turn against its first step, or if it
 * ends far from that step, where the tangent does not lead back. */
static bool take_stride(kc_nonlinear_work *work, const double *question, double reached,
                        double share, double *steady)
{
    double point[ARGUMENTS], asked[QUESTION], next[STATES], z[OBSERVABLES];
    double first[SIGNALS] = {0}, gone[SIGNALS] = {0}, last[SIGNALS] = {0}, last_aim[SIGNALS] = {0};

    copy(SIGNALS, steady, point);
    ask(question, share, asked, point);
    for (int count = 0; count < NEWTON_STEPS; count++) {
        double move[SIGNALS], scaled[SIGNALS], change[SIGNALS], far = 0, mixture = 0;
        bool settled = true;
        newton_move(work, point, asked, asked + TRACKED + DISTURBANCES, move);
        for (int j = 0; j < SIGNALS; j++) far = larger(far, fabs(point[j] - resting_point[j]));
        for (int j = 0; j < SIGNALS; j++) {
            settled = settled && fabs(move[j]) <= 1e-9 * (fabs(point[j]) + far) + 1e-14;
            scaled[j] = move[j] / widths[j];
        }
        if (settled) {
            subtract(SIGNALS, gone, first, change);
            const bool astray = dot(SIGNALS, change, change) > dot(SIGNALS, first, first);
            if (astray && is_reversed(work, question, reached, point, gone)) return false;
            for (int j = 0; j < SIGNALS; j++) steady[j] = point[j] + move[j];
            return true;
        }
        if (count == 0) copy(SIGNALS, scaled, first);
        subtract(SIGNALS, scaled, last, change);
        const double length = dot(SIGNALS, scaled, scaled), turn = dot(SIGNALS, change, change);
        /* Spare inputs and kinks make the steps swing or creep. Anderson's mixing ends that. */
        if (count > 1 && length > square(SLOW) * dot(SIGNALS, last, last) && turn > 0) {
            mixture = dot(SIGNALS, scaled, change) / turn;
        }
        for (int j = 0; j < SIGNALS; j++) {
            const double aim = point[j] + move[j];
            point[j] = aim - mixture * (aim - last_aim[j]);
            gone[j] = (point[j] - steady[j]) / widths[j];
            last[j] = scaled[j];
            last_aim[j] = aim;
        }
        model(point, next);
        lift(point, z);
        if (!all_finite(STATES, next) || !all_finite(OBSERVABLES, z)) break;
        const double ahead = dot(INPUTS, gone + STATES, first + STATES);
        if (ahead < -LEEWAY * dot(SIGNALS, first, first)) break;
    }
    return false;
}

/* Answer a target's question, by following the steady state from the operating point. A drift is
 * only an estimate, so with one the last steady state on the way will do. */
static bool find_steady_state(kc_nonlinear_work *work, kc_target *target)
{
    double steady[SIGNALS], reached = 0, stride = 1;

    copy(SIGNALS, resting_point, steady);
    for (int k = 0; k < STRIDES && reached < 1 && stride >= LEAST_STRIDE * reached; k++) {
        const double share = reached + stride < 1 ? reached + stride : 1;
        if (take_stride(work, target->question, reached, share, steady)) {
            reached = share;
            stride *= 2;
        } else {
            stride = (share - reached) / 2;
        }
    }
    copy(STATES, steady, target->x);
    subtract(INPUTS, steady + STATES, resting_input, target->v);
    lift(steady, target->z);
    return reached == 1 || DRIFTS;
}

static bool answers(const kc_target *target, const double *question)
{
    bool same = target->known;
    for (int i = 0; i < QUESTION; i++) same = same && target->question[i] == question[i];
    return same;
}

/* Set a target for each sample. It is often that of its neighbour, or one of the last call. */
static kc_status aim_at_steady_states(kc_nonlinear_work *work, const outlook *ahead,
                                      const double *drift)
{
    for (int k = 0; k < SAMPLES; k++) {
        kc_target *target = &work->target[k];
        double question[QUESTION];
        copy(TRACKED, reference_at(ahead, k), question);
        copy(DISTURBANCES, disturbance_at(ahead, k), question + TRACKED);
        copy(STATES, drift, question + TRACKED + DISTURBANCES);

        if (answers(target, question)) continue;
        if (k > 0 && answers(target - 1, question)) {
            *target = target[-1];
        } else if (k < HORIZON && answers(target + 1, question)) {
            *target = target[1];
        } else {
            copy(QUESTION, question, target->question);
            target->known = find_steady_state(work, target);
            if (!target->known) return KC_NO_STEADY_STATE;
        }
    }
    return KC_OK;
}
