"""Joining sides that are translates of each other. The topology closes, and the points stay."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes import topology
from dgstudy.meshes.cells import CELLS, diameters
from dgstudy.meshes.grid import Grid, Period
from dgstudy.meshes.partitions import true_cells
from dgstudy.meshes.validation.validity import position

_TOLERANCE = 1e-6  # of the smallest cell; mesh generators copy nodes far more exactly


def along_axis(grid: Grid, axis: int) -> list[Period]:
    """The periods along an axis: the file's own, or else the two sides of the bounding box."""
    own = [p for p in grid.periods if np.abs(np.delete(p.shift, axis)).sum() <= _gap(grid)]
    if own:
        return own
    facets, x = grid.facet_points(grid.exterior), grid.points[:, axis]
    low, high = (
        facets[np.abs(x[facets] - end).max(axis=1) <= _gap(grid)] for end in (x.min(), x.max())
    )
    shift = np.eye(grid.dim)[axis] * np.ptp(x)
    if not len(low) or not len(high):
        raise StudyError(
            f"mesh.periodic: the mesh has no two flat sides across {'xyz'[axis]}. For other "
            "sides, make them periodic in Gmsh and set periodic = true."
        )
    _images(grid, Period(-shift, high))
    return [Period(shift, low)]


def from_pairs(grid: Grid, links: Sequence[tuple[int, np.ndarray]]) -> tuple[Period, ...]:
    """The periods that a mesh file declares.

    `links` holds each periodic entity's dimension and its pairs of points, each copy before its
    source. A link that is no translation keeps a shift of NaN, and is refused only if it is used.
    """
    facets, periods = grid.facet_points(grid.exterior), []
    rims = [pairs.ravel() for dim, pairs in links if dim < grid.dim - 1]
    for pairs in (pairs for dim, pairs in links if dim == grid.dim - 1 and len(pairs)):
        shifts = grid.points[pairs[:, 0]] - grid.points[pairs[:, 1]]
        # An entity's own list may leave out the nodes on its rim.
        listed = np.isin(facets, np.concatenate([pairs[:, 1], *rims])).all(axis=1)
        sources = facets[listed & np.isin(facets, pairs[:, 1]).any(axis=1)]
        if np.ptp(shifts, axis=0).max() > _gap(grid):
            periods.append(Period(np.full(grid.dim, np.nan), sources))
        else:
            shift = shifts.mean(axis=0)
            periods.append(Period(shift, sources[_partners(grid, sources, shift).min(axis=1) >= 0]))
    return tuple(periods)


def unbounded(grid: Grid, same: np.ndarray | None = None) -> Grid:
    """The grid without the periodic sides in its named boundaries."""
    sides = [rows for period in grid.periods for rows in (period.facets, _images(grid, period))]
    closed = np.concatenate([grid.facet_points(grid.exterior[:0]), *sides])
    left = {name: rows[topology.find(rows, closed) < 0] for name, rows in grid.boundaries.items()}
    gone = [name for name, rows in left.items() if not len(rows)]
    named = {
        number: name for number, name in grid.numbers["boundaries"].items() if name not in gone
    }
    return replace(
        grid,
        boundaries={name: rows for name, rows in left.items() if len(rows)},
        numbers=grid.numbers | {"boundaries": named},
        interfaces=(*grid.interfaces, *gone),
        same=same,
    )


def joined(grid: Grid) -> Grid:
    """The grid whose periodic sides are interior facets."""
    if not grid.periods:
        return grid
    same = _same(grid)
    if _crowded(grid, same):
        raise StudyError(
            "mesh.periodic: the mesh is too coarse to be joined to itself. It needs three "
            "cells or more from one periodic side to the other."
        )
    closed = unbounded(grid, same)
    if grid.parents is not None:
        own, other = true_cells.across(closed)
        if len(slots := np.flatnonzero((own == other) & (grid.twins < 0))):
            place = position(grid.points[grid.facet_points(slots)[0]].mean(axis=0))
            raise StudyError(
                f"mesh.periodic: the cell at {place} would be its own neighbour. Use a finer mesh, "
                "or a smaller mesh.agglomerate."
            )
    return closed


def too_coarse(grid: Grid) -> bool:
    """Whether it must be refined before it can be joined."""
    return bool(grid.periods) and _crowded(grid, _same(grid))


def _same(grid: Grid) -> np.ndarray:
    pairs = [np.column_stack([p.facets.ravel(), _images(grid, p).ravel()]) for p in grid.periods]
    return topology.components(np.concatenate(pairs), len(grid.points))


def _gap(grid: Grid) -> float:
    cells = grid.cells[grid.exterior // len(CELLS[grid.cell].facets)]
    smallest = diameters(grid.cell, grid.points[cells]).min()
    return _TOLERANCE * smallest + 1e-14 * np.abs(grid.points).max()


def _partners(grid: Grid, facets: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The boundary vertex at each vertex plus the shift, or −1."""
    from scipy.spatial import KDTree

    outer = np.unique(grid.facet_points(grid.exterior))
    distances, nearest = KDTree(grid.points[outer]).query(grid.points[facets] + shift)
    return np.where(distances <= _gap(grid), outer[nearest], -1)


def _images(grid: Grid, period: Period) -> np.ndarray:
    if np.isnan(period.shift).any():
        raise StudyError(
            "mesh.periodic: the file's periodic sides are turned or mirrored against each other. "
            'Only translations are supported; at a plane of symmetry, use "slip" or "neumann".'
        )
    images = _partners(grid, period.facets, period.shift)
    missing = images.min(axis=1) < 0
    missing[~missing] = topology.find(images[~missing], grid.facet_points(grid.exterior)) < 0
    if missing.any():
        middle = grid.points[period.facets[missing.argmax()]].mean(axis=0)
        raise StudyError(
            f"mesh.periodic: the sides do not match: the facet at {position(middle)} has no twin "
            f"at {position(middle + period.shift)}. Mesh both sides alike, as Gmsh's Periodic does."
        )
    return images


def _crowded(grid: Grid, same: np.ndarray) -> bool:
    """Whether joining would make two edges, faces or cells share all of their vertices.

    DOLFINx knows an entity by its vertices, so it could not tell them apart.
    """
    reference = CELLS[grid.cell]
    for entities in filter(None, (reference.edges, reference.faces, [range(reference.size)])):
        rows = grid.cells[:, np.array(entities)].reshape(-1, len(entities[0]))
        rows = np.take_along_axis(rows, np.argsort(same[rows], axis=1), axis=1)
        shapes = grid.points[rows] - grid.points[rows[:, :1]]
        gap = np.abs(shapes - shapes[topology.first_alike(topology.keys(same[rows]))]).max()
        if (np.diff(same[rows]) == 0).any() or gap > 4 * _gap(grid):
            return True
    return False
