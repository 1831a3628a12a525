"""Layer-adapted meshes: the planes of a box, crowded into the boundary layers at its sides."""

import math
from collections.abc import Sequence

import numpy as np

from dgstudy.errors import StudyError

_FEWEST_DIGITS = 1e-13  # a thinner cell, against its coordinates, has under three digits of width


def _shishkin(t: np.ndarray, width: float, n: int) -> np.ndarray:
    """Uniform on either side of the transition point, with half of the cells on each."""
    return np.interp(t, [0, 0.5, 1], [0, min(0.5, width * math.log(n)), 1])


def _bakhvalov(t: np.ndarray, width: float, n: int) -> np.ndarray:
    """−width ln(1 − 2t), up to the point at which its tangent passes through (1, 1)."""
    if width >= 0.5:
        return t
    gap = 0.5  # from that point to t = ½, by Bakhvalov's own iteration
    for _ in range(200):
        gap = width * (0.5 + gap) / (1 + width * math.log(2 * gap))
    fine = -width * np.log(2 * np.maximum(0.5 - t, gap))
    return fine + (1 - fine) * np.maximum(t - 0.5 + gap, 0) / (0.5 + gap)


KINDS = {"shishkin": _shishkin, "bakhvalov": _bakhvalov}


def crowded(ticks: np.ndarray, kind: str, width: float, ends: Sequence[bool]) -> np.ndarray:
    """As many planes as `ticks`, with a layer at the low end, at the high end or at both.

    With two layers, each half of the interval is a mesh with one.
    """
    if not (layers := sum(ends)):
        return ticks
    n, low, high = len(ticks) - 1, ticks[0], ticks[-1]
    length, steps = (high - low) / layers, np.arange(n + 1)
    from_low = (steps <= n / 2) if layers == 2 else np.full(n + 1, ends[0])
    t = np.where(from_low, steps, n - steps) * layers / n
    distance = length * KINDS[kind](t, width / length, n)
    planes = np.where(from_low, low + distance, high - distance)
    planes[[0, -1]] = low, high
    if not np.all(np.diff(planes) > _FEWEST_DIGITS * np.abs(planes[1:])):
        raise StudyError(
            f"mesh.layer_width: {width:g} gives cells too thin for the digits of their "
            "coordinates. Move the box so that the layer lies at 0, or take a wider layer."
        )
    return planes
