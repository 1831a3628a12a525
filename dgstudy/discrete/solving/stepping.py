"""M ∂x/∂t + A(t) x = b(t), or the same with a nonlinear residual, in equal steps.

Each scheme solves (A + shift M) x = b + history. BDF2 starts with one step of the θ-scheme at
θ = 2/3, which has the same shift and a local error of second order, so one matrix serves all steps.
"""

from dataclasses import replace

import numpy as np

from dgstudy.discrete.solving.initial import initial_unknowns
from dgstudy.discrete.solving.newton import Newton
from dgstudy.discrete.solving.steady import iteration_for
from dgstudy.discrete.system import System
from dgstudy.problems import checks
from dgstudy.problems.data import formulas_in
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Matrix, Solved
from dgstudy.solvers.settings import Solver

_THETA = {"euler": 1.0, "crank-nicolson": 1 / 2, "bdf2": 2 / 3}
_INSTANT = 1e-7  # of a step


class Stepping:
    """Collective. A solve leaves the problem at its final time."""

    def __init__(self, system: System, settings: Solver) -> None:
        self._system, self._d = system, system.d
        self._step = (_NonlinearStep if system.d.nonlinear else _LinearStep)(system, settings)

    def close(self) -> None:
        self._step.close()

    def solve(self, scheme: str, steps: int) -> tuple[Solved, np.ndarray]:
        """With the solution's derivative in time at the end."""
        self.close()
        try:
            return self._march(scheme, steps)
        finally:
            self._d.inertia.set()

    def _march(self, scheme: str, steps: int) -> tuple[Solved, np.ndarray]:
        d, terms, theta = self._d, self._d.problem.terms, _THETA[scheme]
        dt = (terms.number("final_time") or 0.0) / steps
        shift, multiplier = 1 / (theta * dt), self._system.unknowns.multiplier
        terms.set(terms.values, 0.0)
        x = before = earlier = initial_unknowns(d)
        self._system.require_finite(x)
        follows = self._system.findings.stiff or not d.layout.plain
        if theta < 1 and (follows or d.problem.exact is None or d.problem.has_initial):
            x = before = self._admissible(x, shift / _INSTANT, follows)
        # b − A x without the multiplier, which stays implicit: the explicit part of a θ-step.
        explicit = self._step.residual(x) if theta < 1 else 0 * x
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
            two_step = scheme == "bdf2" and step > 1
            past, share = ((4 * x - before) / 3, 1.0) if two_step else (x, theta)
            d.inertia.set(shift, share)
            solved = self._step.solve(x, past, (1 - share) / share * explicit)
            earlier, before, x = before, x, solved.x
            if scheme == "crank-nicolson":
                explicit = self._step.last_residual(x)
            # A θ-step solves for the multiplier at θ of the way, divided by θ.
            multipliers = [multipliers[-1], x * multiplier * share]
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

    def _admissible(self, x: np.ndarray, shift: float, follows: bool) -> np.ndarray:
        """The nearest value in L2 that meets the boundary data and has no divergence.

        Fields that follow from it, as a flux does, get their values too.
        The solution jumps there at once, and an explicit term in any other value costs an order.
        """
        d, unknowns = self._d, self._system.unknowns
        b = self._system.load()
        boundary = self._system.boundary
        gaps = [(x - boundary) * unknowns.constrained, b * unknowns.multiplier, x * d.mixed]
        if not follows and sum(map(unknowns.norm, gaps)) <= 1e-13 * unknowns.norm(x):
            return x
        d.inertia.set(shift)
        x = self._step.solve(x, x, 0 * x).x
        if not d.layout.plain:  # a second instant shows how far the first has moved it in time
            x = 2 * x - self._step.solve(x, x, 0 * x).x
        self.close()
        return x * ~unknowns.multiplier


class _LinearStep:
    """Solves shift M (x − past) + A x = b + extra, and keeps the factors while they hold."""

    def __init__(self, system: System, settings: Solver) -> None:
        self._system, self._settings, d = system, settings, system.d
        self._solver: LinearSolver | None = None
        self._mass: Matrix | None = None
        forms = d.a, d.mass, *(d.lifted.forms if d.lifted else ())
        self._changes = any(c is d.problem.terms.t for form in forms for c in form.constants())

    def close(self) -> None:
        for item in (self._solver, self._mass):
            if item:
                item.close()
        self._solver = self._mass = None

    def solve(self, start: np.ndarray, past: np.ndarray, extra: np.ndarray) -> Solved:
        system, shift = self._system, float(self._system.d.inertia.shift)
        b = system.load()
        if self._solver is None or self._changes:
            self._start(shift)
        assert self._solver and self._mass
        self._past, self._extra = past, extra
        history = self._mass @ (shift * (past - system.boundary)) + extra
        solved = self._solver.solve(b + history * ~system.unknowns.constrained)
        return replace(solved, x=solved.x + system.boundary)

    def residual(self, x: np.ndarray) -> np.ndarray:
        system, d = self._system, self._system.d
        matrix = system.unconstrained(d.a)
        residual = (d.vector(d.L) - matrix @ x) * ~system.unknowns.multiplier
        matrix.close()
        system.require_finite(residual)
        return residual

    def last_residual(self, x: np.ndarray) -> np.ndarray:
        """The equation just solved gives b − A x, and the multiplier's term goes back in."""
        assert self._solver and self._mass
        shift, multiplier = float(self._system.d.inertia.shift), self._system.unknowns.multiplier
        constraint = (self._solver.matrix @ (x * multiplier)) * ~multiplier
        return shift * (self._mass @ (x - self._past)) - self._extra + constraint

    def _start(self, shift: float) -> None:
        self.close()
        d = self._system.d
        self._mass = self._system.unconstrained(d.mass)
        matrix = self._system.matrix(shift=shift)
        # Many steps repay a factorisation, so only a much larger problem is worth iterating on.
        iterates = self._settings.kind != "auto" or self._settings.options or d.dofs > 150_000
        self._solver = LinearSolver(
            matrix, iteration_for(self._system, self._settings) if iterates else None
        )


class _NonlinearStep:
    """The same by Newton's method, from the last solution."""

    def __init__(self, system: System, settings: Solver) -> None:
        self._system, self._settings = system, settings
        self._newton: Newton | None = None

    def close(self) -> None:
        if self._newton:
            self._newton.close()
        self._newton = None

    def solve(self, start: np.ndarray, past: np.ndarray, extra: np.ndarray) -> Solved:
        self._newton = self._newton or Newton(self._system, self._settings)
        self._system.d.store(past, self._system.d.inertia.past)
        return self._newton.advance(start, extra)

    def residual(self, x: np.ndarray) -> np.ndarray:
        d, multiplier = self._system.d, self._system.unknowns.multiplier
        d.inertia.set()
        d.store(x * ~multiplier)
        residual = d.vector(d.L) * ~multiplier
        self._system.require_finite(residual)
        return residual

    last_residual = residual
