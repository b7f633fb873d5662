/* ---- The cost about a prediction ----
 *
 * A stage is a vector of changes, [input; state; input before; 1], on which the cost's terms are
 * rows. The input before is CARRIED only if changes cost something, or if inputs are held. Going
 * backwards, the square-root Riccati recursion leaves a few rows of each stage, whose values w have
 * |w|^2 as the cost. No power of an unstable model is formed on the way.
 */

enum { AT_STATE = INPUTS, AT_BEFORE = INPUTS + STATES, AT_ONE = STAGE - 1 };

/* Find the triangle with the same sum of squares as the stacked rows, by modified Gram-Schmidt. */
static void triangulate(kc_nonlinear_work *work)
{
    for (int j = 0; j < AT_ONE; j++) {
        double *top = work->triangle[j];
        fill(j, 0, top);
        for (int c = j; c < STAGE; c++) top[c] = dot(STACK, work->stack[j], work->stack[c]);
        const double inverse = top[j] < 1e-300 ? 0 : 1 / top[j];
        for (int c = j + 1; c < STAGE; c++) {
            add_scaled(STACK, -inverse * top[c], work->stack[j], work->stack[c]);
        }
        scale(STAGE, sqrt(inverse), top);
    }
}

/* Put a row on the stack of step k, which is stored by columns. A held input is the one before. */
static void stack_row(kc_nonlinear_work *work, int k, int index, double *row)
{
    if (k >= MOVES) {
        add_scaled(CARRIED, 1, row, row + AT_BEFORE);
        fill(INPUTS, 0, row);
    }
    for (int c = 0; c < STAGE; c++) work->stack[c][index] = row[c];
}

/* Stack the terms of step k, and the triangle of the cost from step k + 1 on. */
static void stack_stage(kc_nonlinear_work *work, const kc_trial *trial, int k)
{
    for (int i = 0; i < TERMS; i++) {
        const int term = first_term(k) + i;
        double row[STAGE] = {0};
        copy(INPUTS, cost_on_input + term * INPUTS, row);
        add_scaled(INPUTS, 1, cost_on_change + term * INPUTS, row);
        copy(STATES, work->stage[k].weighed + i * STATES, row + AT_STATE);
        add_scaled(CARRIED, -1, cost_on_change + term * INPUTS, row + AT_BEFORE);
        row[AT_ONE] = trial->terms[k][i];
        stack_row(work, k, i, row);
    }
    for (int i = 0; i < STATES + CARRIED; i++) {
        const double *later = work->triangle[AT_STATE + i];
        double row[STAGE] = {0}, through[ARGUMENTS] = {0};
        if (k < HORIZON) {
            add_product(1, STATES, ARGUMENTS, later + AT_STATE, work->stage[k].model, through);
            copy(STATES, through, row + AT_STATE);
            copy(INPUTS, through + STATES, row);
            add_scaled(CARRIED, 1, later + AT_BEFORE, row);
            row[AT_ONE] = later[AT_ONE];
        }
        stack_row(work, k, TERMS + i, row);
    }
}

static void linearise(const problem *now, const kc_trial *trial)
{
    kc_nonlinear_work *work = now->work;
    for (int k = 0; k < SAMPLES; k++) {
        kc_stage *stage = &work->stage[k];
        if (k < HORIZON) {
            double point[ARGUMENTS];
            point_at(now, trial, k, point);
            model_slopes(point, stage->model);
        }
        lift_slopes(trial->x[k], work->lifted);
        fill(ROWS * STATES, 0, stage->bounded);
        add_product(ROWS, OBSERVABLES, STATES, bound_on_z, work->lifted, stage->bounded);
        fill(TERMS * STATES, 0, stage->weighed);
        add_product(TERMS, OBSERVABLES, STATES, cost_on_z + first_term(k) * OBSERVABLES,
                    work->lifted, stage->weighed);
    }
}

/* Make the pinned inputs constants. The row of each is then that of the cost's slope by it. */
static void take_out_pinned(kc_nonlinear_work *work, kc_stage *stage)
{
    for (int j = 0; j < INPUTS; j++) {
        if (!stage->side[j]) continue;
        for (int c = 0; c < STAGE; c++) {
            stage->factor[j][c] = dot(STACK, work->stack[j], work->stack[c]);
        }
        add_scaled(STACK, stage->pinned[j], work->stack[j], work->stack[AT_ONE]);
        fill(STACK, 0, work->stack[j]);
    }
}

/* Factor the cost, and return whether that worked. */
static bool factorise(kc_nonlinear_work *work, const kc_trial *trial)
{
    for (int k = HORIZON; k >= 0; k--) {
        kc_stage *stage = &work->stage[k];
        stack_stage(work, trial, k);
        if (k < MOVES) take_out_pinned(work, stage);
        triangulate(work);
        for (int j = 0; k < MOVES && j < INPUTS; j++) {
            if (stage->side[j]) continue;
            copy(STAGE, work->triangle[j], stage->factor[j]);
            if (!(stage->factor[j][j] > 0)) return false;
        }
    }
    return true;
}

/* Go from stage k to the next, and note the changes of its input and of its bounded values. */
static inline void advance(kc_nonlinear_work *work, int k, double *stage, double *before)
{
    double next[STATES];
    for (int i = 0; i < STATES; i++) {
        const double *slopes = work->stage[k].model + i * ARGUMENTS;
        next[i] = dot(STATES, slopes, stage + AT_STATE) + dot(INPUTS, slopes + STATES, stage);
    }
    for (int i = 0; i < ROWS; i++) {
        const double *slopes = work->stage[k + looks_ahead[i]].bounded + i * STATES;
        work->change[k * ROWS + i] = value_of_inputs(i, stage, before)
            + (on_states[i] ? dot(STATES, slopes, looks_ahead[i] ? next : stage + AT_STATE) : 0);
    }
    copy(INPUTS, stage, work->step[k]);
    copy(INPUTS, stage, before);
    copy(CARRIED, stage, stage + AT_BEFORE);
    copy(STATES, next, stage + AT_STATE);
}

/* Find the changes for a w from the step `first` on, and the cost's slope by each pinned move.
 * If `one` is 0, that is their linear part. */
static void respond(kc_nonlinear_work *work, const double *w, double one, int first)
{
    double stage[STAGE] = {0}, before[INPUTS] = {0};
    stage[AT_ONE] = one;
    fill(first * ROWS, 0, work->change);
    for (int k = first; k < HORIZON; k++) {
        const kc_stage *own = &work->stage[k];
        for (int j = INPUTS - 1; k < MOVES && j >= 0; j--) {
            const double *row = own->factor[j], rest = dot(AT_ONE - j, row + j + 1, stage + j + 1);
            stage[j] = own->side[j] ? own->pinned[j] : (w[k * INPUTS + j] - rest) / row[j];
        }
        for (int j = 0; k < MOVES && j < INPUTS; j++) {
            if (own->side[j]) work->slope[k][j] = dot(STAGE, own->factor[j], stage);
        }
        advance(work, k, stage, before);
    }
}

/* Find the changes for a unit change of one move, with the others as they are. Return |w|^2. */
static double respond_to_move(kc_nonlinear_work *work, int move)
{
    double stage[STAGE] = {0}, before[INPUTS] = {0}, cost = 0;
    for (int k = 0; k < HORIZON; k++) {
        if (k < MOVES) {
            for (int j = 0; j < INPUTS; j++) stage[j] = k * INPUTS + j == move;
            for (int j = 0; j < INPUTS; j++) {
                cost += square(dot(STAGE, work->stage[k].factor[j], stage));
            }
        }
        advance(work, k, stage, before);
    }
    return cost;
}
