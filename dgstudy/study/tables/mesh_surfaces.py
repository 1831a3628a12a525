"""The keys of [mesh] for triangles in 3D."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula
from dgstudy.formulas.tree import unparse
from dgstudy.meshes.cells import diameters
from dgstudy.meshes.generation import surfaces
from dgstudy.meshes.grid import Grid
from dgstudy.study.recipe import Recipe
from dgstudy.study.tables.values import folded, read_formula

HIGHEST_DEGREE = 8  # of the geometry, whose nodes are equispaced
_FOR_FLAT = (
    *("box", "diagonal", "grading", "towards", "perturbation", "seed"),
    *("layer", "touching", "regions"),
)
_NEAR = 0.05  # of the smallest cell, within which a file's nodes count as on its surface


def read_surface(value: object) -> str | bool:
    """A level set, or whether a file holds a surface."""
    if folded(value) in ("true", "false"):
        return folded(value) == "true"
    formula = read_formula(value, [*"xyz"], "mesh.surface")
    if not formula.names:
        raise StudyError(f'{formula} must be true, or a level set such as "x^2 + y^2 + z^2 - 1".')
    return unparse(formula.tree)


def check_keys(keys: Collection[str], shapes: Collection[object], surface: object) -> None:
    """`shapes` and `surface` are the values of those keys."""
    built_in = surfaces.RADII.keys() & shapes
    if "surface" in keys and "file" not in keys:
        raise StudyError('mesh.surface describes a file. Give mesh.file, or shape = "sphere".')
    if "radius" in keys and not built_in:
        raise StudyError('mesh.radius needs shape = "sphere" or "torus". Add that, or remove it.')
    if "geometry_degree" in keys and not (built_in or isinstance(surface, str)):
        raise StudyError(
            'mesh.geometry_degree needs to know the surface. Take shape = "sphere" or "torus", or '
            'give a level set for the file, as in surface = "x^2 + y^2 + z^2 - 1".'
        )
    if built_in and len(built_in) < len(shapes):
        raise StudyError("mesh.shape mixes surfaces with flat domains. Make them two studies.")
    for key in (key for key in _FOR_FLAT if key in keys and (built_in or surface)):
        raise StudyError(f"mesh.{key} is for flat domains, and this is a surface. Remove it.")


def of_shape(
    values: Mapping[str, object], given: Sequence[Formula], names: dict[str, float]
) -> Recipe:
    shape, n = str(values["shape"]), values["n"]
    if values["cell"] != "triangle":
        raise StudyError(f'mesh.cell: a {shape} is made of triangles. Take cell = "triangle".')
    if not isinstance(n, int) or n < surfaces.LEAST_N[shape]:
        least = surfaces.LEAST_N[shape]
        raise StudyError(f"sweep.n: a {shape} needs one number, from {least}, and not {n}.")
    radii = tuple(float(formula.value(names)) for formula in given) or surfaces.RADII[shape]
    ordered = all(a > b for a, b in zip((math.inf, *radii), (*radii, 0), strict=True))
    if len(radii) != len(surfaces.RADII[shape]) or not ordered:
        raise StudyError(
            f"mesh.radius: {list(radii)} does not suit a {shape}. Give one positive number for a "
            "sphere, and [R, r] with R > r > 0 for a torus."
        )
    return Recipe("triangle", n, shape, radii=radii)


def fitted(recipe: Recipe, level_set: object, asked: int | None, degree: int) -> Recipe:
    """With the exact surface and the geometry's degree, which by default is the method's."""
    recipe = replace(recipe, surface=level_set) if isinstance(level_set, str) else recipe
    if recipe.given and recipe.given.order > 1:
        if asked:
            raise StudyError(
                "mesh.geometry_degree: the file's cells are curved already. Remove it, or save "
                "the mesh with order 1."
            )
    elif recipe.radii or recipe.surface:
        return replace(recipe, geometry_degree=asked or min(max(degree, 1), HIGHEST_DEGREE))
    return recipe


def require_on_surface(name: str, grid: Grid, level_set: str) -> None:
    gap = np.linalg.norm(surfaces.projected(grid.points, level_set) - grid.points, axis=1).max()
    if gap > _NEAR * diameters(grid.cell, grid.points[grid.cells]).min():
        raise StudyError(
            f'mesh.surface: a node of {name} lies {gap:.2g} from "{level_set}" = 0. Give the '
            "formula of the surface that the file approximates."
        )
