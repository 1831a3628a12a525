"""The [mesh] table, and the recipe that it gives for each case."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypedDict, cast

import numpy as np

from dgstudy import limits
from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula
from dgstudy.formulas.tree import unparse
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.generation.regions import indicator
from dgstudy.meshes.generation.surfaces import RADII
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import true_cells
from dgstudy.study.recipe import DIMENSIONS, Recipe
from dgstudy.study.tables import mesh_layers, mesh_surfaces
from dgstudy.study.tables.mesh_keys import (
    KEYS,
    READERS,
    SIDES,
    ascending,
    check_combination,
    counts_of,
    is_formula,
    read_box,
    read_n,
    read_path,
    read_periodic,
    read_regions,
)
from dgstudy.study.tables.mesh_sources import MeshReader, Parameters, mesh_name
from dgstudy.study.tables.values import (
    folded,
    is_list,
    listed,
    read_choice,
    read_formula,
    read_table,
    read_values,
)


class _Values(TypedDict, total=False):
    """One mesh's keys, as `READERS` return them."""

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
    agglomerate: int
    space: str
    layer: str
    regions: dict[str, str]
    geometry_degree: int


@dataclass(frozen=True)
class MeshTable:
    fixed: dict[str, object]  # the keys with one value, as run.json stores them
    axes: dict[str, list[Any]]
    box: list[list[Formula]] | None
    grids: dict[str, Grid]  # by file name, or by `mesh_name` for a function
    extra_degree: Formula | None = None
    parameters: tuple[str, ...] = ()  # those that a function's meshes depend on
    layer_widths: tuple[Formula, ...] = ()
    radii: tuple[Formula, ...] = ()

    def recipe(
        self, axes: Mapping[str, object], parameters: dict[str, float], degree: int = 1
    ) -> Recipe:
        values = cast(_Values, {**self.fixed, **axes})
        names = {**parameters, "p": degree, "degree": degree}
        if is_formula(values.get("n")):
            values["n"] = _count(values, names)
        recipe = replace(self._plain(values, parameters), agglomerate=values.get("agglomerate", 0))
        if recipe.is_surface:
            asked = values.get("geometry_degree")
            recipe = mesh_surfaces.fitted(recipe, self.fixed.get("surface"), asked, degree)
        if (layer := values.get("layer", "none")) != "none":
            recipe = mesh_layers.layered(recipe, layer, values["towards"], self.layer_widths, names)
        if values.get("space") == "P" and "space" not in recipe.idle_axes:
            recipe = replace(recipe, total_degree=True)
        if formula := self.extra_degree:
            dim = DIMENSIONS[recipe.cell]
            for name in formula.names & {*"xyz"[dim:]}:
                raise StudyError(f"{formula} uses {name}, which a {dim}D mesh lacks. Remove it.")
            used = tuple(sorted((n, v) for n, v in parameters.items() if n in formula.names))
            recipe = replace(recipe, extra_degree=unparse(formula.tree), parameters=used)
        for name, text in values.get("regions", {}).items():
            held = indicator(name, text, [*"xyz"[: DIMENSIONS[recipe.cell]], *parameters]).names
            used = tuple(
                sorted({*recipe.parameters, *(p for p in parameters.items() if p[0] in held)})
            )
            recipe = replace(recipe, regions=(*recipe.regions, (name, text)), parameters=used)
        if recipe.partitioned and recipe.given and recipe.given.order > 1:
            key = "agglomerate" if recipe.agglomerate else "extra_degree" if formula else "space"
            raise StudyError(
                f"mesh.{key} needs straight cells, because the space of a curved cell does not "
                "hold the polynomials in x, y and z. Save the mesh with order 1."
            )
        return recipe

    def _plain(self, values: _Values, parameters: dict[str, float]) -> Recipe:
        given = values.get("periodic", [])
        joined = tuple(given) if isinstance(given, list) else ("file",)
        if self.grids:
            used = {name: parameters[name] for name in self.parameters}
            grid = self.grids[values.get("file") or mesh_name(values.get("n"), used)]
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
        if shape in RADII:
            return replace(mesh_surfaces.of_shape(values, self.radii, parameters), periodic=joined)
        if voronoi := cell == "polygon":
            cell = "triangle"
            _check_voronoi(values)
        counts = counts_of(values["n"])
        if len(counts) not in (1, DIMENSIONS[cell]):
            raise StudyError(
                f"sweep.n: {counts} does not suit {values['cell']} cells. "
                f"Give {DIMENSIONS[cell]} numbers."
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
            sides = SIDES[: 2 * DIMENSIONS[cell]] + SIDES[6:] * (shape == "l-shape")
            read_choice(side, sides, "mesh.towards")
        return Recipe(
            cell,
            max(counts),
            shape,
            self._bounds(cell, shape, parameters),
            values.get("diagonal", "right") if values["cell"] == "triangle" else "right",
            values.get("grading", 1.0),
            tuple(towards) if graded else (),
            values.get("perturbation", 0.0),
            values.get("seed", 0) if perturbed or voronoi else 0,
            counts=tuple(counts) if len(counts) > 1 else (),
            periodic=joined,
            voronoi=voronoi,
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


def _count(values: _Values, names: dict[str, float]) -> int:
    """The value of a formula for n, rounded up to the next number that the mesh can have."""
    formula = read_formula(values["n"], names, "sweep.n")
    if not 0 < (count := formula.value(names)) <= limits.CELLS_PER_SIDE:
        raise StudyError(
            f"{formula} must give between 1 and {limits.CELLS_PER_SIDE:,} cells, not {count:g}."
        )
    multiple = 2 if values.get("shape") == "l-shape" else 1
    if values.get("layer", "none") != "none":
        multiple = max(mesh_layers.parts(values["towards"], axis) for axis in range(3))
    return multiple * math.ceil(count / multiple * (1 - 1e-12))


def _check_voronoi(values: _Values) -> None:
    reasons = {
        "grading": (values.get("grading", 1) != 1, "its cells are of one size"),
        "perturbation": (values.get("perturbation"), "it is random already, by its seed"),
        "periodic": (values.get("periodic"), "the nodes of its opposite sides do not match"),
    }
    for key, (asked, reason) in reasons.items():
        if asked:
            raise StudyError(
                f'mesh.{key} does not go with cell = "polygon", as {reason}. Remove it, or get '
                "polygons from triangles with agglomerate."
            )


def read_mesh(
    value: object, sweep: dict[str, object], parameters: Parameters, reader: MeshReader
) -> MeshTable:
    """`sweep` holds the mesh's keys from [sweep]."""
    table = read_table({"function": value} if callable(value) else value, KEYS, "mesh")
    for key in sweep.keys() & table.keys():
        raise StudyError(f"{key} is in both [mesh] and [sweep]. Keep one.")
    shapes = {folded(shape) for shape in listed((table | sweep).get("shape"))}
    if shapes & RADII.keys() and "cell" not in sweep:
        table.setdefault("cell", "triangle")
    surface = mesh_surfaces.read_surface(table.get("surface", False))
    check_combination({*table, *sweep})
    mesh_surfaces.check_keys(
        {*table, *sweep} - (set() if surface else {"surface"}), shapes, surface
    )
    fixed: dict[str, object] = {}
    axes: dict[str, list[str | float]] = {}
    of_case = [*parameters, "p", "degree"]
    for key, read in (READERS | {"n": partial(read_n, names=of_case)}).items():
        place = f"sweep.{key}" if key in sweep else f"mesh.{key}"
        if (entry := sweep.get(key, table.get(key))) is None:
            continue
        values = list(dict.fromkeys(read(item, place) for item in read_values(entry, place)))
        if key in sweep or is_list(entry) or isinstance(entry, Mapping):
            axes[key] = ascending(values) if key in ("n", "refine") else values
        else:
            fixed[key] = values[0]

    box = None
    if "box" in table:
        box = read_box(table["box"], list(parameters))
        fixed["box"] = [[end.text if end.names else end.value({}) for end in ends] for ends in box]
    if "towards" in table:
        sides = read_values(table["towards"], "mesh.towards")
        fixed["towards"] = [read_choice(side, SIDES, "mesh.towards") for side in sides]
    if "diagonal" in {*fixed, *axes} and "triangle" not in axes.get("cell", [fixed.get("cell")]):
        raise StudyError("mesh.diagonal applies to triangles only. Remove it.")

    if directions := read_periodic(table.get("periodic", False)):
        fixed["periodic"] = directions
    if "regions" in table:
        fixed["regions"] = read_regions(table["regions"], list(parameters))
    if "touching" in table:
        fixed["touching"] = read_choice(table["touching"], ("cut", "join"), "mesh.touching")
    extra = None
    if "extra_degree" in table:
        extra = read_formula(table["extra_degree"], [*"xyz", *parameters], "mesh.extra_degree")
        fixed["extra_degree"] = unparse(extra.tree)
    widths = []
    if "layer_width" in table:
        widths = mesh_layers.read_widths(table["layer_width"], of_case)
        fixed["layer_width"] = [unparse(width.tree) for width in widths]
    radii = [read_formula(r, parameters, "mesh.radius") for r in listed(table.get("radius"))]
    stated = {"radius": [unparse(radius.tree) for radius in radii], "surface": surface}
    fixed |= {key: entry for key, entry in stated.items() if entry}
    grids: dict[str, Grid] = {}
    touching = str(fixed.get("touching", ""))
    used: list[str] = []
    if "function" in table:
        if any(map(is_formula, axes.get("n", ()))):
            raise StudyError(
                "sweep.n: a mesh function takes numbers, not formulas. It receives the parameters "
                "that it names, so work out the number of cells there."
            )
        if any(isinstance(n, str) for n in axes.get("n", ())):
            raise StudyError("sweep.n: a mesh function takes one number, not one per direction.")
        sizes = [*map(int, axes.get("n", ()))]
        grids, used = reader.function(table["function"], sizes, parameters, touching)
    elif names := [*map(str, axes.get("file", [fixed["file"]] if "file" in fixed else []))]:
        place = "mesh.facet_tags"
        given = read_values(table["facet_tags"], place) if "facet_tags" in table else []
        tags = [read_path(entry, place) for entry in given]
        grids = reader.files(names, tags, touching, bool(surface))
        if isinstance(surface, str):
            for name, grid in grids.items():
                mesh_surfaces.require_on_surface(name, grid, surface)
        if "file" in axes:
            axes["file"] = [*sorted(names, key=lambda name: true_cells.count(grids[name]))]
        elif tags:  # a series may grow, so its tags are kept only in the stored meshes
            fixed["facet_tags"] = tags[0]
    for grid in grids.values():
        cell = "polygon" if grid.parents is not None and grid.dim == 2 else grid.cell
        if "cell" in axes or fixed.get("cell", cell) != cell:
            raise StudyError(f"mesh.cell: the mesh has {cell} cells. Say so, or leave it out.")
    if grids:
        fixed.pop("cell", None)
    if grids and "n" not in axes:
        axes.setdefault("refine", [0])
    cells = [grid.cell for grid in grids.values()] or axes.get("cell", [str(fixed.get("cell"))])
    if not reader.stored:
        _check_effect({key: [value] for key, value in fixed.items()} | axes, cells, grids)
    if all(cell == "polygon" or CELLS[str(cell)].simplex for cell in cells):
        axes.pop("space", None)
    return MeshTable(fixed, axes, box, grids, extra, tuple(used), tuple(widths), tuple(radii))


def _check_effect(
    values: Mapping[str, list[Any]], cells: list[Any], grids: dict[str, Grid]
) -> None:
    """A key may be idle on some meshes of a study, but not on all."""
    if "seed" in values and "perturbation" not in values and "polygon" not in cells:
        raise StudyError(
            "mesh.seed has no effect, as nothing in this mesh is random. Add a perturbation, as "
            "in perturbation = 0.2, or remove the seed."
        )
    plain = [grid.cell for grid in grids.values() if grid.parents is None] if grids else cells
    has_q = {"quadrilateral", "hexahedron"} & {*plain} and "agglomerate" not in values
    if values.get("space") == ["Q"] and not has_q:
        raise StudyError(
            'mesh.space: "Q" needs quadrilaterals or hexahedra, without agglomerates or hanging '
            "nodes. All other cells carry polynomials of total degree. Remove it."
        )
