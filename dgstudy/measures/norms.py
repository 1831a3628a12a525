"""The built-in measures. Derivatives are taken cell by cell."""

from ufl import div, grad, inner

from dgstudy.fenicsx.types import Expr, Form
from dgstudy.measures.interface import measure
from dgstudy.methods.setting import Setting


@measure()
def L2(s: Setting, e: Expr) -> Form:
    return inner(e, e) * s.dx


@measure()
def H1(s: Setting, e: Expr) -> Form:
    return inner(grad(e), grad(e)) * s.dx


@measure()
def H2(s: Setting, e: Expr) -> Form:
    return inner(grad(grad(e)), grad(grad(e))) * s.dx


@measure(kind="maximum")
def Linf(s: Setting, e: Expr) -> Expr:
    return e


@measure()
def energy(s: Setting, e: Expr, **others: Expr) -> Form:
    """Over cells. The method's penalty is added to it."""
    problem = s.problem
    if problem.model.energy:
        return problem.model.energy(e) * s.dx
    mixed = any(name in others for name in problem.equation.multipliers)
    return problem.principal(mixed).energy(e, e) * s.dx


@measure()
def div_L2(s: Setting, e: Expr, computed: Expr) -> Form:
    """Where the divergence must vanish, an estimate of the solution is not needed to know so."""
    return div(computed if getattr(s.problem, "compressibility", 0) is None else e) ** 2 * s.dx
