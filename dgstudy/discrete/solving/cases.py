"""The way of solving that a problem calls for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dgstudy.discrete.solving.condensing import condensing
from dgstudy.discrete.solving.contact import Contact
from dgstudy.discrete.solving.newton import Newton
from dgstudy.discrete.solving.steady import Steady, Values
from dgstudy.discrete.solving.stepping import Stepping
from dgstudy.discrete.spaces.functions import Functions
from dgstudy.discrete.system import System
from dgstudy.problems.inspection import faults_at_solution
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.settings import Solver


@dataclass(frozen=True, eq=False)
class Solution:
    """Its fields are in the discrete problem's functions, until the next solve."""

    system: System
    solved: Solved
    quantities: dict[str, float]  # columns that the way of solving adds
    derivative: np.ndarray | None  # in time
    update_local: Callable[[], None]  # solves the local problems for the current function


class Solving:
    """Solves cases with the same parameters. Collective."""

    def __init__(self, system: System, settings: Solver, peers: Sequence[Values]) -> None:
        self._system, d = system, system.d
        system = condensing(system, settings)
        if settings.condense and system.unknowns.interior and not settings.options:
            settings = replace(settings, kind="direct")
        self._way: Steady | Stepping | Contact | Newton
        if d.problem.in_time:
            self._way = Stepping(system, settings)
        elif d.nonlinear:
            self._way = Newton(system, settings)
        elif d.problem.model.lower_bound is not None:
            self._way = Contact(system)
        else:
            self._way = Steady(system, settings, peers)

    def solve(self, scheme: str | None, steps: int | None) -> Solution:
        way, d = self._way, self._system.d
        quantities: dict[str, float] = {}
        derivative = None
        if isinstance(way, Stepping):
            assert scheme and steps
            solved, derivative = way.solve(scheme, steps)
        elif isinstance(way, Contact):
            solved, quantities = way.solve()
        else:
            solved = way.solve()
        d.store(solved.x + self._offset)
        if d.nonlinear:
            d.settled.x.array[:] = d.solution.x.array
            solved = replace(
                solved, note="; ".join(filter(None, (solved.note, self._faults_at_solution())))
            )
        solvers = [problem.solver(d.compiled) for problem in d.local]

        def update_local() -> None:
            for solve in solvers:
                solve()

        update_local()
        return Solution(self._system, solved, quantities, derivative, update_local)

    def _faults_at_solution(self) -> str:
        """Without `exact`, formulas in the solution have been examined at a guess only."""
        d = self._system.d
        if d.problem.exact or not d.problem.terms.table.variables:
            return ""
        return faults_at_solution(d.problem, Functions(d).nodal(), d.layout.elements[0], d.mixed)

    @cached_property
    def _offset(self) -> np.ndarray:
        return self._system.offset()

    def close(self) -> None:
        self._way.close()
