"""Newton's method, damped until the residual falls."""

from dataclasses import replace

import numpy as np

from dgstudy.discrete.interpolation import interpolated
from dgstudy.discrete.steady import iteration_for
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError, DataError
from dgstudy.solvers.linear import TARGET, LinearSolver
from dgstudy.solvers.settings import Solver
from dgstudy.solvers.system import Solved

_STEPS, _HALVINGS = 50, 12
_ACCEPTED = 1e-12  # a residual that has stopped falling


class Newton:
    """Collective. It starts from the exact solution, to find that branch, or else from zero."""

    def __init__(self, system: System, settings: Solver) -> None:
        if system.d.problem.in_time or system.d.problem.model.lower_bound is not None:
            raise DataError("a nonlinear problem can have neither final_time nor a lower bound")
        self._system, self._settings = system, settings
        self._solver: LinearSolver | None = None

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        self._solver = None

    def solve(self) -> Solved:
        system, d = self._system, self._system.d
        free, history = ~system.unknowns.constrained, []
        x = self._start()
        for step in range(_STEPS + 1):
            b = self._residual(x)
            system.require_finite(b)
            solver = self._linearised()
            terms = solver.matrix.size(solver.matrix.terms(x, b)) or 1.0
            history.append(solver.matrix.size(b) / terms)
            stalled = step and history[-1] > history[-2] / 2 and history[-1] <= _ACCEPTED
            if history[-1] <= TARGET or stalled:
                d.store(x)
                # A linear solve of the solution's size shows what round-off does to it.
                solved = solver.solve(solver.matrix @ (x * free))
                name = f"newton+{solved.solver}"
                return replace(solved, x=x, solver=name, iterations=step, residual=history[-1])
            direction = solver.solve(b).x
            for length in 0.5 ** np.arange(_HALVINGS):
                size = solver.matrix.size(self._residual(x + length * direction)) / terms
                if size <= max((1 - length / 4) * history[-1], _ACCEPTED):
                    x = x + length * direction
                    break
            else:
                break
        residuals = ", ".join(f"{residual:.1e}" for residual in history[-8:])
        raise CaseError(f"Newton's method does not converge; its last residuals are {residuals}")

    def _start(self) -> np.ndarray:
        system, d = self._system, self._system.d
        if d.problem.exact:
            x = interpolated(d.solution, d.layout.by_part(d.layout.extended(d.problem.exact)))
            d.essential.update()
            return np.where(system.unknowns.constrained, system.boundary, d.unknowns_of(x))
        d.store(np.zeros(d.owned))
        b = system.load()  # the linearisation at zero spreads the boundary values
        return self._linearised().solve(b).x + system.boundary

    def _residual(self, x: np.ndarray) -> np.ndarray:
        system = self._system
        system.d.store(x)
        return system.unknowns.balanced(system.d.vector(system.d.L) * ~system.unknowns.constrained)

    def _linearised(self) -> LinearSolver:
        self.close()
        self._solver = LinearSolver(
            self._system.matrix(), iteration_for(self._system, self._settings)
        )
        return self._solver
