"""Shallow water over a bottom, by the hydrostatic reconstruction of Audusse et al. (2004).

The bottom is projected as the initial height is, so that the surface of a lake at rest is level.
The pressure's terms are integrated back by parts. Then each integrand vanishes for such a lake,
whatever the quadrature and the cells' shapes.
"""

from ufl import as_ufl, as_vector, div, dot, grad, inner, max_value

from dgstudy.errors import DataError
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.conservation.interface import NumericalFlux
from dgstudy.methods.setting import Setting
from dgstudy.problems.facets import TINY
from dgstudy.problems.laws.law import ConservationLaw


def well_balanced(s: Setting, law: ConservationLaw, flux: NumericalFlux, u: Expr, v: Expr) -> Form:
    """The terms on interior facets, and those that the bottom adds elsewhere."""
    b, g, n = _projected(s, law), law.gravity, s.n
    (h, _), (_, w) = law.fields(u), law.fields(v)
    form = (g * h**2 / 2 * div(w) + g * h * dot(grad(h + b), w)) * s.dx
    crest = max_value(b("+"), b("-"))
    above = {side: _with_height(u(side), h(side) + b(side) - crest) for side in "+-"}
    across = flux.of(law, above["+"], above["-"], n("+"))
    form += inner(across, v("+") - v("-")) * s.dS
    form -= sum(g * above[side][0] ** 2 / 2 * dot(n(side), w(side)) for side in "+-") * s.dS
    for F in s.boundary():
        form -= g * h**2 / 2 * dot(n, w) * F.measure
    return form


def level_with(s: Setting, law: ConservationLaw, outer: Expr) -> Expr:
    """A given outer state, with its surface and velocity, over the projected bottom."""
    if law.stated.bottom is None:
        return outer
    return _with_height(outer, outer[0] + law.stated.bottom - _projected(s, law))


def _with_height(u: Expr, height: Expr) -> Expr:
    (h, *discharge), height = u, max_value(height, 0)
    return as_vector([height, *(height / max_value(h, TINY) * q for q in discharge)])


def _projected(s: Setting, law: ConservationLaw) -> Expr:
    terms = s.problem.terms
    if s.partition:
        raise DataError(
            "problem.bottom is projected cell by cell, so a lake would not stay at rest on a "
            "partition. Take a conforming mesh with one degree and its usual space"
        )
    if terms.table.holds_solution("bottom") or terms.table.holds_time("bottom"):
        raise DataError("problem.bottom may depend on the place alone. Take out t and the fields")
    return terms.projection(as_ufl(law.stated.bottom), s.element("DG", scalar=True))
