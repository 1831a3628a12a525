"""DG on true cells that are made of pieces, or that have a degree each."""

import math
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import ufl
from studies import SMOOTH, SWIRL, finest, study, table, verdicts
from ufl import avg, dot, grad, inner, jump

import dgstudy
from dgstudy import Forms, StudyError

VORONOI = {"cell": "polygon"}
MERGED = {"cell": "triangle", "agglomerate": 5}
UNEVEN = {"cell": "triangle", "extra_degree": "where(x < 0.5, 1, 0)"}
QUADRATIC = "1 + x - 2*y + x*y - 3*x^2"
ERRORS = ["error_u_L2", "error_u_H1", "error_u_energy"]
SIDES = {"xmax": "neumann", "ymax": {"robin": "exact", "alpha": 2}}


def write_polygons(path, points, polygons):
    import meshio

    blocks = [("polygon", np.array([polygon])) for polygon in polygons]
    meshio.write_points_cells(path, np.pad(np.array(points, float), ((0, 0), (0, 1))), blocks)
    return {"file": str(path)}


@pytest.mark.long_for("volume")
@pytest.mark.parametrize("size", ["volume", "facet-diameter", "cell-diameter"])
def test_cells_of_one_piece_give_the_ordinary_result(size):
    constants = ["coercivity", "continuity", "sigma_min", "poincare", "cea_ratio"]
    measure = {"constants": constants, "points": {"corner": [0.5, 0.5]}}
    ordinary, merged = (
        table(
            {"exact": SMOOTH},
            {"cell": "triangle", "perturbation": 0.2} | own,
            measure=measure,
            method="sipg",
            n=4,
            degree=2,
            facet_size=size,
        )
        for own in ({}, {"agglomerate": 1})
    )
    columns = [*ERRORS, *constants, "sigma", "dofs", "h", "corner_u"]
    np.testing.assert_allclose(merged[columns], ordinary[columns], rtol=1e-9)


@pytest.mark.long_for("facet-diameter", "volume")
@pytest.mark.parametrize("size", ["volume", "facet-diameter", "cell-diameter"])
def test_squares_cut_into_pieces_are_still_squares(size, tmp_path):
    """Polygons with a vertex in the middle of each side, against quadrilaterals with P2."""
    points = [(i / 4, j / 4) for j in range(5) for i in range(5)]
    ring = np.array([0, 1, 2, 7, 12, 11, 10, 5])
    file = write_polygons(tmp_path / "squares.vtu", points, [ring + i for i in (0, 2, 10, 12)])
    measure = {"constants": ["coercivity", "condition"], "points": {"middle": [0.5, 0.25]}}
    sweep = {"method": ["sipg", "ldg"], "degree": 2, "facet_size": size, "measure": measure}
    polygons = table({"exact": SMOOTH}, file, **sweep)
    squares = table({"exact": SMOOTH}, "quadrilateral", n=2, space="P", **sweep)
    assert polygons.dofs.tolist() == [4 * 6, 4 * 18]
    assert polygons.h.tolist() == pytest.approx([math.sqrt(0.5)] * 2)
    exact = ["sigma", "coercivity", "condition"]
    np.testing.assert_allclose(polygons[exact], squares[exact], rtol=1e-9)
    integrated = [*ERRORS, "middle_u"]  # by different rules
    np.testing.assert_allclose(polygons[integrated], squares[integrated], rtol=1e-3)


@pytest.mark.parametrize("mesh", [VORONOI, MERGED, UNEVEN], ids=["voronoi", "merged", "uneven"])
def test_a_polynomial_comes_out_exact_and_is_known_to(mesh):
    problem = {"exact": QUADRATIC, "boundary": SIDES}
    rows = table(problem, mesh, method=["sipg", "nipg", "ldg"], n=[3, 6], degree=2)
    assert rows[ERRORS].max().max() < 1e-10
    assert verdicts(rows) == {"round-off"}


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_agglomerates_in_space_hold_a_linear_solution(cell):
    mesh = {"cell": cell, "agglomerate": 4, "perturbation": 0.1}
    rows = table({"exact": "x - 2*y + 3*z"}, mesh, method="sipg", n=3, degree=1)
    assert rows.dofs[0] % 4 == 0 and rows.dofs[0] < (162 if cell == "tetrahedron" else 27) * 4 / 2
    assert rows[ERRORS].max().max() < 1e-11


@pytest.mark.long
def test_voronoi_series_reach_the_optimal_rates():
    rows = table({"exact": SMOOTH}, VORONOI, method="sipg", n=[8, 16, 32], degree=[1, 2, 3, 4])
    last = finest(rows, "degree")
    assert (last.dofs / [3, 6, 10, 15]).tolist() == [32**2] * 4
    assert last.rate_u_L2.tolist() == pytest.approx([2, 3, 4, 5], abs=0.25)
    assert last.rate_u_H1.tolist() == pytest.approx([1, 2, 3, 4], abs=0.2)
    assert verdicts(rows) == {"ok"}


def test_the_lowest_degree_sets_the_rate():
    rows = table({"exact": SMOOTH}, UNEVEN, method="sipg", n=[8, 16, 32], degree=1)
    assert rows.dofs.tolist() == [n * n * (6 + 3) for n in (8, 16, 32)]
    assert rows.expected_u_L2.iloc[-1] == 2 and verdicts(rows) == {"ok"}
    higher, plain = (
        table({"exact": SMOOTH}, {"cell": "triangle"} | own, method="sipg", n=[4, 8], degree=degree)
        for own, degree in (({"extra_degree": "1"}, 1), ({}, 2))
    )
    columns = [*ERRORS, "expected_u_L2", "dofs"]
    np.testing.assert_allclose(higher[columns], plain[columns], rtol=1e-9)


@pytest.mark.parametrize(
    ("problem", "sweep"),
    [
        ({"equation": "transport", "advection": [1, 0.5], "exact": SMOOTH}, {"method": "upwind"}),
        ({"equation": "elasticity", "mu": 1, "lambda": 2, "exact": SWIRL}, {"method": "sipg"}),
        ({"equation": "stokes", "exact": SWIRL, "exact_pressure": "x*y"}, {"method": "sipg"}),
        ({"exact": SMOOTH, "boundary": {"default": "neumann"}}, {"method": "sipg"}),
        ({"exact": SMOOTH}, {"method": "ldg"}),
        ({"exact": f"(1 + t)*{SMOOTH}", "final_time": 0.1}, {"method": "sipg", "steps": 2}),
    ],
    ids=["transport", "elasticity", "stokes", "neumann", "ldg", "heat"],
)
def test_other_equations_meet_theory_on_polygons(problem, sweep):
    found = verdicts(table(problem, VORONOI, n=[6, 12, 24], degree=2, **sweep))
    assert found - {"better"} == {"ok"}  # upwinding gains half an order in L2


@pytest.mark.parametrize("gap", [1e-3, 1e-7])
@pytest.mark.parametrize("size", ["volume", "facet-diameter", "cell-diameter"])
def test_the_automatic_penalty_is_safe_beside_a_tiny_facet(gap, size, tmp_path):
    points = [(0, 0), (0.5, 0), (1, 0), (1, 0.5), (1, 1), (0.5, 1), (0, 1), (0, 0.5)]
    points += [(0.5 - gap, 0.5 + gap), (0.5 + gap, 0.5 - gap)]
    cells = [[0, 1, 9, 8, 7], [1, 2, 3, 9], [9, 3, 4, 5, 8], [7, 8, 5, 6]]
    mesh = write_polygons(tmp_path / "tiny.vtu", points, cells)
    measure = {"constants": ["sigma_min"]}
    rows = table(
        {"exact": QUADRATIC}, mesh, measure=measure, method="sipg", degree=[2, 3], facet_size=size
    )
    assert (rows.sigma > 2 * rows.sigma_min).all() and (rows.sigma < 15 * rows.sigma_min).all()
    assert rows.error_u_L2.max() < 1e-14 / gap


def test_the_planned_size_is_that_of_the_true_cells():
    from dgstudy.runner.parallel.sizing import Sizing

    for mesh in (VORONOI, UNEVEN, {"cell": "quadrilateral", "extra_degree": "1"}):
        planned = study({"exact": SMOOTH}, mesh, method="sipg", n=4, degree=1)
        size = Sizing(planned._plan).size(planned._plan.cases[0])
        assert size.unknowns == planned.run(progress=False).to_pandas().dofs[0]


def test_a_hanging_node_is_no_wall():
    mesh = {"file": str(Path(__file__).parents[1] / "meshes" / "hanging.msh")}
    measure = {"points": {"probe": [0.5, 0.5]}}
    rows = table({"source": 1}, mesh, measure=measure, method="sipg", degree=2, refine=[1, 2, 3])
    assert rows.probe_u.iloc[-1] == pytest.approx(0.07367, abs=2e-5)
    assert rows.estimated.all() and rows.error_u_L2.is_monotonic_decreasing


@dgstudy.method("elliptic")
def textbook(s, sigma=40):
    """With UFL's own sizes and measures."""
    u, v = s.arguments("DG")
    n, h = s.n, ufl.CellDiameter(s.mesh)
    least = ufl.min_value(h("+"), h("-"))
    a = inner(grad(u), grad(v)) * ufl.dx
    a += (
        sigma / least * jump(u) * jump(v)
        - dot(avg(grad(u)), jump(v, n))
        - dot(avg(grad(v)), jump(u, n))
    ) * ufl.dS
    a += (sigma / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ufl.ds
    return Forms(a, s.problem.source * v * ufl.dx, s.rates())


def test_a_users_form_gets_the_true_cells_sizes():
    sweep = {"n": 4, "degree": 2, "sigma": 40}
    own = table({"exact": SMOOTH}, VORONOI, method=textbook, **sweep)
    sipg = table({"exact": SMOOTH}, VORONOI, method="sipg", facet_size="cell-diameter", **sweep)
    np.testing.assert_allclose(own[ERRORS[:2]], sipg[ERRORS[:2]], rtol=1e-9)


def test_a_users_form_sees_no_facet_and_no_size_of_a_piece():
    @dgstudy.method("elliptic", degrees=[0])
    def perimeters(s):
        """u is the length of a cell's interior facets."""
        u, v = s.arguments("DG")
        return Forms(u * v / ufl.CellVolume(s.mesh) * s.dx, 2 * avg(v) * s.dS, {})

    @dgstudy.method("elliptic")
    def by_area(s):
        u, v = s.arguments("DG")
        return Forms(u * v * s.dx + u * v / ufl.FacetArea(s.mesh) * ufl.ds, v * s.dx, {})

    mesh, measure = {"cell": "quadrilateral", "agglomerate": 4}, {"points": {"p": [0.3, 0.7]}}
    rows = table({"exact": "1"}, mesh, measure=measure, method=perimeters, n=2, degree=0)
    assert rows.dofs[0] == 1 and rows.p_u[0] == 0
    rows = table({"exact": "1"}, mesh, measure=measure, method=perimeters, n=4, degree=0)
    assert rows.p_u[0] * 4 == pytest.approx(round(rows.p_u[0] * 4)) and rows.p_u[0] >= 1
    note = table({"exact": "1"}, mesh, method=by_area, n=2, degree=1).note[0]
    assert "ufl.FacetArea is not known for the cells of a partition" in note


@pytest.mark.parametrize("mesh", [VORONOI, UNEVEN], ids=["voronoi", "uneven"])
def test_a_method_that_needs_conformity_is_refused_with_those_that_work(mesh):
    with pytest.raises(StudyError, match=r"cg cannot run.*joins cells.*can: .*sipg.*ldg"):
        study({"exact": SMOOTH}, mesh, method="cg", n=2, degree=1)


def test_pictures_and_paraview_show_the_true_cells(tmp_path):
    problem, measure = {"exact": SMOOTH}, {"paraview": True}
    results = study(problem, VORONOI, measure=measure, method="sipg", n=3, degree=2)
    row = results.run(tmp_path, progress=False).to_pandas().iloc[0]
    (picture,) = (tmp_path / "pictures").glob("*.npz")
    edges = np.load(picture)["edges"]
    # By Euler's formula nine cells have 28 edges at most, and each shows from both sides.
    assert 4 * 9 <= len(edges) <= 2 * 28 + 8
    (piece,) = (tmp_path / "paraview").glob("*_p0_*.vtu")
    arrays = ElementTree.parse(piece).findall(".//CellData/DataArray")
    data = {array.get("Name"): np.array(array.text.split(), float) for array in arrays}
    cells, first = np.unique(data["cell"], return_index=True)
    assert len(cells) == 9 and set(data["degree"]) == {2}
    assert np.linalg.norm(data["error_u_L2"][first]) == pytest.approx(row.error_u_L2)


ON_RANKS = f"""
import sys, dgstudy
flow = {{"equation": "stokes", "exact": {SWIRL}, "exact_pressure": "x*y"}}
mesh = {{"cell": "polygon", "extra_degree": "where(x < 0.5, 1, 0)"}}
sweep = {{"method": "sipg", "degree": 1, "n": [1, 2, 16]}}
measure = {{"points": {{"p": [0.5, 0.5]}}, "paraview": True}}
dgstudy.Study(flow, mesh, sweep, None, measure).run(sys.argv[1], parallel="together", report=False)
"""


@pytest.mark.long(on_stacks=True)
def test_three_ranks_give_the_numbers_of_one(python, tmp_path):
    for ranks in (1, 3):
        python("-c", ON_RANKS, tmp_path / str(ranks), ranks=ranks)
    one, three = (pd.read_csv(tmp_path / name / "results.csv") for name in "13")
    assert three.ranks.tolist() == [3] * 3 and set(three.status) == {"ok"}
    numbers = one.filter(regex="^(error_|p_|sigma|dofs|h$)").columns
    np.testing.assert_allclose(three[numbers], one[numbers], rtol=1e-8, atol=1e-11)
