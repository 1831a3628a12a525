"""The term (w·∇)u of a flow, with the solution for the wind w."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace

import ufl
from ufl import div, dot, grad, inner, max_value
from ufl.algorithms import extract_coefficients

from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.interface import Forms, Method
from dgstudy.methods.layout import Layout
from dgstudy.methods.setting import Setting


def in_cells(s: Setting, u: Expr, v: Expr) -> Form:
    w = s.problem.model.wind
    return ufl.Form([]) if w is None else s.explicit(inner(grad(u) * w, v)) * s.dx


def upwinded(s: Setting, u: Expr, v: Expr, solenoidal: bool) -> tuple[Form, Form]:
    """What velocities that jump add to a and L.

    Unless the wind is divergence-free, Temam's terms keep it from producing energy.
    """
    a = L = ufl.Form([])
    if (w := s.problem.model.wind) is None:
        return a, L
    if not solenoidal:
        a += div(w) * inner(u, v) / 2 * s.dx
        a -= dot(w("+") - w("-"), s.n("+")) * ufl.avg(inner(u, v)) / 2 * s.dS
    w_n = dot(ufl.avg(w), s.n("+"))
    a += inner(ufl.jump(u), abs(w_n) / 2 * ufl.jump(v) - w_n * ufl.avg(v)) * s.dS
    for part, g in s.problem.weak_data():
        inflow = max_value(-dot(g, s.n), 0)
        a += inflow * inner(u, v) * part.ds
        L += inflow * inner(g, v) * part.ds
        if not solenoidal:
            a -= dot(w - g, s.n) * inner(u, v) / 2 * part.ds
    return s.explicit(a), s.explicit(L)


def is_inherited(method: Method, s: Setting) -> bool:
    """Whether it was written for the equation without the wind."""
    equation = s.problem.equation
    inherited = equation.extends in method.equations and equation.name not in method.equations
    return inherited and s.problem.model.wind is s.problem.state


@contextmanager
def in_the_source(method: Method, s: Setting) -> Iterator[None]:
    """Show such a method its own equation, with the convection as part of the source.

    It then has the sign, the scale and the test function that the method gives the source.
    """
    problem = s.problem
    if is_inherited(method, s):
        s.problem = slow = copy(problem)
        slow.source = problem.source - s.explicit(grad(problem.state) * problem.model.wind)
        slow.model = replace(problem.model, wind=None, volume=problem.principal().energy)
    try:
        yield
    finally:
        s.problem = problem


def completed(method: Method, s: Setting, layout: Layout, forms: Forms) -> Forms:
    """The forms of such a method, upwinded if its velocity jumps from cell to cell."""
    whole = forms.residual or forms.a
    if not is_inherited(method, s) or whole is None:
        return forms
    if s.problem.state not in extract_coefficients(forms.L or whole):
        raise CaseError(
            f"it does not use s.problem.source, by which {s.problem.equation.name} adds its "
            "convection. Use that, or declare the method for this equation and write the term out"
        )
    space = layout.elements[0].sobolev_space
    if (space == ufl.H1 and len(layout.unknowns[0].elements) == 1) or any(
        unknown.on_facets for unknown in layout.unknowns
    ):
        return forms
    v, u = (s.problem.u(layout.fields(argument)) for argument in whole.arguments())
    a, L = upwinded(s, u, v, solenoidal=space == ufl.HDiv)
    if forms.L is None:
        return replace(forms, residual=whole + a - L)
    return replace(forms, a=whole + a, L=forms.L + L)
