"""A point load that lies on facets enters the equation of a method's trace."""

import math

import numpy as np
import pytest
from studies import table
from ufl import div, dot, grad

import dgstudy


@dgstudy.method("elliptic")
def conserving(s):
    """HDG as Cockburn writes it, where the trace's equation has the other sign."""
    (u, q, u_hat), (v, r, v_hat) = s.arguments("DG", flux=("DG", lambda u: -grad(u)), trace="Trace")
    F = s.cell_boundaries()
    q_hat = dot(q, F.n) + u - u_hat
    a = (dot(q, r) - u * div(r) - dot(q, grad(v)) + s.problem.reaction * u * v) * s.dx
    a += (u_hat * dot(r, F.n) + q_hat * (v + v_hat)) * F.measure
    return dgstudy.Forms(a, s.problem.source * v * s.dx)


def loaded(at, **problem):
    return {"reaction": 1, "point_sources": [{"at": at, "value": 1}]} | problem


@pytest.mark.parametrize("method", ["hdg", conserving])
@pytest.mark.parametrize("x", [0, 0.25])
def test_the_value_at_a_loaded_vertex_is_that_of_the_greens_function(method, x):
    mesh, measure = {"cell": "interval", "periodic": ["x"]}, {"points": {"a": [x]}, "errors": False}
    rows = table(loaded([x]), mesh, None, measure, method=method, n=8, degree=3)
    assert rows.a_u[0] == pytest.approx(1 / math.tanh(1 / 2) / 2, rel=1e-6)


def test_a_load_on_an_insulated_end_acts_in_full_and_is_no_flux():
    problem = loaded([0], boundary={"default": "neumann"})
    measure = {"points": {"a": [0]}, "fluxes": ["xmin"], "errors": False}
    rows = table(problem, "interval", None, measure, method="hdg", n=8, degree=3)
    assert rows.a_u[0] == pytest.approx(1 / math.tanh(1), rel=1e-6)
    assert abs(rows.xmin_flux[0]) < 1e-10


@pytest.mark.parametrize(
    ("cell", "at"),
    [
        ("triangle", [0.5, 0.5]),
        ("triangle", [0.3, 0.3]),
        pytest.param("quadrilateral", [0.5, 0.3], marks=pytest.mark.long),
        pytest.param("tetrahedron", [0.5, 0.5, 0.3], marks=pytest.mark.long),
    ],
)
def test_a_load_on_facets_divides_between_two_walls_by_the_lever_rule(cell, at):
    walls = {"default": "neumann", "xmin": "dirichlet", "xmax": "dirichlet"}
    problem = {"point_sources": [{"at": at, "value": 1}], "boundary": walls}
    measure = {"fluxes": ["xmin", "xmax"], "errors": False}
    rows = table(problem, cell, None, measure, method="hdg", n=2, degree=1)
    fluxes = [rows.xmin_flux[0], rows.xmax_flux[0]]
    np.testing.assert_allclose(np.abs(fluxes), [1 - at[0], at[0]], rtol=1e-10)
