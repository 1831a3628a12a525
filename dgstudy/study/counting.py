"""How many vertices, edges, faces and cells a mesh has, without building it."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product

from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.generation import surfaces
from dgstudy.meshes.grid import Grid
from dgstudy.study.recipe import Recipe


def entities(recipe: Recipe) -> list[int]:
    """By dimension. Of a partition, these are the pieces' entities, roughly."""
    recipe = replace(recipe, agglomerate=0, total_degree=False, extra_degree="", parameters=())
    recipe = replace(recipe, layer="", layer_widths=(), regions=())
    if recipe.radii:
        return surfaces.entities(recipe.shape, recipe.n)
    if recipe.voronoi:  # hexagons of four triangles each
        return [2 * recipe.cells + 2, 6 * recipe.cells + 1, 4 * recipe.cells]
    return list(_of_file(recipe.given, recipe.refine) if recipe.given else _of_shape(recipe))


def _of_shape(recipe: Recipe) -> list[int]:
    """Each count is affine in the cells along each direction, so small meshes determine it."""
    step = 2 if recipe.shape == "l-shape" else 1
    least = 4 if recipe.periodic else step
    totals = [0] * (len(recipe.per_direction) + 1)
    for corner in product((0, 1), repeat=len(recipe.per_direction)):
        shares = [(n - least) / step for n in recipe.per_direction]
        weight = math.prod(
            round(2 * (share if far else 1 - share))
            for share, far in zip(shares, corner, strict=True)
        )
        small = replace(recipe, n=1, counts=tuple(least + step * far for far in corner))
        counts = _built(replace(small, grading=1.0, towards=(), perturbation=0.0, seed=0))
        totals = [total + weight * count for total, count in zip(totals, counts, strict=True)]
    return [total // 2 ** len(recipe.per_direction) for total in totals]


@lru_cache(maxsize=64)
def _built(recipe: Recipe) -> list[int]:
    return recipe.build().entities


def _of_file(grid: Grid, refine: int) -> list[int]:
    # The unjoined mesh has a few entities more, and can be counted however coarse it is.
    coarse, simplex = grid.entities, CELLS[grid.cell].simplex
    inside = [_inside(dim, simplex, 2**refine) for dim in range(len(coarse))]
    return [
        sum(coarse[d] * inside[d][k] for d in range(k, len(coarse))) for k in range(len(coarse))
    ]


def _inside(dim: int, simplex: bool, m: int) -> list[int]:
    """The entities of each dimension inside one of dimension `dim` whose edges are cut in m."""
    if not simplex or dim < 2:
        return [math.comb(dim, k) * m**k * (m - 1) ** (dim - k) for k in range(dim + 1)]
    vertices = math.comb(m - 1, dim)
    if dim == 2:
        return [vertices, 3 * math.comb(m, 2), m**2]
    faces = 2 * m**2 * (m - 1)
    return [vertices, vertices + faces - m**3 + 1, faces, m**3]  # by Euler's formula
