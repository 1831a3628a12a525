"""Implicit Runge–Kutta schemes: diagonally implicit ones, IMEX pairs, and collocation.

Data are taken at each stage's own time, and so are the prescribed values and the bound.
"""

from collections import deque
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.slopes import Slopes
from dgstudy.solvers.time.stages import Stages
from dgstudy.solvers.time.states import (
    Projection,
    State,
    States,
    interpolation_weights,
    lagrange_multipliers,
    steady_force,
)
from dgstudy.solvers.time.tableau import Tableau

_MOMENT = 1e-4  # of a step, over which the first multipliers are found


@dataclass(frozen=True)
class Implicit:
    """With `explicit`, an IMEX scheme, which gives that tableau the problem's explicit terms."""

    name: str
    order: int
    tableau: Tableau
    explicit: Tableau | None = None

    @property
    def uses_initial_slope(self) -> bool:
        return not (self.tableau.is_stiffly_accurate and self.tableau.A[0].any())

    def states(self, problem: DiscreteProblem, y: np.ndarray, dt: float, steps: int) -> States:
        with closing(_Stepper(self, problem, dt, y[0])) as stepper:
            if self.tableau.A[:, 0].any() and not self.tableau.A[0].any():
                y = stepper.with_multipliers(y)
            for step in range(steps):
                y, solves = stepper.step(step, y)
                yield State((step + 1) * dt, y, solves)


class _Stepper(ExitStack):
    """A slope has one more row than a state: a force, which stands for M⁻¹ times it in the last.

    So a constant mass matrix is never inverted, and may be singular.
    """

    def __init__(
        self, scheme: Implicit, problem: DiscreteProblem, dt: float, x: np.ndarray
    ) -> None:
        super().__init__()
        self._scheme, self._dt, self._whole = scheme, dt, problem
        self._problem, self._explicit = problem.split() if scheme.explicit else (problem, None)
        self._multiplier = lagrange_multipliers(problem, x)
        self._recent: deque[tuple[float, np.ndarray]] = deque(maxlen=max(scheme.order, 2))
        self._constant = all(mass.constant for mass in problem.masses if mass)
        self._solver = cache(
            lambda H: self.enter_context(closing(Stages(self._problem, np.array(H))))
        )
        self._slopes = self.enter_context(
            closing(Slopes(self._problem, scheme.order, implicit=True))
        )

    def step(self, step: int, y: np.ndarray) -> tuple[np.ndarray, list[Solved]]:
        """The state after this step, counted from 0."""
        tableau, pair, end = self._scheme.tableau, self._scheme.explicit, (step + 1) * self._dt
        last, combined, solves = self._stages(step, y)
        if tableau.is_stiffly_accurate and (pair is None or pair.is_stiffly_accurate):
            return last, solves
        y = self._state(end, combined)
        times, values = zip(*dict(self._recent).items(), strict=True)
        y[0, self._multiplier] = interpolation_weights(np.array(times), end) @ np.array(values)
        return y, solves

    def with_multipliers(self, y: np.ndarray) -> np.ndarray:
        """An explicit first stage needs them. Of two short steps, the first takes up any jump."""
        if not self._problem.unknowns.any(self._multiplier):
            return y
        h, later = _MOMENT * self._dt, y
        with closing(Stages(self._whole, h)) as stage:
            for t in h, 2 * h:
                (later,), _, _ = stage.solve([t], later, later[0])
        return np.where(self._multiplier, later, y)

    def _stages(self, step: int, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Solved]]:
        """The last stage, the sum with the weights b, and the solves."""
        tableau, pair, dt = self._scheme.tableau, self._scheme.explicit, self._dt
        # Row i of `sums` gathers what the earlier stages add to stage i, and the last the result.
        sums = np.array([_extended(y)] * (len(tableau.b) + 1))
        weights, stage, solves = dt * np.vstack([tableau.A, tableau.b]), y, list[Solved]()
        for block in tableau.blocks:
            times, past, i = ((step + tableau.c[block]) * dt).tolist(), sums[block], block.start
            later = weights[block.stop :, block]
            if (H := weights[block, block]).any():
                inverse = np.linalg.inv(H)
                force = (inverse @ past[:, -1]).ravel()
                solver = self._solver(tuple(map(tuple, H)))
                stages, _, solved = solver.solve(
                    times, past[:, :-1].swapaxes(0, 1), stage[0], force
                )
                slopes = np.tensordot(inverse, np.array([*map(_extended, stages)]) - past, 1)
                stage, solves = stages[-1], [*solves, solved]
                self._recent += zip(times, stages[:, 0, self._multiplier], strict=True)
            else:
                stage = self._state(times[0], past[0]) if i else y
                slopes = self._slope(step, times[0], stage)[None] if later.any() else 0 * past
            sums[block.stop :] += np.tensordot(later, slopes, 1)
            if pair and (later := np.append(pair.A[i + 1 :, i], pair.b[i])).any():
                slope = self._explicit_slope((step + pair.c[i]) * dt, stage[0], len(y))
                sums[i + 1 :] += np.multiply.outer(dt * later, slope)
        return stage, sums[-1], solves

    def _slope(self, step: int, t: float, y: np.ndarray) -> np.ndarray:
        """That of a stage with a zero on the diagonal."""
        if self._constant:
            return np.array([*y[1:], 0 * y[0], steady_force(self._problem, t, y)])
        self._slopes.begin_step(step * self._dt, self._dt)
        return _extended(self._slopes(t, y))

    def _explicit_slope(self, t: float, x: np.ndarray, rows: int) -> np.ndarray:
        slope = np.zeros((rows + 1, len(x)))
        if self._explicit:
            self._problem.set_time(t)
            slope[-1] = -self._explicit(x)
        if not self._constant:
            slope[-2:] = self._slopes.rate(x, slope[-1]), 0 * x
        return slope

    def _state(self, t: float, extended: np.ndarray) -> np.ndarray:
        """The consistent state that a sum of slopes stands for."""
        y, impulse = extended[:-1].copy(), extended[-1]
        if self._projection and len(y) == 1:
            return self._projection(t, y[0], impulse)[None]
        if self._problem.unknowns.any(impulse):
            self._problem.set_time(t)
            y[-1] += self._slopes.rate(y[0], impulse)
        if self._projection:
            y[0] = self._projection(t, y[0])
        return y

    @cached_property
    def _projection(self) -> Projection | None:
        """A sum of stages misses the constraints, and the equations without a time derivative."""
        problem, unknowns = self._problem, self._problem.unknowns
        mass, x = problem.masses[-1], np.ones(len(unknowns.constrained))
        algebraic = mass is None or unknowns.any(mass.matrix(x).diagonal() == 0)
        if not (algebraic or problem.bounded or unknowns.any(unknowns.constrained)):
            return None
        return self.enter_context(closing(Projection(problem, self._dt)))


def _extended(y: np.ndarray) -> np.ndarray:
    return np.array([*y, 0 * y[0]])
