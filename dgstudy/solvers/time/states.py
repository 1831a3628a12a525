"""What all steppers share: the states that they yield, and making a state consistent."""

import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.stages import Stages

# Of a step, by the problem's order in time. What it leaves in the data is about its square.
_INSTANT = {1: 1e-7, 2: 1e-5}


@dataclass(frozen=True, eq=False)
class State:
    """The solution after a step."""

    t: float
    y: np.ndarray  # a row for x, and one for ẋ if the problem is of second order
    solves: list[Solved]  # those of the step


type States = Generator[State, None, None]


def steady_force(problem: DiscreteProblem, t: float, y: np.ndarray) -> np.ndarray:
    """What drives the highest derivative: −R(x), less C ẋ if the problem is of second order."""
    problem.set_time(t)
    force = -problem.residual(y[0])
    for mass, rate in zip(problem.masses[:-1], y[1:], strict=True):
        force -= mass.times(y[0], rate) if mass else 0
    return force


def interpolation_weights(times: np.ndarray, t: float, derivative: int = 0) -> np.ndarray:
    """Those that give a derivative at t of the polynomial through values at these times."""
    span = np.ptp(times) or 1.0
    vandermonde = np.vander((times - t) / span, increasing=True)
    return np.linalg.inv(vandermonde)[derivative] * math.factorial(derivative) / span**derivative


def lagrange_multipliers(problem: DiscreteProblem, x: np.ndarray) -> np.ndarray:
    """The multipliers that their own equations do not hold, like an incompressible pressure.

    No initial value determines them, and a stage gives them for its own time alone.
    """
    marks = problem.unknowns.multiplier
    if not problem.unknowns.any(marks):
        return marks
    with closing(problem.jacobian(x)) as jacobian:
        marks = marks & (jacobian.diagonal() == 0)
    # One whose derivative is taken, or whose equation has a derivative, is an ordinary unknown.
    probe = np.random.default_rng(0).uniform(1, 2, len(x))
    for mass in filter(None, problem.masses):
        matrix = mass.matrix(x)
        marks &= (matrix @ probe == 0) & (not problem.unknowns.any(matrix @ (probe * marks)))
    return marks


class Projection(Stages):
    """A step that takes only an instant, and so leads to the nearest consistent value in L2.

    That meets the constraints, and fields without a time derivative have their values in it.
    """

    def __init__(self, problem: DiscreteProblem, dt: float) -> None:
        self._order = len(problem.masses)
        self._instant = dt * _INSTANT[self._order]
        super().__init__(problem, self._instant)

    def __call__(self, t: float, x: np.ndarray, impulse: np.ndarray | float = 0.0) -> np.ndarray:
        """`impulse` is the mass matrix times a change that x gets first."""
        first = self._after(t + self._instant, x, impulse / self._instant**self._order)
        # That took up any jump. Two more instants show how far time has moved it, and give their
        # values to the fields that follow from how fast the data change.
        second = self._after(t + 2 * self._instant, first, 0.0)
        third = self._after(t + 3 * self._instant, second, 0.0)
        self.inner.set_time(t)
        return second + 2 * (second - third)

    def _after(self, t: float, x: np.ndarray, force: np.ndarray | float) -> np.ndarray:
        at_rest = np.array([x, *[0 * x] * (self._order - 1)])
        return self.solve([t], at_rest, x, force)[2].x
