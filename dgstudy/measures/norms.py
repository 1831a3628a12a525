"""The built-in measures. Derivatives are taken cell by cell."""

import ufl
from ufl import div, dot, grad, inner

from dgstudy.fenicsx.types import Expr, Form
from dgstudy.measures.interface import measure
from dgstudy.methods.setting import Setting


@measure()
def L2(s: Setting, e: Expr) -> Form:
    return inner(e, e) * s.dx


@measure(power=1)
def L1(s: Setting, e: Expr) -> Form:
    return absolute(e) * s.dx(degree=fine_rule(s))


def absolute(value: Expr) -> Expr:
    return ufl.sqrt(inner(value, value)) if value.ufl_shape else abs(value)


def fine_rule(s: Setting) -> int:
    """The degree for an absolute value, which has about p + 1 kinks across a cell."""
    degree = {1: 60 * (s.degree + 2), 2: 12 * s.degree + 24, 3: 4 * s.degree + 12}
    return min(degree[s.problem.dimension], 400)


@measure()
def H1(s: Setting, e: Expr) -> Form:
    return inner(grad(e), grad(e)) * s.dx


@measure()
def H2(s: Setting, e: Expr) -> Form:
    return inner(grad(grad(e)), grad(grad(e))) * s.dx


@measure(kind="maximum")
def Linf(s: Setting, e: Expr) -> Expr:
    return e


@measure(energy=True)
def energy(s: Setting, e: Expr, **others: Expr) -> Form:
    """The square of the energy norm, apart from the method's penalty term."""
    problem = s.problem
    mixed = any(name in others for name in problem.equation.multipliers)
    own = problem.model.energy
    inside = own(e) if own else problem.coercive(problem.principal(mixed)).energy(e, e)
    # The exact solution does not jump where the wind crosses a facet.
    jumping = others.get("computed", e)
    return inside * s.dx + _upwind_jumps(s, e, jumping)


@measure()
def div_L2(s: Setting, e: Expr, computed: Expr) -> Form:
    """Where the divergence must vanish, an estimate of the solution is not needed to know so."""
    return div(computed if getattr(s.problem, "compressibility", 0) is None else e) ** 2 * s.dx


def _upwind_jumps(s: Setting, e: Expr, jumping: Expr) -> Form:
    """½ ∫ |b·n| [e]² over the facets that have no diffusion, and so no penalty."""
    problem, total = s.problem, ufl.Form([])
    if (b := problem.model.wind) is None:
        return total
    ones = ufl.as_vector([1] * len(e)) if e.ufl_shape else ufl.as_ufl(1)
    for F in (s.facets()[0], *s.boundary()):
        weight, jump = abs(dot(F.mean(b), F.n)) / 2, F.jump(jumping if F.interior else e)
        if problem.has_principal:
            diffusion = problem.coercive(problem.principal()).weight(F, ones, ones)
            weight *= ufl.conditional(ufl.eq(diffusion, 0), 1, 0)
        total += weight * inner(jump, jump) * F.measure
    return total
