/* ---- The interface ---- */

void kc_reset(kc_state *state, const double *last_input)
{
    memset(state, 0, sizeof *state);
    if (!last_input) return;
    for (int i = 0; i < REMEMBERED_INPUTS; i++) {
        state->memory[1 + i] = last_input[i] - resting_input[i];
    }
}

static bool is_usable(const double *values, int count, int samples)
{
    return !values || (count > 0 && samples > 0 && all_finite(count * samples, values));
}

kc_status kc_step_with_preview(kc_state *state, const double *measured,
    const double *reference, int reference_samples,
    const double *disturbance, int disturbance_samples, double *input)
{
    const outlook ahead = {
        reference ? reference : resting_reference,
        disturbance ? disturbance : resting_disturbance,
        reference ? reference_samples : 1,
        disturbance ? disturbance_samples : 1,
    };
    double chosen[INPUTS];
    kc_status status = KC_BAD_SIGNAL;

    if (measured && all_finite(KC_MEASUREMENTS, measured)
        && is_usable(reference, KC_REFERENCES, reference_samples)
        && is_usable(disturbance, KC_DISTURBANCES, disturbance_samples)) {
        status = control(state, &ahead, measured, chosen, state->next_memory);
    }
    if (status == KC_OK && all_finite(INPUTS, chosen) && all_finite(MEMORY, state->next_memory)) {
        copy(MEMORY, state->next_memory, state->memory);
        copy(INPUTS, chosen, input);
        return KC_OK;
    }
    fill(INPUTS, NAN, input);
    return status == KC_OK ? KC_NOT_FINITE : status;
}

kc_status kc_step(kc_state *state, const double *measured, const double *reference,
    const double *disturbance, double *input)
{
    return kc_step_with_preview(state, measured, reference, 1, disturbance, 1, input);
}

void kc_get_estimate(const kc_state *state, double *x)
{
    estimate_in(state->memory + ESTIMATE_START, x);
}

kc_status kc_set_estimate(kc_state *state, const double *x)
{
    memory_for(x, state->next_memory);
    if (!all_finite(ESTIMATE_LENGTH, state->next_memory)) return KC_BAD_SIGNAL;
    copy(ESTIMATE_LENGTH, state->next_memory, state->memory + ESTIMATE_START);
    return KC_OK;
}
