"""The Runge–Kutta schemes, on solutions that the space holds, so that all error is theirs."""

import pytest
from studies import table

IMPLICIT = {"sdirk3": 3, "radau3": 3, "radau5": 5, "gauss2": 2, "gauss4": 4, "imex2": 2, "imex3": 3}
EXPLICIT = {"forward-euler": 1, "ssprk2": 2, "ssprk3": 3, "rk4": 4}
# So little diffusion that the problem is not stiff.
MILD = {"exact": "sin(3*t + 1)*(1 + x^2)", "final_time": 1, "diffusion": 1e-3, "reaction": 1}
ROD = {"n": 3, "degree": 2, "steps": [32, 64]}
long = pytest.mark.long


@pytest.mark.parametrize("method", ["cg", "sipg"])
@pytest.mark.parametrize(
    "capacity", [1, pytest.param("1 + t + x", marks=long), pytest.param("1 + u^2", marks=long)]
)
def test_each_scheme_has_its_order_with_boundary_data_that_change(method, capacity):
    orders = IMPLICIT | EXPLICIT
    problem = MILD | {"capacity": capacity}
    # A capacity in u delays the order of ssprk3, which is 2.85, 2.93 and 2.97 from 64 steps on.
    sweep = ROD | ({"steps": [64, 128]} if capacity == "1 + u^2" else {})
    rows = table(problem, "interval", method=method, scheme=list(orders), **sweep)
    rates = rows[rows.steps == rows.steps.max()].set_index("scheme").rate_u_L2
    assert [name for name, order in orders.items() if not rates[name] > order - 0.15] == []


def test_an_explicit_step_of_a_discontinuous_method_calls_no_solver():
    rows = table(MILD, "interval", method="sipg", scheme="rk4", **ROD)
    assert (set(rows.solver), set(rows.iterations)) == ({"explicit"}, {0})


@pytest.mark.parametrize("method", ["ldg", pytest.param("hdg", marks=long)])
def test_fields_without_a_time_derivative_keep_the_order_of_a_gauss_scheme(method):
    row = table(MILD, "interval", method=method, scheme="gauss4", **ROD).iloc[-1]
    assert [row.rate_u_L2, row.rate_flux_L2] == pytest.approx([4, 4], abs=0.15)


def test_the_pressure_converges_at_the_stage_order_at_least():
    # Hairer, Lubich and Roche (1989), for systems of index 2.
    orders = {"sdirk3": 1, "radau3": 2, "radau5": 3, "gauss2": 1, "gauss4": 2, "imex2": 1}
    flow = {"equation": "stokes", "exact": ["y^2*sin(t)", "x^2*exp(t)"], "final_time": 1}
    flow["exact_pressure"] = "x*cos(2*t)"
    rows = table(flow, method="taylor-hood", n=3, scheme=list(orders), steps=[16, 32])
    rates = rows.query("steps == 32").set_index("scheme").rate_pressure_L2
    assert [name for name, order in orders.items() if not rates[name] > order - 0.15] == []
