"""The built-in time schemes."""

from typing import Protocol

import numpy as np

from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.multistep import Multistep
from dgstudy.solvers.time.states import States


class Scheme(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def order(self) -> int: ...

    @property
    def uses_initial_slope(self) -> bool:
        """Whether it evaluates the equation at the initial value, which must then be consistent."""

    def states(self, problem: DiscreteProblem, y: np.ndarray, dt: float, steps: int) -> States:
        """The state after each step, from y at t = 0. Collective."""


_BUILT_IN: list[Scheme] = [
    Multistep("euler", order=1, theta=1),
    Multistep("crank-nicolson", order=2, theta=1 / 2),
    Multistep("bdf2", order=2, theta=2 / 3, backward=True),
]
SCHEMES = {scheme.name: scheme for scheme in _BUILT_IN}
