"""Conforming bisection of intervals, triangles and tetrahedra.

Triangles are cut from their newest vertex, and tetrahedra as by Arnold, Mukherjee and Pouly (SIAM
J. Sci. Comput. 22, 2000), starting from the longest edges. On any conforming mesh the closure
ends, and the descendants of a cell have finitely many shapes.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from dgstudy.meshes import topology
from dgstudy.meshes.adaptive.midpoints import Midpoints
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import names


@dataclass(frozen=True, eq=False)
class _Simplices:
    """Simplices with their state of bisection, a row each.

    The edge to be cut next joins the first two vertices.
    """

    vertices: np.ndarray
    sources: np.ndarray  # the first grid's slot that holds the facet opposite each vertex, or −1
    # Of a tetrahedron's two faces that lack the edge to be cut, the vertex opposite the edge
    # that the face will be cut at. The first face is the one at the first vertex.
    peaks: np.ndarray
    flagged: np.ndarray
    roots: np.ndarray  # in the first grid
    origins: np.ndarray  # in the grid before this refinement
    due: np.ndarray  # bisections

    def take(self, rows: np.ndarray) -> "_Simplices":
        return _Simplices(*(array[rows] for array in vars(self).values()))


def _together(*parts: _Simplices) -> _Simplices:
    return _Simplices(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


@dataclass(frozen=True, eq=False)
class Bisected:
    """A mesh of simplices that bisection has made from the grid `first`."""

    grid: Grid
    first: Grid
    simplices: _Simplices

    @classmethod
    def of(cls, grid: Grid) -> "Bisected":
        return cls(grid, grid, _by_longest_edges(grid))

    def refined(self, marked: np.ndarray) -> tuple["Bisected", np.ndarray]:
        """The refined mesh, and for each new cell the one that it comes from.

        Marked cells are halved in size, and others are cut as conformity needs.
        """
        grid = self.grid
        cells = replace(self.simplices, origins=np.arange(len(marked)), due=grid.dim * marked)
        points, same = grid.points, np.arange(len(grid.points)) if grid.same is None else grid.same
        edges = np.array([*combinations(range(grid.dim + 1), 2)])
        # Across periodic sides, an edge stands twice and has two midpoints, which are joined.
        own, joined, cut = Midpoints(), Midpoints(), marked
        while cut.any():
            parents = cells.take(cut)
            ends = parents.vertices[:, :2]
            new = ends[own.lacking(ends)]
            numbers = len(points) + np.arange(len(new))
            own, unseen = own.adding(new, numbers), joined.lacking(same[new])
            joined = joined.adding(same[new[unseen]], numbers[unseen])
            points = np.concatenate([points, (points[new[:, 0]] + points[new[:, 1]]) / 2])
            same = np.append(same, joined.of(same[new]))
            children = [_children(parents, own.of(ends), side) for side in (0, 1)]
            # Only a child, or a cell at an edge that was just cut, can have a hanging node.
            touched = np.zeros(len(points), bool)
            touched[same[ends]] = True
            cells, others = _together(cells.take(~cut), *children), np.count_nonzero(~cut)
            near = touched[same[cells.vertices]].sum(axis=1) > 1
            near[others:] = True
            cut = cells.due > 0
            cut[near] |= (joined.of(same[cells.vertices[near]][:, edges]) >= 0).any(axis=1)
        cells = cells.take(np.argsort(cells.origins, kind="stable"))
        sources = cells.sources[:, _opposite(grid.dim + 1)].ravel()
        grid = names.refined(self.first, points, cells.vertices, sources, cells.roots)
        grid = grid if grid.same is None else replace(grid, same=same)
        return Bisected(grid, self.first, cells), cells.origins


def _children(parents: _Simplices, middles: np.ndarray, side: int) -> _Simplices:
    """The children at the first vertex (`side` 0) or at the second (`side` 1)."""
    size = parents.vertices.shape[1]
    order = [side, *range(2, size), 1 - side]
    vertices, sources = parents.vertices[:, order], parents.sources[:, order]
    vertices[:, -1], sources[:, 0] = middles, -1
    peaks, flagged = parents.peaks, parents.flagged
    if size == 4:
        # The face that the child inherits is cut next, and the others from the new vertex.
        peak = peaks[:, side]
        turn = np.array([[1, 2, 0, 3], [0, 2, 1, 3], [0, 1, 2, 3]])
        turn = turn[(vertices[:, :3] == peak[:, None]).argmax(axis=1)]
        vertices, sources = (np.take_along_axis(rows, turn, axis=1) for rows in (vertices, sources))
        planar = peaks[:, 0] == peaks[:, 1]
        peaks = np.column_stack([middles, np.where(planar & flagged, peak, middles)])
        flagged = planar & ~flagged
    due = np.maximum(parents.due - 1, 0)
    return _Simplices(vertices, sources, peaks, flagged, parents.roots, parents.origins, due)


def _by_longest_edges(grid: Grid) -> _Simplices:
    """The grid's cells, each to be cut first at its longest edge.

    Edges of one length are ordered by their vertices, so neighbours agree on a face.
    """
    count, size = grid.cells.shape
    edges = np.array([*combinations(range(size), 2)])
    ends = grid.cells[:, edges].reshape(-1, 2)
    keys = topology.keys(grid.joined_cells[:, edges].reshape(-1, 2))
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    lengths = np.linalg.norm(np.subtract(*grid.points[ends[first].T]), axis=1)
    # Round-off must not order equal edges, or a scaled mesh would be refined in another way.
    order = np.argsort(lengths)
    classes = np.zeros(len(order), np.int64)
    classes[order[1:]] = np.cumsum(lengths[order[1:]] > lengths[order[:-1]] * (1 + 1e-9))
    ranks = (classes * len(order) + np.arange(len(order)))[number].reshape(count, -1)

    longest = ranks.argmax(axis=1)
    turn = np.array([[*edge, *(v for v in range(size) if v not in edge)] for edge in edges])[
        longest
    ]
    vertices, cells = np.take_along_axis(grid.cells, turn, axis=1), np.arange(count)
    peaks = np.zeros((count, 2 * (size == 4)), np.int64)
    for side in range(peaks.shape[1]):
        absent = turn[:, 1 - side]
        on_face = (edges != absent[:, None, None]).all(axis=2)
        edge = edges[np.where(on_face, ranks, -1).argmax(axis=1)]
        peaks[:, side] = grid.cells[cells, 6 - absent - edge.sum(axis=1)]
    sources = size * cells[:, None] + _opposite(size)[turn]
    return _Simplices(vertices, sources, peaks, np.zeros(count, bool), cells, cells, 0 * cells)


def _opposite(size: int) -> np.ndarray:
    """The facet opposite each vertex, and the other way round."""
    return np.array([1, 0]) if size == 2 else np.arange(size)
