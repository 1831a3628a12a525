"""The points that refinement has put between pairs of older ones."""

from dataclasses import dataclass, field

import numpy as np


def _empty() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Midpoints:
    """A table from pairs of points to their midpoints. A pair is a row, in either order."""

    keys: np.ndarray = field(default_factory=_empty)  # sorted
    numbers: np.ndarray = field(default_factory=_empty)

    def of(self, pairs: np.ndarray) -> np.ndarray:
        """The point between each pair, or −1."""
        if not len(self.keys):
            return np.full(pairs.shape[:-1], -1)
        wanted = _keys(pairs)
        places = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == wanted, self.numbers[places], -1)

    def lacking(self, pairs: np.ndarray) -> np.ndarray:
        """One row's index for each pair that has no point yet."""
        rows = np.flatnonzero(self.of(pairs) < 0)
        return rows[np.unique(_keys(pairs[rows]), return_index=True)[1]]

    def adding(self, pairs: np.ndarray, numbers: np.ndarray) -> "Midpoints":
        keys = np.append(self.keys, _keys(pairs))
        order = np.argsort(keys, kind="stable")
        return Midpoints(keys[order], np.append(self.numbers, numbers)[order])


def _keys(pairs: np.ndarray) -> np.ndarray:
    a, b = pairs[..., 0].astype(np.int64), pairs[..., 1].astype(np.int64)
    return np.minimum(a, b) << 32 | np.maximum(a, b)
