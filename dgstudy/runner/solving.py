"""The way of solving that a problem calls for."""

from collections.abc import Sequence

import numpy as np

from dgstudy.discrete.contact import Contact
from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.steady import Steady, Values
from dgstudy.discrete.stepping import Stepping
from dgstudy.measures.errors import offset_to_exact
from dgstudy.solvers.settings import Solver
from dgstudy.solvers.system import Solved


class Solving:
    """Solves cases with the same parameters, and stores each solution in the discretisation."""

    def __init__(self, d: Discretisation, settings: Solver, peers: Sequence[Values]) -> None:
        self._d = d
        self._offset: np.ndarray | None = None
        self._way: Steady | Stepping | Contact
        if d.problem.in_time:
            self._way = Stepping(d, settings)
        elif d.problem.lower_bound is not None:
            self._way = Contact(d)
        else:
            self._way = Steady(d, settings, peers)

    @property
    def quantities(self) -> dict[str, float]:
        return getattr(self._way, "quantities", {})

    def solve(self, scheme: str | None, steps: int | None) -> Solved:
        if isinstance(self._way, Stepping):
            assert scheme and steps
            solved = self._way.solve(scheme, steps)
        else:
            solved = self._way.solve()
        if self._offset is None:
            self._offset = offset_to_exact(self._d)
        self._d.store(solved.x + self._offset)
        return solved

    def close(self) -> None:
        self._way.close()
