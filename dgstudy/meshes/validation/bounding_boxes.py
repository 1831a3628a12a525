"""Which boxes of one set meet which of another, without trying every pair."""

from collections.abc import Iterator

import numpy as np

_BATCH = 2**15  # pairs at a time: this bounds the memory, and the work stays in the cache


class BoxTree:
    """A binary tree of boxes along the axes. `low` and `high` have one box in each row."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.order = _z_order(low, high)
        level = np.concatenate([low[self.order].T, -high[self.order].T])
        self.levels = []  # from the leaves up; node i has the children 2i and 2i + 1
        while level.shape[1] > 1:
            level = np.pad(level, ((0, 0), (0, level.shape[1] % 2)), constant_values=np.inf)
            self.levels.append(np.ascontiguousarray(level))
            level = np.minimum(level[:, ::2], level[:, 1::2])
        self.levels.append(level)

    def meeting(self, other: "BoxTree") -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows of the pairs that meet, here and in `other`, in batches."""
        root = np.zeros(1, np.int64)
        stack = [(len(self.levels) - 1, len(other.levels) - 1, root, root)]
        while stack:
            mine, theirs, a, b = stack.pop()
            first, second = self.levels[mine], other.levels[theirs]
            meet = np.ones(len(a), bool)
            for row, opposite in enumerate(np.roll(range(len(first)), len(first) // 2)):
                meet &= first[row].take(a) <= -second[opposite].take(b)
            a, b = a[meet], b[meet]
            if not mine and not theirs:
                yield self.order[a], other.order[b]
                continue
            if mine > theirs:
                mine, a, b = mine - 1, _children(a), b.repeat(2)
            else:
                theirs, a, b = theirs - 1, a.repeat(2), _children(b)
            if len(a) > _BATCH:
                half = len(a) // 2
                stack += [(mine, theirs, a[half:], b[half:]), (mine, theirs, a[:half], b[:half])]
            elif len(a):
                stack.append((mine, theirs, a, b))


def _children(nodes: np.ndarray) -> np.ndarray:
    return np.column_stack([2 * nodes, 2 * nodes + 1]).ravel()


def _z_order(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """An order in which boxes that follow each other are near each other."""
    dim = low.shape[1]
    # In units of a usual box, so that a stretched mesh is halved across its many layers.
    unit = (high - low)[:: len(low) // 1000 + 1].mean(axis=0)
    centres = ((low + high) / np.where(unit > 0, unit, 1)).T.copy()
    centres -= centres.min(axis=1, keepdims=True)
    bits = 60 // dim
    steps = (centres / (centres.max() or 1) * (2**bits - 1024)).astype(np.int64)
    spread = sum((np.arange(1024) >> bit & 1) << dim * bit for bit in range(10))
    key = np.zeros(len(low), np.int64)
    for axis, column in enumerate(steps):
        for bit in range(0, bits, 10):
            key |= np.take(spread, column >> bit & 1023) << dim * bit + axis
    return np.argsort(key)
