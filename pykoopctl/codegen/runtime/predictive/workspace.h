/* Room for the solver. These types are here only so that kc_state has a size. */

typedef struct {
    double lower[FACES], upper[FACES];
    double w[UNKNOWNS], multiplier[FACES];
    signed char side[FACES]; /* 1 for a face that is held at its lower end, -1 at its upper */
    int active[MOST_ACTIVE], count, changes;
    double factor[TRIANGLE];
    double normal[UNKNOWNS], share[MOST_ACTIVE], correction[MOST_ACTIVE];
    double cosine[MOST_ACTIVE], sine[MOST_ACTIVE];
} kc_qp;

typedef struct {
    double parameters[PARAMETERS];
    kc_qp qp;
} kc_linear_work;

typedef struct {
    double x[STATES], z[OBSERVABLES], v[INPUTS];
    double question[QUESTION]; /* the reference, disturbance and drift that it was found for */
    int known;
} kc_target;

typedef struct {
    double v[HORIZON][INPUTS], x[SAMPLES][STATES], z[SAMPLES][OBSERVABLES];
    double terms[SAMPLES][TERMS], value[FACES];
    double cost, breach; /* the largest excess over a hard bound, relative to the bound's size */
} kc_trial;

typedef struct {
    double model[STATES * ARGUMENTS], weighed[TERMS * STATES], bounded[ROWS * STATES];
    double factor[INPUTS][STAGE];
    double pinned[INPUTS];    /* the change of an input that is pinned to an end of its range */
    signed char side[INPUTS]; /* 1 at its lower end, -1 at its upper, and 0 if it is free */
} kc_stage;

typedef struct {
    kc_target target[SAMPLES];
    kc_trial best, other, spare;
    kc_stage stage[SAMPLES];
    double lifted[OBSERVABLES * STATES], stack[STAGE][STACK], triangle[STAGE][STAGE];
    double step[HORIZON][INPUTS], slope[HORIZON][INPUTS], change[FACES], shift[FACES];
    double faces[FACES * UNKNOWNS], give[FACES], length[FACES], penalty[ROWS], price[ROWS];
    kc_qp qp;
} kc_nonlinear_work;
