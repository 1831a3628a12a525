"""Meshes whose cells do not match, and what must hold for the pieces of any partition."""

import meshio
import numpy as np
import pytest
from studies import study

from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.topology import components
from dgstudy.meshes.validation.contacts import contacts
from dgstudy.meshes.validation.validity import defect


def recipes(mesh, parameters=None, **sweep):
    """`mesh` may be a grid, which is taken as a function's."""
    if isinstance(mesh, Grid):
        mesh = {"function": mesh}
    if isinstance(grid := mesh.get("function"), Grid):
        mesh = mesh | {"function": lambda: grid}
    plan = study({"source": 1}, mesh, parameters, method="sipg", **sweep)._plan
    return [case.recipe for case in plan.cases]


def built(mesh, **sweep):
    return [recipe.build() for recipe in recipes(mesh, **sweep)]


def vtu(path, points, rings, **data):
    """A file of polygons, with cell data by name."""
    cells = [("polygon", [ring]) for ring in rings]
    points = np.pad(np.array(points, float), ((0, 0), (0, 1)))
    data = {name: [[value] for value in values] for name, values in data.items()}
    meshio.write(path, meshio.Mesh(points, cells, cell_data=data))
    return path


def measures(points, simplices):
    """Of simplices of any dimension, from their Gram determinants."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    if edges.shape[1] == edges.shape[2]:
        return np.abs(np.linalg.det(edges)) / (1, 1, 2, 6)[edges.shape[1]]
    return np.sqrt(np.linalg.det(edges @ edges.mT).clip(0)) / (1, 1, 2)[edges.shape[1]]


def volumes(grid):
    return np.bincount(grid.parents, measures(grid.points, grid.cells))


def sides(grid):
    return {name: measures(grid.points, rows).sum() for name, rows in grid.boundaries.items()}


def regions(grid):
    return {name: measures(grid.points, grid.cells[c]).sum() for name, c in grid.regions.items()}


def diameters(grid):
    clouds = [grid.points[np.unique(grid.cells[grid.parents == c])] for c in range(count(grid))]
    return np.array([np.linalg.norm(x - x[:, None], axis=2).max() for x in clouds])


def count(grid):
    return grid.parents.max() + 1


def assert_sound(grid, volume=None, surface=None, rel=1e-9):
    """The pieces conform and fill the domain, and each true cell is connected and in its regions.

    Pieces that failed to conform would add their facets to the surface.
    """
    assert defect(grid) is None
    assert len(np.unique(grid.cells)) == len(grid.points)
    slots = np.flatnonzero(grid.twins >= 0)
    links = np.column_stack([slots, grid.twins[slots]]) // len(CELLS[grid.cell].facets)
    links = links[grid.parents[links[:, 0]] == grid.parents[links[:, 1]]]
    parts = np.unique(components(links, len(grid.cells)))
    assert sorted(grid.parents[parts]) == list(range(count(grid)))
    for cells in grid.regions.values():
        assert np.isin(grid.parents, grid.parents[cells]).sum() == len(cells)
    if volume:
        assert not contacts(grid)
        assert volumes(grid).sum() == pytest.approx(volume, rel=rel)
        outside = measures(grid.points, grid.facet_points(grid.exterior)).sum()
        assert outside == pytest.approx(surface, rel=rel)
