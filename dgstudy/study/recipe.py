"""The recipe for one mesh: all that determines it, and how it is built."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dgstudy import limits
from dgstudy.errors import StudyError
from dgstudy.formulas.parser import parse
from dgstudy.formulas.tree import numeric
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.distributed.share import Share, bisect, cut
from dgstudy.meshes.generation import distortion, layers, periodic, regions, shapes, surfaces
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import agglomeration, refining, true_cells, voronoi
from dgstudy.meshes.validation.validity import position
from dgstudy.study.tables import mesh_sources
from dgstudy.study.tables.values import read_choice

DIMENSIONS = {name: reference.dim for name, reference in CELLS.items()}
SHAPES = {"box": shapes.box, "l-shape": shapes.l_shape}
_VORONOI = {"box": voronoi.box, "l-shape": voronoi.l_shape}
_FINE_ENOUGH = 64  # cells for each rank, from which shares are equal enough to be refined apart


@dataclass(frozen=True)
class Recipe:
    """All that determines one mesh. In a partition, `cell` is the type of the pieces."""

    cell: str
    n: int = 1
    shape: str = "box"
    bounds: tuple[tuple[float, float], ...] = ()
    diagonal: str = "right"
    grading: float = 1.0
    towards: tuple[str, ...] = ()
    perturbation: float = 0.0
    seed: int = 0
    refine: int = 0
    fingerprint: str = ""  # of `given`
    given: Grid | None = field(default=None, compare=False, repr=False)
    counts: tuple[int, ...] = ()  # of cells in each direction, in place of n
    periodic: tuple[str, ...] = ()  # axes, or "file" for a file's own pairs
    voronoi: bool = False
    agglomerate: int = 0
    total_degree: bool = False  # on quadrilaterals and hexahedra
    extra_degree: str = ""
    parameters: tuple[tuple[str, float], ...] = ()  # those in `extra_degree` and `regions`
    regions: tuple[tuple[str, str], ...] = ()  # each name with its condition
    layer: str = ""  # the kind of layer-adapted mesh
    layer_widths: tuple[float, ...] = ()  # by direction
    radii: tuple[float, ...] = ()  # of a sphere or a torus
    surface: str = ""  # the level set on which `given` lies
    geometry_degree: int = 0  # of the cells that are fitted to either

    def hashed(self) -> dict[str, object]:
        """The fields after `given` count only where they are in use, so older keys hold."""
        names, entries = list(vars(self)), vars(self).items()
        return {
            name: v
            for name, v in entries
            if names.index(name) < names.index("given") or (v and name != "given")
        }

    @property
    def per_direction(self) -> tuple[int, ...]:
        return self.counts or (self.n,) * DIMENSIONS[self.cell]

    @property
    def is_surface(self) -> bool:
        return bool(self.radii or (self.given and self.given.space_dim > self.given.dim))

    @property
    def partitioned(self) -> bool:
        """Whether the grid will have `parents` or `extra`."""
        return self.has_parents or bool(self.total_degree or self.extra_degree)

    @property
    def has_parents(self) -> bool:
        read = self.given is not None and self.given.parents is not None
        return read or self.voronoi or self.agglomerate > 0

    @property
    def idle_axes(self) -> list[str]:
        """Those that have no effect on this mesh, and so get no column."""
        used = {
            "diagonal": self.cell == "triangle" and not self.voronoi,
            "seed": self.perturbation or self.voronoi,
            "space": not (CELLS[self.cell].simplex or self.has_parents),
        }
        return [name for name, effect in used.items() if not effect]

    @property
    def cells(self) -> int:
        """The number of true cells. Of agglomerates and refined polygons, it is an estimate."""
        dim = DIMENSIONS[self.cell]
        if self.given:
            count = true_cells.count(self.given) * 2 ** (self.refine * dim)
        elif self.radii:
            count = surfaces.entities(self.shape, self.n)[-1]
        else:
            blocks = math.prod(self.per_direction) * (4 if self.shape == "box" else 3) // 4
            per_block = shapes.cells_per_block(self.cell, self.diagonal)
            count = blocks * (1 if self.voronoi else per_block)
        return max(1, count // (self.agglomerate or 1))

    @property
    def notes(self) -> tuple[str, ...]:
        """What every row on this mesh should say about it."""
        return mesh_sources.notes(self.given, bool(self.periodic)) if self.given else ()

    def coarsest(self) -> Grid:
        """A grid with the same named parts, which is cheap whatever the mesh's size."""
        if self.is_surface:
            return replace(self, n=3, refine=0, geometry_degree=0)._surface()
        n = 1 if self.shape == "box" else 2
        grid = self.given or SHAPES[self.shape](self.cell, self.bounds, n, self.diagonal)
        if self.regions:  # whose borders would cut its cells, so the first takes all
            cells = np.arange(len(grid.cells))
            named = {name: cells[:0] if i else cells for i, (name, _) in enumerate(self.regions)}
            grid = replace(grid, regions=named)
        return periodic.unbounded(self._with_periods(grid)) if self.periodic else grid

    def share(
        self, rank: int, ranks: int, owners: Callable[[Grid, int], np.ndarray] = bisect
    ) -> Share:
        """A rank's share of what `build` gives. `owners` divides a whole grid among the ranks."""
        if self.partitioned or self.is_surface:
            grid = self.build()
            return cut(grid, owners(grid, ranks), rank)
        if not self.given:
            return self._share_of_shape(rank, ranks)
        grid, levels = self._with_periods(self.given) if self.periodic else self.given, self.refine
        while levels and (
            len(grid.cells) < _FINE_ENOUGH * ranks or (self.periodic and periodic.too_coarse(grid))
        ):
            grid, levels = refining.refine(grid), levels - 1
        grid = periodic.joined(grid) if self.periodic else grid
        share = cut(grid, owners(grid, ranks), rank)
        for _ in range(levels):
            share = share.refined()
        return share

    def structured(self) -> shapes.StructuredMesh:
        """The planes of a box or an L-shape."""
        shape = shapes.StructuredMesh.of(
            self.cell, self.bounds, self.per_direction, self.diagonal, self.shape == "l-shape"
        )
        ends = np.isin(shapes.SIDES, self.towards).reshape(-1, 2).tolist()
        for axis, width in enumerate(self.layer_widths):
            shape.ticks[axis] = layers.crowded(shape.ticks[axis], self.layer, width, ends[axis])
        return shape

    def _share_of_shape(self, rank: int, ranks: int) -> Share:
        shape, axes = self.structured(), [*map("xyz".index, self.periodic)]
        # A vertex's step depends on all its cells, so the neighbours need their neighbours.
        share, numbers = shape.share(rank, ranks, axes, depth=2 if self.perturbation else 1)
        grid = replace(share.grid, same=None)
        if self.grading != 1 and len(grid.cells):
            grid = distortion.grade(grid, self.grading, self.towards, shape.outline())
        grid = self._with_regions(grid)
        if self.perturbation and rank in share.owners:
            grid = distortion.perturb(grid, self.perturbation, self.seed, numbers, share.needed)
        return replace(share, grid=replace(share.grid, points=grid.points, regions=grid.regions))

    def build(self) -> Grid:
        """The whole mesh."""
        if self.is_surface:
            return self._surface()
        if self.voronoi:
            grid = _VORONOI[self.shape](self.bounds, self.per_direction, self.seed)
        else:
            grid = self._with_periods(self.given or self.structured().whole())
        for _ in range(self.refine):
            grid = refining.refine(grid)
        if self.refine and grid.original:  # it has come with the file's own periods again
            grid = self._with_periods(grid)
        if self.grading != 1:
            grid = distortion.grade(grid, self.grading, self.towards)
        grid = self._with_regions(grid)
        if self.perturbation:
            grid = distortion.perturb(grid, self.perturbation, self.seed)
        if self.agglomerate:
            grid = agglomeration.agglomerate(grid, self.agglomerate)
        elif self.total_degree:
            grid = replace(grid, parents=true_cells.parents_of(grid))
        if self.extra_degree:
            grid = replace(grid, extra=self._extra(grid))
        return periodic.joined(grid)

    def _with_regions(self, grid: Grid) -> Grid:
        if not self.regions:
            return grid
        return regions.with_regions(grid, dict(self.regions), dict(self.parameters))

    def _surface(self) -> Grid:
        grid = self.given or surfaces.built_in(self.shape, self.radii, self.n)
        grid = replace(grid, surface=self.surface) if self.surface else grid
        for _ in range(self.refine):
            grid = refining.refine(grid)
            grid = surfaces.curved(grid, 1) if grid.surface else grid
        return surfaces.curved(grid, self.geometry_degree) if self.geometry_degree else grid

    def _extra(self, grid: Grid) -> np.ndarray:
        x = true_cells.volumes_and_centroids(grid)[1]
        names = dict(self.parameters) | dict(zip("xyz", x.T, strict=False))
        formula = parse(self.extra_degree, names, "mesh.extra_degree")
        values = np.broadcast_to(numeric(formula.tree, names), len(x))
        whole = np.rint(np.clip(values, 0, limits.DEGREE))
        if len(wrong := np.flatnonzero(~(np.abs(values - whole) < 1e-9))):
            raise StudyError(
                f"{formula} is {values[wrong[0]]:g} at {position(x[wrong[0]])}, the centroid of a "
                f"cell. It must be a whole number from 0 to {limits.DEGREE}, as in "
                '"where(x < 0.5, 2, 0)".'
            )
        return whole.astype(np.int64)

    def _with_periods(self, grid: Grid) -> Grid:
        if self.periodic == ("file",):
            if not grid.periods:
                raise StudyError(
                    "mesh.periodic = true takes a Gmsh file's own periodic pairs, and this mesh "
                    'has none. Name the directions, as in periodic = ["x"].'
                )
            return grid
        axes = [read_choice(axis, [*"xyz"[: grid.dim]], "mesh.periodic") for axis in self.periodic]
        periods = tuple(p for axis in axes for p in periodic.along_axis(grid, "xyz".index(axis)))
        return replace(grid, periods=periods) if periods or grid.periods else grid
