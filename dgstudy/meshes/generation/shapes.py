"""Boxes and L-shapes, cut as DOLFINx cuts its boxes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dgstudy.errors import StudyError, suggest
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.distributed import pencils
from dgstudy.meshes.distributed.share import OUTSIDE, SEAMS, Share
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.topology import facet_points, first_alike

DIAGONALS = ("right", "left", "crossed", "left_right", "right_left")
SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")

# The cells of one block, by the block's corners. Number 4 of a crossed square is its centre.
_RIGHT = [[0, 1, 3], [0, 2, 3]]
_LEFT = [[0, 1, 2], [1, 2, 3]]
_CROSSED = [[0, 1, 4], [0, 2, 4], [1, 3, 4], [2, 3, 4]]
_TETRAHEDRA = [[0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4], [0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7]]

type Bounds = Sequence[Sequence[float]]


def box(cell: str, bounds: Bounds, n: int | Sequence[int], diagonal: str = "right") -> Grid:
    """A box with `n` cells per side and the boundaries xmin, xmax, ymin and so on."""
    return StructuredMesh.of(cell, bounds, n, diagonal, notch=False).whole()


def l_shape(cell: str, bounds: Bounds, n: int | Sequence[int], diagonal: str = "right") -> Grid:
    """The box less its quadrant of high x and low y. The two inner sides are "reentrant"."""
    return StructuredMesh.of(cell, bounds, n, diagonal, notch=True).whole()


@dataclass(frozen=True, eq=False)
class StructuredMesh:
    """Blocks between planes, each cut into cells. Blocks and corners count with x fastest."""

    cell: str
    ticks: list[np.ndarray]  # the planes across each axis
    diagonal: str
    notch: bool

    @classmethod
    def of(
        cls, cell: str, bounds: Bounds, n: int | Sequence[int], diagonal: str, notch: bool
    ) -> "StructuredMesh":
        counts = _counts(cell, bounds, n, diagonal)
        if notch and len(counts) == 1:
            raise StudyError(
                "mesh: an L-shape cannot be made of intervals. Choose a 2D or 3D cell."
            )
        if notch and np.any(counts[:2] % 2):
            raise StudyError(
                f"mesh: with n = {n} no vertex lies at the L-shape's corner. Choose an even n."
            )
        ticks = [_ticks(low, high, k) for (low, high), k in zip(bounds, counts, strict=True)]
        return cls(cell, ticks, diagonal, notch)

    @property
    def _counts(self) -> np.ndarray:
        return np.array([len(ticks) - 1 for ticks in self.ticks])

    def whole(self) -> Grid:
        blocks, half = _positions(self._counts), self._counts // 2
        if self.notch:
            blocks = blocks[(blocks[:, 0] < half[0]) | (blocks[:, 1] >= half[1])]
        return self._grid(blocks)[0]

    def outline(self) -> Grid:
        """The fewest cells with the same sides, to the last digit."""
        steps = self._counts // [1 + (self.notch and axis < 2) for axis in range(len(self.ticks))]
        return replace(self, ticks=[t[::k] for t, k in zip(self.ticks, steps, strict=True)]).whole()

    def share(
        self, rank: int, ranks: int, periodic: list[int], depth: int
    ) -> tuple[Share, np.ndarray]:
        """One rank's share, and the numbers that its points have in the whole grid.

        It has `depth` layers of blocks around the rank's own. The sides across the `periodic` axes
        are joined.
        """
        counts = self._counts
        boxes = [[range(count) for count in counts]]
        if self.notch:
            (x, y, *z), (i, j) = boxes[0], counts[:2] // 2
            boxes = [[x[:i], y, *z], [x[i:], y[j:], *z]]
        blocks, owners = pencils.near(boxes, periodic, rank, ranks, depth)
        grid, index = self._grid(blocks)

        numbers, total = self._numbers(blocks, counts)
        points, corners = self._numbers(index, counts + 1)
        centres = corners + numbers[: len(grid.points) - len(index)]
        named, none = dict(grid.boundaries), grid.boundaries["xmin"][:0]
        seams = [named.pop(side) for axis in periodic for side in SIDES[2 * axis : 2 * axis + 2]]
        ends = {OUTSIDE: np.vstack([none, *named.values()]), SEAMS: np.vstack([none, *seams])}
        grid = replace(grid, boundaries=(named or {"boundary": none}) | ends)
        if periodic:
            index[:, periodic] %= counts[periodic]
            joined = np.append(self._numbers(index, counts + 1)[0], centres)
            grid = replace(grid, same=first_alike(joined))
        shifts = np.diag([np.ptp(ticks) for ticks in self.ticks])[periodic].tolist()
        each = cells_per_block(self.cell, self.diagonal)
        numbers = (each * numbers[:, None] + np.arange(each)).ravel()
        share = Share(grid, rank, owners.repeat(each), numbers, each * total, shifts)
        return share, np.append(points, centres)

    def _numbers(self, index: np.ndarray, extents: np.ndarray) -> tuple[np.ndarray, int]:
        """The numbers of blocks or corners, skipping those in the notch, and their total."""
        numbers, total = index @ np.cumprod([1, *extents[:-1]]), int(extents.prod())
        if not self.notch:
            return numbers, total
        width, rows = (self._counts[:2] // 2).tolist()
        before = np.minimum(index[:, 1], rows) + rows * index[:, 2:].sum(axis=1)
        return numbers - width * before, total - width * rows * int(extents[2:].prod())

    def _grid(self, blocks: np.ndarray) -> tuple[Grid, np.ndarray]:
        """The cells of these blocks, and the indices of the points that are their corners."""
        cell, counts, half = self.cell, self._counts, self._counts // 2
        corners, index = _corners(blocks)
        points = np.column_stack([t[i] for t, i in zip(self.ticks, index.T, strict=True)])
        planes = [index[:, i // 2] == counts[i // 2] * (i % 2) for i in range(2 * len(counts))]
        sides = {name: [plane] for name, plane in zip(SIDES, planes, strict=False)}
        if self.notch:
            x, y = index[:, 0] - half[0], index[:, 1] - half[1]
            sides["reentrant"] = [(x == 0) & (y <= 0), (y == 0) & (x >= 0)]

        if cell == "tetrahedron":
            cells = corners.take(_TETRAHEDRA, axis=1)
        elif cell != "triangle":
            cells = corners[:, None]
        elif self.diagonal == "crossed":
            cells = np.column_stack([corners, len(points) + np.arange(len(corners))])[:, _CROSSED]
            points = np.concatenate([points, (points[corners[:, 0]] + points[corners[:, 3]]) / 2])
        else:
            odd = blocks.sum(axis=1) % 2 == 1
            left = {"right": False, "left": True, "left_right": odd, "right_left": ~odd}
            turned = np.reshape(left[self.diagonal], (-1, 1, 1))
            cells = np.where(turned, corners[:, _LEFT], corners[:, _RIGHT])

        def facets_in(plane: np.ndarray) -> np.ndarray:
            touching = cells[plane[corners[:, 0]] | plane[corners[:, -1]]]
            facets = facet_points(cell, touching.reshape(-1, cells.shape[2]))
            return facets[np.pad(plane, (0, len(points) - len(plane)))[facets].all(axis=1)]

        boundaries = {name: np.vstack([*map(facets_in, parts)]) for name, parts in sides.items()}
        return Grid(cell, points, cells.reshape(-1, cells.shape[2]), boundaries=boundaries), index


def cells_per_block(cell: str, diagonal: str) -> int:
    triangles = _CROSSED if diagonal == "crossed" else _RIGHT
    return {"tetrahedron": len(_TETRAHEDRA), "triangle": len(triangles)}.get(cell, 1)


def _counts(cell: str, bounds: Bounds, n: int | Sequence[int], diagonal: str) -> np.ndarray:
    """The number of blocks along each axis, once the arguments are known to be sound."""
    if cell not in CELLS:
        raise StudyError(f'mesh: "{cell}" is not a known cell. {suggest(cell, CELLS)}')
    if diagonal not in DIAGONALS:
        raise StudyError(f'mesh: "{diagonal}" is not a diagonal. {suggest(diagonal, DIAGONALS)}')
    dim = CELLS[cell].dim
    if len(bounds) != dim or not all(
        len(ends) == 2 and -np.inf < ends[0] < ends[1] < np.inf for ends in bounds
    ):
        raise StudyError(
            f"mesh: the box {bounds} does not suit {cell} cells. Give {dim} pairs [low, high] "
            "of finite numbers with low < high."
        )
    counts = np.asarray(n)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), (dim,)) or np.any(counts < 1):
        raise StudyError(f"mesh: n = {n} is not a number of cells. Give a whole number from 1.")
    return np.broadcast_to(counts.astype(np.int64), dim)


def _corners(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's corners among those of all these blocks, and the indices of each corner."""
    planes = [np.union1d(own, own + 1) for own in map(np.unique, blocks.T)]
    extents = np.array([len(own) for own in planes])
    strides = np.cumprod([1, *extents[:-1]])
    places = np.column_stack([*map(np.searchsorted, planes, blocks.T)])
    corners = (places @ strides)[:, None] + _positions(np.full(len(planes), 2)) @ strides
    used = np.zeros(extents.prod(), bool)
    used[corners] = True
    index = [own[at] for own, at in zip(planes, _positions(extents)[used].T, strict=True)]
    return (np.cumsum(used) - 1)[corners], np.column_stack(index)


def _positions(counts: np.ndarray) -> np.ndarray:
    """Every tuple of indices below `counts`, the first running fastest."""
    return np.indices(tuple(counts[::-1])).reshape(len(counts), -1)[::-1].T


def _ticks(low: float, high: float, count: int) -> np.ndarray:
    # Weighting the ends, unlike adding up steps, puts the middle of [-a, a] exactly at zero.
    steps = np.arange(count + 1)
    ticks = (float(low) * (count - steps) + float(high) * steps) / count
    ticks[[0, -1]] = low, high
    return ticks
