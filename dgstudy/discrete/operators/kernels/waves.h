/* Sines and cosines of long arrays. NumPy takes them one at a time, which would be a tenth of a
 * large case's time with the usual exact solutions.
 */

typedef int64_t bits __attribute__((vector_size(8 * LANES)));

/* sin(x + quarters π/2) for |x| < 1e5, to two units in the last place. */
INLINE lanes wave(lanes x, int64_t quarters)
{
    /* Adding this rounds to an integer, which then stands in the last bits. */
    const double shift = 0x1.8p52;
    lanes shifted = x * 0.6366197723675814 + shift, k = shifted - shift;
    /* π/2 in three parts. The first two are short, so that their products with k are exact. */
    lanes r = x - k * 0x1.921fb544p0 - k * 0x1.0b4611a6p-34 - k * 0x1.3198a2e037073p-69;
    lanes square = r * r, odd = ZERO + 1, even = ZERO + 1;
    UNROLLED for (int n = 18; n > 0; n -= 2) { /* Taylor's series, as |r| ≤ π/4 */
        odd = 1 - square * (1.0 / (n * (n + 1))) * odd;
        even = 1 - square * (1.0 / (n * (n - 1))) * even;
    }
    bits quadrant = (bits)shifted + quarters, is_cosine = -(quadrant & 1);
    bits chosen = ((bits)even & is_cosine) | ((bits)(r * odd) & ~is_cosine);
    return (lanes)(chosen ^ (-(quadrant >> 1 & 1) & INT64_MIN));
}

void waves(int64_t count, int64_t quarters, const double *x, double *y)
{
    int64_t i = 0;
    for (; i + LANES <= count; i += LANES)
        *(lanes *)(y + i) = wave(*(const lanes *)(x + i), quarters);
    for (; i < count; i++)
        y[i] = wave(ZERO + x[i], quarters)[0];
}
