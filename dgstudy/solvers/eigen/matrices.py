"""Algebra on distributed PETSc matrices. A vector is the NumPy array of a rank's own entries."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dgstudy.errors import CaseError
from dgstudy.fenicsx.rendezvous import before_clean_up

type Array = NDArray[np.float64]

EPSILON = float(np.finfo(np.float64).eps)


class Keep(Protocol):
    def __call__[T: PETSc.Object](self, thing: T, /) -> T: ...


@contextmanager
def scope() -> Iterator[Keep]:
    """Gives `keep`, which returns the PETSc object it is handed and destroys it on exit.

    The garbage collector cannot do that in parallel, where destruction is collective.
    """
    with ExitStack() as stack:
        comms: list[MPI.Comm] = []

        def keep[T: PETSc.Object](thing: T) -> T:
            if not comms:
                comms.append(communicator(thing))
            stack.callback(thing.destroy)
            return thing

        try:
            yield keep
        except PETSc.Error as error:
            cause = str(error).strip().splitlines()[-1]
            raise CaseError(f"the eigenproblem failed in PETSc: {cause}") from None
        finally:
            for comm in comms:
                before_clean_up(comm)


def communicator(matrix: PETSc.Mat) -> MPI.Comm:
    return matrix.comm.tompi4py()


def dot(comm: MPI.Comm, x: Array, y: Array) -> float:
    return comm.allreduce(float(x @ y))


def largest(comm: MPI.Comm, x: Array) -> float:
    """The greatest magnitude of an entry on any rank."""
    return comm.allreduce(float(np.abs(x).max(initial=0.0)), op=MPI.MAX)


def multiply(matrix: PETSc.Mat, x: Array) -> Array:
    with scope() as keep:
        argument, product = map(keep, matrix.createVecs())
        argument.array[:] = x
        matrix.mult(argument, product)
        return product.array_r.copy()


def diagonal(matrix: PETSc.Mat) -> Array:
    with scope() as keep:
        return keep(matrix.getDiagonal()).array_r.copy()


def row_sums(matrix: PETSc.Mat) -> Array:
    """The sum of the magnitudes in each row."""
    starts, _, values = matrix.getValuesCSR()
    rows = len(starts) - 1
    row_of = np.repeat(np.arange(rows), np.diff(starts))
    return np.bincount(row_of, np.abs(values), minlength=rows).astype(np.float64)


def size_of(matrix: PETSc.Mat) -> float:
    """The largest row sum."""
    return largest(communicator(matrix), row_sums(matrix))


def rescale(matrix: PETSc.Mat, rows: Array, columns: Array) -> None:
    """Multiply the rows and the columns by these factors, in place."""
    with scope() as keep:
        right, left = map(keep, matrix.createVecs())
        left.array[:], right.array[:] = rows, columns
        matrix.diagonalScale(left, right)


def transpose(keep: Keep, matrix: PETSc.Mat) -> PETSc.Mat:
    return keep(matrix.transpose(PETSc.Mat()))


def combine(keep: Keep, *terms: tuple[float, PETSc.Mat]) -> PETSc.Mat:
    """The sum of factor × matrix, with every entry that any term stores."""
    (factor, first), *others = terms
    total = keep(first.copy())
    total.scale(factor)
    for factor, matrix in others:
        # PETSc skips a term whose factor is zero, and its entries with it.
        assert factor != 0
        total.axpy(factor, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


def identity(keep: Keep, like: PETSc.Mat, factor: float = 1.0) -> PETSc.Mat:
    """A multiple of the identity, distributed as the square matrix `like` is."""
    first, last = like.getOwnershipRange()
    starts = np.arange(last - first + 1, dtype=PETSc.IntType)
    entries = (starts, first + starts[:-1], np.full(last - first, factor))
    return keep(PETSc.Mat().createAIJ(like.getSizes(), csr=entries, comm=like.comm))


def blocks(keep: Keep, rows: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
    """One matrix from blocks, of which None is zero."""
    comm = next(block for block in rows[0] if block is not None).comm
    nest = keep(PETSc.Mat().createNest(rows, comm=comm))
    return keep(nest.convert("aij", PETSc.Mat()))


def symmetric_part(keep: Keep, matrix: PETSc.Mat) -> tuple[PETSc.Mat, Array]:
    """(A + Aᵀ)/2, and the row sums that its round-off is relative to.

    They are those of A, because a large skew part leaves its round-off behind when it cancels.
    """
    with scope() as briefly:
        mirrored = transpose(briefly, matrix)
        sums = (row_sums(matrix) + row_sums(mirrored)) / 2
        return combine(keep, (0.5, matrix), (0.5, mirrored)), sums


def is_symmetric(matrix: PETSc.Mat) -> bool:
    with scope() as keep:
        skew = combine(keep, (1.0, matrix), (-1.0, transpose(keep, matrix)))
        return size_of(skew) <= 1e-12 * size_of(matrix)


def doubled(keep: Keep, matrix: PETSc.Mat) -> PETSc.Mat:
    """A symmetric matrix of twice the size whose eigenvalues are ± the singular values.

    It is [[0, A], [Aᵀ, 0]] turned by 45°, which puts the symmetric part of A on the diagonal,
    where a factorisation looks for its pivots.
    """
    with scope() as briefly:
        mirrored = transpose(briefly, matrix)
        even = combine(briefly, (0.5, matrix), (0.5, mirrored))
        upper = lower = None
        odd = combine(briefly, (0.5, matrix), (-0.5, mirrored))
        # Without the coupling the factors are half as large.
        sums = row_sums(even)
        if communicator(matrix).allreduce(bool(np.any(row_sums(odd) > 4 * EPSILON * sums))):
            upper, lower = combine(briefly, (-1.0, odd)), odd
        return blocks(keep, [[even, upper], [lower, combine(briefly, (-1.0, even))]])
