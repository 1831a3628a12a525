"""Nonlinear systems R(x) = 0, by Newton's method with continuation.

If the full steps do not contract, R(x) = (1 − s) R(start) is followed from s = 0 to 1, and the
prescribed values move with s. From zero, that is continuation in the load.
"""

import math
from functools import cache, partial

import numpy as np

from dgstudy.errors import CaseError, DataError, SingularError
from dgstudy.solvers.direct.factorisation import Analysis
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.nonlinear.snes import Attempt, Snes
from dgstudy.solvers.problem import DiscreteProblem

_ATTEMPTS = 200
_LEAST_INCREMENT = 1e-3  # of the way gone, or of that left


class NewtonError(CaseError):
    """Newton's method has found no root. The caller knows the cure, and adds it."""

    reached = 0.0  # the share of the continuation that succeeded


class Newton:
    """Collective. All of its Jacobians share one symbolic factorisation."""

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, self._fixed = problem, problem.unknowns.constrained
        self._solver: LinearSolver | None = None
        self._analysis, self._examined = Analysis(), False
        self._snes = Snes(problem.unknowns, problem.fields(), self._step)

    def close(self) -> None:
        for item in (self._snes, self._solver, self._analysis):
            if item:
                item.close()
        self._solver = None

    def solve(self, start: np.ndarray) -> Solved:
        """The root that is connected with the start."""
        goal = self._problem.constraints().values
        initial = cache(lambda: self._residual(start, 0.0, start))
        attempts, reached, x, increment = list[Attempt](), 0.0, start, 1.0
        while True:
            share = min(reached + increment, 1.0)
            given = goal if share == 1 else start + share * (goal - start)
            rest = 0.0 if share == 1 else (1 - share) * initial()
            attempt = self._snes.solve(x, partial(self._residual, given, rest), loose=share < 1)
            attempts.append(attempt)
            if attempt.converged and share == 1:
                return self._solved(attempts, np.where(self._fixed, goal, attempt.x))
            if attempt.converged:
                x, reached, increment = attempt.x, share, 2 * increment
            else:  # the contraction grows with the increment or its square
                factor = math.sqrt(0.25 / attempt.contraction) if attempt.contraction > 1 else 0.5
                increment = (share - reached) * max(factor, 0.1)
            least = _LEAST_INCREMENT * reached * max(1 - reached, 1e-3) or 1e-12
            if not attempt.steps or increment < least or len(attempts) == _ATTEMPTS:
                self._examined = False
                raise _failure(attempts, reached)

    def _residual(self, given: np.ndarray, rest: np.ndarray | float, x: np.ndarray) -> np.ndarray:
        return np.where(self._fixed, x - given, self._problem.residual(x) - rest)

    def _step(self, x: np.ndarray, r: np.ndarray) -> tuple[LinearSolver, Solved]:
        """The Newton correction at x, where the residual is r, with the Jacobian's solver."""
        unknowns, jacobian = self._problem.unknowns, self._problem.jacobian(x)
        if unknowns.any(gap := r * self._fixed):  # values that have yet to move to those given
            r = r - (jacobian @ gap) * ~self._fixed
        if self._solver:
            self._solver.close()
        self._solver = self._problem.linear_solver(jacobian.constrain(unknowns), self._analysis)
        self._solver.examines, self._examined = not self._examined, True
        return self._solver, self._solver.solve(r)

    def _solved(self, attempts: list[Attempt], x: np.ndarray) -> Solved:
        solver, last, r = self._solver, attempts[-1].solved, attempts[-1].residual(x)
        assert solver and last

        @cache
        def noise() -> np.ndarray:
            """A linear solve of the solution's size shows what round-off does to it."""
            linear = solver.solve(solver.matrix @ (x * ~self._fixed))
            return linear.noise() + 3 * solver.inverse.approximate(r)

        steps, stages = sum(len(a.steps) for a in attempts), sum(a.converged for a in attempts)
        notes = [last.note, f"the load was applied in {stages} stages" * (stages > 1)]
        relative, note = self._snes.relative(x, r), "; ".join(filter(None, notes))
        return Solved(x, f"newton+{last.solver}", steps, relative, noise, note=note, size=last.size)


def _failure(attempts: list[Attempt], reached: float) -> CaseError:
    first, last = attempts[0], attempts[-1]
    if isinstance(first.error, CaseError) and not first.steps:
        if isinstance(first.error, SingularError | DataError):
            return type(first.error)(f"{first.error} where Newton's method starts")
        return NewtonError(f"Newton's method cannot start: {first.error}")
    residuals = ", ".join(f"{size:.2e}" for size in first.history[:10])
    steps = sum(len(attempt.steps) for attempt in attempts)
    error = NewtonError(
        f"Newton's method does not converge: its residuals are {residuals}. Applying the "
        f"load in stages ends after {steps} steps at {math.floor(1e3 * reached) / 10:g}% "
        f"of the way{f', where {last.error}' if last.error else ''}. There may be no "
        "solution, as beyond a turning point"
    )
    error.reached = reached
    return error
