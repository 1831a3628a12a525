"""Jumps, means and sizes on facets."""

from dataclasses import dataclass
from typing import Literal

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dgstudy.fenicsx.types import Expr, Measure

type FacetSize = Literal["volume", "facet-diameter", "cell-diameter"]

TINY = 1e-100  # keeps 0/0 out of a harmonic mean where a coefficient vanishes


@dataclass(frozen=True, eq=False)
class Facets:
    """The interior facets, the boundaries of all cells, or one part of the domain's boundary."""

    measure: Measure
    n: Expr  # the normal, from "+" to "−" or outward
    h: Expr
    data: Expr  # of the boundary condition, and zero elsewhere
    interior: bool
    alpha: Expr | None = None  # of a Robin condition
    indices: np.ndarray | None = None  # of the facets of a part of the boundary

    def jump(self, v: Expr) -> Expr:
        return v("+") - v("-") if self.interior else v

    def mean(self, v: Expr) -> Expr:
        return (v("+") + v("-")) / 2 if self.interior else v


def on_own_facet(values: Expr, mesh: Mesh) -> Expr:
    """The entry of a cell's vector that belongs to the facet being integrated over."""
    normal = ufl.geometry.ReferenceNormal(mesh)
    result = values[0]
    for side, direction in list(enumerate(basix.cell.facet_outward_normals(mesh.basix_cell())))[1:]:
        here = ufl.gt(ufl.dot(normal, ufl.as_vector(direction.tolist())), 0.99)
        result = ufl.conditional(here, values[side], result)
    return result
