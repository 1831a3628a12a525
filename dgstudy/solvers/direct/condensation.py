"""Static condensation: an inverse of the whole matrix from one of its Schur complement."""

from collections.abc import Callable

import numpy as np

from dgstudy.solvers.direct.elimination import CellwiseElimination, SparseElimination
from dgstudy.solvers.direct.factorisation import Factorisation
from dgstudy.solvers.iterative.krylov import Krylov
from dgstudy.solvers.matrix import Matrix, Unknowns

# The cells' inverses leave more asymmetry than assembly does. Refinement takes up this much.
_SYMMETRIC = 1e-11


class Condensed:
    """Solves the system of `Unknowns`, multipliers of the null space included. Collective."""

    def __init__(
        self,
        matrix: Matrix,
        elimination: CellwiseElimination | SparseElimination,
        invert: Callable[[Matrix], Factorisation | Krylov],
    ) -> None:
        self.matrix, self._elimination = matrix, elimination
        whole, kept = matrix.unknowns, elimination.kept
        weights = np.zeros(whole.weights[:, kept].shape)
        for row, given in zip(weights, whole.weights, strict=True):
            row[:] = elimination.reduced(given)[0]
        marks = whole.constrained[kept], whole.multiplier[kept]
        unknowns = Unknowns(whole.space, *marks, whole.kernel[:, kept], weights)
        self._schur = schur = Matrix(elimination.schur, unknowns)
        try:
            schur.symmetric = schur.asymmetry <= _SYMMETRIC
            self.reduced = invert(schur)
        except BaseException:
            schur.close()
            raise
        self.name = f"condensed+{self.reduced.name}"

    @property
    def iterations(self) -> int:
        return self.reduced.iterations

    def approximate(self, b: np.ndarray) -> np.ndarray:
        return self._through(self.reduced.approximate, b)

    def solve(self, b: np.ndarray, tolerance: float) -> np.ndarray:
        return self._through(lambda load: self.reduced.solve(load, tolerance), b)

    def _through(self, inverse: Callable[[np.ndarray], np.ndarray], b: np.ndarray) -> np.ndarray:
        whole, reduced = self.matrix.unknowns, self._schur.unknowns
        load, x = self._elimination.reduced(b)
        y = inverse(load)
        if len(weights := reduced.weights):  # the cells lose what the multipliers took up too
            taken = reduced.sum(weights @ (load - self._schur @ y))
            amounts = np.linalg.solve(reduced.sum(weights @ weights.T), taken)
            x = self._elimination.reduced(b - amounts @ whole.weights)[1]
        return whole.normalised(x + self._elimination.extended(y))

    def close(self) -> None:
        self.reduced.close()
        self._schur.close()
        del self._elimination  # which is large
