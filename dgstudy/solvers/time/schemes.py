"""The built-in time schemes."""

from collections.abc import Hashable
from math import sqrt
from typing import Protocol

import numpy as np

from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.explicit import Explicit, Leapfrog
from dgstudy.solvers.time.implicit import Implicit
from dgstudy.solvers.time.multistep import Multistep
from dgstudy.solvers.time.states import States
from dgstudy.solvers.time.tableau import Tableau


class Scheme(Hashable, Protocol):
    @property
    def name(self) -> str: ...

    @property
    def order(self) -> int: ...

    @property
    def uses_initial_slope(self) -> bool:
        """Whether it evaluates the equation at the initial value, which must then be consistent."""

    def states(self, problem: DiscreteProblem, y: np.ndarray, dt: float, steps: int) -> States:
        """The state after each step, from y at t = 0. Collective."""


def _alexander() -> Tableau:
    """Three stages, L-stable (SIAM J. Numer. Anal. 14, 1977)."""
    g = 0.435866521508458999416  # the root of 6γ³ − 18γ² + 9γ − 1 between 1/6 and 1/2
    last = [-(6 * g**2 - 16 * g + 1) / 4, (6 * g**2 - 20 * g + 5) / 4, g]
    return Tableau.of([[g], [(1 - g) / 2, g], last])


def _ars_222() -> tuple[Tableau, Tableau]:
    """The implicit and the explicit tableau of Ascher, Ruuth and Spiteri (1997)."""
    g = 1 - sqrt(2) / 2
    d = 1 - 1 / (2 * g)
    return Tableau.of([[], [0, g], [0, 1 - g, g]]), Tableau.of([[], [g], [d, 1 - d]])


def _ars_443() -> tuple[Tableau, Tableau]:
    implicit = [[1 / 2], [1 / 6, 1 / 2], [-1 / 2, 1 / 2, 1 / 2], [3 / 2, -3 / 2, 1 / 2, 1 / 2]]
    explicit = [[1 / 2], [11 / 18, 1 / 18], [5 / 6, -5 / 6, 1 / 2], [1 / 4, 7 / 4, 3 / 4, -7 / 4]]
    return Tableau.of([[], *([0, *row] for row in implicit)]), Tableau.of([[], *explicit])


_HEUN = Tableau.of([[], [1]], [1 / 2, 1 / 2])
_SHU_OSHER = Tableau.of([[], [1], [1 / 4, 1 / 4]], [1 / 6, 1 / 6, 2 / 3])
_CLASSICAL = Tableau.of([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6])

_BUILT_IN: list[Scheme] = [
    Multistep("euler", order=1, theta=1),
    Multistep("crank-nicolson", order=2, theta=1 / 2),
    Multistep("bdf2", order=2, theta=2 / 3, backward=True),
    Explicit("forward-euler", 1, Tableau.of([[]], [1])),
    Explicit("ssprk2", 2, _HEUN, alpha=[[1], [1 / 2, 1 / 2]]),
    Explicit("ssprk3", 3, _SHU_OSHER, alpha=[[1], [3 / 4, 1 / 4], [1 / 3, 0, 2 / 3]]),
    Explicit("rk4", 4, _CLASSICAL),
    Implicit("sdirk3", 3, _alexander()),
    Implicit("radau3", 3, Tableau.collocating([1 / 3, 1])),
    Implicit("radau5", 5, Tableau.collocating([(4 - sqrt(6)) / 10, (4 + sqrt(6)) / 10, 1])),
    Implicit("gauss2", 2, Tableau.collocating([1 / 2])),
    Implicit("gauss4", 4, Tableau.collocating([1 / 2 - sqrt(3) / 6, 1 / 2 + sqrt(3) / 6])),
    Implicit("imex2", 2, *_ars_222()),
    Implicit("imex3", 3, *_ars_443()),
    Leapfrog("leapfrog"),
    # Newmark's scheme with β = ¼ and γ = ½ is the trapezoidal rule for x and ẋ.
    Multistep("newmark", order=2, theta=1 / 2),
]
SCHEMES = {scheme.name: scheme for scheme in _BUILT_IN}
OF_SECOND_ORDER = (SCHEMES["leapfrog"], SCHEMES["newmark"])


def more_accurate(scheme: Scheme, bounded: bool) -> Scheme:
    """An L-stable scheme that leaves a small share of this one's error with a few times the steps.

    With a bound, the solution is too rough in time for a high order to gain anything.
    """
    low = isinstance(scheme, Multistep) and scheme not in OF_SECOND_ORDER
    return SCHEMES["bdf2" if low or bounded or scheme.order == 1 else "radau5"]
