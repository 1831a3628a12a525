"""Continuous Galerkin, with Dirichlet data imposed weakly."""

from dataclasses import replace

from dgstudy.fenicsx.types import Expr
from dgstudy.methods.interface import WITH_A_FLUX, Forms, Penalised, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.penalty import interior_penalty
from dgstudy.methods.terms.upwinding import inflow
from dgstudy.problems.facets import FacetSize


@method(
    "elliptic", "elasticity", WITH_A_FLUX, reason="a continuous element of degree 0 does not exist"
)
def nitsche(
    s: Setting,
    sigma: Expr,
    epsilon: Expr,
    facet_size: FacetSize = "volume",
    penalty_power: float = 1,
) -> Forms:
    """Continuous elements, with Dirichlet data imposed by Nitsche's method: the interior penalty
    terms, and upwinding, on the boundary alone."""
    u, v = s.arguments("Lagrange")
    a, L = s.galerkin(u, v)
    left, right = inflow(s, u, v)
    terms = Penalised(s.problem.principal(), facet_size, penalty_power, continuous=True)

    def rates() -> dict[str, float]:
        # What spoils the duality argument is the error on the boundary, which the penalty bounds.
        symmetric = float(epsilon) == -1 and s.findings.self_adjoint
        restored = min(max(penalty_power, 1) / 2, 1) if float(sigma) > 0 else 0.5
        return s.problem.rates(s.degree, 1 if symmetric else restored)

    forms = interior_penalty(s, terms, u, v, sigma, epsilon, a + left, L + right)
    return replace(forms, rates=rates, strong=False)
