"""The interior penalty terms, written once for diffusion, elasticity, flow and plates."""

from dataclasses import replace

import ufl
from ufl import inner

from dgstudy.fenicsx.types import Expr, Form, Operand
from dgstudy.formulas.complex_parts import unconjugated
from dgstudy.methods.interface import Forms, Penalised
from dgstudy.methods.setting import Setting
from dgstudy.problems.facets import Facets
from dgstudy.problems.operators import Principal
from dgstudy.problems.time_derivative import differentiated

# Upwinding alone guarantees p + ½ in L2. Without symmetry the diffusive terms converge at p,
# and stay behind the advective ones only at a much larger Péclet number.
_DOMINANT, _OVERWHELMING = 1, 100


def _against_jump(
    operator: Principal, F: Facets, gap: Expr, v: Expr, sigma: Operand, epsilon: Operand
) -> Form:
    """The symmetry and penalty terms."""
    symmetry = epsilon * inner(operator.adjoint_flux(F, v), unconjugated(gap))
    return (symmetry + sigma / F.h * operator.weight(F, gap, operator.jump(F, v))) * F.measure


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
        symmetry = epsilon * inner(adjoint_flux(F, v), unconjugated(jump(F, u)))
        penalty = sigma / F.h * weight(F, jump(F, u), jump(F, v))
        a += (consistency + symmetry + penalty) * F.measure
        energy += sigma / F.h * in_norm(F, jump(F, u), jump(F, v)) * F.measure
        if not F.interior:
            L += _against_jump(terms.operator, F, F.data, v, sigma, epsilon)
        # A flux in Dt(u) is in the consistency term already, and needs the other two as well.
        for order, operator in s.problem.principals_in_time.items():
            moving, data = (differentiated(w, order) for w in (jump(F, u), F.data))
            a += _against_jump(operator, F, moving, v, sigma, epsilon)
            L += _against_jump(operator, F, data, v, sigma, epsilon)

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
