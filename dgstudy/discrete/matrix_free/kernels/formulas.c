/* Formulas at many points, in one pass. formulas.py writes steps.h, with one line for each step.
 *
 * Undefined values are NaN or infinite, as NumPy's are. A condition is 1 or 0.
 */

#include "elementary.h"

/* A number has a step of 0, and an array one of 1. */
#define INPUT(k) (steps[k] ? *(const lanes *)(inputs[k] + i) : all(*inputs[k]))
#define OUTPUT(k) *(lanes *)(outputs + k * count + i)

/* There are at least LANES points. Returns whether the elementary functions were within their ranges. */
int evaluate(int64_t count, const double *const *inputs, const uint8_t *steps, double *restrict outputs)
{
    bits in_range = ZERO == ZERO;
    for (int64_t start = 0; start < count; start += LANES) {
        int64_t i = start + LANES <= count ? start : count - LANES;
#include "steps.h"
    }
    return everywhere(in_range);
}
