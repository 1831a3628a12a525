"""Explicit Runge–Kutta schemes, and leapfrog. Only the mass matrix is inverted."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from dgstudy.errors import DataError
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.slopes import Slopes
from dgstudy.solvers.time.states import State, States
from dgstudy.solvers.time.tableau import Rows, Tableau, padded


@dataclass(frozen=True, eq=False)
class Explicit:
    """In the form of Shu and Osher: Y_i = Σ_j α_ij Y_j + Δt β_ij f(Y_j), whose last is the result.

    Every α whose rows add up to 1 gives the same scheme. By default each stage starts from Y_0.
    """

    name: str
    order: int
    tableau: Tableau
    alpha: Rows | None = None  # for the stages after the first, and for the result
    uses_initial_slope = True

    @property
    def shu_osher(self) -> tuple[np.ndarray, np.ndarray]:
        A, count = self.tableau.A, len(self.tableau.b)
        alpha = padded(self.alpha or [[1.0]] * count, count)
        beta = np.vstack([A[1:], self.tableau.b]) - alpha @ A
        return alpha, np.where(np.abs(beta) > 1e-15, beta, 0)

    def states(self, problem: DiscreteProblem, y: np.ndarray, dt: float, steps: int) -> States:
        _require_no_bound(problem)
        rows = list(zip(self.tableau.c.tolist(), *self.shu_osher, strict=True))
        with closing(Slopes(problem, self.order)) as slope:
            for step in range(steps):
                slope.begin_step(step * dt, dt)
                stages, slopes = [slope.meeting_data(step * dt, y)], []
                for c, alpha, beta in rows:
                    slopes.append(slope((step + c) * dt, stages[-1]))
                    stages.append(_combination(alpha, stages) + _combination(dt * beta, slopes))
                y = slope.meeting_data((step + 1) * dt, stages[-1])
                yield State((step + 1) * dt, y, slope.solves(y[0]))


def _combination(weights: np.ndarray, vectors: list[np.ndarray]) -> np.ndarray:
    return sum(weight * vector for weight, vector in zip(weights, vectors, strict=False) if weight)


@dataclass(frozen=True)
class Leapfrog:
    """Newmark's scheme with β = 0 and γ = ½, for problems of second order."""

    name: str
    order: int = 2
    uses_initial_slope = True

    def states(self, problem: DiscreteProblem, y: np.ndarray, dt: float, steps: int) -> States:
        _require_no_bound(problem)
        with closing(Slopes(problem, self.order)) as slope:
            slope.begin_step(0.0, dt)
            y = slope.meeting_data(0.0, y)
            acceleration = slope(0.0, y)[1]
        with closing(Slopes(problem, self.order, damping=dt / 2)) as slope:
            for step in range(1, steps + 1):
                slope.begin_step((step - 1) * dt, dt)
                halfway = y[1] + dt / 2 * acceleration
                x = slope.meeting_data(step * dt, y[:1] + dt * halfway)[0]
                acceleration = slope(step * dt, np.array([x, halfway]))[1]
                y = slope.meeting_data(step * dt, np.array([x, halfway + dt / 2 * acceleration]))
                yield State(step * dt, y, slope.solves(x))


def _require_no_bound(problem: DiscreteProblem) -> None:
    if problem.bounded:
        raise DataError("sweep.scheme: a bound needs a solve in each step. Take an implicit scheme")
