"""One case in time: its initial state, and the states that a scheme gives from there."""

from contextlib import closing

import numpy as np

from dgstudy.discrete.solving.initial import initial_unknowns
from dgstudy.discrete.system import System
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.schemes import Scheme
from dgstudy.solvers.time.states import Projection, State, States, lagrange_multipliers


def states(system: System, problem: DiscreteProblem, scheme: Scheme, steps: int) -> States:
    """The initial state, and those after so many equal steps to the final time. Collective."""
    dt = (system.d.problem.terms.number("final_time") or 0.0) / steps
    problem.set_time(0.0)
    x = initial_unknowns(system.d)
    system.require_finite(x)
    if scheme.uses_initial_slope and not _is_consistent(system, problem, x):
        # The solution jumps to that value at once, and a slope at any other costs an order.
        with closing(Projection(problem, dt)) as projection:
            x = projection(0.0, x)
    yield State(0.0, x[None], [])
    yield from scheme.states(problem, x[None], dt, steps)


def _is_consistent(system: System, problem: DiscreteProblem, x: np.ndarray) -> bool:
    """Whether x meets the constraints, and has the right values of any field that has no mass."""
    d, unknowns = system.d, system.unknowns
    if system.findings.stiff or not d.layout.plain:
        return False
    if unknowns.any(unknowns.multiplier & ~lagrange_multipliers(problem, x)):
        return False
    if d.problem.exact and not d.problem.has_initial:
        return True
    if d.mixed or problem.bounded:
        return False
    gap = (x - problem.constraints().values) * unknowns.constrained
    return unknowns.norm(gap) <= 1e-13 * unknowns.norm(x)
