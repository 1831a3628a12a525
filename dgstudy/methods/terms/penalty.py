"""The interior penalty terms, written once for diffusion, elasticity, flow and plates."""

from dataclasses import replace

import ufl
from ufl import inner

from dgstudy.fenicsx.types import Expr, Form, Operand
from dgstudy.methods.interface import Forms, Penalised
from dgstudy.methods.setting import Setting

# Upwinding alone guarantees p + ½ in L2. Without symmetry the diffusive terms converge at p,
# and stay behind the advective ones only at a much larger Péclet number.
_DOMINANT, _OVERWHELMING = 1, 100


def interior_penalty(
    s: Setting,
    terms: Penalised,
    u: Expr,
    v: Expr,
    sigma: Operand,
    epsilon: Operand,
    a: Form,
    L: Form,
) -> Forms:
    """a and L with the facet terms added, and the rates that these guarantee."""
    flux, adjoint_flux = terms.operator.flux, terms.operator.adjoint_flux
    jump, weight = terms.operator.jump, terms.operator.weight
    energy, in_norm = ufl.Form([]), s.problem.coercive(terms.operator).weight
    for F in s.facets(terms.size, terms.power):
        if F.interior and terms.continuous:
            continue
        consistency = -inner(flux(F, u), jump(F, v))
        symmetry = epsilon * inner(adjoint_flux(F, v), jump(F, u))
        penalty = sigma / F.h * weight(F, jump(F, u), jump(F, v))
        a += (consistency + symmetry + penalty) * F.measure
        energy += sigma / F.h * in_norm(F, jump(F, u), jump(F, v)) * F.measure
        if not F.interior:
            symmetry = epsilon * inner(adjoint_flux(F, v), F.data)
            penalty = sigma / F.h * weight(F, F.data, jump(F, v))
            L += (symmetry + penalty) * F.measure

    def rates() -> dict[str, float]:
        symmetric, peclet = float(epsilon) == -1 and s.findings.self_adjoint, s.findings.peclet
        # Over-penalisation shrinks the jumps that spoil the duality argument.
        restored = min(max((terms.power - 1) / 2, 0), 1) * (float(sigma) > 0)
        duality = 1 if symmetric else restored
        if peclet > (_DOMINANT if duality >= 0.5 else _OVERWHELMING):
            duality = 0.5
        return s.problem.rates(s.degree, duality)

    penalised = replace(terms, sigma=sigma, epsilon=epsilon)
    return Forms(a, L, rates, energy, unstable=False, penalised=penalised)
