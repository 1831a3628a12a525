"""The Runge–Kutta DG method's discretisation in space, after Cockburn and Shu."""

from dataclasses import replace

import ufl
from ufl import grad, inner

from dgstudy import limits
from dgstudy.errors import DataError
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.conservation import bottom
from dgstudy.methods.conservation.diffusion import diffusion
from dgstudy.methods.conservation.fluxes import lax_friedrichs
from dgstudy.methods.conservation.interface import Limiter, NumericalFlux
from dgstudy.methods.conservation.limiters.none import none
from dgstudy.methods.conservation.rates import known_rates
from dgstudy.methods.interface import Forms, method
from dgstudy.methods.setting import Setting
from dgstudy.problems.interface import LAW
from dgstudy.problems.laws.law import ConservationLaw


@method(LAW, degrees=range(limits.DEGREE + 1))
def dg(
    s: Setting,
    numerical_flux: NumericalFlux = lax_friedrichs,
    quadrature: int = -1,
    limiter: Limiter = none,
    tvb: int = 0,
    penalty_factor: int = 1,
) -> Forms:
    """(∂u/∂t, v) − (F(u), ∇v) + ⟨F̂(u⁻, u⁺, n), v⟩ = (f, v) on each cell."""
    law = s.problem.model.law
    assert law
    u, v = s.arguments("DG")
    residual = -inner(law.flux(u), grad(v)) * s.dx
    left, right, n = u("+"), u("-"), s.n("+")
    if law.stated.bottom is None:
        across = numerical_flux.of(law.between(left, right), left, right, n)
        residual += inner(across, v("+") - v("-")) * s.dS
    else:
        residual += bottom.well_balanced(s, law, numerical_flux, u, v)
    for outer, measure in _outer_states(s, law, u):
        residual += inner(numerical_flux.of(law, u, outer, s.n), v) * measure
    rates = known_rates(s, law, numerical_flux)
    penalty = None
    if law.stated.diffusion is not None:
        viscous, penalty = diffusion(s, law, u, v, penalty_factor)
        residual = s.problem.explicit(residual) + viscous
    residual = _with_degree(residual - inner(s.problem.source, v) * s.dx, quadrature, s)
    if tvb < 0:
        raise DataError(f"tvb bounds a second derivative, so it may not be negative, as {tvb} is")
    limiting = None if limiter is none else replace(limiter, tvb=tvb)
    return Forms(residual=residual, rates=rates, penalty=penalty, unstable=False, limiter=limiting)


def _outer_states(s: Setting, law: ConservationLaw, u: Expr) -> list[tuple[Expr, ufl.Measure]]:
    given = [(bottom.level_with(s, law, F.data), F.measure) for F in s.boundary("dirichlet")]
    copied = [(u, F.measure) for F in s.boundary("outflow")]
    return [*given, *copied, *((law.mirror(u, s.n), F.measure) for F in s.boundary("slip"))]


def _with_degree(form: Form, quadrature: int, s: Setting) -> Form:
    """The axis's default of −1 stands for 2p + 3, which is one Gauss point more than u v needs."""
    if quadrature != int(quadrature) or not -1 <= quadrature <= 4 * limits.DEGREE:
        raise DataError(
            f"quadrature is the rule's degree, a whole number up to {4 * limits.DEGREE}, and not "
            f"{quadrature}"
        )
    metadata = {"quadrature_degree": 2 * s.degree + 3 if quadrature < 0 else int(quadrature)}
    return ufl.Form([integral.reconstruct(metadata=metadata) for integral in form.integrals()])
