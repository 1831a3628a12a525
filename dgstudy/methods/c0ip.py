"""The C⁰ interior penalty method for plates."""

from dataclasses import replace
from typing import Any

from dgstudy import limits
from dgstudy.methods.interface import Forms, method
from dgstudy.methods.penalty import interior_penalty
from dgstudy.methods.setting import FacetSize, Penalised, Setting


@method(
    "biharmonic",
    degrees=range(2, limits.DEGREE + 1),
    reason="elements of degree 1 cannot represent the second derivatives in the form",
)
def c0ip(
    s: Setting, sigma: Any, epsilon: Any, facet_size: FacetSize = "volume", penalty_power: float = 1
) -> Forms:
    u, v = s.arguments("Lagrange")
    a, L = s.galerkin(u, v)
    terms = Penalised(s.problem.operator, facet_size, penalty_power)
    facets = interior_penalty(s, terms, u, v, sigma, epsilon)
    return replace(facets, a=a + facets.a, L=L + facets.L)
