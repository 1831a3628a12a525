"""The inverses of many small matrices, in C.

NumPy calls LAPACK for each, which with BLIS takes ten times as long at these sizes.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from dgstudy.fenicsx.compiling import library

_SOURCE = """
#include <math.h>
#include <stdint.h>

/* Gauss-Jordan elimination in place, with row exchanges. It returns the largest entry. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
__attribute__((target_clones("avx2", "default")))
#endif
static double invert(int64_t m, double *a) {
  int64_t pivots[m];
  for (int64_t k = 0; k < m; k++) {
    int64_t p = k;
    for (int64_t i = k + 1; i < m; i++)
      if (fabs(a[i * m + k]) > fabs(a[p * m + k])) p = i;
    if (!(fabs(a[p * m + k]) > 0)) return INFINITY;
    pivots[k] = p;
    double row[m], factor = 1 / a[p * m + k];
    a[p * m + k] = 1;
    for (int64_t j = 0; j < m; j++) row[j] = a[p * m + j] * factor;
    for (int64_t j = 0; j < m; j++) a[p * m + j] = a[k * m + j];
    for (int64_t i = 0; i < m; i++) {
      double *other = a + i * m, f = other[k];
      if (i == k || f == 0) continue;
      other[k] = 0;
      for (int64_t j = 0; j < m; j++) other[j] -= f * row[j];
    }
    for (int64_t j = 0; j < m; j++) a[k * m + j] = row[j];
  }
  double largest = 0;
  for (double *row = a; row < a + m * m; row += m) {
    for (int64_t k = m - 1; k >= 0; k--) {
      double entry = row[k];
      row[k] = row[pivots[k]];
      row[pivots[k]] = entry;
    }
    for (int64_t j = 0; j < m; j++)
      if (!(fabs(row[j]) <= largest)) largest = isnan(row[j]) ? INFINITY : fabs(row[j]);
  }
  return largest;
}

int64_t invert_all(int64_t count, int64_t n, int64_t m, double limit, const double *blocks,
                   const int64_t *places, const double *r, const double *c, double *a) {
  for (int64_t cell = 0; cell < count; cell++, blocks += n * n, r += m, c += m, a += m * m) {
    for (int64_t i = 0; i < m; i++)
      for (int64_t j = 0; j < m; j++)
        a[i * m + j] = blocks[places[i] * n + places[j]] * r[i] * c[j];
    if (!(invert(m, a) < limit)) return cell;
    for (int64_t i = 0; i < m; i++)
      for (int64_t j = 0; j < m; j++) a[i * m + j] *= c[i] * r[j];
  }
  return -1;
}
"""


def inverted(
    blocks: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    limit: float = np.inf,
) -> np.ndarray | int:
    """Of each block's rows and columns at these places, or the number of the first that has none.

    Pivots are chosen, and the entries held to the limit, with these divided by their scales.
    """
    result = np.empty((len(blocks), len(places), len(places)))
    arrays = blocks, places.astype(np.int64), 1 / rows, 1 / columns
    sizes = len(blocks), blocks.shape[1], len(places)
    failed = _function()(*sizes, limit, *map(np.ascontiguousarray, arrays), result)
    return result if failed < 0 else failed


@cache
def _function() -> Callable[..., int]:
    function, integer = library(_SOURCE).invert_all, ctypes.c_int64
    reals, integers = (np.ctypeslib.ndpointer(kind) for kind in (np.float64, np.int64))
    function.argtypes = [*[integer] * 3, ctypes.c_double, reals, integers, reals, reals, reals]
    function.restype = integer
    return function
