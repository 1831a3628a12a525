"""The θ-scheme, and the backward differentiation formula of second order."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.stages import Stages
from dgstudy.solvers.time.states import State, States, lagrange_multipliers, steady_force

# Steps, after which the force is evaluated again. Its two parts may be far larger than their sum,
# and would hide a solution that has decayed in their round-off.
_AFRESH = 16


@dataclass(frozen=True)
class Multistep:
    """θ-steps, which give way to BDF2 from the second on if `backward` is set.

    With θ = 2/3 the first step has BDF2's matrix, and a local error of second order.
    """

    name: str
    order: int
    theta: float
    backward: bool = False

    @property
    def uses_initial_slope(self) -> bool:
        return self.theta < 1

    def states(self, problem: DiscreteProblem, y: np.ndarray, dt: float, steps: int) -> States:
        # The explicit part leaves these out, so a step finds them at θ of the way, divided by θ.
        multiplier = lagrange_multipliers(problem, y[0])
        y = before = y * ~multiplier
        previous, unknowns = None, problem.unknowns
        has_multipliers = unknowns.any(multiplier)
        # Then a step's own equation tells the force at its end, which spares a product with the
        # matrix. The force is `rest` plus the mass times `slope`, and the latter joins the past.
        recurs = problem.linear and all(mass.constant for mass in problem.masses if mass)
        recurs = recurs and not (has_multipliers or problem.bounded or len(unknowns.kernel))
        rest: np.ndarray | float = 0.0
        slope = np.zeros(0)
        with closing(_ThetaStage(problem, self.theta * dt)) as stage:
            for step in range(1, steps + 1):
                theta = 1.0 if self.backward and step > 1 else self.theta
                past = (4 * y - before) / 3 if self.backward and step > 1 else y.copy()
                if theta < 1:
                    past[:-1] += (1 - theta) * dt * y[1:]
                    if recurs and (step - 1) % _AFRESH:
                        past[-1] += (1 - theta) * dt * slope
                    else:
                        rest = steady_force(problem, (step - 1) * dt, y) * ~multiplier
                        problem.require_finite(np.asarray(rest))
                force = rest * (1 / theta - 1)
                stage.look_back(1 - theta, dt, y[0])
                (new,), (slopes,), solved = stage.solve([step * dt], past, y[0], force)
                before, y, slope, rest = y, new, slopes[-1], -force
                if has_multipliers:
                    within = new * multiplier * theta
                    ahead = 0 if previous is None else (1 - theta) * (within - previous)
                    y, previous = new * ~multiplier, within
                    new = y + (within + ahead)
                yield State(step * dt, new, [solved])


class _ThetaStage(Stages):
    """A θ-step keeps its order if the masses are taken at θ of the way, in t and in x."""

    def look_back(self, share: float, dt: float, x: np.ndarray) -> None:
        """The masses are taken this share of the way back to the last step's x."""
        self._weight_of_x, self._lag, self._last = 1 - share, share * dt, x

    def _mass_at(self, stage: int, x: np.ndarray) -> np.ndarray:
        if not self._lag or all(mass.constant for _, mass in self._masses()):
            return x
        self.inner.set_time(self._times[stage] - self._lag)
        return self._last + self._weight_of_x * (x - self._last)

    def version(self) -> tuple[object, ...]:
        varies = not all(mass.constant for _, mass in self._masses())
        return *super().version(), self._lag * varies
