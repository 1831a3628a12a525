"""How the cells of a grid meet other than in a common facet. Nothing is refused here."""

from dataclasses import dataclass

import numpy as np

from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.topology import components
from dgstudy.meshes.validation.collisions import coinciding, collisions
from dgstudy.meshes.validation.surface import ExteriorFacets
from dgstudy.meshes.validation.validity import position

DOUBLED = 1e-7  # of a facet's size: nodes that are further apart bound a tiny facet


@dataclass(frozen=True, eq=False)
class CellContact:
    """All that was found of one kind, with one place for a message.

    - "overlap": cells cover a place twice. Nothing else is then looked for.
    - "hanging": facets lie on each other and share nodes, and no node is doubled.
    - "parts": facets with nodes of their own lie on each other, and no chain of cells with common
      facets leads from one to the other.
    - "slit": the same, where such a chain exists.
    """

    kind: str
    place: str
    slots: np.ndarray  # the pairs of exterior facets that touch, one in each row


def contacts(grid: Grid) -> tuple[CellContact, ...]:
    """The contacts in a grid that has no `validity.defect`, the gravest first."""
    if grid.space_dim > grid.dim:  # the search needs cells that fill space
        return ()
    known = vars(grid)  # as for a cached property, so that they go with it to other ranks
    if "contacts" not in known:
        with np.errstate(all="ignore"):  # a map may be singular outside its cell
            known["contacts"] = _find(ExteriorFacets(grid))
    return known["contacts"]


def _find(surface: ExteriorFacets) -> tuple[CellContact, ...]:
    grid = surface.grid
    overlap, pairs = collisions(surface)
    if overlap is not None:
        return (CellContact("overlap", position(overlap), pairs),)
    if not len(pairs):
        return ()
    batches = [
        coinciding(surface, rows, DOUBLED)
        for rows in np.array_split(pairs, len(pairs) // 2**15 + 1)
    ]
    shared, doubled = map(np.concatenate, zip(*batches, strict=True))
    common = np.zeros(len(grid.points), bool)
    common[surface.vertices[pairs[:, 0]][shared.any(axis=2)]] = True
    patch = _patches(surface, pairs, common)
    hanging = np.isin(patch, patch[shared.any(axis=(1, 2))])
    hanging &= ~np.isin(patch, patch[doubled.any(axis=(1, 2))])
    parts = _parts(surface, pairs, common)[surface.cells[pairs]]
    apart = parts[:, 0] != parts[:, 1]
    kinds = {"hanging": hanging, "parts": ~hanging & apart, "slit": ~hanging & ~apart}
    return tuple(
        CellContact(kind, _place(surface, pairs[rows], common), grid.exterior[pairs[rows]])
        for kind, rows in kinds.items()
        if rows.any()
    )


def _patches(surface: ExteriorFacets, pairs: np.ndarray, common: np.ndarray) -> np.ndarray:
    """A label for each pair. A patch of touching facets ends at the nodes that its sides share."""
    facets = np.unique(pairs).repeat(surface.vertices.shape[1])
    vertices = surface.vertices[np.unique(pairs)].ravel()
    links = np.column_stack([facets, len(surface.cells) + vertices])[~common[vertices]]
    return components(np.concatenate([pairs, links]), len(surface.cells) + len(common))[pairs[:, 0]]


def _parts(surface: ExteriorFacets, pairs: np.ndarray, common: np.ndarray) -> np.ndarray:
    """For each cell, the lowest cell that a chain of common facets joins it to."""
    grid = surface.grid
    slots = np.flatnonzero(grid.twins > np.arange(len(grid.twins)))
    if grid.cell == "tetrahedron" and common.any():
        # Two copies of a surface with one rim share the triangles in its corners by accident.
        rim = np.zeros(len(common), bool)
        rim[surface.vertices] = True
        rim[surface.vertices[pairs]] = False
        vertices = grid.facet_points(slots)
        slots = slots[(common[vertices].sum(axis=1) < 2) | ~(common | rim)[vertices].all(axis=1)]
    neighbours = np.column_stack([slots, grid.twins[slots]]) // len(CELLS[grid.cell].facets)
    return components(neighbours, len(grid.cells))


def _place(surface: ExteriorFacets, pairs: np.ndarray, common: np.ndarray) -> str:
    """The node nearest to the middle of the first pair that its sides do not share."""
    middle, vertices = surface.centres[pairs[0]].mean(axis=0), surface.vertices[pairs[0]].ravel()
    x = surface.grid.points[vertices[~common[vertices]]]
    return position(x[np.linalg.norm(x - middle, axis=1).argmin()] if len(x) else middle)
