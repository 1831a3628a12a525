"""Nonlinear systems R(x) = 0, by Newton's method from a start that the case alone decides.

If the full steps do not contract, R(x) = (1 − s) R(start) is followed from s = 0 to 1, and the
strong boundary values move with s. From zero, that is continuation in the load.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from dgstudy.discrete.solving.steady import iteration_for, judged_balance
from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated, part_of
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError, DataError, SingularError
from dgstudy.machine.memory import prefers_iteration
from dgstudy.problems.interface import Fields
from dgstudy.problems.nonlinear import starts
from dgstudy.solvers.direct.factorisation import Analysis
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.nonlinear.snes import Attempt, Snes
from dgstudy.solvers.settings import Solver

_ATTEMPTS = 200
_LEAST_INCREMENT = 1e-3  # of the way gone, or of that left


class Newton:
    """Collective. All of its Jacobians share the compiled forms and one symbolic factorisation."""

    def __init__(self, system: System, settings: Solver) -> None:
        d = system.d
        if d.problem.model.lower_bound is not None:
            raise DataError("problem: an obstacle problem must be linear in its solution")
        large = prefers_iteration(d.problem.dimension, d.dofs) and not d.forms.unstable
        if settings.kind == "auto" and large and system.findings.suits_multigrid:
            settings = replace(settings, kind="iterative")
        self._system, self._settings = system, settings
        self._solver: LinearSolver | None = None
        self._analysis, self._examined = Analysis(), False
        self._snes = Snes(system.unknowns, _fields(system), self._linearised)
        self._attempts: list[Attempt] = []
        self._reached = 0.0

    def close(self) -> None:
        for item in (self._snes, self._solver, self._analysis):
            if item:
                item.close()
        self._solver = None

    def solve(self) -> Solved:
        """The steady problem. As a linear solve does, it leaves out the system's `offset`."""
        system, problem = self._system, self._system.d.problem
        offset, failures = system.offset(), list[CaseError]()
        for fields in starts(problem):
            start = self._interpolant(fields)
            if not problem.has_initial:
                start = system.unknowns.normalised(start) + offset
            self._examined = False
            try:
                solved = self.advance(start, np.zeros(len(start)))
                break
            except DataError:
                raise
            except CaseError as error:
                failures.append(error)
                if self._reached:
                    raise
        else:
            raise failures[0]
        if system.findings.balance_unchecked:
            assert self._solver
            left = -self._residual(solved.x, solved.x)
            solved = judged_balance(system, solved, left, left + self._solver.matrix @ solved.x)
        return replace(solved, x=solved.x - offset)

    def advance(self, start: np.ndarray, extra: np.ndarray) -> Solved:
        """The root of R(x) − extra that is connected with the start."""
        system, fixed = self._system, self._system.unknowns.constrained
        goal = self._boundary()

        @cache
        def initial() -> np.ndarray:
            return self._residual(start, start) - extra * ~fixed

        self._attempts, self._reached = [], 0.0
        x, increment = start, 1.0
        while True:
            share = min(self._reached + increment, 1.0)
            given = goal if share == 1 else start + share * (goal - start)
            rest = extra * ~fixed + (0 if share == 1 else (1 - share) * initial())

            def residual(
                x: np.ndarray, given: np.ndarray = given, rest: np.ndarray = rest
            ) -> np.ndarray:
                return self._residual(x, given) - rest

            attempt = self._snes.solve(x, residual, loose=share < 1)
            self._attempts.append(attempt)
            if attempt.converged and share == 1:
                return self._solved(attempt, np.where(fixed, system.boundary, attempt.x))
            if attempt.converged:
                x, self._reached, increment = attempt.x, share, 2 * increment
            else:  # the contraction grows with the increment or its square
                factor = math.sqrt(0.25 / attempt.contraction) if attempt.contraction > 1 else 0.5
                increment = (share - self._reached) * max(factor, 0.1)
            least = _LEAST_INCREMENT * self._reached * max(1 - self._reached, 1e-3) or 1e-12
            if not attempt.steps or increment < least or len(self._attempts) == _ATTEMPTS:
                raise self._failure()

    def _solved(self, attempt: Attempt, x: np.ndarray) -> Solved:
        solver, last, free = self._solver, attempt.solved, ~self._system.unknowns.constrained
        assert solver and last
        r = attempt.residual(x)

        @cache
        def noise() -> np.ndarray:
            """A linear solve of the solution's size shows what round-off does to it."""
            linear = solver.solve(solver.matrix @ (x * free))
            return linear.noise() + 3 * solver.inverse.approximate(r)

        steps, stages = (
            sum(len(a.steps) for a in self._attempts),
            sum(a.converged for a in self._attempts),
        )
        notes = [last.note, f"the load was applied in {stages} stages" * (stages > 1)]
        relative, note = self._snes.relative(x, r), "; ".join(filter(None, notes))
        return Solved(x, f"newton+{last.solver}", steps, relative, noise, note=note, size=last.size)

    def _failure(self) -> CaseError:
        first, last, problem = self._attempts[0], self._attempts[-1], self._system.d.problem
        cure = "Take more steps" if problem.in_time else "problem.initial gives another start"
        if isinstance(first.error, CaseError) and not first.steps:
            if isinstance(first.error, SingularError | DataError):
                return type(first.error)(f"{first.error} where Newton's method starts")
            return CaseError(f"Newton's method cannot start: {first.error}. {cure}")
        residuals = ", ".join(f"{size:.2e}" for size in first.history[:10])
        steps = sum(len(attempt.steps) for attempt in self._attempts)
        when = f" at t = {problem.terms.values['t']:.4g}" * problem.in_time
        return CaseError(
            f"Newton's method does not converge{when}: its residuals are {residuals}. Applying the "
            f"load in stages ends after {steps} steps at {math.floor(1e3 * self._reached) / 10:g}% "
            f"of the way{f', where {last.error}' if last.error else ''}. There may be no "
            f"solution, as beyond a turning point. {cure}"
        )

    def _interpolant(self, fields: Fields) -> np.ndarray:
        d = self._system.d
        x = interpolated(d.solution, d.layout.by_part(d.layout.extended(fields)))
        return d.unknowns_of(np.nan_to_num(x, posinf=0, neginf=0))  # at a singularity

    def _boundary(self) -> np.ndarray:
        system, d = self._system, self._system.d
        if system.findings.enclosed_flux is None:
            d.essential.update()
        else:  # which `load` restores, from the constraint's residual at zero
            d.store(np.zeros(d.owned))
            system.load()
        return system.boundary.copy()

    def _residual(self, x: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Boundary values that have yet to move to those given enter by the Jacobian."""
        d, unknowns = self._system.d, self._system.unknowns
        d.store(x)
        gap, values = (given - x) * unknowns.constrained, d.essential.values.x
        if not unknowns.any(np.abs(gap) > 1e-14 * (np.abs(given) + np.abs(x))):
            return np.where(unknowns.constrained, -gap, -d.vector(d.L))
        kept = values.array.copy()
        d.store(gap, d.essential.values)
        try:
            return np.where(unknowns.constrained, -gap, -d.vector(d.L, lifting=True))
        finally:
            values.array[:] = kept

    def _linearised(self) -> LinearSolver:
        system, before = self._system, self._solver
        matrix = system.matrix(like=before.matrix if before else None)
        if before:
            before.close()
        iterative = iteration_for(system, self._settings)
        # A Krylov solver that has no analysis examines its matrix, and may give way in that.
        analysis = None if iterative and not self._examined else self._analysis
        self._solver = LinearSolver(matrix, iterative, analysis=analysis)
        if not (self._examined or iterative):
            self._solver.examine()
        self._examined = True
        return self._solver


def _fields(system: System) -> np.ndarray:
    """A row of marks for the unknowns of each primal field. The others follow from these."""
    d, marks = system.d, []
    for name in d.problem.equation.primal:
        unknown, parts = d.layout.find(name)
        sizes = [math.prod(d.problem.shapes[other]) for other in unknown.names]
        first, last = np.cumsum([0, *sizes])[unknown.names.index(name) :][:2]
        row = np.zeros(len(d.solution.x.array))
        for part in parts:
            row[cell_unknowns(part_of(d.space, part))[..., first:last]] = 1
        marks.append(d.subspace.marked(row))
    return np.array(marks, float)
