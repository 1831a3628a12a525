"""Jumps, means and sizes on facets."""

from dataclasses import dataclass
from typing import Literal

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dgstudy.fenicsx.mesh import cell_nodes, vertices_per_cell
from dgstudy.fenicsx.types import Expr, Measure
from dgstudy.problems.sampling import cells_of, in_cells, on_side
from dgstudy.problems.terms import Terms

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


def facet_sizes(terms: Terms, kind: FacetSize) -> np.ndarray:
    """The size of each facet of each cell, ghosts included, as that cell sees it."""
    mesh, dim = terms.mesh, terms.mesh.topology.dim
    cells = cells_of(mesh, ghosts=True)
    sides = basix.topology(mesh.basix_cell())[dim - 1]
    if kind == "volume":
        degree = 1 if terms.domain.affine else 6
        volumes = in_cells(mesh, degree, cells).weights.sum(axis=1)
        areas = [on_side(mesh, degree, cells, i).weights.sum(axis=1) for i in range(len(sides))]
        return volumes[:, None] / np.column_stack(areas)
    corners = mesh.geometry.x[cell_nodes(mesh)[:, : vertices_per_cell(mesh)]]
    distances = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1)
    if kind == "cell-diameter" or dim == 1:
        return np.column_stack([distances.max(axis=(1, 2))] * len(sides))
    return np.column_stack([distances[:, side][:, :, side].max(axis=(1, 2)) for side in sides])


def on_own_facet(values: Expr, mesh: Mesh) -> Expr:
    """The entry of a cell's vector that belongs to the facet being integrated over."""
    normal = ufl.geometry.ReferenceNormal(mesh)
    result = values[0]
    for side, direction in list(enumerate(basix.cell.facet_outward_normals(mesh.basix_cell())))[1:]:
        here = ufl.gt(ufl.dot(normal, ufl.as_vector(direction.tolist())), 0.99)
        result = ufl.conditional(here, values[side], result)
    return result
