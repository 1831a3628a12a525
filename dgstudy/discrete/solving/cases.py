"""Solving the cases that share a discretisation and its parameters."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from dgstudy.discrete.limiting.limited import with_limiter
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
from dgstudy.discrete.solving.generated import Generated
from dgstudy.discrete.solving.steady import solve_steady
from dgstudy.discrete.solving.stepping import states
from dgstudy.discrete.solving.structure import is_regular, structure_of
from dgstudy.discrete.solving.without_matrix import WithoutMatrix
from dgstudy.discrete.spaces.functions import Functions
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.problems.inspection import faults_at_solution
from dgstudy.quadrature.sampling import CHUNK
from dgstudy.solvers.choice import SolverSettings, Strategy, choose
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.options import message_of
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.steady import steady_solver
from dgstudy.solvers.time.explicit import Explicit, Leapfrog
from dgstudy.solvers.time.schemes import Scheme
from dgstudy.solvers.time.states import State, interpolation_weights


@dataclass(frozen=True, eq=False)
class CaseSolution:
    """Its fields are in the discretisation's functions, until the next solve."""

    system: System
    solved: Solved
    quantities: dict[str, float]  # the columns that a bound adds
    update_local: Callable[[], None]  # solves the local problems for the present function


@dataclass(frozen=True, eq=False)
class Moment:
    """The state at t = 0 or after a step, as an observer sees it. Its methods are collective."""

    system: System
    problem: DiscreteProblem
    step: int
    steps: int
    t: float
    y: np.ndarray  # a row for x, and one for ẋ if the problem is of second order
    nearby: Sequence[State]  # enough of them for a derivative of the scheme's order

    def solution(self) -> CaseSolution:
        """Put it into the discretisation's functions, with the problem at its time."""
        self.problem.set_time(self.t)
        last = self.nearby[-1].solves[-1]  # whose solver is still there
        solved = replace(last, x=self.y[0], noise=partial(last.noise), noise_factor=self.steps)
        self.system.d.store_state([*self.y, self._rate()])
        return _stored(self.system, self.problem, solved, self.system.offset())

    def _rate(self) -> np.ndarray:
        weights = interpolation_weights(np.array([s.t for s in self.nearby]), self.t, derivative=1)
        rate = np.zeros(self.y.shape[1])
        for start in range(0, len(rate), CHUNK):  # as these states are the peak of the memory
            part = slice(start, start + CHUNK)
            rate[part] = weights @ [state.y[-1, part] for state in self.nearby]
        return rate

    def lacking(self) -> np.ndarray:
        """The unknowns that have no value yet: at t = 0, those without a derivative in time."""
        unknowns = self.problem.unknowns
        lacking = ~unknowns.constrained & (self.step == 0)
        for mass in filter(None, self.problem.masses if self.step == 0 else ()):
            lacking &= mass.matrix(self.y[0]).transposed(unknowns.random(1)[0]) == 0
        return lacking


type Observer = Callable[[Moment], None]
type StepProgress = Callable[[int], None]  # is told of each step that has been taken


def _stored(
    system: System, problem: DiscreteProblem, solved: Solved, offset: np.ndarray
) -> CaseSolution:
    d = system.d
    d.store(solved.x + offset)
    quantities = contact_columns(system, problem, solved.x) if problem.bounded else {}
    if d.nonlinear:
        d.settled.x.array[:] = d.solution.x.array
    solvers = [local.solver(d.compiled) for local in d.local]

    def update_local() -> None:
        for solve in solvers:
            solve()

    update_local()
    return CaseSolution(system, solved, quantities, update_local)


class Solving:
    """Solves at the method's present constants, which are among `cases`. Collective."""

    def __init__(self, system: System, settings: SolverSettings, cases: Sequence[Values]) -> None:
        self._system, self._settings, self._cases = system, settings, cases
        self._problems: dict[Strategy, tuple[DiscreteProblem, Families | None]] = {}
        self._shared, self._own = ExitStack(), ExitStack()  # of all cases, and of the last one

    def close(self) -> None:
        self._own.close()
        self._shared.close()

    def solve(
        self,
        scheme: Scheme | None = None,
        steps: int = 0,
        observers: Sequence[Observer] = (),
        progress: StepProgress = lambda _: None,
    ) -> CaseSolution:
        """The observers see the initial state, and that after each step."""
        watching = observers, progress
        structure = structure_of(self._system, steps * isinstance(scheme, Explicit | Leapfrog))
        kernels, cause = self._system.d.matrix_free, ""
        if (strategy := choose(structure, self._settings)).inversion == "matrix-free":
            try:
                return self._solution(strategy, scheme, steps, *watching)
            except (CaseError, PETSc.Error) as error:
                cause = message_of(error) if isinstance(error, PETSc.Error) else str(error)
            strategy = choose(replace(structure, has_kernels=False), self._settings)
        if kernels:
            kernels.refuse_a_matrix_beyond_memory(cause or "multigrid is not known to suit it")
        note = cause and f"the matrix was assembled, as {cause}"
        return self._solution(strategy, scheme, steps, *watching, note)

    @property
    def problem(self) -> DiscreteProblem:
        """The one that a scheme steps."""
        return self._problem(choose(structure_of(self._system), self._settings))[0]

    def _solution(
        self,
        strategy: Strategy,
        scheme: Scheme | None,
        steps: int,
        observers: Sequence[Observer],
        progress: StepProgress,
        note: str = "",
    ) -> CaseSolution:
        self._own.close()
        system, (problem, families) = self._system, self._problem(strategy)
        if scheme:
            solution = self._in_time(problem, scheme, steps, observers, progress)
        else:
            solved = families.solve() if families and is_regular(system) else None
            if solved is None:
                solver = self._own.enter_context(closing(steady_solver(problem)))
                solved = solve_steady(system, problem, solver, self._offset)
            solution = _stored(system, problem, solved, self._offset)
        notes = note, strategy.note, problem.remark(), self._faults_at_solution()
        return replace(solution, solved=solution.solved.noting(*notes))

    def _problem(self, strategy: Strategy) -> tuple[DiscreteProblem, Families | None]:
        """The assembled problem, in the wrappers that the strategy calls for."""
        if strategy in self._problems:
            return self._problems[strategy]
        system, d, cases = self._system, self._system.d, self._cases
        problem: DiscreteProblem = self._kept(
            assembled := Assembled(system, strategy, self._settings)
        )
        problem, corners = with_limiter(problem, d), Corners(cases)
        affine = problem.linear and not (problem.masses or problem.bounded)
        affine = affine and len(cases) > len(corners.values) and d.is_affine(corners.varying)
        share = strategy.share and affine and len(cases) >= FEWEST_MEMBERS
        if strategy.inversion == "matrix-free":
            assert d.matrix_free
            stiffest = max(map(tuple, penalties(d, cases))) if share else None
            problem = self._kept(WithoutMatrix(problem, d.matrix_free, stiffest))
        elif strategy.generate:
            problem = Generated(problem, system)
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

    def _in_time(
        self,
        problem: DiscreteProblem,
        scheme: Scheme,
        steps: int,
        observers: Sequence[Observer],
        progress: StepProgress,
    ) -> CaseSolution:
        """The solution at the final time."""
        stream = self._own.enter_context(closing(states(self._system, problem, scheme, steps)))
        iterations, residual, recent = 0, 0.0, deque([next(stream)], maxlen=scheme.order + 1)
        seen = 0 if observers else steps
        progress(0)
        for step in range(1, steps + 1):  # the stream stays open, as `noise` needs its solvers
            if seen - step >= scheme.order:
                recent.clear()  # so that the next states take memory that is still in the cache
            recent.append(state := next(stream))
            progress(step)
            iterations += sum(solved.iterations for solved in state.solves)
            residual = max(residual, *(solved.residual for solved in state.solves))
            # The first states wait until there are enough for a derivative.
            while seen <= step and step >= min(scheme.order, steps):
                own = recent[seen - step - 1]
                moment = Moment(self._system, problem, seen, steps, own.t, own.y, tuple(recent))
                for observe in observers:
                    observe(moment)
                seen += 1
        solution = moment.solution()
        total = replace(solution.solved, iterations=iterations, residual=residual)
        if isinstance(problem, Generated):
            total = problem.described(total)
        return replace(solution, solved=total)

    def _faults_at_solution(self) -> str:
        """Without `exact`, formulas in the solution have been examined at a guess only."""
        d = self._system.d
        if d.problem.exact or not d.problem.terms.table.variables:
            return ""
        return faults_at_solution(d.problem, Functions(d).nodal(), d.layout.elements[0], d.mixed)

    @cached_property
    def _offset(self) -> np.ndarray:
        return self._system.offset()
