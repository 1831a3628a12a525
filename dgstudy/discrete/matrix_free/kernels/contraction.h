/* Products with a small table along one axis of an array of vectors. */

#pragma once

#include "vectors.h"

INLINE void some_rows(const double *table, int row_step, int column_step, int rows, int columns,
                      int stride, const lanes *in, lanes *out, int add)
{
    lanes sums[8];
    UNROLLED EACH(r, rows) sums[r] = add ? out[r * stride] : ZERO;
    UNROLLED EACH(c, columns) {
        lanes x = in[c * stride];
        UNROLLED EACH(r, rows) sums[r] += table[r * row_step + c * column_step] * x;
    }
    UNROLLED EACH(r, rows) out[r * stride] = sums[r];
}

enum { SET = 0, ADD = 1, TRANSPOSED = 2 };

/* out[i][r][k] = Σ_c table[r][c] in[i][c][k], eight rows at a time so that they stay in registers. */
INLINE void contract(const double *table, int rows, int columns, int before, int after,
                     const lanes *in, lanes *out, int how)
{
    int row_step = how & TRANSPOSED ? 1 : columns, column_step = how & TRANSPOSED ? rows : 1;
    int whole = rows - rows % 8;
    _Pragma("GCC unroll 1") EACH(i, before) _Pragma("GCC unroll 1") EACH(k, after) {
        const lanes *x = in + i * columns * after + k;
        lanes *y = out + i * rows * after + k;
        for (int r = 0; r < whole; r += 8)
            some_rows(table + r * row_step, row_step, column_step, 8, columns, after, x,
                      y + r * after, how & ADD);
        some_rows(table + whole * row_step, row_step, column_step, rows % 8, columns, after, x,
                  y + whole * after, how & ADD);
    }
}
