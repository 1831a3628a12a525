"""The local DG method."""

import math

import ufl
from ufl import dot

from dgstudy.fenicsx.types import Expr
from dgstudy.methods.interface import Forms, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.upwinding import upwinding
from dgstudy.methods.with_flux import flux
from dgstudy.problems.facets import FacetSize

_SWITCH = (1, math.sqrt(2), math.sqrt(3))  # a direction that no facet of a usual mesh contains


@method(
    "elliptic",
    reason="with piecewise constants the flux does not converge",
    auto={"sigma": lambda s: 1},
)
def ldg(
    s: Setting,
    sigma: Expr,
    beta: Expr | float = 0.5,
    facet_size: FacetSize = "volume",
    penalty_power: float = 1,
) -> Forms:
    """Local DG: u and its flux of degree p, with the penalty σ. The numerical fluxes are central
    for β = 0 and alternate for β = ½."""
    (u, q), (v, r) = s.arguments("DG", flux=("DG", flux.exact_flux(s)))
    a, L = flux.cell_terms(s, u, q, v, r)
    weight, penalty = s.problem.principal().weight, ufl.Form([])
    natural = []

    for F in s.facets(facet_size, penalty_power):
        penalty += sigma / F.h * weight(F, F.jump(u), F.jump(v)) * F.measure
        if F.interior:
            side = beta * ufl.sign(dot(F.n, ufl.as_vector(_SWITCH[: len(F.n)])))
            u_hat, v_hat = (F.mean(w) + side * F.jump(w) for w in (u, v))
            a -= (u_hat * dot(F.jump(r), F.n) + dot(F.jump(q), F.n) * v_hat) * F.measure
        else:
            L += (F.data * dot(r, F.n) + sigma / F.h * weight(F, F.data, v)) * F.measure
            excess = sigma / F.h * flux.kappa(s) + flux.inflow(s, F)
            natural.append((F, -dot(q, F.n) - excess * (u - F.data)))
    for F in s.boundary("neumann", "robin"):
        a -= (u * dot(r, F.n) + dot(q, F.n) * v) * F.measure
        natural.append((F, F.data if F.alpha is None else F.data - F.alpha * u))
    for left, right in (s.problem.natural(u, v), upwinding(s, u, v)):
        a, L = a + left, L + right

    def rates() -> dict[str, float]:
        """Those of Castillo, Cockburn, Perugia and Schötzau."""
        gain = min((1 + penalty_power + s.growth(sigma)) / 2, 1)
        q = s.degree + min(gain, 0)
        return flux.guaranteed(s, q + gain, q) if float(sigma) > 0 else {}

    return Forms(a + penalty, L, rates, penalty, flux=natural)
