"""Interior penalty DG: SIPG, IIPG and NIPG, with upwinding."""

from ufl import dot, inner, max_value

from dgstudy.fenicsx.types import Expr
from dgstudy.methods.interface import WITH_A_FLUX, Forms, method
from dgstudy.methods.penalty import Penalised, interior_penalty
from dgstudy.methods.setting import Setting
from dgstudy.problems.facets import FacetSize


@method("elliptic", "elasticity", WITH_A_FLUX, reason="piecewise constants have no flux")
def ip(
    s: Setting,
    sigma: Expr,
    epsilon: Expr,
    facet_size: FacetSize = "volume",
    penalty_power: float = 1,
) -> Forms:
    u, v = s.arguments("DG")
    a, L = s.galerkin(u, v)
    if (b := s.problem.model.wind) is not None:
        for F in s.facets(facet_size, penalty_power):
            b_n = dot(F.mean(b), F.n)
            if F.interior:
                upwind = abs(b_n) / 2 * F.jump(v) - b_n * F.mean(v)
                a += inner(F.jump(u), upwind) * F.measure
            else:
                inflow = max_value(-b_n, 0)
                a += inflow * inner(u, v) * F.measure
                L += inflow * inner(F.data, v) * F.measure
    terms = Penalised(s.problem.principal(), facet_size, penalty_power)
    return interior_penalty(s, terms, u, v, sigma, epsilon, a, L)


sipg = ip.fixing("sipg", epsilon=-1.0)
iipg = ip.fixing("iipg", epsilon=0.0)
nipg = ip.fixing("nipg", epsilon=1.0)
