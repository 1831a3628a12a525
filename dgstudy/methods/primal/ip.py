"""Interior penalty DG: SIPG, IIPG and NIPG, with upwinding."""

from dgstudy.fenicsx.types import Expr
from dgstudy.methods.interface import WITH_A_FLUX, Forms, Penalised, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.penalty import interior_penalty
from dgstudy.methods.terms.upwinding import upwinding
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
    left, right = upwinding(s, u, v)
    terms = Penalised(s.problem.principal(), facet_size, penalty_power)
    return interior_penalty(s, terms, u, v, sigma, epsilon, a + left, L + right)


sipg = ip.fixing("sipg", epsilon=-1.0)
iipg = ip.fixing("iipg", epsilon=0.0)
nipg = ip.fixing("nipg", epsilon=1.0)
