"""Interior facets as both of their cells see them."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dgstudy.fenicsx.mesh import vertices_per_cell
from dgstudy.quadrature.sampling import cell_facets


@dataclass(frozen=True, eq=False)
class Sides:
    """One side of some interior facets: cells that all have it as the same local facet."""

    cells: np.ndarray
    corners: np.ndarray  # in the reference cell
    side: int


def pairs(mesh: Mesh, facets: np.ndarray | None = None) -> Iterator[tuple[Sides, Sides]]:
    """Both sides of these interior facets, or of all, in groups whose corners correspond alike."""
    corners = basix.geometry(mesh.basix_cell())
    local = np.array(basix.topology(mesh.basix_cell())[-2])
    vertices = mesh.topology.connectivity(mesh.topology.dim, 0).array
    vertices = vertices.reshape(-1, vertices_per_cell(mesh))
    numbers = cell_facets(mesh).ravel()
    order = np.argsort(numbers, kind="stable")
    slots = order[np.bincount(numbers)[numbers[order]] == 2].reshape(-1, 2)
    if facets is not None:
        slots = slots[np.isin(numbers[slots[:, 0]], facets)]
    (plus, minus), (side, other) = np.divmod(slots.T, len(local))
    shared = np.take_along_axis(vertices[plus], local[side], axis=1)
    seen = (shared[:, :, None] == vertices[minus][:, None, :]).argmax(axis=2)
    kinds, groups = np.unique(np.column_stack([side, other, seen]), axis=0, return_inverse=True)
    for group, (front, back, *own) in enumerate(kinds):
        rows = groups.ravel() == group
        yield (
            Sides(plus[rows], corners[local[front]], front),
            Sides(minus[rows], corners[own], back),
        )
