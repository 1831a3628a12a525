"""M ∂x/∂t + A(t) x = b(t), in equal steps.

Each scheme solves (A + shift M) x = b + history. BDF2 starts with one step of the θ-scheme at
θ = 2/3, which has the same shift and a local error of second order, so one matrix serves all steps.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.interpolation import interpolated
from dgstudy.discrete.steady import iteration_for
from dgstudy.fenicsx import matrices
from dgstudy.problems import checks
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.settings import Solver
from dgstudy.solvers.system import Matrix, Solved
from dgstudy.study.problem_table import formulas_in

_THETA = {"euler": 1.0, "crank-nicolson": 1 / 2, "bdf2": 2 / 3}
_INSTANT = 1e-7  # of a step


class Stepping:
    """Collective. A solve leaves the problem at its final time."""

    def __init__(self, d: Discretisation, settings: Solver) -> None:
        self._d, self._settings = d, settings
        self._solver: LinearSolver | None = None
        self._changes = any(constant is d.problem.terms.t for constant in d.a.constants())

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        self._solver = None

    def solve(self, scheme: str, steps: int) -> Solved:
        self.close()
        mass = self._d.unconstrained(self._d.mass)
        try:
            return self._march(mass, scheme, steps)
        finally:
            mass.close()

    def _march(self, mass: Matrix, scheme: str, steps: int) -> Solved:
        d, terms, theta = self._d, self._d.problem.terms, _THETA[scheme]
        dt = (terms.number("final_time") or 0.0) / steps
        shift, pressure = 1 / (theta * dt), d.unknowns.multiplier
        terms.set(terms.values, 0.0)
        x = before = interpolated(d.solution, 0, d.problem.initial)[: d.owned]
        d.require_finite(x)
        if theta < 1 and (d.problem.exact is None or "initial" in terms.table.data):
            x = before = self._admissible(x, mass, shift / _INSTANT)
        # b − A x without the pressure, which stays implicit: the explicit part of a θ-step.
        explicit = self._initial_residual(x) if theta < 1 else 0 * x
        iterations, residual, pressures = 0, 0.0, [x * pressure]
        inflow_changes = d.findings.free_pressure and any(
            "t" in formula.names
            for part in terms.parts
            for formula in formulas_in(part.condition.value)
        )
        for step in range(1, steps + 1):
            terms.set(terms.values, step * dt)
            if inflow_changes:
                checks.boundary_flux(d.problem, incompressible=True)
            b = d.load()
            boundary = d.boundary.x.array[: d.owned]
            two_step = scheme == "bdf2" and step > 1
            history = mass @ (shift * ((4 * x - before) / 3 if two_step else x))
            if not two_step:
                history += (1 - theta) / theta * explicit
            if self._solver is None or self._changes:
                self._start(shift)
            assert self._solver
            free = ~d.unknowns.constrained
            solved = self._solver.solve(b + (history - shift * (mass @ boundary)) * free)
            before, x = x, solved.x + boundary
            if scheme == "crank-nicolson":
                # The equation just solved gives b − A x, and the pressure's term goes back in.
                explicit = (
                    shift * (mass @ x)
                    - history
                    + (self._solver.matrix @ (x * pressure)) * ~pressure
                )
            # A θ-step solves for the pressure at θ of the way, divided by θ.
            pressures = [pressures[-1], x * pressure * (1 if two_step else theta)]
            iterations, residual = iterations + solved.iterations, max(residual, solved.residual)
        final = pressures[1]
        if scheme == "crank-nicolson" and steps > 1:
            final = 1.5 * pressures[1] - 0.5 * pressures[0]
        return replace(
            solved,
            x=np.where(pressure, final, x),
            iterations=iterations,
            residual=residual,
            noise_factor=steps,
        )

    def _admissible(self, x: np.ndarray, mass: Matrix, shift: float) -> np.ndarray:
        """The nearest value in L2 that meets the boundary data and has no divergence.

        The solution jumps there at once, and an explicit term in any other value costs an order.
        """
        d, unknowns = self._d, self._d.unknowns
        b = d.load()
        boundary = d.boundary.x.array[: d.owned]
        gaps = [(x - boundary) * unknowns.constrained, b * unknowns.multiplier, x * d.mixed]
        if sum(map(unknowns.norm, gaps)) <= 1e-13 * unknowns.norm(x):
            return x
        self._start(shift)
        assert self._solver
        solved = self._solver.solve(b + shift * (mass @ (x - boundary)) * ~unknowns.constrained)
        self.close()
        return (solved.x + boundary) * ~unknowns.multiplier

    def _initial_residual(self, x: np.ndarray) -> np.ndarray:
        d = self._d
        matrix = d.unconstrained(d.a)
        residual = (d.vector(d.L) - matrix @ x) * ~d.unknowns.multiplier
        matrix.close()
        d.require_finite(residual)
        return residual

    def _start(self, shift: float) -> None:
        self.close()
        d = self._d
        matrix, mass = d.matrix(), matrices.assemble(d.compiled(d.mass), d.bcs)
        matrix.mat.axpy(shift, mass, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        mass.destroy()
        # Many steps repay a factorisation, so only a much larger problem is worth iterating on.
        iterates = self._settings.kind != "auto" or self._settings.options or d.dofs > 150_000
        self._solver = LinearSolver(matrix, iteration_for(d, self._settings) if iterates else None)
