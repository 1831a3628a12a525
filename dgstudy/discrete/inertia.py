"""The terms of the derivatives in time, as UFL forms."""

from dataclasses import dataclass
from functools import cached_property

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Form
from dgstudy.problems.expressions import replaced
from dgstudy.problems.problem import Problem
from dgstudy.problems.time_derivative import derivatives_in


class Evolving(fem.Function):
    """A function in time. Its `derivatives`, if they are kept, are what `Dt` makes of it."""

    def __init__(self, space: fem.FunctionSpace, order: int) -> None:
        super().__init__(space)
        first = Evolving(space, order - 1) if order else None
        self.derivatives: list[Evolving] = [] if first is None else [first, *first.derivatives]

    @property
    def time_derivative(self) -> "Evolving":
        if not self.derivatives:
            raise CaseError(
                "Dt is known only of the fields that a method solves for, and up to the order of "
                "the equation. Take it of those"
            )
        return self.derivatives[0]


def function_of(space: fem.FunctionSpace, problem: Problem, order: int = 0) -> fem.Function:
    """One that `Dt` takes for constant only if the problem is steady."""
    return Evolving(space, order) if problem.in_time else fem.Function(space)


@dataclass(frozen=True, eq=False)
class Inertia:
    """The term M(x) rate, where `solution` holds x and `rate` one of its derivatives in time."""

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


def mass_form(terms: Form, solution: fem.Function) -> Form:
    """The bilinear form of the terms in one derivative of the trial function."""
    trial = ufl.TrialFunction(solution.function_space)
    return ufl.replace(terms, dict.fromkeys(derivatives_in(terms), trial) | {trial: solution})
