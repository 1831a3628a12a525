"""The solver that a steady problem R(x) = 0 calls for. Everything here is collective."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.nonlinear.active_set import ActiveSet
from dgstudy.solvers.nonlinear.newton import Newton
from dgstudy.solvers.problem import DiscreteProblem, SteadySolver, load_of, matrix_of


def steady_solver(problem: DiscreteProblem) -> SteadySolver:
    if problem.bounded:
        return ActiveSet(problem, steady_solver)
    return Linear(problem) if problem.linear else Newton(problem)


class Linear:
    """Keeps the factorisation, or the preconditioner, for as long as the matrix stays the same."""

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        self._solver: LinearSolver | None = None
        self._version: Hashable = None

    def solve(self, start: np.ndarray) -> Solved:
        problem = self._problem
        if self._version != (version := problem.version()):
            self.close()
        b, self._version = load_of(problem), version
        self._solver = self._solver or problem.linear_solver(matrix_of(problem))
        solved = self._solver.solve(b)
        return replace(solved, x=solved.x + problem.constraints().values)

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        self._solver = None
