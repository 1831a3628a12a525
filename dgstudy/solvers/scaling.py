"""The r and c for which A / (r cᵀ) has entries of order one, whatever the units of the fields.

Residuals and condition numbers are measured in this scaling. Everything here is collective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

# How far a row may exceed its diagonal's scale. Those of a definite matrix stay below about 10.
_LOPSIDED = 100
# A multiplier may act on multipliers alone, and is then scaled after them.
_LAYERS = 3
# More sweeps could raise the round-off in a singular matrix to the size of its entries.
_SWEEPS = 10


class Scales(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray


class Scalable(Protocol):
    """What the scaling uses of a `Matrix`, which need not have stored entries."""

    unknowns: Any

    @property
    def multiplier(self) -> np.ndarray: ...
    def diagonal(self) -> np.ndarray: ...
    def each(self, x: np.ndarray) -> np.ndarray: ...
    def transposed(self, x: np.ndarray) -> np.ndarray: ...
    def magnitudes(self) -> Any: ...


def scales_of(matrix: Scalable) -> Scales:
    """From the diagonal, which changes with the units as the scales must, if that will do."""
    unknowns, diagonal = matrix.unknowns, np.abs(matrix.diagonal())
    rows, columns = _with_multipliers(matrix, diagonal, matrix.multiplier)
    sizes = _sample(matrix, matrix.each, _reciprocal(np.where(columns > 0, columns, 1.0)))
    if not unknowns.any(sizes > _LOPSIDED * rows):
        return _nonzero(rows, columns)
    # The diagonal's terms cancel, as at some small σ, or the coupling of fields outweighs them.
    primal = ~unknowns.multiplier
    squares = np.maximum(diagonal, primal * _sample(matrix, matrix.each, primal))
    return _equilibrated(matrix, _nonzero(*_with_multipliers(matrix, squares, ~primal)))


def _with_multipliers(matrix: Scalable, squares: np.ndarray, multiplier: np.ndarray) -> Scales:
    """A multiplier's diagonal may vanish, and that of the Schur complement takes its place."""
    rows = columns = np.sqrt(squares)
    for _ in range(_LAYERS):
        if not matrix.unknowns.any(multiplier):
            break
        across = _sample(matrix, matrix.each, ~multiplier * _reciprocal(columns))
        down = _sample(matrix, matrix.transposed, ~multiplier * _reciprocal(rows))
        rows, columns = np.hypot(rows, multiplier * across), np.hypot(columns, multiplier * down)
        multiplier = multiplier & (across == 0)
    return Scales(rows, columns)


def _sample(
    matrix: Scalable, product: Callable[[np.ndarray], np.ndarray], weights: np.ndarray
) -> np.ndarray:
    """About the length of each row, with weighted entries. It needs no copy of the matrix."""
    return np.sqrt(np.mean(product(weights * matrix.unknowns.random(4)) ** 2, axis=0))


def _equilibrated(matrix: Scalable, start: Scales) -> Scales:
    """Sinkhorn's iteration, which makes the magnitudes in each row and column add up to one."""
    magnitudes = matrix.magnitudes()
    rows, columns = start
    try:
        for _ in range(_SWEEPS):
            rows = magnitudes @ _reciprocal(columns)
            columns = magnitudes.transposed(_reciprocal(rows))
    finally:
        magnitudes.close()
    return _nonzero(rows, columns)


def _reciprocal(x: np.ndarray) -> np.ndarray:
    return np.divide(1, x, where=x > 0, out=np.zeros(len(x)))


def _nonzero(rows: np.ndarray, columns: np.ndarray) -> Scales:
    return Scales(np.where(rows > 0, rows, 1.0), np.where(columns > 0, columns, 1.0))
