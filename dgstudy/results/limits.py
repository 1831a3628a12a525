"""The limit of a scalar under refinement, by Richardson extrapolation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_LEAST_ORDER, _MOST_ORDER = 0.25, 30.0
# Successive orders differ by a term of higher order, so by a few tenths, once the values settle.
_DRIFT = 0.35
_SAFETY = 1.25  # Roache's factor for an observed order


@dataclass(frozen=True)
class Limit:
    value: float
    order: float | None  # None where the values agree to round-off
    uncertainty: float


def limit(sizes: Sequence[float], values: Sequence[float], floor: float = 0.0) -> Limit | None:
    """From coarse to fine. None unless the last values follow limit + C size^order."""
    if len(values) < 3 or not all(map(math.isfinite, values)):
        return None
    floor += 1e-13 * abs(values[-1])
    if (step := abs(values[-1] - values[-2])) <= floor:
        # Two values may agree by chance, unless the one before is nearly the same too.
        near = abs(values[-2] - values[-3]) <= 1e4 * floor
        return Limit(values[-1], None, floor) if near else None
    if (last := _through(sizes[-3:], values[-3:])) is None:
        return None
    value, order = last
    correction = abs(value - values[-1])
    if len(values) == 3:  # which fit some order whatever they are
        return Limit(value, order, max(_SAFETY * correction, step))
    before = _through(sizes[-4:-1], values[-4:-1])
    if before is None or abs(order - before[1]) > _DRIFT * max(order, 1):
        return None
    return Limit(value, order, max(_SAFETY * correction, abs(value - before[0]), floor))


def _through(sizes: Sequence[float], values: Sequence[float]) -> tuple[float, float] | None:
    """The limit and the order of the power law through three points, if it converges."""
    coarse, middle, fine = (size / sizes[1] for size in sizes)
    if not coarse > 1 + 1e-9 > 1 - 1e-9 > fine > 0 or values[1] == values[2]:
        return None
    ratio = (values[0] - values[1]) / (values[1] - values[2])

    def excess(order: float) -> float:
        return (coarse**order - middle) / (middle - fine**order) - ratio

    low, high = _LEAST_ORDER, _MOST_ORDER
    if not excess(low) < 0 < excess(high):
        return None
    while high - low > 1e-12:
        order = (low + high) / 2
        low, high = (order, high) if excess(order) < 0 else (low, order)
    return values[2] + (values[2] - values[1]) * fine**low / (1 - fine**low), low
