"""One case in time: its initial state, and the states that a scheme gives from there."""

from contextlib import closing

from dgstudy.discrete.solving.initial import initial_state
from dgstudy.discrete.system import System
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.blow_up import guarded
from dgstudy.solvers.time.properties import properties_of
from dgstudy.solvers.time.schemes import Scheme
from dgstudy.solvers.time.states import State, States
from dgstudy.solvers.time.step_limit import Linearised, StepLimit

_CHECK_EVERY = 100  # explicit steps, of which each may cost less than a check of the state
_TYPICAL_STEP = 1e-3  # of the final time; it only scales the projection of the initial value


def states(system: System, problem: DiscreteProblem, scheme: Scheme, steps: int) -> States:
    """The initial state, and those after so many equal steps to the final time. Collective."""
    dt = (system.d.problem.terms.number("final_time") or 0.0) / steps
    stream, law = _unguarded(system, problem, scheme, dt, steps), system.d.problem.model.law
    # Near a vacuum the linearisation is far stiffer than the limited scheme. A step that is too
    # long shows in the check of the states instead.
    if system.d.forms.limiter and law and law.stated.positive:
        return stream
    return guarded(stream, problem, scheme, dt, steps)


def step_limit(system: System, problem: DiscreteProblem, scheme: Scheme) -> StepLimit:
    """That of a scheme which has one, at the initial value. Collective."""
    stability = properties_of(scheme).stability
    assert stability
    dt = _TYPICAL_STEP * (system.d.problem.terms.number("final_time") or 0.0)
    x = initial_state(system, problem, dt, consistent=not problem.linear)[0]
    with Linearised(problem, stability, 0.0, problem.limited(0.0, x)) as operator:
        return operator.limit()


def _unguarded(
    system: System, problem: DiscreteProblem, scheme: Scheme, dt: float, steps: int
) -> States:
    y = initial_state(system, problem, dt, consistent=scheme.uses_initial_slope)
    y[0] = problem.limited(0.0, y[0])
    problem.require_admissible(0.0, y[0])
    yield State(0.0, y, [])
    explicit = properties_of(scheme).explicit
    with closing(scheme.states(problem, y, dt, steps)) as later:
        for step, state in enumerate(later, 1):
            if not explicit or step == steps or step % _CHECK_EVERY == 0:
                problem.require_admissible(state.t, state.y[0])
            yield state
