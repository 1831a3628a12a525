"""One steady case: where Newton's method starts, and what the null space asks of the solution."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from dgstudy.discrete.spaces.interpolation import interpolated
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError, DataError, ProblemDataError
from dgstudy.problems.nonlinear import starts
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.nonlinear.newton import NewtonError
from dgstudy.solvers.problem import DiscreteProblem, SteadySolver, load_of


def solve_steady(
    system: System, problem: DiscreteProblem, solver: SteadySolver, offset: np.ndarray
) -> Solved:
    """The solution less `offset`, which is its part in the null space. Collective."""
    if problem.linear:
        solved = solver.solve(np.zeros(len(offset)))
        return _balanced(system, problem, solved) if system.findings.balance_unchecked else solved
    d, failures = system.d, list[CaseError]()
    for fields in starts(d.problem):
        values = interpolated(d.solution, d.layout.by_part(d.layout.extended(fields)))
        start = d.unknowns_of(np.nan_to_num(values, posinf=0, neginf=0))  # at a singularity
        if not d.problem.has_initial:
            start = system.unknowns.normalised(start) + offset
        try:
            solved = solver.solve(start)
        except DataError:
            raise
        except NewtonError as error:
            failures.append(CaseError(f"{error}. problem.initial gives another start"))
            if error.reached:
                raise failures[-1] from None
        except CaseError as error:
            failures.append(error)
        else:
            if system.findings.balance_unchecked:
                solved = _balanced(system, problem, solved)
            return replace(solved, x=solved.x - offset)
    raise failures[0]


def _balanced(system: System, problem: DiscreteProblem, solved: Solved) -> Solved:
    """With a note, or an error, if the data miss the compatibility condition of a null space.

    With advection that condition involves an adjoint solution, which only the solve knows.
    """
    unknowns, modes, free = system.unknowns, system.unknowns.kernel, ~system.unknowns.constrained
    left = -problem.residual(solved.x) * free
    if problem.linear:
        b = load_of(problem)
    else:
        with closing(problem.jacobian(solved.x).constrain(unknowns)) as matrix:
            b = left + matrix @ solved.x
    taken_up, load = unknowns.sum(np.array([modes @ left, np.abs(modes) @ np.abs(b)]))
    imbalance = np.max(np.abs(taken_up) / np.where(load > 0, load, 1.0), initial=0)
    # That solution has a layer, and so the discrete condition an error, unless h is small.
    if imbalance > 0.02 + 0.3 * system.findings.peclet**2:
        raise ProblemDataError(
            "problem.source and problem.boundary break the compatibility condition of the "
            f"Neumann problem by {imbalance:.0%}. Balance them, or add a dirichlet part"
        )
    note = f"the source was shifted by {imbalance:.1e} of its size to make it compatible"
    return solved.noting(note) if imbalance > 1e-8 else solved
