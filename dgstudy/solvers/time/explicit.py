"""Explicit Runge–Kutta schemes, and leapfrog. Only the mass matrix is inverted."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from dgstudy.errors import DataError
from dgstudy.solvers.problem import DiscreteProblem, Update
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
        times, weights = self.tableau.c.tolist(), self._weights(dt)
        work = [_room_like(y) for _ in times]  # most schemes never touch more than one
        with closing(Slopes(problem, self.order)) as slope:
            stage = problem.stage(y[0]) or partial(_plain_stage, slope)
            for step in range(steps):
                slope.begin_step(step * dt, dt)
                x = start = slope.meeting_data(step * dt, y)
                sums: dict[int, np.ndarray] = {}  # of the terms so far, by row
                for j, (c, own) in enumerate(zip(times, weights, strict=True)):
                    updates = []
                    for row, *factors in own:
                        base = sums.get(row, start)
                        if row == len(times) - 1 and base is start:
                            sums[row] = _room_like(y)  # the result, which the caller may keep
                        sums.setdefault(row, x if row == j > 0 else work[row])
                        updates.append(Update(sums[row], base, *factors))
                    stage((step + c) * dt, x, updates)
                    x = sums[j]
                    x[0] = problem.limited((step + [*times, 1][j + 1]) * dt, x[0])
                y = slope.meeting_data((step + 1) * dt, x)
                yield State((step + 1) * dt, y, slope.solves(y[0]))

    def _weights(self, dt: float) -> list[list[tuple[int, float, float, float]]]:
        """For each stage, the rows that it adds to, with the a, b and c of their `Update`.

        So no slope is stored. A row takes its share of Y_0 along with its first other term.
        """
        alpha, beta = self.shu_osher
        weights: list[list[tuple[int, float, float, float]]] = [[] for _ in alpha]
        for row in reversed(range(len(alpha))):
            a = float(alpha[row, 0])
            for j in range(row + 1):
                b, c = float(alpha[row, j]) * (j > 0), dt * float(beta[row, j])
                if b or c or j == row:
                    weights[j].append((row, a, b, c))
                    a = 1.0
        return weights


def _room_like(y: np.ndarray) -> np.ndarray:
    """It starts on a cache line, so that no vector of the processor straddles two."""
    room = np.empty(y.size + 8)
    return room[-room.ctypes.data % 64 // 8 :][: y.size].reshape(y.shape)


def _plain_stage(slope: Slopes, t: float, y: np.ndarray, updates: Sequence[Update]) -> None:
    rate = slope(t, y)
    for out, base, a, b, c in updates:
        np.add(a * base + b * y if b else a * base, c * rate, out=out)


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
