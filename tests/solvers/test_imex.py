"""Advection and nonlinear reaction are explicit, and what is left is linear."""

import numpy as np
import pytest
from studies import table
from ufl import div, dot, grad

import dgstudy
from dgstudy import Dt

# The spaces hold this solution, so all of the error is the scheme's.
EXACT = {"exact": "x*(1 - x)*cos(2*t + 1)", "final_time": 0.5}
DRIFT = EXACT | {"advection": [1], "diffusion": 0.02}
ALLEN_CAHN = EXACT | {"diffusion": 0.02, "reaction": "9*u^2 - 1"}
SWEEP = {"n": 2, "degree": 2, "steps": [40, 80], "scheme": ["imex2", "imex3"]}


@dgstudy.equation()
def burgers_fisher(problem, u):
    flux = 0.02 * grad(u) - u**2 / 2 * grad(problem.x[0])
    return dgstudy.Model(Dt(u) - div(flux) - u * (1 - u), flux)


@dgstudy.method("elliptic")
def marked(s):
    u, v = s.arguments("Lagrange")
    a = s.problem.diffusion * dot(grad(u), grad(v)) + s.explicit(s.problem.reaction * u * v)
    return dgstudy.Forms(a * s.dx, s.problem.source * v * s.dx)


def assert_orders_without_newton(rows):
    assert set(rows.status) == {"ok"}, list(rows.note)
    assert not rows.solver.str.contains("newton").any()
    for scheme, errors in rows.groupby("scheme").error_u_L2:
        assert np.log2(errors.iloc[0] / errors.iloc[1]) == pytest.approx(int(scheme[-1]), abs=0.2)


@pytest.mark.long_for("problem1-supg", "problem2-ldg", "problem5-br2", "problem6-hdg")
@pytest.mark.parametrize(
    ("problem", "method"),
    [
        *((DRIFT, method) for method in ("sipg", "supg", "ldg", "hdg")),
        *((ALLEN_CAHN, method) for method in ("cg", "br2", "hdg", marked)),
        (EXACT | {"diffusion": 0.02, "source": "u - 9*u^3"}, "cg"),
        (EXACT | {"equation": "transport", "advection": [1]}, "upwind"),
        (EXACT | {"equation": burgers_fisher}, "sipg"),
    ],
)
def test_imex_schemes_reach_their_order_without_newton(problem, method):
    assert_orders_without_newton(table(problem, "interval", method=method, **SWEEP))


@pytest.mark.parametrize("method", ["taylor-hood", pytest.param("hdiv", marks=pytest.mark.long)])
def test_navier_stokes_takes_no_newton_step(method):
    problem = {"equation": "navier-stokes", "viscosity": 0.02, "final_time": 0.5}
    problem |= {"exact": ["y^2*cos(2*t + 1)", "x^2*cos(2*t + 1)"], "exact_pressure": "x*t"}
    problem |= {"boundary": {"xmax": "traction"}}
    rows = table(problem, method=method, **SWEEP | {"scheme": "imex2"})
    assert_orders_without_newton(rows)


def test_all_of_transport_is_explicit():
    """Without data, a step of imex2 is the Taylor polynomial of degree 2, like one of ssprk2."""
    problem = {"equation": "transport", "advection": [1], "final_time": 0.5}
    rows = table(
        problem | {"initial": "sin(2*pi*x)"},
        {"cell": "interval", "periodic": ["x"]},
        measure={"points": {"here": [0.3]}, "errors": False},
        **SWEEP | {"method": "upwind", "n": 3, "steps": 20, "scheme": ["imex2", "ssprk2"]},
    )
    assert rows.here_u[0] == pytest.approx(rows.here_u[1], abs=1e-12)


def test_an_equation_without_a_time_derivative_takes_no_explicit_term():
    @dgstudy.method("elliptic")
    def mixed(s):
        (u, w), (v, z) = s.arguments("Lagrange", copy="Lagrange")
        a, L = s.galerkin(u, v)
        return dgstudy.Forms(a + (w - s.explicit(u)) * z * s.dx, L)

    with pytest.raises(dgstudy.StudyError, match="equation without a time derivative"):
        table(EXACT, "interval", method=mixed, n=2, degree=2, steps=2, scheme="imex2")
