/* ---- Predictive control on a nonlinear model ----
 *
 * Gauss-Newton steps, each a QP about the last prediction, with a line search.
 */

static bool is_negligible(const kc_nonlinear_work *work)
{
    for (int j = 0; j < INPUTS; j++) {
        double step = 0, size = 0;
        for (int k = 0; k < HORIZON; k++) {
            step = larger(step, fabs(work->step[k][j]));
            size = larger(size, fabs(work->best.v[k][j] + resting_input[j]));
        }
        if (!(step <= 1e-9 * size)) return false;
    }
    return true;
}

/* The cost, plus the price of the hard bounds that are broken. */
static double merit(const kc_nonlinear_work *work, const kc_trial *trial)
{
    double sum = trial->cost;
    for (int k = 0; k < HORIZON; k++) {
        for (int i = 0; i < ROWS; i++) sum += work->price[i] * excess(trial, k, i);
    }
    return sum;
}

/* Go as far along the step as lowers the merit. Return whether the best trial has changed. */
static bool search_line(const problem *now)
{
    kc_nonlinear_work *work = now->work;
    const double to_beat = merit(work, &work->best) * (1 + 1e-12);
    for (double length = 1; length > 1.0 / 256; length /= 2) {
        for (int k = 0; k < HORIZON; k++) {
            copy(INPUTS, work->best.v[k], work->other.v[k]);
            add_scaled(INPUTS, length, work->step[k], work->other.v[k]);
        }
        predict(now, &work->other, HORIZON);
        if (merit(work, &work->other) <= to_beat) {
            work->best = work->other;
            return true;
        }
    }
    return false;
}

/* Improve the best trial. Steps past ITERATIONS are taken only while a hard bound is broken. */
static kc_status optimise(const problem *now)
{
    const kc_trial *best = &now->work->best;
    if (isinf(best->cost)) return KC_NOT_FINITE;
    for (int count = 0; count < ITERATIONS + REPAIRS; count++) {
        if (count >= ITERATIONS && best->breach <= BREACH_AIMED_FOR) break;
        const double before = best->cost;
        const kc_status status = find_direction(now, best);
        if (status != KC_OK) return status;
        if (is_negligible(now->work) || !search_line(now)) break;
        const bool settled = fabs(before - best->cost) <= SETTLED * best->cost;
        if (settled && best->breach <= BREACH_AIMED_FOR) break;
    }
    return best->breach > BREACH_ACCEPTED ? KC_INFEASIBLE : KC_OK;
}

/* Write the better of holding the targets' inputs, and linear feedback about them. */
static void guess_afresh(const problem *now, kc_trial *guess)
{
    kc_trial *fed_back = &now->work->spare;
    for (int k = 0; k < HORIZON; k++) {
        copy(INPUTS, now->work->target[k].v, guess->v[k]);
        copy(INPUTS, now->work->target[k].v, fed_back->v[k]);
    }
    predict(now, guess, HORIZON);
    predict(now, fed_back, 0);
    if (fed_back->cost < guess->cost) *guess = *fed_back;
}

/* Start from the last plan, one sample on and ending in feedback. If all has gone as planned, that
 * costs less than it did. If not, a fresh guess may be better. */
static void guess_from(const problem *now, const double *last_plan, double last_cost)
{
    kc_trial *warm = &now->work->best, *cold = &now->work->other;
    for (int k = 0; k < HORIZON; k++) {
        const double *v = k < HORIZON - 1 ? last_plan + (k + 1) * INPUTS : now->work->target[k].v;
        copy(INPUTS, v, warm->v[k]);
    }
    predict(now, warm, HORIZON - 1);
    if (warm->cost <= last_cost || isinf(warm->cost)) return;
    guess_afresh(now, cold);
    if (cold->cost < warm->cost && cold->breach <= larger(warm->breach, BREACH_AIMED_FOR)) {
        *warm = *cold;
    }
}

/* Write the first input of the best trial, and note its excess over soft bounds. */
static void adopt(kc_state *state, double *v)
{
    state->violation = 0;
    for (int i = 0; i < ROWS; i++) {
        for (int k = 0; isfinite(penalties[i]) && k < HORIZON; k++) {
            state->violation = larger(state->violation, excess(&state->work.best, k, i));
        }
    }
    copy(INPUTS, state->work.best.v[0], v);
}

/* Plan from nothing but the situation, and write the input's deviation v. */
static kc_status plan_afresh(kc_state *state, const problem *now, double *v)
{
    guess_afresh(now, &state->work.best);
    const kc_status status = optimise(now);
    if (status == KC_OK) adopt(state, v);
    return status;
}

/* The same from the last plan and its cost, which end the memory. */
static kc_status plan_warm(kc_state *state, const problem *now, double *v)
{
    enum { PLAN = HORIZON * INPUTS };
    const double *last = state->memory + MEMORY - PLAN - 1;
    double *kept = state->next_memory + MEMORY - PLAN - 1;

    guess_from(now, last, last[PLAN]);
    kc_status status = optimise(now);
    if (status == KC_OK) adopt(state, v);
    else status = plan_afresh(state, now, v);
    for (int k = 0; k < HORIZON; k++) copy(INPUTS, state->work.best.v[k], kept + k * INPUTS);
    kept[PLAN] = state->work.best.cost;
    return status;
}
