/* Bessel functions of real order for compiled forms.
 *
 * This comes before Python.h, which must be the first to include a system header. So it declares
 * what it needs of the C library itself.
 */

double jn(int, double), yn(int, double), tgamma(double), pow(double, double), exp(double);
double sin(double), cos(double), sinh(double), sqrt(double), floor(double), fabs(double);

/* By Miller's backward recurrence. With m the fractional part of the order, it is normalised by
 * (x/2)^m / Γ(m + 1) = J_m + Σ_{k>0} (m + 2k) (m + 1)···(m + k − 1) / k! J_{m+2k}. */
static inline double dgstudy_bessel_j(double x, double order)
{
    if (order == floor(order))
        return jn((int)order, x);
    if (!(x > 1e-9)) /* the first term of the series, or NaN */
        return pow(x / 2, order) / tgamma(order + 1);
    if (x > 1e8)
        return __builtin_nan("");
    int place = (int)floor(order), top = 2 * (int)((x + fabs(order) + 12 * pow(x, 1. / 3)) / 2 + 10);
    double m = order - place, above = 0, here = 1, sum = 0, wanted = 0;
    for (int n = top; n >= 0 || n >= place; n--) {
        if (n == place)
            wanted = here;
        if (n > 0 && n % 2 == 0)
            sum = (m + n) * here + sum * (m + n / 2) / (n / 2 + 1);
        if (n == 0)
            sum += here;
        double below = 2 * (m + n) / x * here - above;
        above = here, here = below;
        if (fabs(here) > 1e100)
            above *= 1e-100, here *= 1e-100, sum *= 1e-100, wanted *= 1e-100;
    }
    return wanted / sum * pow(x / 2, m) / tgamma(m + 1);
}

static inline double dgstudy_bessel_y(double x, double order)
{
    if (order == floor(order))
        return yn((int)order, x);
    double pi = 3.141592653589793, angle = pi * order;
    double cosine = order - floor(order) == 0.5 ? 0 : cos(angle);
    return (dgstudy_bessel_j(x, order) * cosine - dgstudy_bessel_j(x, -order)) / sin(angle);
}

/* By the power series, whose terms do not cancel. */
static inline double dgstudy_bessel_i(double x, double order)
{
    if (order == floor(order))
        order = fabs(order);
    double term = pow(x / 2, order) / tgamma(order + 1), sum = term;
    for (int k = 1; k <= -order || fabs(term) > 1e-17 * fabs(sum); k++) {
        term *= x * x / 4 / (k * (k + order));
        sum += term;
    }
    return sum;
}

/* ∫ exp(−x cosh t) cosh(order t) dt from 0 on, by the trapezoidal rule, which converges
 * exponentially for it. */
static inline double dgstudy_bessel_k(double x, double order)
{
    if (!(x > 0))
        return x == 0 ? __builtin_inf() : __builtin_nan("");
    if (x > 750)
        return 0;
    double step = 0.5 / sqrt(x + fabs(order) + 8), sum = 0.5, term = 1;
    for (int k = 1; term > 1e-18 * sum; k++) {
        double t = k * step, half = sinh(t / 2), decay = 2 * x * half * half;
        term = (exp(order * t - decay) + exp(-order * t - decay)) / 2;
        sum += term;
    }
    return step * sum * exp(-x);
}
