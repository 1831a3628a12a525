"""One case in time: its initial state, and the states that a scheme gives from there."""

from dgstudy.discrete.solving.initial import initial_state
from dgstudy.discrete.system import System
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.schemes import Scheme
from dgstudy.solvers.time.states import State, States


def states(system: System, problem: DiscreteProblem, scheme: Scheme, steps: int) -> States:
    """The initial state, and those after so many equal steps to the final time. Collective."""
    dt = (system.d.problem.terms.number("final_time") or 0.0) / steps
    y = initial_state(system, problem, dt, consistent=scheme.uses_initial_slope)
    yield State(0.0, y, [])
    yield from scheme.states(problem, y, dt, steps)
