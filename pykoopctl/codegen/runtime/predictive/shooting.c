/* ---- Predictions on the nonlinear model ----
 *
 * x is the plant's state in physical units, z the lifted state, and v the input less its resting
 * value. Bound i at step k has the index k * ROWS + i.
 */

/* One sample's problem. The drift is added to x at each step. */
typedef struct {
    kc_nonlinear_work *work;
    const outlook *ahead;
    const double *x, *last_input, *drift;
} problem;

/* Make the operating point the target of every sample. */
static void aim_at_rest(kc_nonlinear_work *work)
{
    for (int k = 0; k < SAMPLES; k++) {
        copy(STATES, resting_point, work->target[k].x);
        fill(OBSERVABLES, 0, work->target[k].z);
        fill(INPUTS, 0, work->target[k].v);
    }
}

static const double *input_before(const problem *now, const kc_trial *trial, int k)
{
    return k == 0 ? now->last_input : trial->v[k - 1];
}

/* Write the model's arguments at step k: [x; u; disturbances]. */
static void point_at(const problem *now, const kc_trial *trial, int k, double *point)
{
    copy(STATES, trial->x[k], point);
    for (int j = 0; j < INPUTS; j++) point[STATES + j] = trial->v[k][j] + resting_input[j];
    copy(DISTURBANCES, disturbance_at(now->ahead, k), point + SIGNALS);
}

/* The row of the cost's tables at which those of step k start. */
static int first_term(int k)
{
    return k < HORIZON ? 0 : TERMS;
}

/* Write the terms whose squares are the cost of step k. The present state costs nothing. */
static void terms_at(const problem *now, const kc_trial *trial, int k, double *terms)
{
    const kc_target *target = &now->work->target[k];
    const double *v = trial->v[k < HORIZON ? k : HORIZON - 1];
    double z_error[OBSERVABLES], v_error[INPUTS], change[INPUTS];

    subtract(OBSERVABLES, k ? trial->z[k] : target->z, target->z, z_error);
    subtract(INPUTS, v, target->v, v_error);
    subtract(INPUTS, v, input_before(now, trial, k), change);
    fill(TERMS, 0, terms);
    add_image(TERMS, OBSERVABLES, 1, cost_on_z + first_term(k) * OBSERVABLES, z_error, terms);
    add_image(TERMS, INPUTS, 1, cost_on_input + first_term(k) * INPUTS, v_error, terms);
    add_image(TERMS, INPUTS, 1, cost_on_change + first_term(k) * INPUTS, change, terms);
}

/* What an input and the one before it add to the value that bound i limits. */
static double value_of_inputs(int i, const double *v, const double *before)
{
    const double *row = bound_on_input + i * INPUTS;
    return dot(INPUTS, row, v) - (is_rate[i] ? dot(INPUTS, row, before) : 0);
}

static double excess(const kc_trial *trial, int k, int i)
{
    const int face = k * ROWS + i;
    const double value = trial->value[face];
    return larger(larger(lower_bounds[face] - value, value - upper_bounds[face]), 0);
}

/* Fill in the bounded values, the cost and the breach of a prediction. */
static void judge(const problem *now, kc_trial *trial)
{
    bool defined = true;
    trial->cost = trial->breach = 0;
    for (int k = 0; k < SAMPLES; k++) {
        lift(trial->x[k], trial->z[k]);
        defined = defined && all_finite(OBSERVABLES, trial->z[k]);
        terms_at(now, trial, k, trial->terms[k]);
        trial->cost += dot(TERMS, trial->terms[k], trial->terms[k]);
    }
    for (int k = 0; k < HORIZON; k++) {
        for (int i = 0; i < ROWS; i++) {
            trial->value[k * ROWS + i] =
                dot(OBSERVABLES, bound_on_z + i * OBSERVABLES, trial->z[k + looks_ahead[i]])
                + value_of_inputs(i, trial->v[k], input_before(now, trial, k));
            const double over = excess(trial, k, i);
            if (isfinite(penalties[i])) trial->cost += penalties[i] * square(over);
            else trial->breach = larger(trial->breach, over / bound_sizes[i]);
        }
    }
    if (!defined || !isfinite(trial->cost)) trial->cost = INFINITY;
}

static void clip_input(double *v)
{
    for (int j = 0; j < INPUTS; j++) v[j] = clip(v[j], lowest_input[j], highest_input[j]);
}

/* Predict for a trial's inputs. From the step `feedback` on, linear feedback is added to them. */
static void predict(const problem *now, kc_trial *trial, int feedback)
{
    copy(STATES, now->x, trial->x[0]);
    for (int k = 0; k < HORIZON; k++) {
        double *v = trial->v[k], point[ARGUMENTS], away[STATES];
        if (k >= MOVES) copy(INPUTS, trial->v[MOVES - 1], v);
        clip_input(v);
        if (k >= feedback && k < MOVES) {
            subtract(STATES, trial->x[k], now->work->target[k].x, away);
            add_image(INPUTS, STATES, -1, feedback_gain, away, v);
            clip_input(v);
        }
        point_at(now, trial, k, point);
        model(point, trial->x[k + 1]);
        add_scaled(STATES, 1, now->drift, trial->x[k + 1]);
    }
    judge(now, trial);
}
