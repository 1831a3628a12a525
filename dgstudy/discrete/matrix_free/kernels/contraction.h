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

INLINE void tile(const double *table, int rows, int columns, int lines, int after, int in_step,
                 int out_step, const lanes *in, lanes *out, int add)
{
    lanes sums[8][8];
    UNROLLED EACH(r, rows) UNROLLED EACH(i, lines) sums[r][i] = add ? out[i * out_step + r * after] : ZERO;
    _Pragma("GCC unroll 2") EACH(c, columns) UNROLLED EACH(r, rows) UNROLLED EACH(i, lines)
        sums[r][i] += table[r * columns + c] * in[i * in_step + c * after];
    UNROLLED EACH(r, rows) UNROLLED EACH(i, lines) out[i * out_step + r * after] = sums[r][i];
}

/* The same for a table that does not fit in the registers. Each entry that is loaded then serves
 * several values of i, whose number `lines` divides `before`. */
INLINE void contract_tiled(const double *table, int rows, int columns, int before, int after,
                           const lanes *in, lanes *out, int add, int lines)
{
    int room = (LANES == 8 ? 24 : 10) / lines, most = room < 8 ? room : 8;
    int tiles = (rows + most - 1) / most, height = (rows + tiles - 1) / tiles;
    int whole = rows - rows % height, in_step = columns * after, out_step = rows * after;
    _Pragma("GCC unroll 1") for (int i = 0; i < before; i += lines) _Pragma("GCC unroll 1") EACH(k, after) {
        const lanes *x = in + i * in_step + k;
        lanes *y = out + i * out_step + k;
        _Pragma("GCC unroll 1") for (int r = 0; r < whole; r += height)
            tile(table + r * columns, height, columns, lines, after, in_step, out_step, x, y + r * after, add);
        tile(table + whole * columns, rows - whole, columns, lines, after, in_step, out_step, x,
             y + whole * after, add);
    }
}

/* The same with half the products, for a table that is its own mirror image times `sign`. Each row
 * of `halves` has the factors of the even part of a line, and then those of its odd part. */
INLINE void contract_even_odd(const double *halves, int rows, int columns, int before, int after,
                              const lanes *in, lanes *out, int add, int sign)
{
    int odd = columns / 2, even = columns - odd;
    _Pragma("GCC unroll 1") EACH(i, before) _Pragma("GCC unroll 1") EACH(k, after) {
        const lanes *x = in + i * columns * after + k;
        lanes *y = out + i * rows * after + k, parts[32];
        UNROLLED EACH(c, even) {
            lanes a = x[c * after], b = x[(columns - 1 - c) * after];
            parts[c] = c < odd ? a + b : a, parts[even + c] = a - b;
        }
        UNROLLED EACH(r, (rows + 1) / 2) {
            const double *row = halves + r * columns;
            lanes p = row[0] * parts[0], m = row[even] * parts[even];
            UNROLLED EACH(c, even - 1) p += row[c + 1] * parts[c + 1];
            UNROLLED EACH(c, odd - 1) m += row[even + c + 1] * parts[even + c + 1];
            lanes *low = y + r * after, *high = y + (rows - 1 - r) * after;
            lanes mirrored = sign > 0 ? p - m : m - p;
            *low = add ? *low + (p + m) : p + m;
            if (2 * r + 1 < rows)
                *high = add ? *high + mirrored : mirrored;
        }
    }
}
