"""A mesh in the course of adaptive refinement, whatever its cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dgstudy.meshes.adaptive.bisection import Bisected
from dgstudy.meshes.adaptive.hanging import Hexahedra, Polygons
from dgstudy.meshes.adaptive.marking import RAISE, SPLIT, closure
from dgstudy.meshes.cells import CELLS, diameters
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import true_cells

_DEGREE_JUMP = 2  # between neighbours; hp theory needs their degrees to be comparable
_SMALLEST = 1e-11  # of a cell's coordinates, which leaves its shape five digits


@dataclass(frozen=True, eq=False)
class AdaptedMesh:
    cells: Bisected | Polygons | Hexahedra
    extra: np.ndarray | None  # as in `Grid`

    @classmethod
    def of(cls, grid: Grid, with_degrees: bool = False) -> "AdaptedMesh":
        extra = grid.extra
        if with_degrees and extra is None:
            extra = np.zeros(true_cells.count(grid), np.int64)
        if CELLS[grid.cell].simplex and grid.parents is None:
            return cls(Bisected.of(grid), extra)
        return cls(Polygons.of(grid) if grid.dim == 2 else Hexahedra.of(grid), extra)

    @cached_property
    def grid(self) -> Grid:
        grid = self.cells.grid
        return grid if self.extra is None else replace(grid, extra=self.extra)

    def __len__(self) -> int:
        return true_cells.count(self.cells.grid)

    def refined(self, marks: np.ndarray) -> "AdaptedMesh":
        """The next mesh, from a mark for each true cell. Children keep their parent's degree."""
        extra = self.extra
        if extra is not None and (marks == RAISE).any():
            extra = self._raised(extra, marks == RAISE)
        if not (marks == SPLIT).any():
            return AdaptedMesh(self.cells, extra)
        cells, origins = self.cells.refined(marks == SPLIT)
        return AdaptedMesh(cells, None if extra is None else extra[origins])

    def too_fine(self, marks: np.ndarray) -> bool:
        """Whether a cell to be split is near the spacing of floating-point numbers."""
        grid = self.cells.grid
        x = grid.points[grid.cells[marks[true_cells.parents_of(grid)] == SPLIT]]
        reach = np.maximum(np.abs(x).max(axis=(1, 2), initial=0), 1e-20 * np.ptp(grid.points))
        return bool((diameters(grid.cell, x) < _SMALLEST * reach).any())

    def _raised(self, extra: np.ndarray, marked: np.ndarray) -> np.ndarray:
        own, other = true_cells.across(self.cells.grid)
        follows = (other >= 0) & (extra[other] <= extra[own] - _DEGREE_JUMP)
        return extra + closure(marked, own[follows], other[follows])
