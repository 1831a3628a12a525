"""Function spaces, and the functions in them."""

import numpy as np
from dolfinx import fem

from dgstudy.fenicsx.release import if_taken


def collapse(space: fem.FunctionSpace, field: int) -> tuple[fem.FunctionSpace, np.ndarray]:
    """A field's own space, with the places of its unknowns in the mixed one. Collective."""
    own, places = space.sub(field).collapse()
    return own, np.ravel(places)  # from DOLFINx 0.11 on, a row for each type of cell


def constrains(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Whether the condition is on the space, or on a part of it."""
    return space._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space))


def evaluate(function: fem.Function, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A row of values for each point, taken in its cell."""
    padded = np.zeros((len(x), 3))
    padded[:, : x.shape[1]] = x
    values = np.empty((len(x), function.function_space.value_size))
    # Newton's method finds the point in the reference cell, slowly near a flat corner.
    options = if_taken(fem.Function.eval, maxit=50)
    for start in range(0, len(x), 4096):  # DOLFINx tabulates the basis at all points at once
        rows = slice(start, start + 4096)
        function.eval(padded[rows], cells[rows], values[rows], **options)
    return values
