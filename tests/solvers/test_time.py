import math
from pathlib import Path

import pytest
from studies import finest, run, table
from ufl import div, dot, grad

import dgstudy
from dgstudy import Study, StudyError
from dgstudy.solvers.direct.factorisation import Factorisation
from dgstudy.testing import assert_converges

SCHEMES = ["euler", "crank-nicolson", "bdf2"]
# Quadratic in space, so that all of the error is in time.
HEAT = {"exact": "(1 + x^2 + x*y)*sin(2*t + 1)", "final_time": 1}
FLOW = {
    "equation": "stokes",
    "exact": ["y^2*sin(t)", "x^2*exp(t)"],
    "exact_pressure": "x*cos(2*t)",
    "final_time": 1,
}
COOLING = {"exact": "sin(pi*x)*exp(-t)", "final_time": 1}


@pytest.mark.long_for("problem2-cg", "problem4-hdiv")
@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (HEAT, "cg"),
        (HEAT, "sipg"),
        (HEAT | {"diffusion": "1 + t"}, "cg"),
        (FLOW, "taylor-hood"),
        (FLOW, "hdiv"),
    ],
)
def test_the_schemes_have_orders_one_two_and_two(problem, method):
    results = run(problem, method=method, degree=2, n=3, scheme=SCHEMES, steps=[16, 32, 64, 128])
    assert_converges(results)
    last = results.to_pandas().query("steps == 128")
    assert last.expected_u_L2.tolist() == [1, 2, 2]
    assert last.rate_u_L2.tolist() == pytest.approx([1, 2, 2], abs=0.06)


def test_the_expected_rate_is_the_lesser_when_h_and_the_step_shrink_together():
    results = run(
        COOLING,
        "interval",
        method="cg",
        degree=2,
        n=[8, 16, 32],
        scheme=["euler", "bdf2"],
        steps=["n", "n^2/4"],
    )
    assert_converges(results)
    last = finest(results.to_pandas(), "scheme", "steps")
    assert last.expected_u_L2.tolist() == [1, 2, 2, 3]
    assert last.rate_u_L2.tolist() == pytest.approx([1, 2, 2, 3], abs=0.2)


def test_the_error_of_a_fixed_mesh_is_not_blamed_on_the_scheme():
    rows = table(COOLING, "interval", method="cg", n=4, scheme="euler", steps=[64, 128, 256])
    assert rows.verdict_u_L2.iloc[-1] == "unknown"
    assert "finer mesh" in rows.note.iloc[-1]


def test_an_error_that_a_fixed_step_keeps_from_falling_is_blamed_on_the_step():
    last = table(COOLING, "interval", method="cg", n=[32, 64, 128], scheme="euler", steps=2).iloc[
        -1
    ]
    assert (last.verdict_u_L2, last.cause) == ("slow", "time-step")
    assert "more steps" in last.note


def test_a_matrix_that_does_not_change_is_factorised_once(monkeypatch):
    calls, real = [], Factorisation.__init__
    monkeypatch.setattr(Factorisation, "__init__", lambda *given: calls.append(1) or real(*given))
    table(HEAT, method="cg", degree=2, n=3, scheme=SCHEMES, steps=10)
    assert len(calls) == len(SCHEMES)


def test_errors_in_time_are_estimated_from_an_initial_value_alone():
    sweep = {"method": "cg", "degree": 2, "n": 64, "scheme": SCHEMES, "steps": 10}
    known = table({"exact": "sin(pi*x)*exp(-pi^2*t)", "final_time": 0.2}, "interval", **sweep)
    withheld = table({"initial": "sin(pi*x)", "final_time": 0.2}, "interval", **sweep)
    assert withheld.error_u_L2.tolist() == pytest.approx(known.error_u_L2.tolist(), rel=0.1)


def test_an_insulated_rod_keeps_the_heat_that_it_is_given():
    rod = {"initial": "cos(pi*x)", "source": 1, "final_time": 2, "boundary": {"default": "neumann"}}
    measure = {"points": {"a": 0}, "errors": False}
    row = table(rod, "interval", measure=measure, method="cg", degree=2, n=8, steps=100).iloc[0]
    assert row.a_u == pytest.approx(2 + math.exp(-2 * math.pi**2), abs=1e-6)


def test_the_channel_started_from_rest_settles_to_its_steady_values():
    tables = Study.from_file(
        Path(__file__).parents[1] / "reference" / "stokes-body-force.toml"
    )._plan.resolved
    tables["problem"]["final_time"] = "T"
    tables["parameters"], tables["measure"]["errors"] = {"T": [0.05, 4]}, False
    tables["sweep"] |= {"steps": 40, "scheme": ["euler", "bdf2"]}
    rows = Study(**tables).run(progress=False).to_pandas()
    assert rows.probe_ux[rows["T"] < 1].tolist() == pytest.approx(
        [0.05] * 2, rel=0.1
    )  # u ≈ t at first
    assert rows.probe_ux[rows["T"] > 1].tolist() == pytest.approx([0.2343754] * 2, rel=1e-5)
    assert rows.probe_pressure[rows["T"] > 1].tolist() == pytest.approx([-0.1849124] * 2, rel=1e-5)


@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_an_initial_value_that_misses_the_boundary_data_costs_no_order(method):
    measure = {"points": {"a": 0.5}, "errors": False}
    sweep = {"method": method, "degree": 2, "n": 128, "steps": [160, 320]}
    rows = table({"initial": 1, "final_time": 0.1}, "interval", measure=measure, **sweep)
    series = sum(
        4 / (k * math.pi) * (-1) ** (k // 2) * math.exp(-0.1 * (k * math.pi) ** 2)
        for k in (1, 3, 5)
    )
    errors = (rows.a_u - series).abs()
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_an_initial_velocity_with_divergence_costs_no_order():
    flow = {"equation": "stokes", "initial": ["sin(pi*x)*sin(pi*y)*y", 0], "final_time": 0.05}
    measure = {"points": {"a": [0.5, 0.25]}, "errors": False}
    rows = table(flow, measure=measure, method="taylor-hood", n=4, steps=[40, 80, 160])
    changes = rows.a_ux.diff()
    assert changes[1] / changes[2] == pytest.approx(4, rel=0.15)


def test_a_net_flux_at_any_step_is_reported():
    inflow = {"dirichlet": ["y*(1 - y)*max(0, sin(4*pi*t))", 0]}
    flow = {"equation": "stokes", "final_time": 1, "boundary": {"xmin": inflow}}
    with pytest.raises(StudyError, match="net flux"):
        run(flow, method="taylor-hood", n=3, steps=8)


def test_two_materials_end_at_the_mean_that_their_capacities_weight():
    rod = {"capacity": "where(x<0.5,1,4)", "initial": "where(x<0.5,1,0)", "final_time": 20}
    rod["boundary"] = {"default": "neumann"}
    measure = {"points": {"m": [0.25]}, "errors": False}
    row = table(rod, "interval", measure=measure, method="sipg", n=16, steps=200).iloc[0]
    assert row.m_u == pytest.approx(0.5 / (0.5 + 4 * 0.5), abs=1e-9)
    with pytest.raises(StudyError, match="capacity may not be negative"):
        run(rod | {"capacity": "x - 0.5"}, "interval", method="sipg", n=16, steps=2)


@pytest.mark.long
@pytest.mark.parametrize("capacity", ["1 + x + t", "where(x < 0.5, 0, 2)"])
def test_a_capacity_that_changes_or_vanishes_costs_no_order(capacity):
    problem = {"exact": "(1 + x^2)*sin(2*t + 1)", "final_time": 1, "capacity": capacity}
    rows = table(problem, "interval", method="cg", degree=2, n=4, scheme=SCHEMES, steps=[64, 128])
    assert rows.rate_u_L2.dropna().tolist() == pytest.approx([1, 2, 2], abs=0.1)


@dgstudy.equation(multipliers={"w": "scalar"})
def relaxed(p, u, w):
    """The multiplier w = u stands in its own equation."""
    return dgstudy.Model(strong=[-div(grad(u)) + w, u - w], flux=grad(u))


@dgstudy.method("relaxed")
def both(s):
    (u, w), (v, z) = s.arguments("Lagrange", "Lagrange")
    a = dot(grad(u), grad(v)) + w * v + (u - w) * z
    return dgstudy.Forms(a * s.dx, s.problem.source * v * s.dx)


def test_crank_nicolson_keeps_its_order_with_a_multiplier_that_is_compressible():
    exact = "(1 + x^2)*sin(2*t + 1)"
    problem = {"equation": relaxed, "exact": exact, "exact_w": exact, "final_time": 1}
    sweep = {"method": both, "degree": 2, "n": 2, "scheme": "crank-nicolson", "steps": [32, 64]}
    row = table(problem, "interval", **sweep).iloc[-1]
    assert [row.rate_u_L2, row.rate_w_L2] == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_the_trapezoidal_rule_keeps_a_quadratic_in_time_to_round_off_over_many_steps(method):
    """Most of these steps take their force from the step before, and check no residual."""
    problem = {"exact": "(1 + x^2 + x*y)*(1 + t - 3*t^2)", "final_time": 1}
    rows = table(problem, method=method, degree=2, n=3, scheme="crank-nicolson", steps=[37, 200])
    assert (rows.error_u_L2 < 1e-12).all()
    assert rows.residual.between(1e-18, 1e-14).all()
