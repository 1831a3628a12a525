"""The streamline upwind Petrov–Galerkin method of Brooks and Hughes."""

from functools import reduce

import ufl
from ufl import dot, grad

from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.methods.interface import Forms, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.upwinding import inflow
from dgstudy.problems.facets import TINY


@method("elliptic", "transport", reason="a continuous element of degree 0 does not exist")
def supg(s: Setting, delta: Operand = 1.0) -> Forms:
    """Continuous elements, whose residual on each cell is also tested with τ b·∇v. The weight τ is
    δ times the one that makes linear elements exact at the nodes in one dimension."""
    problem, diffusive = s.problem, s.problem.has_principal
    u, v = s.arguments("Lagrange")
    a, L = s.galerkin(u, v)
    if (b := problem.advection) is None:
        return Forms(a, L, s.rates)
    if not diffusive:  # then data hold on the inflow alone, which need not end at a node
        left, right = inflow(s, u, v)
        a, L = a + left, L + right
    upstream = delta * _tau(s, b, problem.diffusion if diffusive else ufl.zero()) * dot(b, grad(v))
    a += problem.strong_form(problem.named(u)) * upstream * s.dx
    L += problem.source * upstream * s.dx

    def rates() -> dict[str, float]:
        found = problem.rates(s.degree, 0.5 if s.findings.peclet > 1 else 1)
        if not (diffusive or float(delta) > 0):
            return {name: rate - 0.5 for name, rate in found.items()}
        # The added terms are not adjoint consistent, so an eigenvalue is no better than u.
        return found | {"eigenvalue": found["u_L2"]} if diffusive else found

    penalty = dot(b, grad(u)) * upstream * s.dx
    return Forms(a, L, rates, penalty, strong=diffusive, test=v + upstream)


def _tau(s: Setting, b: Expr, K: Expr) -> Expr:
    """h/(2p|b|) (coth Pe − 1/Pe). With the p³ in Pe it stays below h²/(12κp⁴), as the inverse
    inequality for the second derivatives in the residual requires."""
    p, h, speed, kappa = s.degree, s.cell_width(), ufl.sqrt(dot(b, b) + TINY), K
    if K.ufl_shape:  # the largest row sum bounds the eigenvalues
        indices = range(len(b))
        kappa = reduce(
            ufl.max_value, (sum((abs(K[i, j]) for j in indices), ufl.zero()) for i in indices)
        )
    peclet = speed * h / (2 * p**3 * kappa + TINY)
    safe = ufl.max_value(peclet, 1e-3)
    upwind = 1 / ufl.tanh(ufl.min_value(safe, 20)) - 1 / safe
    return h / (2 * p * speed) * ufl.conditional(ufl.lt(peclet, 1e-3), peclet / 3, upwind)
