"""The derivative in time that a problem gives a state, which takes the inverse of its mass."""

from collections.abc import Callable, Hashable
from contextlib import closing

import numpy as np

from dgstudy.errors import DataError
from dgstudy.solvers.direct.cellwise import inverse_by_cells
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import EPS, Matrix, Solved, Unknowns
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.states import interpolation_weights, steady_force

ALGEBRAIC = (
    "an explicit scheme inverts the mass matrix, which is singular here: some unknowns have no "
    "time derivative, as a pressure, a flux or a trace has none. Take an implicit scheme"
)


class Slopes:
    """Collective. The mass matrix of a discontinuous space is inverted cell by cell."""

    def __init__(
        self, problem: DiscreteProblem, order: int, damping: float = 0.0, implicit: bool = False
    ) -> None:
        """`order` is the scheme's. `damping` times the first derivative's mass joins the matrix.

        An `implicit` scheme finds unknowns without a mass by itself, so their slope may be zero.
        """
        self._implicit = implicit
        self._problem, self._damping = problem, damping
        self._fixed = problem.unknowns.constrained
        self._has_data = problem.unknowns.any(self._fixed)
        self._degree = order + len(problem.masses) - 1
        self._varies = not all(mass.constant for mass in problem.masses if mass)
        self._inverse: Callable[[np.ndarray], np.ndarray] | None = None
        self._solver: LinearSolver | None = None
        self._version: Hashable = None
        self._solves: list[tuple[str, int, float]] = []  # the solver, iterations and residual

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        self._solver = self._inverse = None

    def begin_step(self, t: float, dt: float) -> None:
        """Interpolate the prescribed values over the step, so as to know their derivatives.

        Stages that took the values themselves would lose order (Carpenter, Gottlieb, Abarbanel
        and Don, 1995).
        """
        if self._has_data:
            self._times, values = t + dt * np.linspace(0, 1, self._degree + 1), []
            for time in self._times.tolist():
                self._problem.set_time(time)
                values.append(self._problem.constraints().values[self._fixed])
            self._values = np.array(values)

    def meeting_data(self, t: float, y: np.ndarray) -> np.ndarray:
        """The state with its prescribed values, and their derivative, at an end of the step."""
        if self._has_data:
            y = y.copy()
            y[:, self._fixed] = [self._prescribed(t, order) for order in range(len(y))]
        return y

    def __call__(self, t: float, y: np.ndarray) -> np.ndarray:
        """ẏ at a time within the step."""
        force = steady_force(self._problem, t, y)
        if not self._has_data:
            return np.array([*y[1:], self.rate(y[0], force)])
        given = np.zeros(len(force))
        given[self._fixed] = self._prescribed(t, len(y))
        for weight, matrix in self._matrices(y[0]):
            force -= weight * (matrix @ given)
        return np.array([*y[1:], given + self.rate(y[0], force)])

    def rate(self, x: np.ndarray, force: np.ndarray) -> np.ndarray:
        """M(x)⁻¹ force at the problem's present time, and zero at the constrained unknowns."""
        version = self._problem.version() if self._varies else None
        stale = self._varies and (version != self._version or not self._problem.linear)
        if self._inverse is None or stale:
            self.close()
            self._inverse, self._version = self.inverse(x), version
        return self._inverse(force)

    def solves(self, x: np.ndarray) -> list[Solved]:
        """Those since the last call, which has led to x. An explicit step adds only rounding."""
        unknowns, done, self._solves = self._problem.unknowns, self._solves, []
        name = f"explicit+{done[-1][0]}" if done else "explicit"
        count, residual = sum(s[1] for s in done), max((s[2] for s in done), default=0)
        return [Solved(x, name, count, residual, lambda: EPS * x * unknowns.signs[0])]

    def _prescribed(self, t: float, derivative: int) -> np.ndarray:
        return interpolation_weights(self._times, t, derivative) @ self._values

    def _matrices(self, x: np.ndarray) -> list[tuple[float, Matrix]]:
        *lower, highest = self._problem.masses
        terms = [(1.0, highest), *((self._damping, mass) for mass in lower if self._damping)]
        return [(weight, mass.matrix(x)) for weight, mass in terms if mass]

    def inverse(self, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The product with M(x)⁻¹, which is good until `close`."""
        unknowns, ((_, first), *others) = self._problem.unknowns, self._matrices(x)
        matrix = first.copy()
        for weight, other in others:
            matrix.add(weight, other)
        fixed, massless = self._fixed, matrix.constrain(unknowns).diagonal() == 0
        if unknowns.any(massless):
            if not self._implicit or unknowns.any(matrix @ (massless * unknowns.random(1)[0]) != 0):
                matrix.close()
                raise DataError(f"sweep.scheme: {ALGEBRAIC}")
            fixed, none = fixed | massless, unknowns.kernel[:0]
            rest = Unknowns(unknowns.space, fixed, np.zeros_like(fixed), none, none)
            self._solver = solver = LinearSolver(matrix.constrain(rest), None)
        elif not self._has_data and (inverse := inverse_by_cells(matrix)):
            with closing(matrix):
                return inverse
        else:
            self._solver = solver = self._problem.linear_solver(matrix)

        def solution(force: np.ndarray) -> np.ndarray:
            solved = solver.solve(force * ~fixed)
            if not self._implicit:
                self._solves.append((solved.solver, solved.iterations, solved.residual))
            return solved.x

        return solution
