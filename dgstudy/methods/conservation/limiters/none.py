"""The default of the axis `limiter`."""

import numpy as np

from dgstudy.methods.conservation.interface import limiter


@limiter
def none(u: np.ndarray, cells: object) -> np.ndarray:
    """Leaves the solution as it is."""
    return u
