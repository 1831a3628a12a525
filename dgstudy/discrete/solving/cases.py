"""Solving the cases that share a discretisation and its parameters."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dgstudy.discrete.solving.assembled import Assembled
from dgstudy.discrete.solving.bounds import contact_columns
from dgstudy.discrete.solving.families import (
    FEWEST_MEMBERS,
    Combined,
    Corners,
    Families,
    Values,
    penalties,
)
from dgstudy.discrete.solving.steady import solve_steady
from dgstudy.discrete.solving.stepping import states
from dgstudy.discrete.solving.structure import is_regular, structure_of
from dgstudy.discrete.solving.without_matrix import WithoutMatrix
from dgstudy.discrete.spaces.functions import Functions
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.problems.inspection import faults_at_solution
from dgstudy.solvers.choice import SolverSettings, Strategy, choose
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.options import message_of
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.steady import steady_solver
from dgstudy.solvers.time.schemes import Scheme
from dgstudy.solvers.time.states import interpolation_weights


@dataclass(frozen=True, eq=False)
class CaseSolution:
    """Its fields are in the discretisation's functions, until the next solve."""

    system: System
    solved: Solved
    quantities: dict[str, float]  # the columns that a bound adds
    update_local: Callable[[], None]  # solves the local problems for the present function


class Solving:
    """Solves at the method's present constants, which are among `cases`. Collective."""

    def __init__(self, system: System, settings: SolverSettings, cases: Sequence[Values]) -> None:
        self._system, self._settings, self._cases = system, settings, cases
        self._problems: dict[Strategy, tuple[DiscreteProblem, Families | None]] = {}
        self._shared, self._own = ExitStack(), ExitStack()  # of all cases, and of the last one

    def close(self) -> None:
        self._own.close()
        self._shared.close()

    def solve(self, scheme: Scheme | None = None, steps: int = 0) -> CaseSolution:
        structure, kernels, cause = structure_of(self._system), self._system.d.matrix_free, ""
        if (strategy := choose(structure, self._settings)).inversion == "matrix-free":
            try:
                return self._solution(strategy, scheme, steps)
            except (CaseError, PETSc.Error) as error:
                cause = message_of(error) if isinstance(error, PETSc.Error) else str(error)
            strategy = choose(replace(structure, has_kernels=False), self._settings)
        if kernels:
            kernels.refuse_a_matrix_beyond_memory(cause or "multigrid is not known to suit it")
        return self._solution(
            strategy, scheme, steps, cause and f"the matrix was assembled, as {cause}"
        )

    def _solution(
        self, strategy: Strategy, scheme: Scheme | None, steps: int, note: str = ""
    ) -> CaseSolution:
        self._own.close()
        system, d = self._system, self._system.d
        problem, families = self._problem(strategy)
        solved = families.solve() if families and is_regular(system) else None
        if scheme:
            solved = self._in_time(problem, scheme, steps)
        elif solved is None:
            solver = self._own.enter_context(closing(steady_solver(problem)))
            solved = solve_steady(system, problem, solver, self._offset)
        d.store(solved.x + self._offset)
        quantities = contact_columns(system, problem, solved.x) if problem.bounded else {}
        if d.nonlinear:
            d.settled.x.array[:] = d.solution.x.array
        solvers = [local.solver(d.compiled) for local in d.local]

        def update_local() -> None:
            for solve in solvers:
                solve()

        update_local()
        solved = solved.noting(note, strategy.note, self._faults_at_solution())
        return CaseSolution(system, solved, quantities, update_local)

    def _problem(self, strategy: Strategy) -> tuple[DiscreteProblem, Families | None]:
        """The assembled problem, in the wrappers that the strategy calls for."""
        if strategy in self._problems:
            return self._problems[strategy]
        system, d, cases = self._system, self._system.d, self._cases
        problem: DiscreteProblem = self._kept(
            assembled := Assembled(system, strategy, self._settings)
        )
        corners = Corners(cases)
        affine = problem.linear and not (problem.masses or problem.bounded)
        affine = affine and len(cases) > len(corners.values) and d.is_affine(corners.varying)
        share = strategy.share and affine and len(cases) >= FEWEST_MEMBERS
        if strategy.inversion == "matrix-free":
            assert d.matrix_free
            stiffest = max(map(tuple, penalties(d, cases))) if share else None
            problem = self._kept(WithoutMatrix(problem, d.matrix_free, stiffest))
        elif strategy.inversion == "direct" and affine and not assembled.system.cellwise:
            problem = self._kept(Combined(problem, d, corners))
        else:
            share = False
        families = (
            Families(system, problem, cases, strategy.inversion == "direct") if share else None
        )
        self._problems[strategy] = problem, families and self._kept(families)
        return self._problems[strategy]

    def _kept[T: (DiscreteProblem, Families)](self, item: T) -> T:
        self._shared.callback(item.close)
        return item

    def _in_time(self, problem: DiscreteProblem, scheme: Scheme, steps: int) -> Solved:
        """The solution at the final time. Its derivatives are stored in their functions."""
        stream = self._own.enter_context(closing(states(self._system, problem, scheme, steps)))
        iterations, residual, recent = 0, 0.0, deque([next(stream)], maxlen=scheme.order + 1)
        for _ in range(steps):  # the stream stays open, as `noise` needs its solvers
            recent.append(state := next(stream))
            iterations += sum(solved.iterations for solved in state.solves)
            residual = max(residual, *(solved.residual for solved in state.solves))
        problem.set_time(state.t)
        last = replace(state.solves[-1], iterations=iterations, residual=residual)
        weights = interpolation_weights(np.array([s.t for s in recent]), state.t, derivative=1)
        derivative = weights @ np.array([s.y[-1] for s in recent])
        self._system.d.store_state([*state.y, derivative])
        return replace(last, x=state.y[0], noise_factor=steps)

    def _faults_at_solution(self) -> str:
        """Without `exact`, formulas in the solution have been examined at a guess only."""
        d = self._system.d
        if d.problem.exact or not d.problem.terms.table.variables:
            return ""
        return faults_at_solution(d.problem, Functions(d).nodal(), d.layout.elements[0], d.mixed)

    @cached_property
    def _offset(self) -> np.ndarray:
        return self._system.offset()
