"""Jumps, means and sizes on facets, and the operators that interior penalty terms are made of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl

from dgstudy.fenicsx.mesh import cell_nodes, vertices_per_cell
from dgstudy.problems.sampling import cells_of, in_cells, on_side
from dgstudy.problems.terms import Terms

TINY = 1e-100  # keeps 0/0 out of a harmonic mean where a coefficient vanishes


@dataclass(frozen=True, eq=False)
class Facets:
    """The interior facets, or one part of the Dirichlet boundary."""

    measure: ufl.Measure
    n: Any  # the normal, from "+" to "−" or outward
    h: Any
    data: Any  # what the solution's jump should be: the Dirichlet data, and zero in the interior
    interior: bool

    def jump(self, v: Any) -> Any:
        return v("+") - v("-") if self.interior else v

    def mean(self, v: Any) -> Any:
        return (v("+") + v("-")) / 2 if self.interior else v


@dataclass(frozen=True)
class Operator:
    """The principal part of an equation. All but `energy` take the `Facets` first."""

    energy: Callable[[Any, Any], Any]  # the integrand over cells
    flux: Callable[[Facets, Any], Any]  # its mean
    weight: Callable[[Facets, Any, Any], Any]  # the inner product of two jumps in the penalty
    trace: Callable[[Facets, Any, Any], Any]  # one cell's fluxes of u and v, in the inverse weight
    jump: Callable[[Facets, Any], Any] = Facets.jump


def facet_sizes(terms: Terms, kind: str) -> np.ndarray:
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


def on_own_facet(values: Any, mesh: Any) -> Any:
    """The entry of a cell's vector that belongs to the facet being integrated over."""
    normal = ufl.geometry.ReferenceNormal(mesh)
    result = values[0]
    for side, direction in list(enumerate(basix.cell.facet_outward_normals(mesh.basix_cell())))[1:]:
        here = ufl.gt(ufl.dot(normal, ufl.as_vector(direction.tolist())), 0.99)
        result = ufl.conditional(here, values[side], result)
    return result
