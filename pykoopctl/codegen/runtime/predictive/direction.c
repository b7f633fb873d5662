/* ---- The QP about a prediction ----
 *
 * As a rule, the only bounds that are active are the inputs' own ranges, at about the same steps as
 * in the prediction. So those inputs are pinned first, which takes one pass over the horizon.
 * Whatever that does not solve exactly goes to the QP solver.
 */

static void pin(kc_stage *stage, int j, int side, double v)
{
    stage->side[j] = (signed char)side;
    stage->pinned[j] = !side ? 0 : (side > 0 ? lowest_input[j] : highest_input[j]) - v;
}

/* Pin the moves that a trial has at an end of their range. */
static void pin_saturated(kc_nonlinear_work *work, const kc_trial *trial)
{
    for (int k = 0; k < MOVES; k++) {
        for (int j = 0; j < INPUTS; j++) {
            const double v = trial->v[k][j], gap = 1e-12 * fabs(v);
            const int side = v <= lowest_input[j] + gap ? 1 : v >= highest_input[j] - gap ? -1 : 0;
            pin(&work->stage[k], j, side, v);
        }
    }
}

/* Pin the moves that the step takes out of range, and free those that pull inwards. Return whether
 * there were any. */
static bool pin_anew(kc_nonlinear_work *work, const kc_trial *trial)
{
    bool changed = false;
    for (int k = 0; k < MOVES; k++) {
        for (int j = 0; j < INPUTS; j++) {
            const double v = trial->v[k][j], next = v + work->step[k][j];
            const int was = work->stage[k].side[j];
            int side = was;
            if (!was) side = next < lowest_input[j] ? 1 : next > highest_input[j] ? -1 : 0;
            else if (was * work->slope[k][j] < 0 && lowest_input[j] < highest_input[j]) side = 0;
            changed = changed || side != was;
            pin(&work->stage[k], j, side, v);
        }
    }
    return changed;
}

/* Return whether the step keeps every bound that is more than an input's range. */
static bool keeps_other_bounds(const kc_nonlinear_work *work, const kc_trial *trial)
{
    for (int i = 0; i < ROWS; i++) {
        for (int f = i; !is_range[i] && f < FACES; f += ROWS) {
            const double value = trial->value[f] + work->change[f];
            if (!(lower_bounds[f] <= value && value <= upper_bounds[f])) return false;
        }
    }
    return true;
}

/* Return whether a few guesses at the pinned moves lead to the optimum. */
static bool solve_by_pinning(kc_nonlinear_work *work, const kc_trial *trial)
{
    pin_saturated(work, trial);
    fill(UNKNOWNS, 0, work->qp.w);
    for (int guess = 0; guess < 4 && factorise(work, trial); guess++) {
        respond(work, work->qp.w, 1, 0);
        if (!keeps_other_bounds(work, trial)) break;
        if (!pin_anew(work, trial)) return true;
    }
    return false;
}

/* Write the bounds as faces in w, of length 1. Return whether those that w cannot move hold. */
static bool set_faces(kc_nonlinear_work *work)
{
    kc_qp *qp = &work->qp;
    bool kept = true;

    fill(UNKNOWNS, 0, qp->w);
    for (int j = 0; j < UNKNOWNS; j++) {
        qp->w[j] = 1;
        respond(work, qp->w, 0, j / INPUTS);
        qp->w[j] = 0;
        for (int f = 0; f < FACES; f++) work->faces[f * UNKNOWNS + j] = work->change[f];
    }
    for (int i = 0; i < ROWS; i++) {
        const double give = 1 / sqrt(work->penalty[i]);
        double longest = 0;
        for (int f = i; f < FACES; f += ROWS) {
            const double *row = work->faces + f * UNKNOWNS;
            work->length[f] = sqrt(dot(UNKNOWNS, row, row) + square(give));
            longest = larger(longest, work->length[f]);
        }
        for (int f = i; f < FACES; f += ROWS) {
            const double lower = lower_bounds[f] - work->shift[f];
            const double upper = upper_bounds[f] - work->shift[f];
            const bool movable = work->length[f] > 1e-9 * longest;
            if (!movable) {
                kept = kept && larger(lower, -upper) <= FIXED_TOLERANCE * bound_sizes[i];
                work->length[f] = INFINITY;
            }
            scale(UNKNOWNS, 1 / work->length[f], work->faces + f * UNKNOWNS);
            work->give[f] = give / work->length[f];
            qp->lower[f] = movable ? lower / work->length[f] : -INFINITY;
            qp->upper[f] = movable ? upper / work->length[f] : INFINITY;
        }
    }
    return kept;
}

/* Solve the factored QP for work->step. The price of a hard bound is twice the most that the cost
 * would gain by a unit more room. */
static kc_status solve_factored(kc_nonlinear_work *work, const kc_trial *trial)
{
    fill(UNKNOWNS, 0, work->qp.w);
    respond(work, work->qp.w, 1, 0);
    for (int f = 0; f < FACES; f++) work->shift[f] = trial->value[f] + work->change[f];
    if (!set_faces(work)) return KC_INFEASIBLE;

    const polyhedron bounds = {work->faces, work->give};
    const kc_status status = least_distance(&work->qp, bounds, 1e-12 * sqrt(trial->cost));
    if (status != KC_OK) return status == KC_INFEASIBLE ? status : KC_NOT_SOLVED;
    for (int i = 0; i < ROWS; i++) {
        for (int f = i; isinf(penalties[i]) && f < FACES; f += ROWS) {
            const double gain = 2 * fabs(work->qp.multiplier[f]) / work->length[f];
            work->price[i] = larger(work->price[i], 2 * gain);
        }
    }
    respond(work, work->qp.w, 1, 0);
    return KC_OK;
}

/* Far from the solution, the tangents can be infeasible although the problem is not. Hard bounds
 * on the states then give way, at a price that dwarfs the cost. */
static void make_elastic(kc_nonlinear_work *work, const kc_trial *trial)
{
    double curvature = 0, *slopes = work->penalty;
    fill(ROWS, 0, slopes);
    for (int move = 0; move < UNKNOWNS; move++) {
        curvature += respond_to_move(work, move);
        for (int i = 0; i < ROWS; i++) {
            for (int f = i; f < FACES; f += ROWS) slopes[i] += square(work->change[f]);
        }
    }
    for (int i = 0; i < ROWS; i++) {
        const double size = square(bound_sizes[i]), slope = slopes[i] > 0 ? slopes[i] : size;
        const double elastic = 1e6 * (curvature / slope + trial->cost / size);
        work->penalty[i] = on_states[i] && isinf(penalties[i]) ? elastic : penalties[i];
    }
}

/* Write work->step, the best change of a trial's inputs on the tangents there, and work->price. */
static kc_status find_direction(const problem *now, const kc_trial *trial)
{
    kc_nonlinear_work *work = now->work;
    linearise(now, trial);
    fill(ROWS, 0, work->price);
    if (solve_by_pinning(work, trial)) return KC_OK;

    for (int k = 0; k < MOVES; k++) memset(work->stage[k].side, 0, INPUTS);
    if (!factorise(work, trial)) return KC_NOT_SOLVED;
    copy(ROWS, penalties, work->penalty);
    const kc_status status = solve_factored(work, trial);
    if (status != KC_INFEASIBLE) return status;
    make_elastic(work, trial);
    return solve_factored(work, trial);
}
