"""Which cells to refine, from their shares of the squared error estimate."""

import base64
import zlib

import numpy as np

KEEP, SPLIT, RAISE = range(3)  # what becomes of a cell
_ALIKE = 0.01  # indicators this close are as good as each other


def bulk(indicators: np.ndarray, theta: float) -> np.ndarray:
    """Dörfler's marking: the largest indicators, until they hold the share θ of the sum.

    Indicators that symmetry makes equal differ by round-off, which depends on the ranks. So the
    set ends at the widest gap among those that are nearly as large as its last.
    """
    if theta >= 1:
        return np.ones(len(indicators), bool)
    ordered = np.sort(indicators)[::-1]
    sums = np.cumsum(ordered)
    last = int(np.searchsorted(sums, theta * sums[-1] * (1 - 1e-6)))
    end = np.count_nonzero(ordered >= ordered[last] * (1 - _ALIKE))
    gaps = -np.diff(ordered, append=0)[last:end]
    return indicators >= ordered[last + gaps.argmax()]


def closure(marked: np.ndarray, leaders: np.ndarray, followers: np.ndarray) -> np.ndarray:
    """The marks, extended until the follower of each marked leader is marked too."""
    marked = marked.copy()
    while len(more := followers[marked[leaders] & ~marked[followers]]):
        marked[more] = True
    return marked


def packed(marks: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(marks.astype(np.uint8).tobytes())).decode()


def unpacked(text: str) -> np.ndarray:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
