"""Built-in shapes, grading, perturbation and refinement, against geometry and DOLFINx."""

from dataclasses import replace
from itertools import product

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
import ufl

from dgstudy.errors import StudyError
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.mesh import cell_nodes
from dgstudy.meshes.cells import CELLS, all_affine, diameters, jacobians, lattice
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.meshes.formats.conversion import from_dolfinx
from dgstudy.meshes.generation.distortion import grade, perturb
from dgstudy.meshes.generation.refinement import refine
from dgstudy.meshes.generation.shapes import DIAGONALS, box, l_shape
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.topology import keys
from dgstudy.meshes.validation.validity import defect

CUTS = [(cell, "right") for cell in CELLS] + [("triangle", name) for name in DIAGONALS[1:]]
PLANAR = [cut for cut in CUTS if CELLS[cut[0]].dim == 2]
BOUNDS = [(-1, 2), (0.5, 1), (0, 4)]


def centred(cell):
    return [(-1, 1)] * CELLS[cell].dim


def volumes(grid):
    rule = zip(*basix.make_quadrature(basix.CellType[grid.cell], 3), strict=True)
    x = grid.points[grid.cells]
    return sum(w * np.abs(np.linalg.det(jacobians(grid.cell, 1, x, at))) for at, w in rule)


def sizes(grid):
    return diameters(grid.cell, grid.points[grid.cells])


def slenderness(grid):
    return (sizes(grid) ** grid.dim / volumes(grid)).max()


def as_set(x):
    return {frozenset(map(tuple, entity)) for entity in x.round(12).tolist()}


def dolfinx_box(cell, diagonal, n):
    corners = np.array(BOUNDS[: CELLS[cell].dim], float).T
    kind = dolfinx.mesh.CellType[cell]
    if cell == "interval":
        return dolfinx.mesh.create_interval(MPI.COMM_SELF, n, BOUNDS[0])
    if CELLS[cell].dim == 3:
        return dolfinx.mesh.create_box(MPI.COMM_SELF, corners, [n] * 3, kind)
    cut = dolfinx.mesh.DiagonalType[diagonal]
    return dolfinx.mesh.create_rectangle(MPI.COMM_SELF, corners, [n] * 2, kind, diagonal=cut)


@pytest.mark.parametrize("cell", CELLS)
def test_reference_cells_are_numbered_as_in_basix(cell):
    kind = basix.CellType[cell]
    assert [list(facet) for facet in CELLS[cell].facets] == basix.topology(kind)[-2]
    element = basix.create_element(basix.ElementFamily.P, kind, 3, basix.LagrangeVariant.equispaced)
    assert np.allclose(lattice(cell, 3), element.points)


@pytest.mark.parametrize(("cell", "diagonal"), CUTS)
@pytest.mark.parametrize("n", [1, 3, 4])
def test_boxes_are_cut_as_dolfinx_cuts_them(cell, diagonal, n):
    grid, mesh = box(cell, BOUNDS[: CELLS[cell].dim], n, diagonal), dolfinx_box(cell, diagonal, n)
    theirs = mesh.geometry.x[cell_nodes(mesh), : grid.dim]
    assert len(grid.cells) == len(theirs)
    assert as_set(grid.points[grid.cells]) == as_set(theirs)
    converted = from_dolfinx(mesh)
    assert list(converted.boundaries) == ["boundary", *grid.boundaries]
    for name, facets in grid.boundaries.items():
        assert as_set(grid.points[facets]) == as_set(converted.points[converted.boundaries[name]])


@pytest.mark.parametrize(("cell", "diagonal"), CUTS[1:])
def test_the_l_shape_lacks_its_fourth_quadrant(cell, diagonal):
    grid = l_shape(cell, centred(cell), 4, diagonal)
    x, y = grid.points.T[:2]
    assert not np.any((x > 0) & (y < 0))
    assert volumes(grid).sum() == pytest.approx(0.75 * 2**grid.dim)
    assert sorted(np.concatenate([*map(grid.slots, grid.boundaries)])) == list(grid.exterior)
    assert np.all((x * y)[grid.boundaries["reentrant"]] == 0)
    assert len(grid.boundaries["reentrant"]) == len(grid.boundaries["xmin"])


def test_grading_raises_distances_to_the_exponent():
    grid = grade(box("quadrilateral", [(1, 3), (0, 1)], 4), 2, ("xmax", "ymin", "ymax"))
    assert np.allclose(np.unique(grid.points[:, 0]), 3 - 2 * np.linspace(1, 0, 5) ** 2)
    assert np.allclose(np.unique(grid.points[:, 1]), [0, 0.125, 0.5, 0.875, 1])
    assert all_affine(grid.cell, 1, grid.points[grid.cells])


@pytest.mark.parametrize(("cell", "diagonal"), CUTS[1:])
@pytest.mark.parametrize("towards", [("reentrant",), ("xmin", "ymax")])
def test_grading_keeps_the_l_shape(cell, diagonal, towards):
    grid = grade(l_shape(cell, centred(cell), 6, diagonal), 3, towards)
    assert volumes(grid).sum() == pytest.approx(0.75 * 2**grid.dim)
    assert np.all(grid.points[grid.boundaries["reentrant"], :2].prod(axis=2) == 0)


@pytest.mark.parametrize(("cell", "diagonal"), PLANAR)
@pytest.mark.parametrize("exponent", [2, 5])
def test_cells_graded_to_the_corner_stay_shape_regular(cell, diagonal, exponent):
    coarse, fine = (
        grade(l_shape(cell, centred(cell), n, diagonal), exponent, ("reentrant",)) for n in (16, 64)
    )
    # Near the corner the two grids are similar. Far from it, a block tends at worst to the
    # parallelogram with sides (e, e - 1) and (0, 1), whose diameter² / area is 2e.
    far = 2 * exponent * len(fine.cells) / (0.75 * 64**2)
    assert slenderness(fine) <= max(slenderness(coarse), far) * (1 + 1e-9)
    assert sizes(fine).min() == pytest.approx(sizes(coarse).min() / 4**exponent)


@pytest.mark.parametrize(("cell", "diagonal"), CUTS)
def test_perturbation_is_seeded_bounded_and_keeps_the_boundary(cell, diagonal):
    grid = box(cell, centred(cell), 5, diagonal)
    moved = perturb(grid, 0.2, 1)
    step = np.linalg.norm(moved.points - grid.points, axis=1)
    outer = np.unique(grid.facet_points(grid.exterior))
    assert list(np.flatnonzero(step == 0)) == list(outer)
    assert 0.05 < step.max() / sizes(grid).max() <= 0.2
    assert volumes(moved).sum() == pytest.approx(2**grid.dim)
    assert moved.fingerprint() == perturb(grid, 0.2, 1).fingerprint()
    assert moved.fingerprint() != perturb(grid, 0.2, 2).fingerprint()
    assert all_affine(cell, 1, moved.points[moved.cells]) == CELLS[cell].simplex


@pytest.mark.parametrize("cell", list(CELLS)[1:])
def test_perturbation_commutes_with_stretching(cell):
    grid = grade(box(cell, centred(cell), 6), 3, ("xmin",))
    stretch = np.array([1, 1e-9, 1e3])[: grid.dim]
    stretched = perturb(replace(grid, points=grid.points * stretch), 0.24, 5)
    assert np.allclose(stretched.points / stretch, perturb(grid, 0.24, 5).points, atol=1e-12)


@pytest.mark.parametrize(("cell", "diagonal"), PLANAR)
def test_a_grid_graded_to_the_corner_can_be_perturbed(cell, diagonal):
    grid = grade(l_shape(cell, centred(cell), 64, diagonal), 7, ("reentrant",))
    assert volumes(perturb(grid, 0.2, 0)).sum() == pytest.approx(3)


def test_perturbation_and_grading_keep_regions():
    grid = box("triangle", centred("triangle"), 8)
    left = np.flatnonzero(grid.points[grid.cells, 0].max(axis=1) <= 0)
    grid = replace(grid, regions={"left": left})
    for moved in (perturb(grid, 0.3, 0), grade(grid, 2, ("xmin",))):
        assert volumes(moved)[left].sum() == pytest.approx(2)


@pytest.mark.parametrize("cell", CELLS)
def test_a_refined_box_is_the_box_with_twice_the_cells_per_side(cell):
    bounds = BOUNDS[: CELLS[cell].dim] if cell != "tetrahedron" else centred(cell)
    refined, finer = refine(refine(box(cell, bounds, 2))), box(cell, bounds, 8)
    assert (len(refined.points), len(refined.cells)) == (len(finer.points), len(finer.cells))
    assert as_set(refined.points[refined.cells]) == as_set(finer.points[finer.cells])
    assert defect(refined) is None
    for name, facets in finer.boundaries.items():
        assert as_set(refined.points[refined.boundaries[name]]) == as_set(finer.points[facets])


@pytest.mark.parametrize("cell", CELLS)
def test_refinement_keeps_the_volume_of_a_region(cell):
    grid = replace(perturb(box(cell, centred(cell), 3), 0.2, 0), regions={"some": np.array([0, 2])})
    fine = refine(grid)
    assert volumes(fine)[fine.regions["some"]].sum() == pytest.approx(volumes(grid)[[0, 2]].sum())
    assert len(fine.slots("xmax")) == 2 ** (grid.dim - 1) * len(grid.slots("xmax"))


@pytest.mark.parametrize("seed", range(5))
def test_tetrahedra_stay_shape_regular_under_refinement(seed):
    grids = [Grid("tetrahedron", np.random.default_rng(seed).random((4, 3)), np.arange(4)[None])]
    for _ in range(4):
        grids.append(refine(grids[-1]))
    assert slenderness(grids[4]) <= slenderness(grids[2]) * (1 + 1e-9)
    assert sizes(grids[4]).max() == pytest.approx(sizes(grids[3]).max() / 2)


def test_facet_keys_do_not_overflow():
    rows = np.array(list(product([0, 2**31], [1, 2**31 + 1], [2, 2**31 + 2], [2**32 - 1])))
    key = keys(np.concatenate([rows, rows[:, ::-1]]))
    assert len(set(key)) == 8
    assert list(key[:8]) == list(key[8:])


SQUARE = box("triangle", centred("triangle"), 8)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: l_shape("triangle", centred("triangle"), 3), "even n"),
        (lambda: l_shape("interval", [(0, 1)], 2), "intervals"),
        (lambda: box("triangle", [(0, 1), (1, 1)], 2), "low < high"),
        (lambda: box("triangle", [(0, 1), (0, 1)], 0), "whole number"),
        (lambda: grade(SQUARE, 2, ("reentrant",)), "cannot grade towards"),
        (lambda: grade(SQUARE, 40, ("xmax",)), "degenerate"),
        (lambda: grade(replace(SQUARE, points=SQUARE.points @ [[1, 0], [1, 1]]), 2, ("xmin",)),
         "slanted"),
        (lambda: perturb(SQUARE, 2, 0), "tangled"),
        (lambda: perturb(box("hexahedron", centred("hexahedron"), 4), 2, 0), "tangled"),
        (lambda: from_dolfinx(None), "returned NoneType"),
    ],
)  # fmt: skip
def test_an_impossible_mesh_is_refused_with_the_cause(attempt, cause):
    with pytest.raises(StudyError, match=cause):
        attempt()


def corner_errors(grid, degree):
    """The L2 and H1 errors of continuous elements for the harmonic r^(2/3) sin(2θ/3)."""
    domain = distribute(grid, MPI.COMM_SELF)
    space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
    data = dolfinx.fem.Function(space)
    data.interpolate(lambda x: ((-(x[0] + 1j * x[1]) * (1 + 1j) / 2**0.5) ** (2 / 3)).real)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    exact = (x**2 + y**2) ** (1 / 3) * ufl.cos(2 / 3 * ufl.atan2(-x - y, y - x))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.dx(degree=2 * degree + 4)
    form = compile_form(ufl.inner(ufl.grad(u), ufl.grad(v)) * dx)
    matrix = dolfinx.fem.assemble_matrix(form).to_dense()
    free = np.ones(len(matrix), bool)
    free[dolfinx.fem.locate_dofs_topological(space, 1, domain.exterior)] = False
    values = data.x.array
    values[free] -= np.linalg.solve(matrix[free][:, free], matrix[free] @ values)
    errors = [ufl.inner(e, e) * dx for e in (data - exact, ufl.grad(data - exact))]
    return np.sqrt([dolfinx.fem.assemble_scalar(compile_form(error)) for error in errors])


@pytest.mark.long
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(
    ("degree", "exponent", "rates"), [(1, 1, (4 / 3, 2 / 3)), (1, 2, (2, 1)), (2, 4, (3, 2))]
)
def test_grading_restores_the_rates_that_the_corner_takes_away(cell, degree, exponent, rates):
    coarse, fine = (
        corner_errors(grade(l_shape(cell, centred(cell), n), exponent, ("reentrant",)), degree)
        for n in (32 // degree, 64 // degree)
    )
    assert np.log2(coarse / fine) == pytest.approx(rates, abs=0.1)
