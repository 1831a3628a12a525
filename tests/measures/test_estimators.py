"""Residual estimators, against closed forms and what theory says of them."""

import json
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import ufl
from studies import SMOOTH, SWIRL, finest, run, study, table
from ufl import div, dot, grad

import dgstudy
from dgstudy import StudyError
from dgstudy.report.figures.charts import charts
from dgstudy.report.sweep import Sweep
from dgstudy.testing import assert_converges

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
ON, ALONE = {"estimator": True}, {"estimator": True, "errors": False}
long = pytest.mark.long


def estimates(problem, mesh="triangle", parameters=None, **sweep):
    rows = table(problem, mesh, parameters, ALONE, **sweep)
    assert set(rows.status) == {"ok"}, list(rows.note)
    return rows.estimator.to_numpy()


def test_in_one_dimension_the_estimator_has_a_closed_form():
    """For −Ku″ = 1, linear elements interpolate: the residual is 1, and each flux jumps by h."""
    h, K = 1 / 4, np.array([1, 1e-6])
    found = estimates({"source": 1, "diffusion": "k"}, "interval", {"k": list(K)}, method="cg", n=4)
    assert found**2 == pytest.approx((h**2 + 3 * h * h**2) / K, rel=1e-10)


@dgstudy.method("elliptic")
def nothing(s, sigma):
    """Its solution is zero, so the residuals are the data."""
    u, v = s.arguments("DG")
    penalty = sum(sigma / F.h * F.jump(u) * F.jump(v) * F.measure for F in s.facets())
    return dgstudy.Forms(u * v * s.dx, s.problem.terms.zero * v * s.dx, penalty=penalty)


def test_each_kind_of_data_has_its_weight():
    """On one square of side 2, with K = 3 and p = 2: h_K = √8 and h_F = 2."""
    sides = {"xmin": {"neumann": 5}, "xmax": {"robin": 7, "alpha": 6}, "ymin": {"dirichlet": 11}}
    problem = {"source": 13, "diffusion": 3, "boundary": sides}
    square = {"cell": "quadrilateral", "box": [[0, 2], [0, 2]]}
    found = estimates(problem, square, method=nothing, n=1, degree=2, sigma=[0, 100])
    flux = 2 / (2 * 3)
    natural = 8 / (4 * 3) * 13**2 * 4 + flux * 5**2 * 2 + flux / (1 + 6 * flux) ** 2 * 7**2 * 2
    assert found**2 == pytest.approx([natural + w / 2 * 11**2 * 2 for w in (4 * 3, 100)], rel=1e-10)


@pytest.mark.parametrize(
    ("reaction", "wind", "weight"), [(0, 0, 1), (100, 0, 1 / 100), (0, 50, 1 / 50), (9, 4, 1 / 9)]
)
def test_the_strongest_term_weights_the_residual(reaction, wind, weight):
    problem = {"source": 1, "reaction": "c", "advection": ["b"]}
    parameters = {"c": reaction, "b": wind}
    (found,) = estimates(problem, "interval", parameters, method=nothing, n=1, sigma=1)
    assert found**2 == pytest.approx(weight, rel=1e-10)


def test_strongly_imposed_data_count_with_what_the_space_misses_of_them():
    """Of x(1 − x) on one side of one square, Q1 sees nothing."""
    problem = {"boundary": {"ymin": {"dirichlet": "x*(1 - x)"}}}
    assert estimates(problem, "quadrilateral", method="cg", n=1) ** 2 == pytest.approx([1 / 30])


ELLIPTIC = {
    "exact": "x^2 - 3*x*y + 2*y^2 + x",
    "diffusion": [["2 + x", 0.5], [0.5, 1]],
    "advection": [1, "x"],
    "reaction": 3,
    "boundary": {"xmin": "neumann", "ymax": {"robin": "exact", "alpha": 2}},
}
WALLS = {"boundary": {"xmin": "traction", "ymax": "slip"}}
FLOW = {"equation": "stokes", "exact": ["x^2 + y", "-2*x*y"], "exact_pressure": "x - y"} | WALLS
SOLID = {"equation": "elasticity", "exact": ["x^2 + y", "x*y"], "mu": 2, "lambda": 5} | WALLS
LAYERS = {"exact": "where(x < 0.5, 10*x, 4.5 + x)", "diffusion": "where(x < 0.5, 1, 10)"}
SPACE = {"exact": "x^2 - y*z", "boundary": {"zmin": "neumann"}}
CHANNEL = {"equation": "stokes", "exact": ["y*(1 - y)", 0], "source": [2, 0], "exact_pressure": 0}


@pytest.mark.parametrize(
    ("problem", "mesh", "methods"),
    [
        (ELLIPTIC, "triangle", ["nipg"]),
        (FLOW, "triangle", ["taylor-hood"]),
        pytest.param(ELLIPTIC, "triangle", ["cg", "nitsche", "br2"], marks=long),
        pytest.param(ELLIPTIC, "polygon", ["sipg"], marks=long),
        pytest.param(LAYERS, "quadrilateral", ["cg", "sipg"], marks=long),
        pytest.param(SPACE, "tetrahedron", ["sipg"], marks=long),
        pytest.param(FLOW, "triangle", ["sipg", "hdiv"], marks=long),
        pytest.param(SOLID, "triangle", ["cg", "sipg", "taylor-hood"], marks=long),
        pytest.param(CHANNEL, {"cell": "triangle", "periodic": "x"}, ["taylor-hood"], marks=long),
    ],
)
def test_a_solution_in_the_space_leaves_no_residual(problem, mesh, methods):
    n = [3, 4] if problem is CHANNEL else [2, 4]
    rows = table(problem, mesh, measure=ALONE, method=methods, n=n, degree=2)
    assert (rows.estimator < 1e-9).all(), list(rows.note)
    assert set(finest(rows, "method").verdict_estimator) == {"round-off"}


def test_the_estimator_converges_like_the_energy_error_and_stays_in_proportion():
    results = run({"exact": SMOOTH}, measure=ON, method=["cg", "sipg"], n=[4, 8, 16], degree=[1, 2])
    assert_converges(results, ["estimator"])
    rows = results.to_pandas()
    assert (rows.expected_estimator == rows.degree).all()
    np.testing.assert_allclose(rows.effectivity, rows.estimator / rows.error_u_energy)
    assert 1 < rows.effectivity.min() < rows.effectivity.max() < 1.5 * rows.effectivity.min() < 10
    assert not any(name.startswith("limit_") for name in rows)


def test_the_report_shows_the_effectivity_against_h_p_and_sigma():
    sweep = {"method": "sipg", "n": [4, 8], "degree": [1, 2], "sigma": [20, 100]}
    names = {chart.name for chart in charts(Sweep(run({"exact": SMOOTH}, measure=ON, **sweep)))}
    assert names >= {f"effectivity vs {axis}" for axis in ("h", "degree", "sigma")}


@pytest.mark.parametrize("method", ["sipg", pytest.param("cg", marks=long)])
def test_the_effectivity_depends_on_no_unit(method):
    """Each term is in turn the strongest, and the equation and the domain are then scaled."""
    problem = {
        "exact": "exp(x/L)*sin(3*y/L)",
        "diffusion": "k",
        "advection": ["b*k/L", 0],
        "reaction": "c*k/L^2",
        "boundary": {"xmin": "neumann", "ymax": {"robin": "exact", "alpha": "2*k/L"}},
    }
    found = []
    for k, L in (1, 1), (1e-7, 1), (1e5, 1e-3):
        parameters = {"k": k, "L": L, "b": [0, 300], "c": [0, 1e4]}
        mesh = {"cell": "triangle", "box": [[0, L], [0, L]]}
        found.append(table(problem, mesh, parameters, ON, method=method, n=4).effectivity)
    assert (found[0] > 1).all()
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-7)


@long
def test_the_effectivity_does_not_grow_with_a_jump_of_the_diffusion():
    problem = {
        "exact": "sin(2*pi*x)*exp(y)/where(x < 0.5, 1, k)",
        "diffusion": "where(x < 0.5, 1, k)",
    }
    rows = table(problem, "triangle", {"k": [1, 1e4, 1e-6]}, ON, method=["cg", "sipg"], n=8)
    assert 1 < rows.effectivity.min() < rows.effectivity.max() < 1.3 * rows.effectivity.min()


@long
@pytest.mark.parametrize(
    ("problem", "methods"),
    [
        (
            {"equation": "stokes", "exact_pressure": "x*y"},
            ["taylor-hood", "mini", "crouzeix-raviart", "hdiv"],
        ),
        ({"equation": "elasticity", "mu": 1, "lambda": 2}, ["cg", "sipg"]),
        ({"equation": "elasticity", "mu": 1, "lambda": 1e8}, ["taylor-hood"]),
    ],
)
def test_flows_and_solids_have_an_effectivity_that_settles(problem, methods):
    results = run(problem | {"exact": SWIRL}, measure=ON, method=methods, n=[8, 16, 32])
    assert_converges(results, ["estimator"])
    for _, series in results.to_pandas().groupby("method").effectivity:
        assert 1 < series.min() < series.max() < 1.3 * series.min() < 13


@long
def test_nonlinear_and_coupled_equations_of_ones_own_get_the_estimator():
    for name, exact in (
        ("quasilinear", {"exact": SMOOTH}),
        ("exchange", {"exact_a": SMOOTH, "exact_b": "x*y^2", "diffusion_b": 100}),
    ):
        equation = runpy.run_path(EXAMPLES / f"{name}.py")[name]
        results = run({"equation": equation} | exact, measure=ON, method="sipg", n=[8, 16, 32])
        assert_converges(results, ["estimator"])
        assert results.to_pandas().effectivity.between(1, 10).all()


def test_without_errors_the_estimator_is_judged_alone():
    rows = table({"source": 1}, "interval", measure=ALONE, method="cg", n=[8, 16, 32])
    assert rows.verdict_estimator.iloc[-1] == "ok"
    assert "effectivity" not in rows


@long
def test_a_cell_of_a_partition_counts_with_its_own_size_and_degree():
    mesh = {"cell": "quadrilateral", "extra_degree": "where(x < 0.5, 0, 2)"}
    (found,) = estimates({"source": 1}, mesh, method=nothing, n=2, sigma=1)
    assert found**2 == pytest.approx(0.5 * (0.5 / 1**2 + 0.5 / 3**2))
    (found,) = estimates({"source": 1}, "polygon", method=nothing, n=1, sigma=1)
    assert found**2 == pytest.approx(2)


def test_a_method_may_bring_its_own():
    method = runpy.run_path(EXAMPLES / "estimated.py")["estimated_cg"]
    rows = table({"source": 1}, "interval", measure=ON, method=method, n=[2, 4, 8])
    # The exact error's square is h²/12.
    assert list(rows.effectivity) == pytest.approx([math.sqrt(12) / math.pi] * 3)
    assert rows.verdict_estimator.iloc[-1] == "ok"


def declared(estimator):
    @dgstudy.equation()
    def own(p, u):
        return dgstudy.Model(-div(grad(u)), grad(u), estimator=lambda s: estimator(s, u))

    return {"equation": own, "source": 1}


def test_an_equation_may_bring_its_own_and_facets_are_shared():
    jumps = declared(lambda s, u: ufl.jump(grad(u), s.n) ** 2 * s.dS)
    assert estimates(jumps, "interval", method="cg", n=4) ** 2 == pytest.approx([3 / 16])


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (lambda s, u: u**2, "Model.estimator must be an integral of the solution"),
        (lambda s, u: -dot(grad(u), grad(u)) * s.dx, "negative on some cell"),
    ],
)
def test_a_wrong_estimator_fails_its_case(estimator, message):
    (row,) = table(declared(estimator), "interval", measure=ALONE, method="cg", n=2).itertuples()
    assert row.status == "failed"
    assert message in row.note


@pytest.mark.parametrize(
    ("problem", "sweep", "cause"),
    [
        ({"equation": "biharmonic"}, {"method": "c0ip"}, "not of second order"),
        ({"equation": "obstacle", "obstacle": -1}, {"method": "cg"}, "contact set"),
        ({"point_sources": [{"at": [0.3, 0.3], "value": 1}]}, {"method": "cg"}, "point source"),
        ({}, {"method": "hdg", "degree": 0}, "hdg has no error estimator, as piecewise"),
    ],
)
def test_a_study_without_an_estimator_is_refused_before_it_runs(problem, sweep, cause):
    with pytest.raises(StudyError, match=f"measure.estimator: .*{cause}.*estimator=..."):
        study(problem | {"source": 1}, measure=ON, n=2, **sweep)


def test_an_axis_of_ones_own_keeps_its_name():
    problem, parameters = {"source": "estimator"}, {"estimator": [1.5]}
    rows = table(problem, "interval", parameters, method="cg", n=[2, 4])
    assert "rate_estimator" not in rows
    with pytest.raises(StudyError, match="would overwrite the column estimator"):
        study(problem, "interval", parameters, ON, method="cg", n=2)


def test_the_key_changes_a_case_only_when_it_is_on():
    def key(measure):
        return list(study({"source": 1}, measure=measure, method="cg", n=2)._plan.keys.values())

    assert key(None) == key({"estimator": False}) != key(ON)


@long
def test_two_ranks_estimate_as_one_does(python):
    script = """
import json, dgstudy
from mpi4py import MPI
problem = {"equation": "elliptic", "source": 1, "diffusion": "where(x + y < 1, 1, 50)"}
mesh = {"cell": "triangle", "diagonal": "left", "extra_degree": "where(x < 0.5, 0, 1)"}
measure = {"estimator": True, "errors": False}
row = dgstudy.Study(problem, mesh, {"method": "sipg", "n": 6}, measure=measure).solve().row
if not MPI.COMM_WORLD.rank:
    print(json.dumps(row["estimator"]))
"""
    one, two = (json.loads(python("-c", script, ranks=ranks).stdout) for ranks in (1, 2))
    assert two == pytest.approx(one, rel=1e-9)
