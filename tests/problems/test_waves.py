"""Equations with a second derivative in time."""

import numpy as np
import pytest
from studies import finest, study, table
from ufl import grad, inner

import dgstudy
from dgstudy import Dt, StudyError

WAVE = {"time_derivative": 2, "final_time": 0.5}
STRING = WAVE | {"exact": "sin(2*x + 1)*cos(3*t + 1)"}
# Quadratic in x and in t, so that a scheme of second order makes no error.
HELD = WAVE | {"exact": "(1 + x + x^2)*(1 + t + t^2)", "capacity": 2}
PLUCKED = WAVE | {"initial": "sin(pi*x)", "initial_velocity": "pi*sin(pi*x)"}
SOLID = WAVE | {"equation": "elasticity", "mu": 1, "lambda": 2}


@pytest.mark.long_for("br2", "ldg", "raviart-thomas")
@pytest.mark.parametrize("method", ["sipg", "cg", "br2", "ldg", "hdg", "raviart-thomas"])
def test_a_wave_that_the_space_and_the_scheme_hold_is_exact(method):
    schemes = ["newmark", "crank-nicolson", "radau3", "gauss4"]
    rows = table(HELD, "interval", method=method, n=3, degree=2, steps=4, scheme=schemes)
    assert (rows.error_u_L2 < 1e-8).all()


@pytest.mark.parametrize("method", ["sipg", "cg"])
def test_leapfrog_holds_it_too(method):
    rows = table(HELD, "interval", method=method, n=3, degree=2, steps=60, scheme="leapfrog")
    assert (rows.error_u_L2 < 1e-8).all()


@pytest.mark.parametrize(
    ("scheme", "order"),
    {"euler": 1, "bdf2": 2, "newmark": 2, "gauss2": 2, "sdirk3": 3, "rk4": 4}.items(),
)
def test_schemes_reach_their_order_on_a_wave(scheme, order):
    problem = WAVE | {"exact": "x*(1 - x)*cos(3*t + 1)"}
    rows = table(problem, "interval", method="cg", n=3, degree=2, steps=[40, 80], scheme=scheme)
    assert np.log2(rows.error_u_L2[0] / rows.error_u_L2[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.long
def test_the_flux_and_the_post_processing_of_a_wave_keep_their_rates():
    sweep = {"n": [8, 16, 32], "degree": 1, "steps": "2*n", "scheme": "gauss4"}
    rows = finest(table(STRING, "interval", method=["hdg", "raviart-thomas"], **sweep), "method")
    assert (rows.rate_flux_L2 > 1.9).all() and (rows.rate_post_L2 > 2.85).all()


def test_a_given_velocity_moves_a_string_and_newmark_keeps_its_energy():
    @dgstudy.measure("u", kind="functional")
    def total(s, u):
        return (Dt(u) ** 2 + inner(grad(u), grad(u))) / 2 * s.dx

    measure = {"functionals": [total], "points": {"middle": [0.5]}}
    sweep = {"method": "cg", "n": 8, "degree": 3, "steps": 100}
    (row,) = table(PLUCKED, "interval", measure=measure, **sweep).itertuples()
    assert row.scheme == "newmark"
    assert row.u_total == pytest.approx(np.pi**2 / 2, rel=1e-5)
    assert row.middle_u == pytest.approx(1, abs=1e-4)  # cos πt + sin πt
    assert row.error_u_L2 < 1e-4


def test_the_flux_and_the_estimator_know_the_acceleration():
    measure = {"fluxes": ["xmax"], "estimator": True}
    rows = table(HELD, "interval", measure=measure, method=["cg", "sipg"], n=3, degree=2, steps=4)
    assert list(rows.xmax_flux) == pytest.approx([3 * 1.75] * 2)
    assert (rows.estimator < 1e-8).all()


def test_the_eigenvalues_of_a_wave_are_its_squared_frequencies():
    sweep = {"method": "cg", "n": 8, "degree": 3, "steps": 1}
    rows = table(HELD, "interval", measure={"eigenvalues": 1}, **sweep)
    assert rows.eigenvalue_1[0] == pytest.approx(np.pi**2 / 2, rel=1e-6)


@pytest.mark.long_for("sipg")
@pytest.mark.parametrize("method", ["sipg", "taylor-hood"])
def test_elastic_waves_are_exact_where_they_can_be(method):
    exact = ["(x^2 + y)*(1 + t + t^2)", "x*y*(2 - t^2)"]
    sweep = {"method": method, "n": 2, "degree": 2, "steps": 3, "scheme": ["newmark", "gauss4"]}
    rows = table(SOLID | {"exact": exact, "capacity": 3}, **sweep)
    assert (rows.filter(regex="^error_(u|pressure)_L2") < 1e-7).all(axis=None)


@pytest.mark.parametrize(
    ("problem", "scheme", "message"),
    [
        ({"final_time": 1}, "leapfrog", "leapfrog needs a second derivative"),
        ({"final_time": 1, "initial_velocity": 1}, "euler", "initial_velocity needs a second"),
        (WAVE | {"time_derivative": 3}, "euler", "problem.time_derivative"),
        (WAVE | {"equation": "stokes"}, "euler", "Write time_derivative = 1"),
        (SOLID | {"time_derivative": 1}, "euler", "Write time_derivative = 2"),
    ],
)
def test_what_needs_another_order_in_time_is_refused(problem, scheme, message):
    with pytest.raises(StudyError, match=message):
        study(problem, method="sipg", n=2, degree=2, steps=2, scheme=scheme)
