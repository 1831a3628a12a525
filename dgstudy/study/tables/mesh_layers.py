"""The keys of [mesh] that fit a box to its boundary layers."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula
from dgstudy.meshes.generation.shapes import SIDES
from dgstudy.study.recipe import Recipe
from dgstudy.study.tables.values import read_formula, read_values


def read_widths(value: object, names: Collection[str]) -> list[Formula]:
    place = "mesh.layer_width"
    return [read_formula(entry, names, place) for entry in read_values(value, place)]


def parts(towards: Sequence[str], axis: int) -> int:
    """The number that the cells along an axis must be a multiple of."""
    return 2 * len({*towards} & {*SIDES[2 * axis : 2 * axis + 2]}) or 1


def layered(
    recipe: Recipe,
    kind: str,
    towards: Sequence[str],
    widths: Sequence[Formula],
    names: dict[str, float],
) -> Recipe:
    """The recipe of a box, with its cells crowded into layers at these sides."""
    for other, present, reason in (
        ('cell = "polygon"', recipe.voronoi, "Voronoi cells are of one size"),
        (f'shape = "{recipe.shape}"', recipe.shape != "box", "the layers lie at a box's sides"),
        ("grading", recipe.grading != 1, "both place the cells"),
    ):
        if present:
            raise StudyError(f"mesh.layer does not go with {other}, as {reason}. Remove one.")
    counts = recipe.per_direction
    if len(widths) not in (1, len(counts)):
        raise StudyError(
            f"mesh.layer_width has {len(widths)} entries, for a {len(counts)}D mesh. Give one, or "
            "one for each direction."
        )
    for axis, count in enumerate(counts):
        if count % (multiple := parts(towards, axis)):
            raise StudyError(
                f"sweep.n: half of the cells along {'xyz'[axis]} go into its layers, so their "
                f"number must be a multiple of {multiple}, not {count}."
            )
    values = [formula.value(names) for formula in widths]
    for formula, value in zip(widths, values, strict=True):
        if not 0 < value < math.inf:
            raise StudyError(f"{formula} is {value:g}, but must be positive and finite.")
    each = tuple(values * (len(counts) // len(values)))
    recipe = replace(recipe, layer=kind, layer_widths=each, towards=tuple(towards))
    recipe.structured()  # which refuses cells that are too thin
    return recipe
