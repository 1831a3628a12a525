"""The implicit stages of a time step, as a steady problem.

A state y has one row for x, and one more for ẋ if the problem is of second order. The stages solve
Y_i = past_i + Σ_j H_ij Ẏ_j, where H is the step times the scheme's matrix. Their unknowns are the
values of x, from which the derivatives follow by H⁻¹. Everything here is collective.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from dgstudy.solvers.matrix import Matrix, Solved, block_matrix
from dgstudy.solvers.nonlinear.newton import NewtonError
from dgstudy.solvers.problem import Constraints, DiscreteProblem, Mass, Wrapper
from dgstudy.solvers.steady import steady_solver


class Stages(Wrapper):
    """For one stage and first order, M (x − past)/h + R(x) = force."""

    def __init__(self, inner: DiscreteProblem, H: np.ndarray | float) -> None:
        super().__init__(inner)
        self._inverse = np.linalg.inv(np.atleast_2d(H))
        self._count, self.masses = len(self._inverse), ()
        self.unknowns = inner.unknowns.repeated(self._count)
        self._solver = steady_solver(self)

    def close(self) -> None:
        self._solver.close()

    def solve(
        self,
        times: Sequence[float],
        past: np.ndarray,
        start: np.ndarray,
        force: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray, Solved]:
        """The stages' states Y and slopes Ẏ, by stage, row and unknown. `start` is a guess of x.

        Each row of `past` is one vector for all stages, or has one for each.
        """
        self._times, self._past, self._force = times, past, force
        self._constraints: Constraints | None = None
        try:
            solved = self._solver.solve(np.tile(start, self._count))
        except NewtonError as error:
            raise NewtonError(f"at t = {times[-1]:.4g}, {error}. Take more steps") from None
        levels = self._derivatives(solved.x)
        noise, size = solved.noise, len(start)
        last = replace(solved, x=levels[-1, 0], noise=lambda: noise()[-size:] if size else start)
        return levels[:, :-1], levels[:, 1:], last

    def constraints(self) -> Constraints:
        if self._constraints is None:
            each = [self.inner.constraints() for _ in self._stages()]
            lower = np.concatenate([c.lower for c in each]) if self.bounded else None
            self._constraints = Constraints(np.concatenate([c.values for c in each]), lower)
        return self._constraints

    def residual(self, x: np.ndarray) -> np.ndarray:
        levels, rows = self._derivatives(x), []
        for i in self._stages():
            row, at = self.inner.residual(levels[i, 0]), self._mass_at(i, levels[i, 0])
            rows.append(sum((mass.times(at, levels[i, k]) for k, mass in self._masses()), row))
        return np.concatenate(rows) - self._force

    def jacobian(self, x: np.ndarray) -> Matrix:
        levels, blocks = self._derivatives(x), []
        for i in self._stages():
            row: dict[int, Matrix] = {i: self.inner.jacobian(levels[i, 0])}
            at = self._mass_at(i, levels[i, 0])
            for k, mass in self._masses():
                if change := mass.derivative(at, levels[i, k]):
                    with closing(change):
                        row[i].add(self._weight_of_x, change)
                matrix = mass.matrix(at)
                for j, factor in enumerate(np.linalg.matrix_power(self._inverse, k)[i]):
                    row[j] = row[j].add(factor, matrix) if j in row else matrix.copy(factor)
            blocks.append([row[j] for j in range(self._count)])
        return block_matrix(blocks, self.unknowns)

    def version(self) -> tuple[object, ...]:
        return tuple(self.inner.version() for _ in self._stages())

    def fields(self) -> np.ndarray:
        return np.tile(self.inner.fields(), self._count)

    _weight_of_x = 1.0  # in the argument of the masses

    def _mass_at(self, stage: int, x: np.ndarray) -> np.ndarray:
        """The argument of the masses in a stage. It may set the time for them too."""
        return x

    def _stages(self) -> Iterator[int]:
        """Each stage's number, with the problem at its time."""
        for stage, t in enumerate(self._times):
            self.inner.set_time(t)
            yield stage

    def _masses(self) -> Iterator[tuple[int, Mass]]:
        return ((k, mass) for k, mass in enumerate(self.inner.masses, 1) if mass)

    def _derivatives(self, x: np.ndarray) -> np.ndarray:
        """x and its derivatives in time, by stage, order and unknown."""
        levels = np.empty((self._count, len(self._past) + 1, len(x) // self._count))
        levels[:, 0] = x.reshape(levels[:, 0].shape)
        for order, past in enumerate(self._past):
            change = np.subtract(levels[:, order], past, out=levels[:, order + 1])
            if self._count == 1:  # for which a product of matrices is many times slower
                change *= self._inverse[0, 0]
            else:
                change[:] = self._inverse @ change
        return levels
