"""The [mesh] table, and the recipes for the meshes that it describes."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypedDict, cast

import numpy as np

from dgstudy import limits
from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula
from dgstudy.meshes import distortion, periodic, refinement, shapes
from dgstudy.meshes.grid import Grid
from dgstudy.study import mesh_sources
from dgstudy.study.mesh_sources import read_mesh_file as read_mesh_file
from dgstudy.study.values import (
    is_list,
    listed,
    read_choice,
    read_formula,
    read_integer,
    read_number,
    read_table,
    read_values,
    shown,
)

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
_SHAPES = {"box": shapes.box, "l-shape": shapes.l_shape}
_DIAGONALS = ("right", "left", "crossed", "left_right", "right_left")
_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax", "reentrant")


def _read_path(value: object, place: str) -> str:
    if not isinstance(value, str | Path) or not value:
        raise StudyError(f"{place} must be the path of a file, in quotes, not {shown(value)}.")
    return str(value)


def _read_n(value: object, place: str) -> int | str:
    """One number for all directions, or a text such as 8x2."""
    if isinstance(value, str) and re.fullmatch(r"\s*\d+(\s*[x×]\s*\d+)+\s*", value):
        value = re.split("[x×]", value)
    counts = [read_integer(n, place, 1, limits.CELLS_PER_SIDE) for n in listed(value)]
    if not counts:
        raise StudyError(f"{place} has an empty list. Give the cells per direction, as in [8, 2].")
    return counts[0] if len(counts) == 1 else "x".join(map(str, counts))


def counts_of(n: object) -> list[int]:
    return [int(count) for count in str(n).split("x")]


_READERS: dict[str, Callable[[object, str], str | float]] = {
    "cell": lambda value, place: read_choice(value, DIMENSIONS, place),
    "shape": lambda value, place: read_choice(value, _SHAPES, place),
    "diagonal": lambda value, place: read_choice(value, _DIAGONALS, place),
    "grading": partial(read_number, least=1),
    "perturbation": partial(read_number, least=0),
    "seed": partial(read_integer, least=0, most=2**32),
    "file": _read_path,
    "n": _read_n,
    "refine": partial(read_integer, least=0, most=limits.REFINEMENTS),
}
AXES = tuple(_READERS)
KEYS = (*AXES[:-2], "box", "towards", "function", "facet_tags", "touching", "periodic")
_FOR_SHAPES = ("shape", "box", "diagonal", "grading", "towards", "perturbation", "seed")


@dataclass(frozen=True)
class Recipe:
    """All that determines one mesh."""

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
    def cells(self) -> int:
        coarse, dim = len(self._plain(None).cells), DIMENSIONS[self.cell]
        if self.given:
            return coarse * 2 ** (self.refine * dim)
        return coarse * math.prod(self.per_direction) // (1 if self.shape == "box" else 2**dim)

    @property
    def notes(self) -> tuple[str, ...]:
        """What every row on this mesh should say about it."""
        return mesh_sources.notes(self.given, bool(self.periodic)) if self.given else ()

    def coarsest(self) -> Grid:
        """A grid with the same named parts, which is cheap whatever the mesh's size."""
        grid = self._plain(None)
        return periodic.unbounded(self._with_periods(grid)) if self.periodic else grid

    def build(self) -> Grid:
        grid = self._with_periods(self._plain(self.per_direction))
        for _ in range(self.refine):
            grid = refinement.refine(grid)
        if self.grading != 1:
            grid = distortion.grade(grid, self.grading, self.towards)
        if self.perturbation:
            grid = distortion.perturb(grid, self.perturbation, self.seed)
        return periodic.joined(grid)

    def _plain(self, counts: tuple[int, ...] | None) -> Grid:
        n = counts or (1 if self.shape == "box" else 2)
        return self.given or _SHAPES[self.shape](self.cell, self.bounds, n, self.diagonal)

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


class _Values(TypedDict, total=False):
    """One mesh's keys, as `_READERS` return them."""

    cell: str
    shape: str
    diagonal: str
    grading: float
    towards: list[str]
    perturbation: float
    seed: int
    file: str
    n: int | str
    refine: int
    periodic: list[str] | bool


@dataclass(frozen=True)
class MeshTable:
    fixed: dict[str, object]  # the keys with one value, as run.json stores them
    axes: dict[str, list[Any]]
    box: list[list[Formula]] | None
    grids: dict[str, Grid]  # by file name, or by n for a function

    def recipe(self, axes: Mapping[str, object], parameters: dict[str, float]) -> Recipe:
        values = cast(_Values, {**self.fixed, **axes})
        given = values.get("periodic", [])
        joined = tuple(given) if isinstance(given, list) else ("file",)
        if self.grids:
            grid = self.grids[str(values.get("file", values.get("n", "")))]
            if values.get("refine") and grid.order > 1:
                raise StudyError(
                    "sweep.refine: curved cells cannot be refined, as their geometry is unknown. "
                    "Use refine = 0, with a list of files as the series."
                )
            refine = values.get("refine", 0)
            return Recipe(
                grid.cell,
                refine=refine,
                fingerprint=grid.fingerprint(),
                given=grid,
                periodic=joined,
            )

        cell, shape = values["cell"], values.get("shape", "box")
        counts = counts_of(values["n"])
        if len(counts) not in (1, DIMENSIONS[cell]):
            raise StudyError(
                f"sweep.n: {counts} does not suit {cell} cells. Give {DIMENSIONS[cell]} numbers."
            )
        for axis, count in zip("xyz", counts * 3, strict=False):
            if axis in joined and count < 3:
                raise StudyError(
                    f"sweep.n: a periodic direction needs three cells or more, not {count}."
                )
        if shape == "l-shape" and (any(n % 2 for n in counts[:2]) or cell == "interval"):
            raise StudyError("mesh.shape: an L-shape needs an even sweep.n and 2D or 3D cells.")
        graded, perturbed = values.get("grading", 1) != 1, values.get("perturbation", 0) > 0
        towards = values.get("towards", ["reentrant"] if shape == "l-shape" else [])
        if graded and not towards:
            raise StudyError(
                'mesh.grading needs a side or corner, as in towards = ["xmin", "ymin"].'
            )
        for side in towards:
            sides = _SIDES[: 2 * DIMENSIONS[cell]] + _SIDES[6:] * (shape == "l-shape")
            read_choice(side, sides, "mesh.towards")
        return Recipe(
            cell,
            max(counts),
            shape,
            self._bounds(cell, shape, parameters),
            values.get("diagonal", "right") if cell == "triangle" else "right",
            values.get("grading", 1.0),
            tuple(towards) if graded else (),
            values.get("perturbation", 0.0),
            values.get("seed", 0) if perturbed else 0,
            counts=tuple(counts) if len(counts) > 1 else (),
            periodic=joined,
        )

    def _bounds(
        self, cell: str, shape: str, parameters: dict[str, float]
    ) -> tuple[tuple[float, float], ...]:
        dim = DIMENSIONS[cell]
        if self.box is None:
            return ((0.0 if shape == "box" else -1.0, 1.0),) * dim
        bounds = tuple((low.value(parameters), high.value(parameters)) for low, high in self.box)
        if len(bounds) != dim:
            raise StudyError(f"mesh.box has {len(bounds)} ranges, but a {cell} mesh needs {dim}.")
        if not all(-np.inf < low < high < np.inf for low, high in bounds):
            raise StudyError(f"mesh.box: each range must be [low, high] with low < high: {bounds}.")
        return bounds


def read_mesh(
    value: object, sweep: dict[str, object], parameters: list[str], open_mesh: Callable[..., Grid]
) -> MeshTable:
    """`sweep` holds the mesh's keys from [sweep]. `open_mesh` is like `read_mesh_file`."""
    table = read_table({"function": value} if callable(value) else value, KEYS, "mesh")
    for key in sweep.keys() & table.keys():
        raise StudyError(f"{key} is in both [mesh] and [sweep]. Keep one.")
    _check_combination({*table, *sweep})
    fixed: dict[str, object] = {}
    axes: dict[str, list[str | float]] = {}
    for key, read in _READERS.items():
        place = f"sweep.{key}" if key in sweep else f"mesh.{key}"
        if (entry := sweep.get(key, table.get(key))) is None:
            continue
        values = list(dict.fromkeys(read(item, place) for item in read_values(entry, place)))
        if key in sweep or is_list(entry) or isinstance(entry, Mapping):
            axes[key] = _ascending(values) if key in ("n", "refine") else values
        else:
            fixed[key] = values[0]

    box = None
    if "box" in table:
        box = _read_box(table["box"], parameters)
        fixed["box"] = [[end.text if end.names else end.value({}) for end in ends] for ends in box]
    if "towards" in table:
        sides = read_values(table["towards"], "mesh.towards")
        fixed["towards"] = [read_choice(side, _SIDES, "mesh.towards") for side in sides]
    if "diagonal" in {*fixed, *axes} and "triangle" not in axes.get("cell", [fixed.get("cell")]):
        raise StudyError("mesh.diagonal applies to triangles only. Remove it.")

    if directions := _read_periodic(table.get("periodic", False)):
        fixed["periodic"] = directions
    if "touching" in table:
        fixed["touching"] = read_choice(table["touching"], ("cut",), "mesh.touching")
    grids = {}
    if "function" in table:
        if any(isinstance(n, str) for n in axes.get("n", ())):
            raise StudyError("sweep.n: a mesh function takes one number, not one per direction.")
        grids = mesh_sources.from_function(table["function"], [*map(int, axes.get("n", ()))])
    elif names := [*map(str, axes.get("file", [fixed["file"]] if "file" in fixed else []))]:
        place = "mesh.facet_tags"
        given = read_values(table["facet_tags"], place) if "facet_tags" in table else []
        tags = [_read_path(entry, place) for entry in given]
        grids = mesh_sources.from_files(names, tags, open_mesh)
        if "file" in axes:
            axes["file"] = [*sorted(names, key=lambda name: len(grids[name].cells))]
        elif tags:  # a series may grow, so its tags are kept only in the stored meshes
            fixed["facet_tags"] = tags[0]
    for name, grid in grids.items():
        source = f"mesh.function, n = {name}" if name else "mesh.function"
        source = source if "function" in table else f"mesh.file: {name}"
        mesh_sources.refuse_contacts(grid, source, cut="touching" in fixed)
    for grid in grids.values():
        if "cell" in axes or fixed.get("cell", grid.cell) != grid.cell:
            raise StudyError(f"mesh.cell: the mesh has {grid.cell} cells. Say so, or leave it out.")
    if grids:
        fixed.pop("cell", None)
    if grids and "n" not in axes:
        axes.setdefault("refine", [0])
    return MeshTable(fixed, axes, box, grids)


def _ascending(values: list[str | float]) -> list[str | float]:
    """Beside cells per direction, a plain number is written out too."""
    dim = max(len(counts_of(value)) for value in values)
    if dim > 1:
        values = [v if isinstance(v, str) else "x".join([str(v)] * dim) for v in values]
    return sorted(dict.fromkeys(values), key=lambda value: math.prod(counts_of(value)))


def _read_periodic(value: object) -> list[str] | bool:
    if str(value).lower() in ("true", "false"):
        return str(value).lower() == "true"
    return sorted({read_choice(axis, [*"xyz"], "mesh.periodic") for axis in listed(value)})


def _check_combination(keys: set[str]) -> None:
    if "facet_tags" in keys and "file" not in keys:
        raise StudyError("mesh.facet_tags needs the cells too. Give their file as mesh.file.")
    if source := next((key for key in ("file", "function") if key in keys), None):
        for key in (*_FOR_SHAPES, *(("n", "function") if source == "file" else ())):
            if key in keys:
                cure = "Use refine = [0, 1, 2]" if key == "n" else "Remove one of them"
                raise StudyError(f"{key} does not go with mesh.{source}. {cure}.")
    elif "cell" not in keys:
        raise StudyError(f"mesh.cell is missing. Give a file, or one of: {', '.join(DIMENSIONS)}.")
    elif "touching" in keys:
        raise StudyError("mesh.touching is for mesh files and functions. Remove it.")
    elif "refine" in keys:
        raise StudyError("sweep.refine is for mesh files. For a box use n = [8, 16, 32].")
    elif "n" not in keys:
        raise StudyError("sweep.n is missing. Give the cells per side, as in n = [8, 16, 32].")
    elif "towards" in keys and "grading" not in keys:
        raise StudyError("mesh.towards needs an exponent, as in grading = 2.")


def _read_box(value: object, parameters: list[str]) -> list[list[Formula]]:
    ranges = [value] if is_list(value) and len(value) and not is_list(value[0]) else value
    pairs = [ends for ends in ranges if is_list(ends) and len(ends) == 2] if is_list(ranges) else []
    if not is_list(ranges) or len(pairs) < len(ranges):
        raise StudyError("mesh.box must hold one range per direction, as in [[0, 2], [0, 1]].")
    return [[read_formula(end, parameters, "mesh.box") for end in ends] for ends in pairs]
