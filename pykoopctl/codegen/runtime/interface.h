$title
 *
 * Keep one kc_state for each plant, best in static storage, and call kc_step once a sample:
 *
 *     static kc_state state;
 *     double measured[KC_MEASUREMENTS], input[KC_INPUTS];
 *
 *     kc_reset(&state, NULL);
 *     ...
 *     if (kc_step(&state, measured, NULL, NULL, input) == KC_OK) drive(input);
 *     else shut_down();
 *
 * The code is C99, and needs the maths library and a double of 64 bits. It uses no heap and no
 * global variables, so calls on different states may overlap. Every loop has a fixed bound.
 */
#ifndef KC_H
#define KC_H

#ifdef __cplusplus
extern "C" {
#endif

#define KC_VERSION $version /* The same in all files of one export. */

$signals

/* After any status but the first, every input is NaN, and the memory is as it was. */
typedef enum {
    KC_OK = 0,
    KC_BAD_SIGNAL,      /* A signal is not finite, or is not one that this controller takes. */
    KC_INFEASIBLE,      /* No inputs were found that keep the hard bounds. */
    KC_NOT_FINITE,      /* An observable, the prediction or the estimate is undefined here. */
    KC_NO_STEADY_STATE, /* None was found for this reference and disturbance. */
    KC_NOT_SOLVED       /* The QP overflowed, or reached its bound on the iterations. */
} kc_status;
$workspace
typedef struct {
    double violation; /* How far the latest plan exceeds a soft bound; 0 if it keeps them. */
    double memory[MEMORY]; /* What the controller keeps of the past. */
    double next_memory[MEMORY];$work
} kc_state;

/* Forget all samples, and take the plant to be resting at last_input. NULL stands for the resting
 * values. A state that is all zeros is reset too. */
void kc_reset(kc_state *state, const double *last_input);

/* Write the input for this sample. A reference or a disturbance that is NULL is at rest. */
kc_status kc_step(kc_state *state, const double *measured, const double *reference,
    const double *disturbance, double *input);

/* The same, for signals that are known ahead. Each holds its values for this sample, then those for
 * the next, and so on. The last are held. Only a predictive controller looks past the first. */
kc_status kc_step_with_preview(kc_state *state, const double *measured,
    const double *reference, int reference_samples,
    const double *disturbance, int disturbance_samples, double *input);
$estimator
#ifdef __cplusplus
}
#endif

#endif
