"""Static condensation changes the size of the system, and no result."""

import json

import numpy as np
import pandas as pd
import pytest
from studies import SMOOTH, SWIRL, study, table
from ufl import avg, dot, grad

import dgstudy

long = pytest.mark.long
CELLS, EDGES = 32, 56  # of 4 x 4 squares, cut in two
SKEW = "exp(x)*sin(pi*x + 1)*cos(2*y)"
METHODS = ["hdg", "ldg", "raviart-thomas"]


def with_and_without(problem, *arguments, condense="auto", **sweep):
    """The condensed rows, once they have been compared with the others."""
    sweep = {"n": 4, "degree": 1} | sweep
    on, off = (
        table(problem, *arguments, solver={"condense": c}, **sweep) for c in (condense, False)
    )
    assert set(on.status) == set(off.status) == {"ok"}, {*on.note, *off.note}
    errors = list(on.filter(regex="^error_"))
    np.testing.assert_allclose(on[errors], off[errors], rtol=1e-8, atol=1e-11)
    assert (off.get("global_dofs", off.dofs) == off.dofs).all()
    assert (on.global_dofs < on.dofs).all()
    return on


def test_hdg_is_left_with_its_trace():
    rows = with_and_without({"exact": SMOOTH}, method="hdg", tau=[1e-3, 1, 1e3])
    assert set(rows.dofs) == {9 * CELLS + 2 * EDGES}
    assert set(rows.global_dofs) == {2 * EDGES}
    assert set(rows.matrix_entries) == {4 * (EDGES + 6 * CELLS)}
    assert set(rows.solver) == {"condensed+cholesky"}


def test_ldg_is_left_with_u_and_a_mixed_method_with_one_value_of_it_on_each_cell():
    rows = with_and_without({"exact": SMOOTH}, method=["ldg", "raviart-thomas"])
    assert rows.global_dofs.tolist() == [3 * CELLS, 2 * EDGES + CELLS]


def test_a_stabilisation_of_zero_is_singular_with_condensation_too():
    rows = table({"exact": SMOOTH}, method="hdg", n=4, degree=1, tau=0)
    assert set(rows.status) == {"singular"}


def test_options_act_on_the_condensed_system():
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    rows = [
        table({"exact": SMOOTH}, solver=solver, method="hdg", n=4, degree=1)
        for solver in ({"options": options}, None)
    ]
    assert rows[0].solver[0] == "condensed+cg+jacobi"
    assert rows[0].error_post_L2[0] == pytest.approx(rows[1].error_post_L2[0], rel=1e-8)


@pytest.mark.parametrize(
    "solver", [{"condense": "sometimes"}, {"condense": True, "kind": "iterative"}]
)
def test_a_setting_that_cannot_be_followed_is_refused(solver):
    with pytest.raises(dgstudy.StudyError, match=r"solver\.condense"):
        study({"exact": SMOOTH}, solver=solver, method="hdg", n=2)


@long
@pytest.mark.parametrize(
    "more",
    [
        {"boundary": {"default": "neumann"}},
        {"boundary": {"default": "neumann"}, "advection": [1, 0.5]},
        {"diffusion": 1e-12, "reaction": 1e-24},
    ],
)
def test_a_null_space_or_odd_units_change_nothing(more):
    with_and_without({"exact": SKEW} | more, method=METHODS)


@long
def test_time_steps_are_condensed():
    problem = {"exact": "(1 + t)*(1 + 2*x + 3*y)*cos(t*x)", "final_time": 1}
    with_and_without(problem, method=METHODS, scheme=["bdf2", "crank-nicolson"], steps=3)


@long
def test_hdg_for_flow_is_left_with_its_two_traces():
    problem = {"equation": "stokes", "exact": SWIRL, "exact_pressure": "x*y"}
    rows = with_and_without(problem, method="hdg", degree=2)
    assert rows.global_dofs[0] == 9 * EDGES
    assert rows.error_div_L2[0] < 1e-11


@long
def test_a_released_method_is_condensed_on_demand_only():
    assert "global_dofs" not in table({"exact": SMOOTH}, method="cg", n=4, degree=3)
    rows = with_and_without({"exact": SMOOTH}, condense=True, method="cg", degree=3)
    assert rows.dofs[0] - rows.global_dofs[0] == CELLS


@dgstudy.method("elliptic")
def two_sided(s):
    """Primal HDG, with each cell's boundary written as interior and exterior facets."""
    (u, u_hat), (v, v_hat) = s.arguments("DG", trace="Trace")
    terms = 40 * (u - u_hat) * (v - v_hat) / s.cell_boundaries().h
    terms -= dot(grad(u), s.n) * (v - v_hat) + dot(grad(v), s.n) * (u - u_hat)
    a = dot(grad(u), grad(v)) * s.dx + 2 * avg(terms) * s.dS
    a += sum(terms * F.measure for F in s.boundary())
    return dgstudy.Forms(a, s.problem.source * v * s.dx)


@long
def test_a_users_method_is_condensed_though_it_integrates_over_interior_facets():
    assert with_and_without({"exact": SMOOTH}, method=two_sided).global_dofs[0] == 2 * EDGES


TOGETHER = """
import json, sys, dgstudy
dgstudy.Study(*json.loads(sys.argv[1])).run(sys.argv[2], parallel="together", report=False)
"""


@long
@pytest.mark.parametrize("n", [1, 6])
def test_two_ranks_give_the_results_of_one(n, python, tmp_path):
    problem = {"equation": "elliptic", "exact": SKEW, "boundary": {"default": "neumann"}}
    sweep = {"method": [*METHODS, "br2"], "n": n, "degree": 1}
    tables = [problem, {"cell": "triangle"}, sweep, None, {"fluxes": ["xmin"]}]
    python("-c", TOGETHER, json.dumps(tables), tmp_path / "two", ranks=2)
    one = dgstudy.Study(*tables).run(progress=False).to_pandas()
    two = pd.read_csv(tmp_path / "two" / "results.csv")
    same = [*one.filter(regex="^error_"), "global_dofs"]
    assert set(two.ranks) == {2}
    np.testing.assert_allclose(two[same], one[same], rtol=1e-8, atol=1e-11)


@long
def test_newton_steps_are_condensed_and_converge_quadratically():
    problem = {"exact": "1 + x*y/2 + x^3", "diffusion": "1 + u^2"}
    assert with_and_without(problem, method=METHODS, n=2).iterations.max() <= 6
