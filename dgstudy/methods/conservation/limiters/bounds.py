"""The limiter of Zhang and Shu, which scales each cell's function towards its mean.

X. Zhang and C.-W. Shu, J. Comput. Phys. 229 (2010), 3091–3120, for a scalar's bounds, and 8918–8934
for a positive density and pressure.
"""

from typing import Any

import numpy as np

from dgstudy.errors import DataError
from dgstudy.methods.conservation.interface import limiter
from dgstudy.methods.conservation.limiters.minmod import minmod

_FLOOR = 1e-8  # the share of its value at the mean that a positive quantity keeps
_FASTER = (
    2  # than any mean's waves. Near a vacuum, no fixed step would survive a point's otherwise.
)
_THIN = 1e-3  # of the largest density or height; thinner means would raise that limit in each stage
_BISECTIONS = 40


@limiter
def bounds(u: np.ndarray, cells: Any) -> np.ndarray:
    """Keeps a scalar within the range of its data, and a density, pressure or height positive."""
    mean = cells.mean(u)[:, None]
    deviation = cells.at_points(u) - mean
    if cells.law.stated.positive:
        theta = _admissible_share(cells, mean, deviation)
    elif cells.law.scalar:
        low, high = cells.bounds_for(mean)
        room = np.maximum(np.where(deviation > 0, high - mean, mean - low), 0)
        theta = (room / np.maximum(np.abs(deviation), room + 1e-300)).clip(max=1)
        theta = np.where(deviation == 0, 1, theta).min(axis=1, keepdims=True)
    else:
        raise DataError(
            f"sweep.limiter: bounds keeps something positive, and {cells.law.label} names nothing. "
            "Give its Law `positive`, or take minmod"
        )
    return np.where(theta < 1, mean + theta * (u - mean), u)


@limiter(name="minmod-bounds")
def minmod_bounds(u: np.ndarray, cells: Any, tvb: float = 0) -> np.ndarray:
    """One after the other, for shocks that are strong or near a vacuum."""
    return bounds(minmod(u, cells, tvb), cells)


def _admissible_share(cells: Any, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """The largest θ ≤ 1 of each cell for which all of mean + θ deviation are admissible."""
    positive = cells.positive(mean)
    thick = positive[..., :1] > _THIN * cells.largest(positive[..., 0])
    floor, fastest = _FLOOR * positive, _FASTER * cells.largest(cells.speed(mean)[thick])

    def admissible(theta: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        states = mean[rows] + theta * deviation[rows]
        fit = (cells.positive(states, rows) >= floor[rows]) & (cells.speed(states, rows) <= fastest)
        return fit.all(axis=(1, 2), keepdims=True)

    theta = np.ones((len(mean), 1, 1))
    rows = np.flatnonzero(~admissible(theta, slice(None)))
    theta[rows] = 0
    for step in 0.5 ** np.arange(1, _BISECTIONS + 1) if len(rows) else ():
        theta[rows] += step * admissible(theta[rows] + step, rows)
    return theta
