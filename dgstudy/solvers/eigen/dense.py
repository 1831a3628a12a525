"""LAPACK for small pencils. One rank computes, so that all get the same bits."""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from dgstudy.errors import CaseError
from dgstudy.solvers.algebra import Array, communicator
from dgstudy.solvers.eigen.pencil import EigenvalueCounts, Pencil, RitzPair

_DOUBTFUL = 1e-12
_ACCURATE = 1e-6  # an eigenvalue of the inverse, as a share of the largest


class DenseEigensolver:
    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self._comm = communicator(pencil.left)
        self._left, self._right = _gather(pencil.left), _gather(pencil.right)

    def inertia(self, shift: float, margin: float = 0.0) -> EigenvalueCounts:
        round_off = np.concatenate(self._comm.allgather(self.pencil.round_off(shift)))
        shifted = self._left - shift * self._right - margin * np.diag(round_off)
        return self._on_one_rank(partial(_inertia, shifted))

    def dominant(self, shift: float, metric: PETSc.Mat) -> RitzPair:
        shifted = self._left - shift * self._right
        values, vectors = self._on_one_rank(partial(_pairs, shifted, self._right, _gather(metric)))
        return RitzPair(float(values[0]), 0.0, vectors[0, slice(*metric.getOwnershipRange())])

    def nearest_above(self, shift: float, count: int) -> list[Array]:
        shifted = self._left - shift * self._right
        values, vectors = self._on_one_rank(partial(_pairs, shifted, self._right, self._right))
        accurate = values > _ACCURATE * np.abs(values).max()
        return list(vectors[accurate][:count, slice(*self.pencil.left.getOwnershipRange())])

    def around(self, shift: float) -> np.ndarray:
        """The eigenvalues of (L − shift R)⁻¹ R, where L need not be symmetric."""

        def compute() -> np.ndarray:
            seen = self._right.any(axis=0)
            images = np.linalg.solve(self._left - shift * self._right, self._right[:, seen])
            return np.linalg.eigvals(images[seen])

        return self._on_one_rank(compute)

    def _on_one_rank[T](self, compute: Callable[[], T]) -> T:
        result = failure = None
        if self._comm.rank == 0:
            try:
                result = compute()
            except np.linalg.LinAlgError as error:
                failure = f"the dense eigensolver failed: {error}"
        shared, failure = self._comm.bcast((result, failure))
        if failure:
            raise CaseError(failure)
        return shared


def _gather(matrix: PETSc.Mat) -> Array:
    starts, columns, values = matrix.getValuesCSR()
    rows = np.zeros((len(starts) - 1, matrix.getSize()[1]))
    rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = values
    return np.vstack(communicator(matrix).allgather(rows))


def _inertia(matrix: Array) -> EigenvalueCounts:
    # A row of zeros would come out of LAPACK as round-off of either sign.
    sums = np.abs(matrix).sum(axis=1)
    used = sums > 0
    scale = sums[used] ** -0.5
    values = _eigenvalues(scale[:, None] * matrix[np.ix_(used, used)] * scale)
    return EigenvalueCounts(int((values < 0).sum()), int((values == 0).sum() + (~used).sum()))


def _eigenvalues(matrix: Array) -> Array:
    """The eigenvalues of a matrix of norm at most one, with the same signs on every CPU.

    LAPACK errs by several units of round-off, which is more than the callers' margins. Projecting
    on its eigenvectors squares that error, and leaves a fraction of a unit from the products.
    """
    values = np.linalg.eigvalsh(matrix)
    if (doubtful := np.abs(values) < _DOUBTFUL).any():
        vectors = np.linalg.eigh(matrix)[1][:, doubtful]
        values[doubtful] = np.linalg.eigvalsh(vectors.T @ (matrix @ vectors))
    return values


def _pairs(shifted: Array, right: Array, metric: Array) -> tuple[Array, Array]:
    """The eigenpairs of the inverse, the greatest first, with a vector in each row."""
    seen = np.diag(metric) > 0
    factor = np.linalg.cholesky(metric[np.ix_(seen, seen)])
    # The operator's action on a basis that is orthonormal in the metric.
    images = np.linalg.solve(shifted, np.linalg.solve(factor, right[seen]).T)
    operator = factor.T @ images[seen]
    values, vectors = np.linalg.eigh((operator + operator.T) / 2)
    return values[::-1], (images @ vectors).T[::-1]
