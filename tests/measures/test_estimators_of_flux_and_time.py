"""The residual estimator for methods with a flux or a trace, and in time."""

import numpy as np
import pytest
from studies import SMOOTH, table

ON, long = {"estimator": True}, pytest.mark.long
WITH_FLUX = ["ldg", "hdg", "raviart-thomas"]


@pytest.mark.parametrize("method", WITH_FLUX)
def test_the_effectivity_with_a_flux_is_steady(method):
    rows = table(
        {"exact": "exp(x)*sin(3*x)"}, "interval", None, ON, method=method, n=[32, 128], degree=2
    )
    assert rows.effectivity.between(1, 15).all()
    assert rows.effectivity[1] == pytest.approx(rows.effectivity[0], rel=0.1)


@pytest.mark.parametrize("method", ["sipg", "ldg", "hdg"])
def test_the_estimator_in_time_vanishes_on_a_solution_that_the_space_holds(method):
    problem = {"exact": "(1 + t)*(1 + x^2)", "final_time": 1}
    (row,) = table(
        problem, "interval", None, ON, method=method, n=3, degree=2, steps=3
    ).itertuples()
    assert row.estimator < 1e-10
    assert "the time step's error is not estimated" in row.note


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "crank-nicolson"])
def test_the_effectivity_in_time_is_the_steady_one(scheme):
    """For linear elements in 1D, the residual tends to u″ in both."""
    sweep = {"method": "sipg", "n": 32, "degree": 1}
    steady = table({"exact": "sin(3*x)"}, "interval", None, ON, **sweep)
    problem = {"exact": "exp(t)*sin(3*x)", "final_time": 0.5}
    rows = table(problem, "interval", None, ON, steps=50, scheme=scheme, **sweep)
    assert rows.effectivity[0] == pytest.approx(steady.effectivity[0], rel=0.02)


@long
@pytest.mark.parametrize("method", ["ldg", "hdg"])
def test_the_effectivity_with_a_flux_is_steady_on_triangles(method):
    rows = table({"exact": SMOOTH}, measure=ON, method=method, n=[8, 16], degree=1)
    assert rows.effectivity.between(1, 15).all()
    assert rows.effectivity[1] == pytest.approx(rows.effectivity[0], rel=0.1)


def test_adapting_in_time_gives_the_optimal_rate_at_a_singularity():
    """Uniform meshes give the rate 1.2."""
    problem = {"exact": "(1 + t)*x^1.7", "final_time": 1}
    rows = table(problem, "interval", method="sipg", n=2, degree=2, steps=2, adapt=14)
    slope = np.polyfit(np.log(rows.dofs[7:]), np.log(rows.error_u_energy[7:]), 1)[0]
    assert -slope > 1.8


@long
@pytest.mark.parametrize("method", ["ldg", "hdg"])
def test_adapting_with_a_flux_gives_the_optimal_rate_on_the_l_shape(method):
    """Uniform meshes give dofs^(−1/3), and a smooth solution dofs^(−1)."""
    problem = {"exact": "(x^2 + y^2)^(1/3)*sin(2/3*(atan2(-y, -x) + pi))"}
    mesh = {"cell": "triangle", "shape": "l-shape"}
    rows = table(problem, mesh, method=method, n=2, degree=2, adapt=11)[6:]
    slope = np.polyfit(np.log(rows.dofs), np.log(rows.error_u_energy), 1)[0]
    assert -slope > 0.9
    assert rows.effectivity.max() < 1.5 * rows.effectivity.min()
