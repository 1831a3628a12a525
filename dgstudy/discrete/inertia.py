"""The term of a time derivative, as UFL forms."""

from dataclasses import dataclass
from functools import cached_property

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.layout import Layout
from dgstudy.problems.expressions import replaced


@dataclass(frozen=True, eq=False)
class Inertia:
    """The term M(x) rate, where `solution` holds x and `rate` its derivative in time."""

    mass: Form  # bilinear, with the derivative as its trial function
    solution: fem.Function

    @cached_property
    def nonlinear(self) -> bool:
        return self.solution in self.mass.coefficients()

    @cached_property
    def rate(self) -> fem.Function:
        return fem.Function(self.solution.function_space)

    @cached_property
    def action(self) -> Form:
        return replaced(self.mass, {self.mass.arguments()[1]: self.rate})

    @cached_property
    def derivative(self) -> Form:
        """That of `action` by the solution."""
        return expand_derivatives(ufl.derivative(self.action, self.solution))


def mass_form(layout: Layout, solution: fem.Function, test: Expr | None) -> Form:
    """The capacity times u v. `test` is what the method tests the equation with, if not v."""
    problem, space = layout.problem, solution.function_space
    u, v = (problem.u(layout.fields(f(space))) for f in (ufl.TrialFunction, ufl.TestFunction))
    form = ufl.inner(problem.stored(u), v if test is None else test) * ufl.Measure(
        "dx", problem.mesh
    )
    return replaced(form, {problem.state: problem.u(layout.fields(solution))})
