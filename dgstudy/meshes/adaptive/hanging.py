"""Local refinement with hanging nodes: of quadrilaterals, hexahedra and 2D partitions.

Neighbours stay within one refinement of each other, and across periodic sides they stay alike.
"""

from dataclasses import dataclass, replace

import numpy as np

from dgstudy.meshes import topology
from dgstudy.meshes.adaptive.marking import closure
from dgstudy.meshes.adaptive.midpoints import Midpoints
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.generation import periodic, refinement
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import names, outlines, refining, solids, true_cells


@dataclass(frozen=True, eq=False)
class Polygons:
    """A 2D mesh with hanging nodes, whose true cells are polygons."""

    grid: Grid
    levels: np.ndarray  # how often each true cell has been refined

    @classmethod
    def of(cls, grid: Grid) -> "Polygons":
        """The unrefined mesh, in triangles already so that all cycles share compiled forms."""
        apart = replace(grid, same=None, extra=None)
        pieces = outlines.of(apart).pieces(apart, true_cells.first_pieces(grid))
        return cls(periodic.joined(pieces), np.zeros(true_cells.count(grid), int))

    def refined(self, marked: np.ndarray) -> tuple["Polygons", np.ndarray]:
        """The mesh with the marked cells refined, and the cell that each new one comes from."""
        marked = _balanced(self.grid, self.levels, marked)
        grid, origins = refining.divide(replace(self.grid, same=None), marked)
        return Polygons(periodic.joined(grid), (self.levels + marked)[origins]), origins


@dataclass(frozen=True, eq=False)
class Hexahedra:
    """A mesh of hexahedra with hanging nodes, refined from the grid `first`."""

    grid: Grid
    first: Grid
    points: np.ndarray
    cells: np.ndarray
    sources: np.ndarray  # for each face of each cell, the first grid's slot that holds it, or −1
    roots: np.ndarray  # in the first grid
    levels: np.ndarray
    centres: Midpoints  # of edges, faces and cells, by the diagonal from their lowest vertex

    @classmethod
    def of(cls, grid: Grid) -> "Hexahedra":
        roots, slots = np.arange(len(grid.cells)), np.arange(len(grid.twins)).reshape(-1, 6)
        whole = replace(grid, parents=roots, extra=None)
        return cls(whole, grid, grid.points, grid.cells, slots, roots, 0 * roots, Midpoints())

    def refined(self, marked: np.ndarray) -> tuple["Hexahedra", np.ndarray]:
        """The mesh with the marked cells refined, and the cell that each new one comes from."""
        marked = _balanced(self.grid, self.levels, marked)
        parents, points, centres = self.cells[marked], self.points, self.centres
        spans = refinement.children_of(8, simplex=False)
        children = np.zeros((len(parents), 8, 8), np.int64)
        for a in range(8):
            children[:, a, a] = parents[:, a]
            for b in range(a):
                entity = parents[:, spans[a][b]]
                rows, lowest = np.arange(len(entity)), entity.argmin(axis=1)
                diagonals = np.column_stack([entity[rows, lowest], entity[rows, -1 - lowest]])
                new = centres.lacking(diagonals)
                centres = centres.adding(diagonals[new], len(points) + np.arange(len(new)))
                points = np.concatenate([points, refinement.centres(points[entity[new]])])
                children[:, a, b] = children[:, b, a] = centres.of(diagonals)

        origins = np.arange(len(marked)).repeat(np.where(marked, 8, 1))
        cells, sources, young = self.cells[origins], self.sources[origins], marked[origins]
        outer = [[a in face for face in CELLS["hexahedron"].facets] for a in range(8)]
        cells[young] = children.reshape(-1, 8)
        sources[young] = np.where(outer, self.sources[marked, None], -1).reshape(-1, 6)
        roots, levels = self.roots[origins], (self.levels + marked)[origins]
        grid = _stitched(self.first, points, cells, sources.ravel(), roots)
        return Hexahedra(grid, self.first, points, cells, sources, roots, levels, centres), origins


def _stitched(
    first: Grid, points: np.ndarray, cells: np.ndarray, sources: np.ndarray, roots: np.ndarray
) -> Grid:
    grid = names.refined(first, points, cells, sources, roots)
    seams = grid.exterior[~np.isin(sources[grid.exterior], first.exterior)]
    if not len(seams):
        return replace(grid, parents=np.arange(len(cells)))
    named = grid.boundaries | {solids.SEAMS: grid.facet_points(seams)}
    return solids.stitch(replace(grid, boundaries=named))


def _balanced(grid: Grid, levels: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The marked cells, and those that must be refined with them."""
    own, other = true_cells.across(grid)
    follows = (other >= 0) & (levels[other] < levels[own])
    if grid.same is not None:
        follows |= (other >= 0) & (topology.twins(grid.cell, grid.cells) < 0)
    return closure(marked, own[follows], other[follows])
