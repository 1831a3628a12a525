"""Velocity–pressure pairs with interior penalty terms: discontinuous, or in H(div)."""

from ufl import dot

from dgstudy.fenicsx.types import Expr
from dgstudy.methods.flow.mixed import BOTH, FLOW, SIMPLICES, saddle_point
from dgstudy.methods.interface import Forms, Penalised, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.convection import upwinded
from dgstudy.methods.terms.penalty import interior_penalty
from dgstudy.problems.facets import FacetSize


@method(*FLOW, reason="its pressure is one degree lower")
def ip(
    s: Setting,
    sigma: Expr,
    epsilon: Expr,
    facet_size: FacetSize = "volume",
    penalty_power: float = 1,
) -> Forms:
    (u, pressure), (v, q) = s.arguments("DG", s.element("DG", s.degree - 1, scalar=True))
    a, L = saddle_point(s, (u, pressure), (v, q))
    for F in s.facets(facet_size, penalty_power):
        a += (F.mean(pressure) * dot(F.jump(v), F.n) + F.mean(q) * dot(F.jump(u), F.n)) * F.measure
        if not F.interior:
            L += q * dot(F.data, F.n) * F.measure
    left, right = upwinded(s, u, v, solenoidal=False)
    terms = Penalised(s.problem.principal(mixed=True), facet_size, penalty_power)
    return interior_penalty(s, terms, u, v, sigma, epsilon, a + left, L + right)


sipg = ip.fixing("sipg", epsilon=-1.0)
iipg = ip.fixing("iipg", epsilon=0.0)
nipg = ip.fixing("nipg", epsilon=1.0)


@method(*BOTH, cells=SIMPLICES, reason="its pressure is one degree lower")
def hdiv(
    s: Setting,
    sigma: Expr,
    epsilon: Expr,
    facet_size: FacetSize = "volume",
    penalty_power: float = 1,
) -> Forms:
    (u, pressure), (v, q) = s.arguments("BDM", s.element("DG", s.degree - 1, scalar=True))
    # The quadrature error of the pressure gradient in f reaches the velocity divided by μ.
    a, L = saddle_point(s, (u, pressure), (v, q), s.dx(degree=2 * s.degree + 10))
    left, right = upwinded(s, u, v, solenoidal=True)
    terms = Penalised(s.problem.principal(mixed=True), facet_size, penalty_power)
    return interior_penalty(s, terms, u, v, sigma, epsilon, a + left, L + right)
