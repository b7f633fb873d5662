/* The state one sample on, by classical Runge-Kutta steps with the inputs held. */
static void ${name}(const double *point, double *restrict next)
{
    const double h = $h;
    const double reach[] = {h / 2, h / 2, h, 0}, share[] = {h / 6, h / 3, h / 3, h / 6};
    double at[$arity], start[STATES], rate[STATES];

    copy($arity, point, at);
    copy(STATES, point, next);
    for (int substep = 0; substep < $substeps; substep++) {
        copy(STATES, next, start);
        copy(STATES, next, at);
        for (int stage = 0; stage < 4; stage++) {
            ${name}_rate(at, rate);
            add_scaled(STATES, share[stage], rate, next);
            for (int i = 0; i < STATES; i++) at[i] = start[i] + reach[stage] * rate[i];
        }
    }
}

/* Its slopes by the point, from the same steps on the variational equation. */
static void ${name}_slopes(const double *point, double *restrict slopes)
{
    enum { ENTRIES = STATES * $arity };
    const double h = $h;
    const double reach[] = {h / 2, h / 2, h, 0}, share[] = {h / 6, h / 3, h / 3, h / 6};
    double at[$arity], start[STATES], next[STATES], rate[STATES];
    double at_slopes[ENTRIES], start_slopes[ENTRIES], rate_slopes[ENTRIES];

    copy($arity, point, at);
    copy(STATES, point, next);
    fill(ENTRIES, 0, slopes);
    for (int i = 0; i < STATES; i++) slopes[i * $arity + i] = 1;
    for (int substep = 0; substep < $substeps; substep++) {
        copy(STATES, next, start);
        copy(STATES, next, at);
        copy(ENTRIES, slopes, start_slopes);
        copy(ENTRIES, slopes, at_slopes);
        for (int stage = 0; stage < 4; stage++) {
            double partials[$room];
            ${name}_partials(at, rate, partials);
            fill(ENTRIES, 0, rate_slopes);
            for (int p = 0; p < $nonzero; p++) {
                double *row = rate_slopes + ${name}_places[2 * p] * $arity;
                const int by = ${name}_places[2 * p + 1];
                if (by >= STATES) row[by] += partials[p];
                else add_chained($arity, partials[p], at_slopes + by * $arity, row);
            }
            add_scaled(STATES, share[stage], rate, next);
            for (int i = 0; i < STATES; i++) at[i] = start[i] + reach[stage] * rate[i];
            for (int i = 0; i < ENTRIES; i++) {
                slopes[i] += share[stage] * rate_slopes[i];
                at_slopes[i] = start_slopes[i] + reach[stage] * rate_slopes[i];
            }
        }
    }
    zero_undefined(ENTRIES, slopes);
}
