"""The regions of a built-in mesh, each given by a condition on the coordinates."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula, parse
from dgstudy.formulas.tree import numeric
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.validation.validity import position

_INSIDE = 1e-6  # how far from its vertices a cell is tested, as a share of the way to its middle


def indicator(name: str, condition: str, names: list[str]) -> Formula:
    """The formula that is 1 where a condition such as "y > 1" holds, and 0 elsewhere."""
    return parse(f"where({condition}, 1, 0)", names, f"mesh.regions.{name}")


def with_regions(grid: Grid, conditions: Mapping[str, str], values: Mapping[str, float]) -> Grid:
    """Each cell must lie in one region. A staircase would be another problem on each mesh."""
    corners = grid.points[grid.cells[:, : CELLS[grid.cell].size]]
    middles = corners.mean(axis=1, keepdims=True)
    x = np.concatenate([middles, corners + _INSIDE * (middles - corners)], axis=1)
    names = {**values, **dict(zip("xyz", np.moveaxis(x, 2, 0), strict=False))}
    inside = {
        name: np.broadcast_to(numeric(indicator(name, text, [*names]).tree, names), x.shape[:2]) > 0
        for name, text in conditions.items()
    }
    for name, holds in inside.items():
        for cell in np.flatnonzero(holds.any(axis=1) != holds.all(axis=1))[:1]:
            raise StudyError(
                f"mesh.regions.{name}: its border cuts the cell at {position(x[cell, 0])}. Choose "
                "n so that facets lie on the border, or take a mesh file that follows it."
            )
    counts = np.sum([holds[:, 0] for holds in inside.values()], axis=0)
    for cell in np.flatnonzero(counts != 1)[:1]:
        raise StudyError(
            f"mesh.regions: the cell at {position(x[cell, 0])} lies in {counts[cell]} regions. "
            'Let each cell lie in one, as with { left = "x < 0.5", right = "x > 0.5" }.'
        )
    return replace(grid, regions={name: np.flatnonzero(v[:, 0]) for name, v in inside.items()})
