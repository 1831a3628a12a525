"""Local refinement of grids, and the choice of cells for it."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from dgstudy.meshes.adaptive.marking import RAISE, SPLIT, bulk
from dgstudy.meshes.adaptive.mesh import AdaptedMesh
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.generation import distortion, periodic, shapes
from dgstudy.meshes.partitions import true_cells, voronoi


def box(cell, n=2):
    return shapes.box(cell, [(0, 1)] * CELLS[cell].dim, n)


def towards(mesh, point, cycles, count=2):
    for _ in range(cycles):
        distances = np.linalg.norm(true_cells.volumes_and_centroids(mesh.grid)[1] - point, axis=1)
        marks = np.zeros(len(mesh), int)
        marks[np.argsort(distances)[:count]] = SPLIT
        mesh = mesh.refined(marks)
    return mesh


def area(grid, facets):
    x = grid.points[facets]
    edges = (x[:, 1:] - x[:, :1])[:, : grid.dim - 1]
    areas = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
    return areas.sum() / (2 if facets.shape[1] == 3 else 1)


def shapes_of(grid):
    x = grid.points[grid.cells]
    pairs = combinations(range(grid.dim + 1), 2)
    lengths = np.sort([np.linalg.norm(x[:, a] - x[:, b], axis=1) for a, b in pairs], axis=0)
    return {tuple(row) for row in np.round(lengths / lengths[-1], 5).T}


@pytest.mark.parametrize("cell", CELLS)
def test_a_refined_box_has_no_gap_and_keeps_its_names(cell):
    first = box(cell)
    left = np.flatnonzero(first.points[first.cells][..., 0].mean(axis=1) < 0.5)
    first = replace(first, regions={"left": left})
    if CELLS[cell].simplex:
        first = replace(distortion.perturb(first, 0.2, 1), regions=first.regions)
    before = true_cells.volumes_and_centroids(first)[0]
    grid = towards(AdaptedMesh.of(first), [0.45, 0.02, 0.3][: first.dim], 5).grid
    volumes = true_cells.volumes_and_centroids(replace(grid, parents=None))[0]
    assert volumes.sum() == pytest.approx(1) and volumes.min() < before.min() / 8**grid.dim
    assert volumes[grid.regions["left"]].sum() == pytest.approx(before[left].sum())
    # A hanging node among the pieces would leave facets inside without a twin.
    assert area(grid, grid.facet_points(grid.exterior)) == pytest.approx(2 * grid.dim)
    for side, name in enumerate(shapes.SIDES[: 2 * grid.dim]):
        assert (grid.points[grid.boundaries[name], side // 2] == side % 2).all()
        assert area(grid, grid.boundaries[name]) == pytest.approx(1)


@pytest.mark.parametrize("cell", CELLS)
def test_marking_every_cell_halves_them_all(cell):
    mesh = AdaptedMesh.of(first := box(cell))
    for _ in range(2):
        mesh = mesh.refined(np.full(len(mesh), SPLIT))
    volumes = true_cells.volumes_and_centroids(mesh.grid)[0]
    assert volumes == pytest.approx(np.full(len(first.cells) * 4**first.dim, 1 / len(mesh)))


@pytest.mark.parametrize(("cell", "most"), [("triangle", 4), ("tetrahedron", 72)])
def test_the_descendants_of_a_simplex_have_few_shapes(cell, most):
    dim, random = CELLS[cell].dim, np.random.default_rng(0)
    for _ in range(6):
        grid = shapes.Grid(cell, random.random((dim + 1, dim)), np.arange(dim + 1)[None])
        mesh, found = AdaptedMesh.of(grid), set()
        for _ in range(12):
            mesh = towards(mesh, grid.points.mean(axis=0), 1, count=1)
            found |= shapes_of(mesh.grid)
        # An initial tetrahedron that is not of Maubach's kind has two children that are.
        assert len(found) <= most + (dim == 3)
        assert area(mesh.grid, mesh.grid.boundaries["boundary"]) == pytest.approx(
            area(grid, grid.boundaries["boundary"])
        )


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_periodic_sides_stay_joined(cell):
    first = box(cell, 3)
    periods = [p for axis in range(first.dim) for p in periodic.along_axis(first, axis)]
    first = periodic.joined(replace(first, periods=tuple(periods)))
    mesh = towards(AdaptedMesh.of(first), [0.01, 0.02, 0.4][: first.dim], 4)
    assert len(mesh) > len(first.cells) and not len(mesh.grid.exterior)
    assert true_cells.volumes_and_centroids(mesh.grid)[0].sum() == pytest.approx(1)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_neighbours_differ_by_one_refinement_at_most(cell):
    grid = towards(AdaptedMesh.of(box(cell)), [0.49] * CELLS[cell].dim, 4, count=1).grid
    volumes, (own, other) = true_cells.volumes_and_centroids(grid)[0], true_cells.across(grid)
    assert (volumes[own] / volumes[other])[other >= 0].max() == pytest.approx(2**grid.dim)


def test_polygons_are_refined_where_they_are_marked():
    first = voronoi.box(((0, 1), (0, 1)), (4, 4), 0)
    grid = towards(AdaptedMesh.of(first), [0, 0], 5).grid
    volumes = true_cells.volumes_and_centroids(grid)[0]
    assert volumes.sum() == pytest.approx(1) and volumes.min() < 1e-3 * volumes.max()
    assert area(grid, grid.facet_points(grid.exterior)) == pytest.approx(4)


def test_degrees_pass_to_children_and_differ_by_two_at_most():
    mesh = AdaptedMesh.of(box("interval", 4), with_degrees=True)
    for _ in range(5):
        mesh = mesh.refined(np.array([RAISE, 0, 0, 0]))
    assert mesh.refined(np.array([0, SPLIT, 0, 0])).grid.extra.tolist() == [5, 3, 3, 1, 0]


def test_marking_takes_the_fewest_cells_that_hold_the_share():
    assert bulk(np.array([1.0, 4, 2, 3]), 0.5).tolist() == [False, True, False, True]
    assert bulk(np.array([1.0, 4, 2, 3]), 0.4).tolist() == [False, True, False, False]
    assert bulk(np.array([1.0, 0]), 1).all()


def test_marking_takes_all_of_a_tie_whatever_the_round_off():
    exact, random = np.repeat(0.999 ** np.arange(3000), 4), np.random.default_rng(0)
    for theta in np.linspace(0.1, 0.9, 30):
        marked = bulk(exact * (1 + 1e-9 * random.normal(size=len(exact))), theta)
        assert (marked == bulk(exact, theta)).all() and marked.sum() % 4 == 0
