"""The TVB minmod limiter of Cockburn and Shu, in the variables of `cells.characteristics`.

B. Cockburn and C.-W. Shu, J. Comput. Phys. 141 (1998), 199–224.
"""

from typing import Any

import numpy as np

from dgstudy.methods.conservation.interface import limiter

_NU = 1.5  # on simplices, how far a facet's value may exceed what the neighbours predict
_ROUND_OFF = 1e-11  # a change below this share of the values troubles no cell


@limiter
def minmod(u: np.ndarray, cells: Any, tvb: float = 0) -> np.ndarray:
    """A cell whose facet values stray from the neighbours' means gets a limited linear function."""
    waves = cells.characteristics(u)
    inverse = np.linalg.inv(waves)
    level, differences = (u + cells.bottom) @ inverse, cells.differences(u) @ inverse
    mean, harmless = cells.mean(level)[:, None], tvb * cells.h[:, None, None] ** 2
    if cells.opposite is None:
        allowed = [_NU * cells.prediction @ differences]
    else:
        allowed = [differences, -differences[:, cells.opposite]]

    def limited(deviation: np.ndarray) -> np.ndarray:
        return np.where(np.abs(deviation) <= harmless, deviation, _minmod(deviation, *allowed))

    deviation = cells.facet_means(level) - mean
    noise = _ROUND_OFF * np.abs(level).max(axis=(1, 2), keepdims=True)
    troubled = (np.abs(limited(deviation) - deviation) > noise).any(axis=1, keepdims=True)
    slopes = limited(cells.linear_part(level))
    linear = cells.linear(_balanced(slopes) if cells.opposite is None else slopes)
    result = np.where(troubled, mean + linear, level) @ waves - cells.bottom
    return np.where(troubled.any(axis=2, keepdims=True), result, u)


def _minmod(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """The one of least modulus if all have the same sign, and otherwise zero."""
    sign = np.sign(first)
    return sign * np.maximum(np.min([sign * value for value in (first, *others)], axis=0), 0)


def _balanced(deviations: np.ndarray) -> np.ndarray:
    """Shrink the positive or the negative ones until the sum is zero, as for a linear function."""
    up, down = np.maximum(deviations, 0), np.maximum(-deviations, 0)
    rise, fall = (part.sum(axis=1, keepdims=True) + 1e-300 for part in (up, down))
    return np.minimum(rise, fall) * (up / rise - down / fall)
