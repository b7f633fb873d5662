/* Replays samples that were recorded in Python, and fails if the C answers differently:
 *
 *     cc -std=c99 -O2 $name.c ${name}_test.c -lm -o ${name}_test && ./${name}_test
 *
 * Run it with the compiler and the flags of your firmware, and on the target if you can.
 */
#include <math.h>
#include <stdio.h>

#include "$name.h"

#if KC_VERSION != $version
#error "The header is from another export."
#endif

$recording

static int agrees(int k, kc_status status, const double *input)
{
    if ((int)status != statuses[k]) {
        printf("Sample %d has the status %d, but had %d in Python.\n", k, (int)status, statuses[k]);
        return 0;
    }
    for (int j = 0; j < KC_INPUTS; j++) {
        const double expected = inputs[k * KC_INPUTS + j];
        if (status == KC_OK ? !(fabs(input[j] - expected) <= tolerances[j]) : !isnan(input[j])) {
            printf("Sample %d: input %d is %.17g, but was %.17g.\n", k, j, input[j], expected);
            return 0;
        }
    }
    return 1;
}

int main(void)
{
    static kc_state state;
    int passed = 0;

    kc_reset(&state, NULL);
    for (int k = 0; k < RECORDED; k++) {
        double input[KC_INPUTS];
        const kc_status status = kc_step_with_preview(&state, measurements + k * KC_MEASUREMENTS,
            KC_REFERENCES > 0 ? references + k * AHEAD * KC_REFERENCES : NULL, AHEAD,
            KC_DISTURBANCES > 0 ? disturbances + k * AHEAD * KC_DISTURBANCES : NULL, AHEAD, input);
        passed += agrees(k, status, input);
    }
    printf("%d of %d samples agree with Python.\n", passed, RECORDED);
    return passed != RECORDED;
}
