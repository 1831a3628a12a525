/* Elementary functions of vectors. Undefined values are NaN or infinite, and a condition is 1 or 0. */

#pragma once

#include <math.h>

#include "vectors.h"

typedef int64_t bits __attribute__((vector_size(8 * LANES)));

/* Adding this rounds to an integer, which then stands in the last bits. */
static const double SHIFT = 0x1.8p52;
static const double RECIPROCAL_FACTORIALS[] = {
    1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
    1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800, 1. / 87178291200,
    1. / 1307674368000, 1. / 20922789888000, 1. / 355687428096000,
};

INLINE lanes all(double x) { return x - ZERO; } /* a sum would turn −0 into 0 */
INLINE lanes truth(bits mask) { return (lanes)(mask & (bits)all(1)); }
INLINE lanes chosen(bits mask, lanes a, lanes b) { return (lanes)(((bits)a & mask) | ((bits)b & ~mask)); }
INLINE lanes magnitude(lanes x) { return (lanes)((bits)x & INT64_MAX); }

/* Σ x^k / (first + k step)!, up to the factorial of `last`. */
INLINE lanes series(lanes x, int first, int step, int last)
{
    lanes sum = all(RECIPROCAL_FACTORIALS[last]);
    _Pragma("GCC unroll 16") for (int n = last - step; n >= first; n -= step)
        sum = sum * x + RECIPROCAL_FACTORIALS[n];
    return sum;
}

/* sin(x + quarters π/2), to two units in the last place for |x| < 1e5. */
INLINE lanes wave(lanes x, int64_t quarters, bits *in_range)
{
    *in_range &= magnitude(x) < 1e5;
    lanes shifted = x * 0.6366197723675814 + SHIFT, k = shifted - SHIFT;
    /* π/2 in three parts. The first two are short, so that their products with k are exact. */
    lanes r = x - k * 0x1.921fb544p0 - k * 0x1.0b4611a6p-34 - k * 0x1.3198a2e037073p-69;
    lanes sine = r * series(-r * r, 1, 2, 17), cosine = series(-r * r, 0, 2, 16);
    bits quadrant = (bits)shifted + quarters;
    return (lanes)((bits)chosen(-(quadrant & 1), cosine, sine) ^ (-(quadrant >> 1 & 1) & INT64_MIN));
}

/* eˣ, as closely for |x| < 700. */
INLINE lanes exponential(lanes x, bits *in_range)
{
    *in_range &= magnitude(x) < 700;
    lanes shifted = x * 1.4426950408889634 + SHIFT, k = shifted - SHIFT;
    lanes r = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;
    return series(r, 0, 1, 13) * (lanes)((((bits)shifted + 1023) & 2047) << 52);
}

INLINE lanes root(lanes x)
{
#if defined(__AVX__) /* compilers do not always join the lanes' roots into one instruction */
    __asm__("vsqrtpd %0, %0" : "+v"(x));
    return x;
#else
    return BY_LANE(l, sqrt(x[l]));
#endif
}

/* log x for 1e-300 < x < 1e300, from x = 2ᵏ m and the series of 2 artanh((m − 1)/(m + 1)). */
INLINE lanes logarithm(lanes x, bits *in_range)
{
    *in_range &= (x > 1e-300) & (x < 1e300);
    bits exponent = ((bits)x - (bits)all(0.7071067811865476)) >> 52;
    lanes m = (lanes)((bits)x - (exponent << 52)), k = (lanes)((bits)all(SHIFT) + exponent) - SHIFT;
    lanes s = (m - 1) / (m + 1), sum = all(2. / 21);
    UNROLLED for (int n = 19; n > 0; n -= 2) sum = sum * (s * s) + 2. / n;
    return k * 0x1.62e42feep-1 + (s * sum + k * 0x1.a39ef35793c76p-33);
}

INLINE int everywhere(bits mask)
{
    int64_t common = -1;
    UNROLLED EACH(l, LANES) common &= mask[l];
    return common != 0;
}
