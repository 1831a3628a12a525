"""What a study gives is honoured, refused, or named in the row's note."""

from dataclasses import replace

import pytest
import ufl
from studies import table
from ufl import div, dot, grad

import dgstudy
from dgstudy import Forms, Model
from dgstudy.methods.primal.ip import ip

LINE = {"exact": "(1 - x)*exp(-x^2)"}


@pytest.mark.parametrize(
    ("problem", "measure", "sweep", "note"),
    [
        ({"capacity": 2}, {}, {}, "problem.capacity has no effect"),
        ({}, {"errors": False, "norms": ["u_Linf"]}, {}, "measure.norms has no effect"),
        ({}, {"errors": False, "constants": ["cea_ratio"]}, {}, "cea_ratio has no value"),
        ({}, {"paraview": True}, {}, "measure.paraview has no effect"),
        ({}, {}, {"epsilon": 1}, "sweep.epsilon has no effect"),
        pytest.param(
            {"regularity": 1}, {}, {"adapt": 0}, "regularity has no effect", marks=pytest.mark.long
        ),
    ],
)
def test_a_key_without_effect_is_named(problem, measure, sweep, note):
    rows = table(LINE | problem, "interval", measure=measure, method="sipg", n=4, **sweep)
    assert rows.status[0] == "ok" and note in rows.note[0]


def test_essential_data_on_a_discontinuous_space_are_named():
    @dgstudy.method("elliptic")
    def both(s, sigma):
        forms = ip.function(s, sigma, -1.0)
        return replace(forms, essential=[(F, "u", F.data) for F in s.boundary("dirichlet")])

    rows = table(LINE, "interval", method=both, n=4, sigma=20)
    assert "Forms.essential has no effect on u" in rows.note[0]


@pytest.mark.parametrize("name", ["ds", "dx"])
@pytest.mark.parametrize("number", [0, 1])
def test_a_numbered_measure_without_tags_is_refused(name, number):
    @dgstudy.method("elliptic")
    def untagged(s):
        u, v = s.arguments("Lagrange")
        a, L = s.galerkin(u, v)
        return Forms(a + u * v * ufl.Measure(name, s.mesh)(number), L)

    rows = table(LINE, "interval", method=untagged, n=4)
    assert rows.status[0] == "failed" and "has no tags" in rows.note[0]


def test_a_method_for_one_system_may_test_its_equations_as_they_are_listed():
    @dgstudy.equation(fields={"a": "scalar", "b": "scalar"})
    def swapped(p, a, b):
        return Model([-div(grad(b)), -div(2 * grad(a))], [grad(b), 2 * grad(a)])

    @dgstudy.method(swapped)
    def by_hand(s):
        u, v = s.arguments("Lagrange")
        a = dot(grad(u[1]), grad(v[0])) + 2 * dot(grad(u[0]), grad(v[1]))
        return Forms(a * s.dx, dot(s.problem.source, v) * s.dx)

    problem = {"equation": swapped, "exact_a": "x^2", "exact_b": "3*x*(1 - x)"}
    rows = table(problem, "interval", method=[by_hand, "cg"], n=2, degree=2)
    assert len(rows) == 2 and rows[["error_a_L2", "error_b_L2"]].to_numpy().max() < 1e-12
