/* ---- Arithmetic ---- */

static double square(double a)
{
    return a * a;
}

static double whole_power(double base, int exponent)
{
    double result = base;
    for (int i = 1; i < exponent; i++) result *= base;
    return result;
}

/* Unlike fmax, this passes a NaN on. */
static double larger(double a, double b)
{
    return a > b || isnan(a) ? a : b;
}

static double signum(double a)
{
    return a > 0 ? 1 : a < 0 ? -1 : a;
}

static double heaviside(double a)
{
    return (1 + signum(a)) / 2;
}

static double clip(double a, double lower, double upper)
{
    return a < lower ? lower : a > upper ? upper : a;
}

static void fill(int n, double value, double *y)
{
    for (int i = 0; i < n; i++) y[i] = value;
}

static void copy(int n, const double *x, double *y)
{
    for (int i = 0; i < n; i++) y[i] = x[i];
}

static bool all_finite(int n, const double *x)
{
    for (int i = 0; i < n; i++) {
        if (!isfinite(x[i])) return false;
    }
    return true;
}

static void zero_undefined(int n, double *y)
{
    for (int i = 0; i < n; i++) y[i] = isfinite(y[i]) ? y[i] : 0;
}

/* With two partial sums, neither waits for the other. */
static inline double dot(int n, const double *x, const double *y)
{
    double even = n % 2 ? x[n - 1] * y[n - 1] : 0, odd = 0;
    for (int i = 0; i + 1 < n; i += 2) {
        even += x[i] * y[i];
        odd += x[i + 1] * y[i + 1];
    }
    return even + odd;
}

/* y = a - b */
static void subtract(int n, const double *a, const double *b, double *y)
{
    for (int i = 0; i < n; i++) y[i] = a[i] - b[i];
}

/* y *= a */
static void scale(int n, double a, double *y)
{
    for (int i = 0; i < n; i++) y[i] *= a;
}

/* y += a x */
static inline void add_scaled(int n, double a, const double *x, double *restrict y)
{
    for (int i = 0; i < n; i++) y[i] += a * x[i];
}

/* The same for the chain rule, where an undefined factor spoils only what passes through it. */
static inline void add_chained(int n, double a, const double *x, double *restrict y)
{
    if (isfinite(a)) add_scaled(n, a, x, y);
    else for (int i = 0; i < n; i++) y[i] = x[i] == 0 ? y[i] : NAN;
}

/* y += a M x. Like every matrix here, M is stored row by row. */
static inline void add_image(int rows, int columns, double a, const double *M, const double *x,
                             double *restrict y)
{
    for (int i = 0; i < rows; i++) y[i] += a * dot(columns, M + i * columns, x);
}

/* C += A B, where A is rows by inner. Its zeros cost next to nothing. */
static inline void add_product(int rows, int inner, int columns, const double *A, const double *B,
                               double *restrict C)
{
    for (int i = 0; i < rows; i++) {
        for (int k = 0; k < inner; k++) {
            const double a = A[i * inner + k];
            if (a != 0) add_scaled(columns, a, B + k * columns, C + i * columns);
        }
    }
}

/* Turn the pair (a, b) in its plane. */
static void rotate(double cosine, double sine, double *a, double *b)
{
    const double first = cosine * *a + sine * *b;
    *b = cosine * *b - sine * *a;
    *a = first;
}
