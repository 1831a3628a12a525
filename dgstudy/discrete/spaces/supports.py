"""Fields that live on regions. The space covers the mesh, and the other unknowns are zero."""

import numpy as np
from dolfinx import fem

from dgstudy.fenicsx.types import Form
from dgstudy.methods.in_time import zero_form
from dgstudy.methods.layout import Layout
from dgstudy.quadrature.sampling import cells_of


def confine(space: fem.FunctionSpace, layout: Layout) -> None:
    """Note on the space where its parts live, for all that interpolates in it."""
    terms = layout.problem.terms
    vars(space)["supports"] = {
        part: terms.regions.inside(unknown.regions)
        for unknown, parts in layout.parts()
        for part in parts
        if unknown.regions
    }


def with_diagonal(form: Form, layout: Layout) -> Form:
    """A bilinear form whose matrix has room for the identity's rows, also where it has no term."""
    if not any(unknown.regions for unknown in layout.unknowns):
        return form
    return form + zero_form(layout.problem, *form.arguments())


def supports(space: fem.FunctionSpace) -> dict[int, np.ndarray]:
    """For each part that lives on regions, which cells lie in them."""
    return vars(space).get("supports", {})


def within(space: fem.FunctionSpace, part: int, cells: np.ndarray | None = None) -> np.ndarray:
    """Those of these cells, or of the owned ones, on which the part lives."""
    cells = cells_of(space.mesh) if cells is None else cells
    return cells[supports(space)[part][cells]] if part in supports(space) else cells
