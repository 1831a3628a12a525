"""The exterior facets of a grid, and the points on them that may lie in another cell."""

import numpy as np

from dgstudy.meshes.cells import CELLS, facet_depths, inverses, jacobians
from dgstudy.meshes.grid import Grid

# Both are shares of a cell's thickness, and allow for coordinates that a file has rounded.
GAP = 1e-5  # facets that are nearer than this touch
DEPTH = 1e-4  # a point that is deeper than this in a cell is inside it
ROUND_OFF = 8 * np.finfo(float).eps


class ExteriorFacets:
    """The exterior facets as flat pieces, numbered as in `grid.exterior`.

    Each has the `cells` and `sides` of its slot, an outward normal, and the thickness of its cell.
    """

    def __init__(self, grid: Grid) -> None:
        reference = CELLS[grid.cell]
        self.grid = grid
        self.cells, self.sides = np.divmod(grid.exterior, len(reference.facets))
        local = np.array(reference.facets)
        # Round the facet, where DOLFINx goes row by row.
        self._local = local[:, [0, 1, 3, 2]] if local.shape[1] == 4 else local
        self._corners = np.array(reference.vertices, float)[self._local]
        self.vertices = grid.cells[self.cells[:, None], self._local[self.sides]]
        self.x = grid.points[self.vertices]
        self.centres = self.x.mean(axis=1)
        slopes = np.zeros_like(self.centres)
        for side in range(len(local)):
            slopes[self.sides == side] = self._slopes(self.cells[self.sides == side], side)
        self.thickness = 1 / np.linalg.norm(slopes, axis=1)
        self.normals = -slopes * self.thickness[:, None]

    def corners(self, facets: np.ndarray) -> np.ndarray:
        """The facets' vertices in their cells' reference coordinates."""
        return self._corners[self.sides[facets]]

    def probes(self) -> np.ndarray:
        """For each side of the reference cell, points on it that no regular mesh has a node at."""
        size = self._local.shape[1]
        weights = np.sqrt([[2.0, 3.0, 7.0, 5.0][:size]])
        if self.grid.order > 1:  # a curved facet can bulge into a cell that its chord misses
            weights = np.concatenate(
                [weights, weights + 4 * np.eye(size), weights + 40 * np.eye(size)]
            )
        return weights / weights.sum(axis=1, keepdims=True) @ self._corners

    def depths(self, facets: np.ndarray, x: np.ndarray) -> np.ndarray:
        """How deep the points x[i] lie behind each flat side of the cell of facets[i]."""
        cells, index = np.unique(self.cells[facets], return_inverse=True)
        depths = []
        for side, local in enumerate(self._local):
            origin = self.grid.points[self.grid.cells[cells[:, None], local]].mean(axis=1)
            slopes = self._slopes(cells, side)
            depths.append(np.einsum("ijk,ik->ij", x - origin[index, None], slopes[index]))
        return np.stack(depths, axis=2)

    def crossings(self, facets: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs where a facet runs through or along the other's cell, and a point of each."""
        depths = self.depths(others, self.x[facets])
        along = np.abs(depths).max(axis=1, keepdims=True) < 100 * DEPTH
        polygons = np.concatenate([np.where(along, 1, depths - 2 * DEPTH), self.corners(facets)], 2)
        pairs = np.flatnonzero((polygons[:, :, : depths.shape[2]].max(axis=1) > 0).all(axis=1))
        polygons = polygons[pairs]
        for _ in range(depths.shape[2]):
            left = (polygons[:, :, 0] > 0).any(axis=1)
            pairs, polygons = pairs[left], _clip(polygons[left])
        return pairs, polygons.mean(axis=1)

    def _slopes(self, cells: np.ndarray, side: int) -> np.ndarray:
        cell = self.grid.cell
        x = self.grid.points[self.grid.cells[cells, : CELLS[cell].size]]
        jacobian = jacobians(cell, 1, x, self._corners[side].mean(axis=0))
        return facet_depths(cell)[0][side] @ inverses(jacobian)


def _clip(polygons: np.ndarray) -> np.ndarray:
    """The part of each convex polygon where its first coordinate is positive, without that one."""
    following = np.roll(polygons, -1, axis=1)
    here, there = polygons[:, :, :1], following[:, :, :1]
    crosses = (here > 0) != (there > 0)
    cuts = polygons + here / np.where(crosses, here - there, 1) * (following - polygons)
    count, size, width = polygons.shape
    points = np.stack([polygons, cuts], axis=2).reshape(count, 2 * size, width)
    kept = np.stack([here > 0, crosses], axis=2).reshape(count, 2 * size)
    sizes = kept.sum(axis=1, keepdims=True)
    # A polygon with fewer vertices than the others repeats its last one.
    places = np.minimum(np.arange(sizes.max(initial=1)), sizes - 1)
    chosen = np.take_along_axis(np.argsort(~kept, axis=1, kind="stable"), places, axis=1)
    return np.take_along_axis(points[:, :, 1:], chosen[:, :, None], axis=1)
