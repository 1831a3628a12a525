"""Stopping a run whose step is too long for its scheme. All collective.

Growth alone proves nothing, as the true solution may grow. It only prompts a look at the
eigenvalues, which decide.
"""

import math
from contextlib import closing, suppress

import numpy as np

from dgstudy.errors import CaseError, StateError, StepError
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.properties import properties_of
from dgstudy.solvers.time.schemes import Scheme
from dgstudy.solvers.time.states import State, States
from dgstudy.solvers.time.step_limit import Linearised, StepLimit, linearised

_SUSPECT = 100  # the growth after which the eigenvalues are looked at again
_SURELY_BELOW = 0.8  # of the estimated limit
_BELOW_TRANSIENTS = 0.3  # upwinding with an inflow grows for a while from 0.4 of its limit on
_TRIAL_STEPS = 100
_LOOKS, _LEAST_BETWEEN = 8, 50  # at an operator that changes, and the steps between two
_HARMLESS = 2  # what a whole run may amplify a mode by that its steps resolve
_TURNED = 0.95  # the cosine between two states, below which the steps hardly resolve the solution
_GROWING, _RUNAWAY = 1 + 1e-6, 1e6  # in one step, and in all


def guarded(
    states: States, problem: DiscreteProblem, scheme: Scheme, dt: float, steps: int
) -> States:
    """The same states, from the initial one on, or a StepError in place of the rest."""
    properties = properties_of(scheme)
    with closing(states):
        if not (properties.stability or properties.split):
            yield from states
            return
        yield (last := next(states))
        watch = _Watch(problem, scheme, dt, steps, last)
        for step in range(1, steps + 1):
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    state = next(states)
            except StateError as error:
                raise watch.explained(error, last) from None
            except CaseError:
                watch.require_stable(last)  # or else overflow would be blamed on the data
                raise
            watch.check(step, last, state)
            yield (last := state)


class _Watch:
    def __init__(
        self, problem: DiscreteProblem, scheme: Scheme, dt: float, steps: int, first: State
    ) -> None:
        self._problem, self._name, self._dt, self._steps = problem, scheme.name, dt, steps
        self._stability = properties_of(scheme).stability
        self._size = self._reference = problem.unknowns.norm(first.y[0])
        self._first, self._runaway = first, 1.0
        self._between, self._last = max(steps // _LOOKS, _LEAST_BETWEEN), steps
        if problem.stage(first.y[0]):
            # A look then costs as much as many more steps. The last one comes before the states
            # are kept that give the final derivative, so that both need not fit in memory at once.
            self._between = max(self._between, 10 * _LEAST_BETWEEN)
            self._last -= scheme.order * (steps > _LEAST_BETWEEN)
        self._excesses: dict[object, str] = {}

    def check(self, step: int, last: State, state: State) -> None:
        x = state.y[0]
        with np.errstate(over="ignore", invalid="ignore"):
            before, size = self._size, self._problem.unknowns.norm(x)
        if not math.isfinite(size):
            try:
                for suspect in last, state:
                    self._problem.require_admissible(suspect.t, suspect.y[0])
            except StateError as error:
                raise self.explained(error, last) from None
            self.require_stable(last)
            raise StepError(
                f"the solution overflowed at t = {state.t:.3g}. Take more steps, unless the true "
                "solution blows up too"
            )
        self._size = size
        due = step == self._last or step % self._between == 0
        if size and (due or size > _SUSPECT * self._reference):
            self.require_stable(state)
            self._reference = size
        # Without a known limit, the sign of instability is growth that turns at each step.
        grows = size > _GROWING * before or self._runaway > 1
        turned = grows and self._problem.unknowns.sum(x @ last.y[0]) < _TURNED * size * before
        self._runaway = max(self._runaway * min(size / before, _SUSPECT), 1) if turned else 1.0
        if self._runaway > _RUNAWAY:
            self.require_stable(state)
            raise StepError(
                f"the run blew up by t = {state.t:.3g}: the solution oscillates from step to step, "
                f"and grows. The step {self._dt:.3g} is too long for {self._name}. Take more steps"
            )

    def require_stable(self, state: State) -> None:
        if excess := self.excess(state):
            raise StepError(f"the run is unstable, and was stopped at t = {state.t:.3g}: {excess}")

    def explained(self, error: StateError, last: State) -> CaseError:
        """The error, with the step's excess if that is its cause."""
        excess = self.excess(last)
        return StepError(f"{error}. The run is unstable, as {excess}") if excess else error

    def excess(self, state: State) -> str:
        """How far the step is above the limit at the first state or at this one, if it is."""
        for at in self._first, state:
            self._problem.set_time(at.t)
            operator = self._problem.version() if self._problem.linear else at.t
            if operator not in self._excesses:
                self._excesses[operator] = ""
                with suppress(CaseError):  # then the limit is not known
                    self._excesses[operator] = self._excess(at)
            if excess := self._excesses[operator]:
                return excess
        return ""

    def _excess(self, state: State) -> str:
        """How far the step is above the limit at this state, or "" if it is stable there."""
        if not self._stability:
            return ""
        with linearised(self._problem, self._stability, state.t, state.y[0]) as operator:
            share = self._dt / (operator.estimate(self._dt / _BELOW_TRANSIENTS) or math.ulp(1))
            excess = self._above(operator.limit(), state.t) if share > _SURELY_BELOW else ""
            return excess or (self._transient(operator) if share > _BELOW_TRANSIENTS else "")

    def _transient(self, operator: Linearised) -> str:
        """Far from a normal operator, a step below the limit may amplify a lot before it damps."""
        steps = min(self._steps, _TRIAL_STEPS)
        growth = operator.transient_growth(self._dt, steps)
        if growth < _SUSPECT or growth < _SUSPECT * operator.transient_growth(
            self._dt / 3, 3 * steps
        ):
            return ""
        return (
            f"its step amplifies no eigenvalue, but disturbances grow {growth:.2g} times before "
            "they decay, as happens with an inflow. Take twice the steps, or half the cfl"
        )

    def _above(self, limit: StepLimit, t: float) -> str:
        assert self._stability
        z = self._dt * limit.eigenvalues
        z = z[z.real <= 1e-3 * np.abs(z)]  # the others truly grow
        growth = np.log(np.maximum(self._stability.amplification(z - np.maximum(z.real, 0)), 1))
        harmful = (growth > 1e-9) & ((np.abs(z) > 1) | (growth * self._steps > np.log(_HARMLESS)))
        if not harmful.any():
            return ""
        if limit.dt == 0:
            return f"dt_max is 0, as {self._name} amplifies undamped oscillations. Take rk4"
        ratio, when = self._dt / limit.dt, f" at t = {t:.3g}" * bool(t)
        digits = max(3, 2 - math.floor(math.log10(max(ratio - 1, 1e-9))))
        needed = math.ceil(ratio * self._steps)
        return (
            f"its step is {ratio:.{digits}g} times the limit dt_max = {limit.dt:.4g} of "
            f"{self._name}{when}. Take at least {needed} steps, or an implicit scheme"
        )
