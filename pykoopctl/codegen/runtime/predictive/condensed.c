/* ---- Predictive control on a linear model ----
 *
 * The QP was condensed and factored beforehand. What is left is to find the shortest w in a
 * polyhedron whose faces shift with the parameters. The first input is linear in both.
 */

/* The situation and the outlook make up the parameters. Write the input's deviation v. */
static kc_status plan_linear(kc_state *state, const outlook *ahead, const double *situation,
                             double *v)
{
    double *parameters = state->work.parameters, round_off = 0;
    double *references = parameters + SITUATION, *disturbances = references + PREVIEW * TRACKED;
    kc_qp *qp = &state->work.qp;

    copy(SITUATION, situation, parameters);
    for (int k = 0; k < PREVIEW; k++) {
        subtract(TRACKED, reference_at(ahead, k), resting_reference, references + k * TRACKED);
        subtract(DISTURBANCES, disturbance_at(ahead, k), resting_disturbance,
                 disturbances + k * DISTURBANCES);
    }
    for (int i = 0; i < FACES; i++) {
        const double shift = dot(PARAMETERS, shifts + i * PARAMETERS, parameters);
        qp->lower[i] = lower_ends[i] - shift;
        qp->upper[i] = upper_ends[i] - shift;
    }
    for (int j = 0; j < PARAMETERS; j++) round_off += noise[j] * fabs(parameters[j]);

    const kc_status status = least_distance(qp, (polyhedron){faces, gives}, round_off);
    if (status != KC_OK) return status;

    state->violation = 0;
    for (int i = 0; i < FACES; i++) {
        state->violation = larger(state->violation, excess_per_push[i] * fabs(qp->multiplier[i]));
    }
    fill(INPUTS, 0, v);
    add_image(INPUTS, PARAMETERS, 1, input_from_parameters, parameters, v);
    add_image(INPUTS, UNKNOWNS, 1, input_from_w, qp->w, v);
    for (int j = 0; j < INPUTS; j++) v[j] = clip(v[j], lowest_input[j], highest_input[j]);
    return KC_OK;
}

/* Tightened bounds are proven only while these signals are in their box. */
static kc_status require_box(const double *signals)
{
    for (int i = 0; i < BOXED; i++) {
        if (signals[i] < box_lower[i] || signals[i] > box_upper[i]) return KC_INFEASIBLE;
    }
    return KC_OK;
}
