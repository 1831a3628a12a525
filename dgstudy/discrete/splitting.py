"""A discretisation parted for an IMEX scheme, by the marks on its explicit terms."""

from dataclasses import dataclass, replace

import ufl
from ufl.algorithms import expand_derivatives

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.fenicsx.types import Form
from dgstudy.methods.in_time import zero_form
from dgstudy.problems.expressions import degrees_in
from dgstudy.problems.time_derivative import terms_in


@dataclass(frozen=True, eq=False)
class Splitting:
    implicit: Discretisation  # without the explicit terms, and linear if they were the cause
    explicit: Form  # their residual at the solution


def splitting(d: Discretisation) -> Splitting | None:
    """None if no term is marked. Each term keeps its quadrature, so the parts add up exactly."""
    mark, solution = d.problem.terms.explicit, d.solution
    residual = -d.L if d.nonlinear else d.at_solution(d.a) - d.L
    explicit = terms_in(residual, [mark])
    if not explicit.integrals():
        return None

    def without(form: Form, *terminals: ufl.core.expr.Expr) -> Form:
        zeros = {terminal: ufl.zero(*terminal.ufl_shape) for terminal in terminals}
        return ufl.replace(expand_derivatives(form), zeros)

    a, L = without(d.a, mark), without(d.L, mark)
    nonlinear = d.nonlinear and (solution in a.coefficients() or _has_nonlinear_parts(d))
    if d.nonlinear and not nonlinear:
        L = without(L, solution)
    test, trial = d.a.arguments()
    a = a if a.integrals() else d.complete(zero_form(d.problem, test, trial))
    L = L if L.integrals() else d.complete(zero_form(d.problem, test))
    return Splitting(replace(d, a=a, L=L, nonlinear=nonlinear, _compiled={}), explicit)


def _has_nonlinear_parts(d: Discretisation) -> bool:
    """Whether a mass or a lifting is nonlinear."""
    if any(inertia.nonlinear for inertia in d.inertias if inertia):
        return True
    if (lifting := d.forms.lifting) is None:
        return False
    left, right, term = map(
        d.at_solution, (lifting.equation.lhs, lifting.equation.rhs, lifting.term)
    )
    affine = all(degrees_in(i.integrand(), [d.solution]) <= {0, 1} for i in right.integrals())
    return not affine or d.solution in (*left.coefficients(), *term.coefficients())
