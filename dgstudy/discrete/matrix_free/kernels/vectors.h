/* Numbers as the processor's widest vectors. */

#pragma once

#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#else
#define LANES 4
#endif

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));

#define INLINE static inline __attribute__((always_inline))
#define SHARED static __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 10")
#define EACH(i, count) for (int i = 0; i < (count); i++)
#define COUNT(array) ((int)(sizeof(array) / sizeof((array)[0])))

/* The vector of an expression's values in each lane l, put together in registers. */
#define BY_LANE(l, entry) ({ lanes all_ = ZERO; UNROLLED EACH(l, LANES) all_[l] = (entry); all_; })

static const lanes ZERO = {0};

const int lane_count = LANES;
