"""Jumps, means and sizes on facets."""

from dataclasses import dataclass
from typing import Literal

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dgstudy.fenicsx.types import Expr, UflMeasure

type FacetSize = Literal["volume", "facet-diameter", "cell-diameter"]

TINY = 1e-100  # keeps 0/0 out of a harmonic mean where a coefficient vanishes


@dataclass(frozen=True, eq=False)
class Facets:
    """The interior facets, the boundaries of all cells, or one part of the domain's boundary.

    Terms that are written with these do not depend on which side is "+", and so not on the number
    of ranks.

    Attributes:
        measure: What to integrate with.
        n: The normal, from "+" to "−" or outward. On a surface, its product with a vector in either
            cell's plane is that with the cell's own conormal, n⁺ or −n⁻.
        h: The facet size h_F.
        data: The value of the boundary condition, or on an interface those of its conditions by
            name. It is zero elsewhere.
        interior: Whether these are the interior facets.
        alpha: The coefficient of a Robin condition.
    """

    measure: UflMeasure
    n: Expr
    h: Expr
    data: Expr
    interior: bool
    alpha: Expr | None = None
    indices: np.ndarray | None = None  # of the facets of a part of the boundary

    def jump(self, v: Expr) -> Expr:
        """v⁺ − v⁻ on interior facets, and v on the others."""
        return v("+") - v("-") if self.interior else v

    def mean(self, v: Expr) -> Expr:
        """(v⁺ + v⁻)/2 on interior facets, and v on the others."""
        return (v("+") + v("-")) / 2 if self.interior else v


def on_own_facet(values: Expr, mesh: Mesh) -> Expr:
    """The entry of a cell's vector that belongs to the facet being integrated over."""
    normal = ufl.geometry.ReferenceNormal(mesh)
    result = values[0]
    for side, direction in list(enumerate(basix.cell.facet_outward_normals(mesh.basix_cell())))[1:]:
        here = ufl.gt(ufl.dot(normal, ufl.as_vector(direction.tolist())), 0.99)
        result = ufl.conditional(here, values[side], result)
    return result
