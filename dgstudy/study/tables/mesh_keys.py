"""The keys of [mesh]: how each is read, and which go together."""

import math
import re
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

from dgstudy import limits
from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula
from dgstudy.meshes.generation import layers, regions, shapes, surfaces
from dgstudy.study.recipe import DIMENSIONS, SHAPES
from dgstudy.study.tables.mesh_surfaces import HIGHEST_DEGREE
from dgstudy.study.tables.values import (
    is_list,
    listed,
    read_choice,
    read_formula,
    read_integer,
    read_mapping,
    read_number,
    shown,
)

SIDES = (*shapes.SIDES, "reentrant")
_CELLS = (*DIMENSIONS, "polygon")


def read_path(value: object, place: str) -> str:
    if not isinstance(value, str | Path) or not value:
        raise StudyError(f"{place} must be the path of a file, in quotes, not {shown(value)}.")
    return str(value)


def is_formula(n: object) -> bool:
    """Whether a value of the axis n is one, as opposed to a number or a text such as 8x2."""
    return isinstance(n, str) and not re.fullmatch(r"\s*\d+(\s*[x×]\s*\d+)+\s*", n)


def read_n(value: object, place: str, names: Collection[str] = ()) -> int | str:
    """One number for all directions, a text such as 8x2, or a formula in these names."""
    if is_formula(value):
        if read_formula(value, names, place).names:
            return str(value).strip()
    elif isinstance(value, str):
        value = re.split("[x×]", value)
    counts = [read_integer(n, place, 1, limits.CELLS_PER_SIDE) for n in listed(value)]
    if not counts:
        raise StudyError(f"{place} has an empty list. Give the cells per direction, as in [8, 2].")
    return counts[0] if len(counts) == 1 else "x".join(map(str, counts))


def counts_of(n: object) -> list[int]:
    return [int(count) for count in str(n).split("x")]


READERS: dict[str, Callable[[object, str], str | float]] = {
    "cell": lambda value, place: read_choice(value, _CELLS, place),
    "shape": lambda value, place: read_choice(value, [*SHAPES, *surfaces.RADII], place),
    "diagonal": lambda value, place: read_choice(value, shapes.DIAGONALS, place),
    "grading": partial(read_number, least=1),
    "perturbation": partial(read_number, least=0),
    "seed": partial(read_integer, least=0, most=2**32),
    "agglomerate": partial(read_integer, least=1, most=limits.CELLS_PER_SIDE),
    "space": lambda value, place: read_choice(value, ("Q", "P"), place),
    "layer": lambda value, place: read_choice(value, ("none", *layers.KINDS), place),
    "geometry_degree": partial(read_integer, least=1, most=HIGHEST_DEGREE),
    "file": read_path,
    "n": read_n,
    "refine": partial(read_integer, least=0, most=limits.REFINEMENTS),
}
AXES = tuple(READERS)
KEYS = (
    *AXES[:-2],
    "box",
    "towards",
    "function",
    "facet_tags",
    "touching",
    "periodic",
    "extra_degree",
    "layer_width",
    "radius",
    "surface",
    "regions",
)
# These give way to a parameter or a method's axis of the same name.
YIELDING = ("agglomerate", "space", "layer", "geometry_degree")
_FOR_SHAPES = ("shape", "box", "diagonal", "grading", "towards", "perturbation", "seed", "regions")
_FOR_LAYERS = ("layer", "layer_width")


def ascending(values: list[str | float]) -> list[str | float]:
    """Beside cells per direction, a plain number is written out too. Formulas come last."""
    formulas, values = [*filter(is_formula, values)], [v for v in values if not is_formula(v)]
    dim = max((len(counts_of(value)) for value in values), default=1)
    if dim > 1:
        values = [v if isinstance(v, str) else "x".join([str(v)] * dim) for v in values]
    return sorted(dict.fromkeys(values), key=lambda value: math.prod(counts_of(value))) + formulas


def read_periodic(value: object) -> list[str] | bool:
    if str(value).lower() in ("true", "false"):
        return str(value).lower() == "true"
    return sorted({read_choice(axis, [*"xyz"], "mesh.periodic") for axis in listed(value)})


def read_regions(value: object, parameters: list[str]) -> dict[str, str]:
    """The condition of each region, as "y > 1"."""
    table = {str(name): text for name, text in read_mapping(value, "mesh.regions").items()}
    if not table or "default" in table or not all(isinstance(t, str) for t in table.values()):
        raise StudyError(
            "mesh.regions must give a condition for each region, none of which is called "
            '"default", as in { left = "x < 0.5", right = "x > 0.5" }.'
        )
    for name, text in table.items():
        regions.indicator(name, str(text), [*"xyz", *parameters])
    return {name: str(table[name]) for name in sorted(table)}


def check_combination(keys: set[str]) -> None:
    if "facet_tags" in keys and "file" not in keys:
        raise StudyError("mesh.facet_tags needs the cells too. Give their file as mesh.file.")
    if source := next((key for key in ("file", "function") if key in keys), None):
        for key in (*_FOR_SHAPES, *_FOR_LAYERS, *(("n", "function") if source == "file" else ())):
            if key in keys:
                cure = "Use refine = [0, 1, 2]" if key == "n" else "Remove one of them"
                raise StudyError(f"{key} does not go with mesh.{source}. {cure}.")
    elif "cell" not in keys:
        raise StudyError(f"mesh.cell is missing. Give a file, or one of: {', '.join(_CELLS)}.")
    elif "touching" in keys:
        raise StudyError("mesh.touching is for mesh files and functions. Remove it.")
    elif "refine" in keys:
        raise StudyError("sweep.refine is for mesh files. For a box use n = [8, 16, 32].")
    elif "n" not in keys:
        raise StudyError("sweep.n is missing. Give the cells per side, as in n = [8, 16, 32].")
    elif keys & {*_FOR_LAYERS}:
        for key in sorted({*_FOR_LAYERS, "towards"} - keys):
            raise StudyError(
                f'mesh.{key} is missing. A layer-adapted mesh needs all of layer = "shishkin", '
                'towards = "xmax" and layer_width = "(p + 1)*eps".'
            )
    elif "towards" in keys and "grading" not in keys:
        raise StudyError("mesh.towards needs an exponent, as in grading = 2, or a mesh.layer.")


def read_box(value: object, parameters: list[str]) -> list[list[Formula]]:
    ranges = [value] if is_list(value) and len(value) and not is_list(value[0]) else value
    pairs = [ends for ends in ranges if is_list(ends) and len(ends) == 2] if is_list(ranges) else []
    if not is_list(ranges) or len(pairs) < len(ranges):
        raise StudyError("mesh.box must hold one range per direction, as in [[0, 2], [0, 1]].")
    return [[read_formula(end, parameters, "mesh.box") for end in ends] for ends in pairs]
