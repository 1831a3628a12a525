"""Upwinding for a discontinuous solution."""

import ufl
from ufl import dot, inner, max_value

from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.setting import Setting


def upwinding(s: Setting, u: Expr, v: Expr) -> tuple[Form, Form]:
    """The facet terms of a and L that go with b·∇u in the cells."""
    a = L = ufl.Form([])
    if (b := s.problem.model.wind) is None:
        return a, L
    for F in s.facets():
        b_n = dot(F.mean(b), F.n)
        if F.interior:
            upwind = abs(b_n) / 2 * F.jump(v) - b_n * F.mean(v)
            a += inner(F.jump(u), upwind) * F.measure
        else:
            inflow = max_value(-b_n, 0)
            a += inflow * inner(u, v) * F.measure
            L += inflow * inner(F.data, v) * F.measure
    return s.explicit(a), s.explicit(L)


def inflow(s: Setting, u: Expr, v: Expr) -> tuple[Form, Form]:
    """What is left of them for a continuous solution."""
    a, L = upwinding(s, u, v)
    return ufl.Form([i for i in a.integrals() if i.integral_type() == "exterior_facet"]), L
