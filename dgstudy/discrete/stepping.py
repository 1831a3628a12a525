"""M ∂x/∂t + A(t) x = b(t), in equal steps.

Each scheme solves (A + shift M) x = b + history. BDF2 starts with one step of the θ-scheme at
θ = 2/3, which has the same shift and a local error of second order, so one matrix serves all steps.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from dgstudy.discrete.interpolation import interpolated
from dgstudy.discrete.steady import iteration_for
from dgstudy.discrete.system import System
from dgstudy.problems import checks
from dgstudy.problems.data import formulas_in
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.settings import Solver
from dgstudy.solvers.system import Matrix, Solved

_THETA = {"euler": 1.0, "crank-nicolson": 1 / 2, "bdf2": 2 / 3}
_INSTANT = 1e-7  # of a step


class Stepping:
    """Collective. A solve leaves the problem at its final time."""

    def __init__(self, system: System, settings: Solver) -> None:
        self._system, self._settings = system, settings
        self._d = d = system.d
        self._solver: LinearSolver | None = None
        forms = d.a, *(d.lifted.forms if d.lifted else ())
        self._changes = any(c is d.problem.terms.t for form in forms for c in form.constants())

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        self._solver = None

    def solve(self, scheme: str, steps: int) -> tuple[Solved, np.ndarray]:
        """With the solution's derivative in time at the end."""
        self.close()
        mass = self._system.unconstrained(self._d.mass)
        try:
            return self._march(mass, scheme, steps)
        finally:
            mass.close()

    def _march(self, mass: Matrix, scheme: str, steps: int) -> tuple[Solved, np.ndarray]:
        d, terms, theta = self._d, self._d.problem.terms, _THETA[scheme]
        dt = (terms.number("final_time") or 0.0) / steps
        shift, multiplier = 1 / (theta * dt), self._system.unknowns.multiplier
        terms.set(terms.values, 0.0)
        initial = d.layout.by_part(d.problem.named(d.problem.initial))
        x = before = earlier = d.unknowns_of(interpolated(d.solution, initial))
        self._system.require_finite(x)
        given = d.problem.exact is None or any(k.startswith("initial") for k in terms.table.data)
        if theta < 1 and (given or not d.layout.plain):
            x = before = self._admissible(x, mass, shift / _INSTANT)
        # b − A x without the multiplier, which stays implicit: the explicit part of a θ-step.
        explicit = self._initial_residual(x) if theta < 1 else 0 * x
        iterations, residual, multipliers = 0, 0.0, [x * multiplier]
        inflow_changes = (
            self._system.findings.floating
            and self._system.findings.enclosed_flux is not None
            and any(
                "t" in formula.names
                for part in terms.parts
                for formula in formulas_in(part.condition.value)
            )
        )
        for step in range(1, steps + 1):
            terms.set(terms.values, step * dt)
            if inflow_changes:
                checks.boundary_flux(d.problem, incompressible=True)
            b = self._system.load()
            boundary = self._system.boundary
            two_step = scheme == "bdf2" and step > 1
            history = mass @ (shift * ((4 * x - before) / 3 if two_step else x))
            if not two_step:
                history += (1 - theta) / theta * explicit
            if self._solver is None or self._changes:
                self._start(shift)
            assert self._solver
            free = ~self._system.unknowns.constrained
            solved = self._solver.solve(b + (history - shift * (mass @ boundary)) * free)
            earlier, before, x = before, x, solved.x + boundary
            if scheme == "crank-nicolson":
                # The equation just solved gives b − A x, and the multiplier's term goes back in.
                explicit = (
                    shift * (mass @ x)
                    - history
                    + (self._solver.matrix @ (x * multiplier)) * ~multiplier
                )
            # A θ-step solves for the multiplier at θ of the way, divided by θ.
            multipliers = [multipliers[-1], x * multiplier * (1 if two_step else theta)]
            iterations, residual = iterations + solved.iterations, max(residual, solved.residual)
        final = multipliers[1]
        if scheme == "crank-nicolson" and steps > 1:
            final = 1.5 * multipliers[1] - 0.5 * multipliers[0]
        slope = (
            x - before if scheme == "euler" or steps == 1 else 1.5 * x - 2 * before + earlier / 2
        )
        solved = replace(
            solved,
            x=np.where(multiplier, final, x),
            iterations=iterations,
            residual=residual,
            noise_factor=steps,
        )
        return solved, slope / dt

    def _admissible(self, x: np.ndarray, mass: Matrix, shift: float) -> np.ndarray:
        """The nearest value in L2 that meets the boundary data and has no divergence.

        Fields that follow from it, as a flux does, get their values too.
        The solution jumps there at once, and an explicit term in any other value costs an order.
        """
        d, unknowns = self._d, self._system.unknowns
        b = self._system.load()
        boundary = self._system.boundary
        gaps = [(x - boundary) * unknowns.constrained, b * unknowns.multiplier, x * d.mixed]
        if d.layout.plain and sum(map(unknowns.norm, gaps)) <= 1e-13 * unknowns.norm(x):
            return x
        self._start(shift)
        assert self._solver
        solved = self._solver.solve(b + shift * (mass @ (x - boundary)) * ~unknowns.constrained)
        self.close()
        return (solved.x + boundary) * ~unknowns.multiplier

    def _initial_residual(self, x: np.ndarray) -> np.ndarray:
        d = self._d
        matrix = self._system.unconstrained(d.a)
        residual = (d.vector(d.L) - matrix @ x) * ~self._system.unknowns.multiplier
        matrix.close()
        self._system.require_finite(residual)
        return residual

    def _start(self, shift: float) -> None:
        self.close()
        d = self._d
        matrix, mass = self._system.matrix(), d.matrix(d.mass, d.essential.bcs)
        matrix.mat.axpy(shift, mass, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        mass.destroy()
        # Many steps repay a factorisation, so only a much larger problem is worth iterating on.
        iterates = self._settings.kind != "auto" or self._settings.options or d.dofs > 150_000
        self._solver = LinearSolver(
            matrix, iteration_for(self._system, self._settings) if iterates else None
        )
