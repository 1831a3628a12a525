"""The C⁰ interior penalty method for plates."""

from dgstudy import limits
from dgstudy.fenicsx.types import Expr
from dgstudy.methods.interface import Forms, Penalised, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.penalty import interior_penalty
from dgstudy.problems.facets import FacetSize


@method(
    "biharmonic",
    degrees=range(2, limits.DEGREE + 1),
    reason="elements of degree 1 cannot represent the second derivatives in the form",
)
def c0ip(
    s: Setting,
    sigma: Expr,
    epsilon: Expr,
    facet_size: FacetSize = "volume",
    penalty_power: float = 1,
) -> Forms:
    u, v = s.arguments("Lagrange")
    a, L = s.galerkin(u, v)
    terms = Penalised(s.problem.principal(), facet_size, penalty_power)
    return interior_penalty(s, terms, u, v, sigma, epsilon, a, L)
