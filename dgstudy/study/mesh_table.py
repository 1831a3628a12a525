"""The [mesh] table, and the recipes for the meshes that it describes."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dgstudy import limits
from dgstudy.errors import StudyError
from dgstudy.examples import FOLDER as EXAMPLES
from dgstudy.formulas.parser import Formula
from dgstudy.meshes import distortion, refinement, shapes
from dgstudy.meshes.grid import Grid
from dgstudy.study.values import (
    is_list,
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


def _read_path(value: Any, place: str) -> str:
    if not isinstance(value, str | Path):
        raise StudyError(f"{place} must be the path of a file, in quotes, not {shown(value)}.")
    return str(value)


_READERS: dict[str, Callable[[Any, str], Any]] = {
    "cell": lambda value, place: read_choice(value, DIMENSIONS, place),
    "shape": lambda value, place: read_choice(value, _SHAPES, place),
    "diagonal": lambda value, place: read_choice(value, _DIAGONALS, place),
    "grading": partial(read_number, least=1),
    "perturbation": partial(read_number, least=0),
    "seed": partial(read_integer, least=0, most=2**32),
    "file": _read_path,
    "n": partial(read_integer, least=1, most=limits.CELLS_PER_SIDE),
    "refine": partial(read_integer, least=0, most=limits.REFINEMENTS),
}
AXES = tuple(_READERS)
KEYS = (*AXES[:-2], "box", "towards", "function")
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

    @property
    def pieces(self) -> int:
        """The number of edges that each edge of the coarsest grid falls into."""
        return 2**self.refine if self.given else self.n if self.shape == "box" else self.n // 2

    @property
    def cells(self) -> int:
        return len(self.coarsest().cells) * self.pieces ** DIMENSIONS[self.cell]

    def coarsest(self) -> Grid:
        """A grid with the same named parts, which is cheap whatever the mesh's size."""
        n = self.n // self.pieces
        return self.given or _SHAPES[self.shape](self.cell, self.bounds, n, self.diagonal)

    def build(self) -> Grid:
        grid = self.given or _SHAPES[self.shape](self.cell, self.bounds, self.n, self.diagonal)
        for _ in range(self.refine):
            grid = refinement.refine(grid)
        if self.grading != 1:
            grid = distortion.grade(grid, self.grading, self.towards)
        if self.perturbation:
            grid = distortion.perturb(grid, self.perturbation, self.seed)
        return grid


@dataclass(frozen=True)
class MeshTable:
    fixed: dict[str, Any]  # the keys with one value, as run.json stores them
    axes: dict[str, list[Any]]
    box: list[list[Formula]] | None
    grids: dict[str, Grid]  # by file name, or by n for a function

    def recipe(self, axes: Mapping[str, Any], parameters: dict[str, float]) -> Recipe:
        values = {**self.fixed, **axes}
        if self.grids:
            grid = self.grids[str(values.get("file", values.get("n", "")))]
            if values.get("refine") and grid.order > 1:
                raise StudyError(
                    "sweep.refine: curved cells cannot be refined, as their geometry is unknown. "
                    "Use refine = 0, with a list of files as the series."
                )
            refine = values.get("refine", 0)
            return Recipe(grid.cell, refine=refine, fingerprint=grid.fingerprint(), given=grid)

        cell, shape = values["cell"], values.get("shape", "box")
        if shape == "l-shape" and (values["n"] % 2 or cell == "interval"):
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
            values["n"],
            shape,
            self._bounds(cell, shape, parameters),
            values.get("diagonal", "right") if cell == "triangle" else "right",
            values.get("grading", 1.0),
            tuple(towards) if graded else (),
            values.get("perturbation", 0.0),
            values.get("seed", 0) if perturbed else 0,
        )

    def _bounds(self, cell: str, shape: str, parameters: dict[str, float]) -> tuple[Any, ...]:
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
    value: Any, sweep: dict[str, Any], parameters: list[str], open_mesh: Callable[[str], Grid]
) -> MeshTable:
    """`sweep` holds the mesh's keys from [sweep]."""
    table = read_table({"function": value} if callable(value) else value, KEYS, "mesh")
    for key in sweep.keys() & table.keys():
        raise StudyError(f"{key} is in both [mesh] and [sweep]. Keep one.")
    _check_combination({*table, *sweep})
    fixed, axes = {}, {}
    for key, read in _READERS.items():
        place = f"sweep.{key}" if key in sweep else f"mesh.{key}"
        if (entry := sweep.get(key, table.get(key))) is None:
            continue
        values = list(dict.fromkeys(read(item, place) for item in read_values(entry, place)))
        if key in sweep or is_list(entry) or isinstance(entry, Mapping):
            axes[key] = sorted(values) if key in ("n", "refine") else values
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

    grids = {}
    if "function" in table:
        grids = _called(table["function"], axes.get("n"))
    elif names := axes.get("file", [fixed["file"]] if "file" in fixed else []):
        grids = {name: open_mesh(name) for name in names}
        if "file" in axes:
            axes["file"] = sorted(names, key=lambda name: len(grids[name].cells))
    for grid in grids.values():
        if "cell" in axes or fixed.get("cell", grid.cell) != grid.cell:
            raise StudyError(f"mesh.cell: the mesh has {grid.cell} cells. Say so, or leave it out.")
    if grids:
        fixed.pop("cell", None)
    if grids and "n" not in axes:
        axes.setdefault("refine", [0])
    return MeshTable(fixed, axes, box, grids)


def _check_combination(keys: set[str]) -> None:
    if source := next((key for key in ("file", "function") if key in keys), None):
        for key in (*_FOR_SHAPES, *(("n", "function") if source == "file" else ())):
            if key in keys:
                cure = "Use refine = [0, 1, 2]" if key == "n" else "Remove one of them"
                raise StudyError(f"{key} does not go with mesh.{source}. {cure}.")
    elif "cell" not in keys:
        raise StudyError(f"mesh.cell is missing. Give a file, or one of: {', '.join(DIMENSIONS)}.")
    elif "refine" in keys:
        raise StudyError("sweep.refine is for mesh files. For a box use n = [8, 16, 32].")
    elif "n" not in keys:
        raise StudyError("sweep.n is missing. Give the cells per side, as in n = [8, 16, 32].")
    elif "towards" in keys and "grading" not in keys:
        raise StudyError("mesh.towards needs an exponent, as in grading = 2.")


def _read_box(value: Any, parameters: list[str]) -> list[list[Formula]]:
    ranges = [value] if is_list(value) and len(value) and not is_list(value[0]) else value
    if not is_list(ranges) or not all(is_list(ends) and len(ends) == 2 for ends in ranges):
        raise StudyError("mesh.box must hold one range per direction, as in [[0, 2], [0, 1]].")
    return [[read_formula(end, parameters, "mesh.box") for end in ends] for ends in ranges]


def read_mesh_file(folder: Path, name: str) -> Grid:
    from dgstudy.meshes import files

    if name.startswith("examples:"):
        folder, name = EXAMPLES, name.removeprefix("examples:")
    path = folder / Path(name).expanduser()
    try:
        return files.read(path if path.exists() else folder / name.replace("\\", "/"))
    except StudyError as error:
        raise StudyError(f"mesh.file: {error}") from None


def _called(function: Any, sizes: list[int] | None) -> dict[str, Grid]:
    """Every rank builds the user's meshes, so the function may use any communicator."""
    from mpi4py import MPI

    from dgstudy.meshes.conversion import from_dolfinx

    if not callable(function):
        raise StudyError("mesh.function takes a Python function. In a study file, use mesh.file.")
    accepted = list(inspect.signature(function).parameters)
    size = next((name for name in accepted if name != "comm"), "n")
    grids = {}
    for n in sizes or [0]:
        arguments: dict[str, Any] = {size: n} if n else {}
        try:
            mesh = function(**arguments | ({"comm": MPI.COMM_SELF} if "comm" in accepted else {}))
            grids[str(n or "")] = mesh if isinstance(mesh, Grid) else from_dolfinx(mesh)
        except Exception as error:
            raise StudyError(
                f"mesh.function failed on {arguments}: {type(error).__name__}: {error}. It takes n "
                "(if [sweep] has one) and optionally comm, and returns a DOLFINx mesh."
            ) from error
    return grids
