"""Algebra on distributed PETSc matrices. A vector is the NumPy array of a rank's own entries."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dgstudy.errors import CaseError
from dgstudy.fenicsx.ownership import Owner

type Array = NDArray[np.float64]

EPSILON = float(np.finfo(np.float64).eps)


@contextmanager
def eigenproblem() -> Iterator[None]:
    """Report an error of PETSc's as the failure of the case's eigenproblem."""
    try:
        yield
    except PETSc.Error as error:
        cause = str(error).strip().splitlines()[-1]
        raise CaseError(f"the eigenproblem failed in PETSc: {cause}") from None


def communicator(matrix: PETSc.Mat) -> MPI.Comm:
    return matrix.comm.tompi4py()


def dot(comm: MPI.Comm, x: Array, y: Array) -> float:
    return comm.allreduce(float(x @ y))


def largest(comm: MPI.Comm, x: Array) -> float:
    """The greatest magnitude of an entry on any rank."""
    return comm.allreduce(float(np.abs(x).max(initial=0.0)), op=MPI.MAX)


def multiply(matrix: PETSc.Mat, x: Array, transposed: bool = False) -> Array:
    """The product of the matrix, or of its transpose, with a vector."""
    with Owner() as keep:
        argument, product = map(keep, matrix.createVecs()[:: -1 if transposed else 1])
        argument.array[:] = x
        (matrix.multTranspose if transposed else matrix.mult)(argument, product)
        return product.array_r.copy()


def diagonal(matrix: PETSc.Mat) -> Array:
    with Owner() as keep:
        return keep(matrix.getDiagonal()).array_r.copy()


def add_to_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> None:
    with Owner() as keep:
        vector = keep(matrix.createVecLeft())
        vector.array_w[:] = values
        matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)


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
    with Owner() as keep:
        right, left = map(keep, matrix.createVecs())
        left.array[:], right.array[:] = rows, columns
        matrix.diagonalScale(left, right)


def transpose(keep: Owner, matrix: PETSc.Mat) -> PETSc.Mat:
    return keep(matrix.transpose(PETSc.Mat()))


def combine(keep: Owner, *terms: tuple[float, PETSc.Mat]) -> PETSc.Mat:
    """The sum of factor × matrix, with every entry that any term stores."""
    (factor, first), *others = terms
    total = keep(first.copy())
    total.scale(factor)
    for factor, matrix in others:
        # PETSc skips a term whose factor is zero, and its entries with it.
        assert factor != 0
        total.axpy(factor, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


def identity(keep: Owner, like: PETSc.Mat, factor: float | Array = 1.0) -> PETSc.Mat:
    """The identity times a number, or one for each row, distributed as the matrix `like` is."""
    first, last = like.getOwnershipRange()
    starts = np.arange(last - first + 1, dtype=PETSc.IntType)
    entries = (starts, first + starts[:-1], np.full(last - first, factor))
    return keep(PETSc.Mat().createAIJ(like.getSizes(), csr=entries, comm=like.comm))


def submatrix(keep: Owner, matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    """The block for these of each rank's own rows and columns, given as masks or as indices."""
    ranges = matrix.getOwnershipRange(), matrix.getOwnershipRangeColumn()
    with Owner() as briefly:
        sets = [
            briefly(
                PETSc.IS().createGeneral(np.arange(*own, dtype=PETSc.IntType)[chosen], matrix.comm)
            )
            for chosen, own in zip((rows, columns), ranges, strict=True)
        ]
        return keep(matrix.createSubMatrix(*sets))


def pivots(comm: MPI.Comm, vectors: Array) -> NDArray[np.bool_]:
    """For each row of `vectors`, a mask of one unknown, such that they are independent on those.

    Gaussian elimination with pivoting chooses them.
    """
    chosen = np.zeros(vectors.shape, dtype=bool)
    for step in range(len(vectors)):
        magnitudes = np.abs(vectors[step])
        rank = int(np.argmax(comm.allgather(magnitudes.max(initial=0.0))))
        column = None
        if comm.rank == rank:
            pivot = magnitudes.argmax()
            chosen[step, pivot], column = True, vectors[:, pivot]
        values = comm.bcast(column, root=rank)
        vectors = vectors - np.outer(values / values[step], vectors[step])
    return chosen


def blocks(keep: Owner, rows: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
    """One matrix from blocks, of which None is zero."""
    comm = next(block for block in rows[0] if block is not None).comm
    nest = keep(PETSc.Mat().createNest(rows, comm=comm))
    return keep(nest.convert("aij", PETSc.Mat()))


def symmetric_part(keep: Owner, matrix: PETSc.Mat) -> tuple[PETSc.Mat, Array]:
    """(A + Aᵀ)/2, and the row sums that its round-off is relative to.

    They are those of A, because a large skew part leaves its round-off behind when it cancels.
    """
    with Owner() as briefly:
        mirrored = transpose(briefly, matrix)
        sums = (row_sums(matrix) + row_sums(mirrored)) / 2
        return combine(keep, (0.5, matrix), (0.5, mirrored)), sums


def is_symmetric(matrix: PETSc.Mat) -> bool:
    with Owner() as keep:
        skew = combine(keep, (1.0, matrix), (-1.0, transpose(keep, matrix)))
        return size_of(skew) <= 1e-12 * size_of(matrix)


def doubled(keep: Owner, matrix: PETSc.Mat) -> PETSc.Mat:
    """A symmetric matrix of twice the size whose eigenvalues are ± the singular values.

    It is [[0, A], [Aᵀ, 0]] turned by 45°, which puts the symmetric part of A on the diagonal,
    where a factorisation looks for its pivots.
    """
    with Owner() as briefly:
        mirrored = transpose(briefly, matrix)
        even = combine(briefly, (0.5, matrix), (0.5, mirrored))
        upper = lower = None
        odd = combine(briefly, (0.5, matrix), (-0.5, mirrored))
        # Without the coupling the factors are half as large.
        sums = row_sums(even)
        if communicator(matrix).allreduce(bool(np.any(row_sums(odd) > 4 * EPSILON * sums))):
            upper, lower = combine(briefly, (-1.0, odd)), odd
        return blocks(keep, [[even, upper], [lower, combine(briefly, (-1.0, even))]])
