/* Between rows in memory, one for each cell or facet, and vectors with one of those in each lane. */

#pragma once

#include "elementary.h"

#if defined(__clang__)
#define SHUFFLED(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLED(a, b, ...) __builtin_shuffle(a, b, (bits){__VA_ARGS__})
#endif

#define ROW(...) __VA_ARGS__
#define EXCHANGE(v, step, low, high)                                                   \
    UNROLLED EACH(i, LANES) if (!(i & step)) {                                         \
        lanes a = v[i], b = v[i + step];                                               \
        v[i] = SHUFFLED(a, b, ROW low), v[i + step] = SHUFFLED(a, b, ROW high);        \
    }

INLINE void transpose(lanes *v)
{
#if LANES == 8
    EXCHANGE(v, 1, (0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15))
    EXCHANGE(v, 2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15))
    EXCHANGE(v, 4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15))
#else
    EXCHANGE(v, 1, (0, 4, 2, 6), (1, 5, 3, 7))
    EXCHANGE(v, 2, (0, 1, 4, 5), (2, 3, 6, 7))
#endif
}

/* Row l is at l × step, or with `rows` at rows[l] × step. Entry i of a row is vector i, or with
 * `places` vector places[i]. If `count` is no multiple of LANES, the last two blocks overlap. */
#define START(l) ((int64_t)(rows ? rows[l] : l) * step)
#define PLACE(i) (places ? places[i] : i)
#define EACH_BLOCK(i) \
    for (int next = 0, i; i = next + LANES > count ? count - LANES : next, next < count; next += LANES)

INLINE void gather(const double *memory, const int32_t *rows, int step, int count, const int *places,
                   lanes *restrict out)
{
    if (count < LANES) {
        EACH(i, count) out[PLACE(i)] = BY_LANE(l, memory[START(l) + i]);
        return;
    }
    EACH_BLOCK(i) {
        lanes v[LANES];
        UNROLLED EACH(l, LANES) v[l] = *(const lanes *)(memory + START(l) + i);
        transpose(v);
        UNROLLED EACH(l, LANES) out[PLACE(i + l)] = v[l];
    }
}

/* Blocks must not overlap if it is to add. */
INLINE void scatter(double *memory, const int32_t *rows, int step, int count, const int *places,
                    const lanes *restrict in, int add)
{
    if (count < LANES) {
        EACH(l, LANES) EACH(i, count)
            memory[START(l) + i] = in[PLACE(i)][l] + (add ? memory[START(l) + i] : 0);
        return;
    }
    EACH_BLOCK(i) {
        lanes v[LANES];
        UNROLLED EACH(l, LANES) v[l] = in[PLACE(i + l)];
        transpose(v);
        UNROLLED EACH(l, LANES) {
            lanes *to = (lanes *)(memory + START(l) + i);
            *to = add ? *to + v[l] : v[l];
        }
    }
}
