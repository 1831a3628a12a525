"""Dirac loads."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from studies import finest, run, study, table

import dgstudy
from dgstudy import StudyError
from dgstudy.errors import DataError
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.problems.point_sources import located
from dgstudy.problems.problem import Problem
from dgstudy.problems.terms import Terms
from dgstudy.quadrature.location import locate
from dgstudy.testing import assert_converges

LONG = pytest.mark.long
INSULATED = {"boundary": {"default": "neumann"}}


def load(*at, value=1):
    return {"point_sources": [{"at": list(at), "value": value}]}


@pytest.mark.parametrize(
    "methods", [["cg", "sipg"], pytest.param(["nipg", "br2", "nitsche"], marks=LONG)]
)
def test_a_load_on_a_vertex_gives_greens_function(methods):
    problem = load(0.25, value=4) | {"exact": "min(3*x, 1 - x)"}
    rows = table(problem, "interval", measure={"fluxes": ["xmin"]}, method=methods, n=4)
    assert (rows.error_u_H1 < 1e-12).all()
    assert rows.xmin_flux.tolist() == pytest.approx([-3] * len(methods))
    assert not any("problem.exact" in str(note) for note in rows.note)


def test_an_exact_solution_with_another_load_is_noted():
    problem = load(0.25, value=2) | {"exact": "min(3*x, 1 - x)"}
    note = table(problem, "interval", method="cg", n=4).note[0]
    assert "point_sources[0] is not the 4 that problem.exact implies" in note


@LONG
@pytest.mark.parametrize(
    ("cell", "methods"),
    [
        ("triangle", ["cg", "sipg", "hdg", "raviart-thomas"]),
        ("quadrilateral", ["sipg"]),
        ("tetrahedron", ["cg"]),
    ],
)
def test_the_fluxes_balance_loads_in_cells_on_facets_and_on_vertices(cell, methods):
    dim = 3 if cell == "tetrahedron" else 2
    places = [[0.5, 0.5, 0.5], [0.25, 0.5, 0.5], [0.3, 0.6, 0.1]]
    sources = [{"at": at[:dim], "value": 2**i} for i, at in enumerate(places)]
    sides = [f"{axis}{end}" for axis in "xyz"[:dim] for end in ("min", "max")]
    mesh = {"cell": cell, "perturbation": 0.2 * (cell == "quadrilateral")}
    measure = {"fluxes": sides, "errors": False}
    rows = table({"point_sources": sources}, mesh, measure=measure, method=methods, n=2)
    total = rows.filter(regex="_flux$").sum(axis=1)
    assert total.tolist() == pytest.approx([-7] * len(methods), rel=1e-12)


@LONG
def test_the_fundamental_solution_converges_at_rate_one_in_the_plane():
    problem = load(0.5, 0.5) | {"exact": "-log((x - 0.5)^2 + (y - 0.5)^2)/(4*pi)"}
    results = run(problem, method=["cg", "sipg"], n=[8, 16, 32], degree=[1, 2])
    assert_converges(results)
    last = finest(results.to_pandas(), "method", "degree")
    assert (last.expected_u_L2 == 1).all()
    assert "expected_u_H1" not in last or last.expected_u_H1.isna().all()
    assert last.rate_u_L2.tolist() == pytest.approx([1] * 4, abs=0.05)
    assert all("infinite energy" in note and "implies" not in note for note in last.note)


@LONG
def test_a_clamped_beam_has_its_deflection_under_a_load():
    problem = {"equation": "biharmonic"} | load(0.5)
    measure = {"points": {"a": [0.5]}, "errors": False}
    row = table(problem, "interval", measure=measure, method="c0ip", degree=3, n=4).iloc[0]
    assert row.a_u == pytest.approx(1 / 192)


@LONG
def test_the_walls_bear_a_point_force_on_a_fluid():
    problem = {"equation": "stokes"} | load(0.4, 0.5, value=[1, -2])
    sides = {"fluxes": ["xmin", "xmax", "ymin", "ymax"], "errors": False}
    rows = table(problem, measure=sides, method="taylor-hood", n=3)
    assert [rows.filter(regex=f"_f{axis}$").sum(axis=1)[0] for axis in "xy"] == pytest.approx(
        [-1, 2]
    )


def test_loads_count_in_the_compatibility_condition():
    measure = {"points": {"a": [0], "b": [0.5]}, "errors": False}
    sweep = {"measure": measure, "method": "cg", "n": 4}
    row = table(load(0.5) | {"source": -1} | INSULATED, "interval", **sweep).iloc[0]
    assert row.b_u - row.a_u == pytest.approx(1 / 8)
    with pytest.raises(StudyError, match="must be 0, but is 1"):
        run(load(0.5) | INSULATED, "interval", **sweep)


def test_a_moving_load_puts_in_its_heat():
    problem = load("t/2", value="2*t") | INSULATED | {"final_time": 1, "diffusion": 1e6}
    measure = {"points": {"a": [0.5]}, "errors": False}
    sweep = {"method": "cg", "n": 4, "steps": 5, "scheme": "crank-nicolson"}
    assert table(problem, "interval", measure=measure, **sweep).a_u[0] == pytest.approx(1, rel=1e-5)


def test_bad_loads_are_refused_with_their_place():
    hole = {"cell": "triangle", "shape": "l-shape"}
    with pytest.raises(StudyError, match=r"point_sources\[0\]: the point \[0.5, -0.5\] is outside"):
        run(load(0.5, -0.5), hole, method="cg", n=2)
    with pytest.raises(StudyError, match=r"point_sources\[0\].at needs a number for each of x, y"):
        study(load(0.5), method="cg", n=2)
    with pytest.raises(StudyError, match="needs a place and a load"):
        study({"point_sources": [[0.5, 0.5]]}, method="cg", n=2)


def problem_of(problem, mesh, n=3):
    plan = study(problem, mesh, method="cg", n=n)._plan
    domain = distribute(plan.cases[0].recipe.build(), MPI.COMM_SELF)
    return Problem(Terms(domain, plan.problem(plan.cases[0]), {}))


def test_both_ends_of_a_periodic_interval_are_one_point():
    problem = load(0) | {"reaction": 1, "exact": "cosh(x - 0.5)/(2*sinh(0.5))"}
    mesh = {"cell": "interval", "periodic": ["x"]}
    measure = {"points": {"a": [0], "b": [1]}, "errors": False}
    rows = table(problem, mesh, measure=measure, method=["cg", "sipg"], n=8, degree=3)
    assert [*rows.a_u, *rows.b_u] == pytest.approx([0.5 / math.tanh(0.5)] * 4, rel=1e-6)
    assert not any("problem.exact" in str(note) for note in rows.note)


@pytest.mark.parametrize(
    ("cell", "periodic", "point", "cells"),
    [
        ("triangle", "xy", [1, 0], 6),
        ("quadrilateral", "xy", [0, 0.5], 2),
        ("quadrilateral", "x", [0, 0], 2),
        ("quadrilateral", "x", [0.5, 0], 1),
        ("hexahedron", "xyz", [0, 1, 0], 8),
        ("hexahedron", "xyz", [0, 1, 0.5], 4),
        ("tetrahedron", "xyz", [1, 1, 1], 24),
    ],
)
def test_cells_meet_at_the_edges_and_corners_of_a_periodic_box(cell, periodic, point, cells):
    problem = problem_of({"source": 1, "reaction": 1}, {"cell": cell, "periodic": [*periodic]})
    assert len(locate(problem.terms.domain, "", np.array(point, float))) == cells


@pytest.mark.parametrize("methods", [["cg", "sipg"], pytest.param(["ldg", "hdg"], marks=LONG)])
def test_a_load_on_a_dirichlet_boundary_does_nothing(methods):
    measure = {"points": {"b": [0.95]}, "errors": False, "fluxes": ["xmax"]}
    rows = table(
        load(1) | {"source": 1}, "interval", measure=measure, method=methods, degree=2, n=8
    )
    assert rows.b_u.tolist() == pytest.approx([0.95 * 0.05 / 2] * 2)
    assert rows.xmax_flux.tolist() == pytest.approx([-0.5] * 2)
    assert all("no effect" in note for note in rows.note)


@pytest.mark.parametrize(
    ("point", "acting"),
    [
        ([0.5, 0.5, 1], [1, 2, 3]),
        ([0.5, 0, 0.5], [1, 0, 3]),
        ([0.5, 0, 0], [1, 0, 0]),
        ([0, 1 / 3, 1], [0, 0, 0]),
        ([1e-3, 0.5, 0.5], [1, 2, 3]),
    ],
)
def test_walls_take_the_components_of_a_load_that_they_hold(point, acting):
    boundary = {"default": "traction", "xmin": "dirichlet", "ymin": "slip", "zmin": "slip"}
    problem = {"equation": "elasticity", "mu": 1, "lambda": 1, "boundary": boundary}
    problem |= load(*point, value=[1, 2, 3])
    (source,) = located(problem_of(problem, "tetrahedron"))
    assert source.value == pytest.approx(acting, abs=1e-14)


def test_a_load_on_a_condition_that_holds_some_components_is_refused():
    @dgstudy.equation(fields={"u": "vector"}, boundaries=("dirichlet", "roller", "spring"))
    def membrane(p, u):
        pull = ufl.dot(ufl.grad(u), p.n)
        boundary = {"roller": ufl.as_vector([u[0], pull[1]]), "spring": pull + u}
        return dgstudy.Model(-ufl.div(ufl.grad(u)), flux=ufl.grad(u), boundary=boundary)

    def acting(*point):
        problem = {"equation": membrane, "boundary": {"xmax": "roller", "ymax": "spring"}}
        return next(located(problem_of(problem | load(*point, value=[1, 2]), "triangle"))).value

    assert (acting(0, 0.5).tolist(), acting(0.5, 1).tolist()) == ([0, 0], [1, 2])
    with pytest.raises(DataError, match=r"boundary\.xmax, whose roller condition"):
        acting(1, 0.5)
    with pytest.raises(StudyError, match="Move the load inside"):
        run({"equation": "transport", "advection": [1]} | load(0), "interval", method="upwind", n=4)


def test_a_point_that_uses_t_is_not_told_to_give_a_final_time():
    heat, sweep = {"exact": "t*x", "final_time": 2}, {"method": "cg", "n": 4, "steps": 2}
    with pytest.raises(StudyError, match="Points cannot use t"):
        study(heat, "interval", measure={"points": {"m": ["t/4"]}}, **sweep)
    with pytest.raises(StudyError, match="This cannot use t"):
        study(heat, {"cell": "interval", "box": [0, "t"]}, **sweep)
    with pytest.raises(StudyError, match=r"Time needs problem\.final_time"):
        study(load("t"), "interval", method="cg", n=4)
