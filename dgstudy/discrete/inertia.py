"""The term of the time derivative, with its capacity."""

from functools import cached_property

import ufl
from dolfinx import fem

from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.layout import Layout
from dgstudy.problems.expressions import replaced


class Inertia:
    """In a step, ∂x/∂t is shift (x − past). Outside of one the shift is zero.

    A θ-step keeps its order if the capacity is taken at θ of the way, in time and in the solution.
    """

    def __init__(self, layout: Layout, solution: fem.Function, test: Expr | None) -> None:
        """`test` is what the method tests the equation with, if not v."""
        self._layout, self._solution, self._test = layout, solution, test
        self.shift, self._back, self._lag = (Scalar(layout.problem.mesh) for _ in range(3))

    @cached_property
    def past(self) -> fem.Function:
        return fem.Function(self._solution.function_space)

    def set(self, shift: float = 0, theta: float = 1) -> None:
        self.shift.value, self._back.value = shift, 1 - theta
        self._lag.value = (1 - theta) / (theta * shift) if shift else 0

    def mass(self) -> Form:
        layout, problem, space = self._layout, self._layout.problem, self._solution.function_space
        u, v = (problem.u(layout.fields(f(space))) for f in (ufl.TrialFunction, ufl.TestFunction))
        v = v if self._test is None else self._test
        form = ufl.inner(problem.stored(u), v) * ufl.Measure("dx", problem.mesh)
        form = replaced(form, {problem.t: problem.t - self._lag})
        if problem.state not in form.coefficients():
            return form
        now, past = (problem.u(layout.fields(f)) for f in (self._solution, self.past))
        return replaced(form, {problem.state: now - self._back * (now - past)})

    def residual(self) -> Form:
        trial = ufl.TrialFunction(self._solution.function_space)
        return replaced(self.mass(), {trial: self.shift * (self._solution - self.past)})
