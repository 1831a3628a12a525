"""One rank's share of a mesh as plain arrays. Nothing here is collective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dgstudy.meshes import topology
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.generation import barycentric, refinement
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.location import vertex_boxes
from dgstudy.meshes.partitions import true_cells

# A share's grid ends where the mesh does not, so two boundaries say where the mesh does.
OUTSIDE = "\0outside"
SEAMS = "\0seams"  # the periodic sides


@dataclass(frozen=True, eq=False)
class Share:
    """A rank's own cells, and at least all those that have a vertex in common with one.

    The cells have the order, and the order of nodes, that they have in the whole mesh. Points are
    numbered for this grid alone. Its `parents` and `extra` speak of the whole mesh's true cells.
    """

    grid: Grid
    rank: int
    owners: np.ndarray  # of the cells
    numbers: np.ndarray  # of the cells, in the whole mesh
    pieces: int  # the cells of the whole mesh
    shifts: list[list[float]]  # between periodic sides
    true_cells: int = 0  # of the whole mesh, if it is a partition
    inner: np.ndarray | None = None  # then by cell and side, whether that is within a true cell

    @cached_property
    def slots(self) -> dict[str, np.ndarray]:
        """The slots of each boundary's facets."""
        grid = self.grid
        ends = np.concatenate([grid.boundaries[OUTSIDE], grid.boundaries[SEAMS]])
        near = np.flatnonzero(topology.touching(grid.cells, ends, len(grid.points)))
        sides = len(CELLS[grid.cell].facets)
        slots = (sides * near[:, None] + np.arange(sides)).ravel()
        groups = list(grid.boundaries.values())
        found = slots[topology.find(np.concatenate(groups), grid.facet_points(slots))]
        limits = np.cumsum([len(rows) for rows in groups[:-1]])
        return dict(zip(grid.boundaries, np.split(found, limits), strict=True))

    @property
    def needed(self) -> np.ndarray:
        """Whether each cell has a vertex in common with one of the rank's own."""
        return _around(self.grid, self.owners == self.rank)

    def refined(self) -> "Share":
        fine = self._divided(refinement.refine(self.grid), 2**self.grid.dim)
        return fine._trimmed()

    def split(self) -> "Share":
        """The share after the barycentric split of its cells."""
        return self._divided(barycentric.split(self.grid), self.grid.dim + 1)

    def _divided(self, grid: Grid, children: int) -> "Share":
        return replace(
            self,
            grid=grid,
            owners=self.owners.repeat(children),
            numbers=(children * self.numbers[:, None] + np.arange(children)).ravel(),
            pieces=children * self.pieces,
        )

    def _trimmed(self) -> "Share":
        kept = self.needed
        grid = _selected(self.grid, kept, self.slots)
        return replace(self, grid=grid, owners=self.owners[kept], numbers=self.numbers[kept])


def cut(grid: Grid, owners: np.ndarray, rank: int) -> Share:
    """A rank's share of a whole grid."""
    slots = {name: grid.slots(name) for name in grid.boundaries}
    slots |= {OUTSIDE: grid.exterior, SEAMS: grid.exterior[:0]}
    shifts = []
    if grid.same is not None:
        slots[SEAMS] = np.setdiff1d(replace(grid, same=None).exterior, grid.exterior)
        shifts = [period.shift.tolist() for period in grid.periods]
    kept = _around(grid, owners == rank)
    numbers = np.flatnonzero(kept)
    share = Share(_selected(grid, kept, slots), rank, owners[kept], numbers, len(kept), shifts)
    if grid.parents is None and grid.extra is None:
        return share
    inner = np.equal(*true_cells.across(grid)).reshape(len(kept), -1)[kept]
    return replace(share, true_cells=true_cells.count(grid), inner=inner)


def _around(grid: Grid, chosen: np.ndarray) -> np.ndarray:
    cells = grid.joined_cells
    return topology.touching(cells, cells[chosen], len(grid.points))


def _selected(grid: Grid, kept: np.ndarray, slots: dict[str, np.ndarray]) -> Grid:
    """The cells that a mask keeps, with their points, and with the boundaries in these slots."""
    cells, sides = grid.cells[kept], len(CELLS[grid.cell].facets)
    used = np.zeros(len(grid.points), bool)
    used[cells] = True
    point, numbers = np.cumsum(used) - 1, np.flatnonzero(kept)
    return Grid(
        grid.cell,
        grid.points[used],
        point[cells],
        grid.order,
        {name: point[grid.facet_points(s[kept[s // sides]])] for name, s in slots.items()},
        {name: np.searchsorted(numbers, c[kept[c]]) for name, c in grid.regions.items()},
        same=None if grid.same is None else topology.first_alike(grid.same[used]),
        parents=None if grid.parents is None else grid.parents[kept],
        extra=grid.extra,
        surface=grid.surface,
    )


def bisect(grid: Grid, ranks: int) -> np.ndarray:
    """The owner of each cell, by recursive coordinate bisection. A true cell is not cut."""
    if ranks == 1:
        return np.zeros(len(grid.cells), np.int32)
    low, high = vertex_boxes(grid.points, grid.cells[:, : CELLS[grid.cell].size])
    if grid.parents is not None:
        order = np.argsort(grid.parents, kind="stable")
        starts = np.flatnonzero(np.diff(grid.parents[order], prepend=-1))
        low, high = (
            np.minimum.reduceat(low[order], starts),
            np.maximum.reduceat(high[order], starts),
        )
    centres, owner = (low + high) / 2, np.zeros(len(low), np.int32)
    parts = [(np.arange(len(owner)), 0, ranks)]
    while parts:
        cells, first, count = parts.pop()
        if count == 1 or len(cells) <= 1:
            owner[cells] = first
            continue
        lower = count // 2
        cut = max(1, len(cells) * lower // count)
        # The cut that meets the fewest cells: on stretched cells, not across the longest side.
        x, below, above = centres[cells], low[cells], high[cells]
        plane = np.partition(x, cut, axis=0)[cut]
        axis = np.argmin(np.count_nonzero((below <= plane) & (plane < above), axis=0))
        cells = cells[np.argsort(x[:, axis], kind="stable")]
        parts += [(cells[:cut], first, lower), (cells[cut:], first + lower, count - lower)]
    return owner if grid.parents is None else owner[grid.parents]
