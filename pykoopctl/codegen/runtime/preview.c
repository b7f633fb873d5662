/* ---- Signals that are known ahead ---- */

typedef struct {
    const double *reference, *disturbance;
    int reference_samples, disturbance_samples;
} outlook;

static const double *reference_at(const outlook *ahead, int k)
{
    const int last = ahead->reference_samples - 1;
    return ahead->reference + TRACKED * (k < last ? k : last);
}

static const double *disturbance_at(const outlook *ahead, int k)
{
    const int last = ahead->disturbance_samples - 1;
    return ahead->disturbance + DISTURBANCES * (k < last ? k : last);
}
