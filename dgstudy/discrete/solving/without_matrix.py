"""A problem whose Jacobian is applied by generated kernels, and never assembled."""

from functools import cached_property

import numpy as np

from dgstudy.discrete.matrix_free.matrix_free import MatrixFree
from dgstudy.discrete.matrix_free.penalty import PenaltyOperator
from dgstudy.discrete.matrix_free.solving import (
    CoarseCorrection,
    continuous_cycle,
    shell_matrix,
    solver_of,
)
from dgstudy.errors import CaseError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.direct.factorisation import Analysis
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Matrix
from dgstudy.solvers.problem import DiscreteProblem, Wrapper


class WithoutMatrix(Wrapper):
    """The inner problem must be linear, steady and regular. Collective."""

    def __init__(
        self, inner: DiscreteProblem, kernels: MatrixFree, stiffest: tuple[float, float] | None
    ) -> None:
        """With `stiffest`, the σ and ε of a family's largest penalty, its cases share a cycle."""
        super().__init__(inner)
        self._kernels, self._stiffest, self._keep = kernels, stiffest, Owner()

    def close(self) -> None:
        self._keep.close()

    def jacobian(self, x: np.ndarray) -> Matrix:
        return shell_matrix(self._operator(), self.unknowns)

    def linear_solver(self, matrix: Matrix, analysis: Analysis | None = None) -> LinearSolver:
        return solver_of(matrix, self._operator(), self._cycle)

    def _operator(self) -> PenaltyOperator:
        if (operator := self._kernels.operator()) is None:
            raise CaseError(self._kernels.obstacle)
        return operator

    @cached_property
    def _cycle(self) -> CoarseCorrection | None:
        # The continuous space feels σ only at the boundary. Where the cycle overrates that, the
        # cells' blocks make up for it, so one cycle serves all.
        if self._stiffest is None:
            return None
        return continuous_cycle(self._keep, self._operator().at(*self._stiffest), self.unknowns)
