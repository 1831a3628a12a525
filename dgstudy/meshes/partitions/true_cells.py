"""The true cells of any straight grid: those of its partition, or else its own."""

from itertools import product

import numpy as np

from dgstudy.meshes.cells import CELLS, basis, cofactors, jacobians
from dgstudy.meshes.grid import Grid


def parents_of(grid: Grid) -> np.ndarray:
    return np.arange(len(grid.cells)) if grid.parents is None else grid.parents


def count(grid: Grid) -> int:
    return len(grid.cells) if grid.parents is None else int(grid.parents.max()) + 1


def first_pieces(grid: Grid) -> np.ndarray:
    """One piece of each true cell."""
    return np.unique(parents_of(grid), return_index=True)[1]


def across(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """For each slot, its true cell and the one on its other side, or -1."""
    own = parents_of(grid).repeat(len(CELLS[grid.cell].facets))
    return own, np.where(grid.twins < 0, -1, own[grid.twins])


def volumes_and_centroids(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The volume and the centroid of each true cell.

    Centroids are rounded to 13 digits, so that one on a line x = 0.5 is not beside it.
    """
    x, parents, dim = grid.points[grid.cells], parents_of(grid), grid.dim
    if CELLS[grid.cell].simplex:
        rule, weight = np.full((1, dim), 1 / (dim + 1)), 1 / (1, 2, 6)[dim - 1]
    else:
        rule, weight = 0.5 + np.array([*product((-1, 1), repeat=dim)]) / 12**0.5, 0.5**dim
    sums = np.zeros((len(x), 1 + dim))
    for at, values in zip(rule, basis(grid.cell, 1, rule)[:, 0], strict=True):
        jacobian = jacobians(grid.cell, 1, x, at)
        volume = weight * np.abs((jacobian[:, 0] * cofactors(jacobian)[:, 0]).sum(axis=1))
        sums += volume[:, None] * np.column_stack([np.ones(len(x)), values @ x])
    volumes, *moments = (np.bincount(parents, column) for column in sums.T)
    scale = 10 ** (13 - np.ceil(np.log10(np.abs(x[first_pieces(grid)]).max(axis=1))))
    return volumes, np.rint(np.column_stack(moments) / volumes[:, None] * scale) / scale
