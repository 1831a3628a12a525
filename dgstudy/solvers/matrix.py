"""A linear system in NumPy's terms, and how well a vector solves it.

Vectors are arrays of the unknowns that this rank owns. Everything here is collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import overload

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.options import require_whole_storage
from dgstudy.solvers.scaling import Scales, scales_of

EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """What solvers need to know besides the matrix.

    With a null space the system is A x + weightsᵀ α = b, weights x = 0: a Lagrange multiplier α
    for each mode takes up what the right-hand side has outside the range of A.
    """

    space: fem.FunctionSpace  # of the first field, if the unknowns join several spaces
    constrained: np.ndarray  # whose rows are the identity's
    multiplier: np.ndarray  # whose diagonal may vanish
    kernel: np.ndarray  # one mode a row
    weights: np.ndarray  # the mass matrix times each mode
    interior: tuple[np.ndarray, ...] = ()  # to condense: each field's places inside a cell's block
    true_cells: list[np.ndarray] | None = None  # on a partition, a row for each, in groups

    @cached_property
    def comm(self) -> MPI.Comm:
        return self.space.mesh.comm

    @overload
    def sum(self, local: float) -> float: ...
    @overload
    def sum(self, local: np.ndarray | Sequence[float]) -> np.ndarray: ...
    def sum(self, local: float | np.ndarray | Sequence[float]) -> float | np.ndarray:
        total = np.array(local, dtype=float, order="C")
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, total)
        return total if total.ndim else float(total)

    def repeated(self, count: int) -> "Unknowns":
        """Those of a system that joins so many copies, one after the other on each rank."""
        if count == 1:
            return self
        marks = (np.tile(own, count) for own in (self.constrained, self.multiplier))
        kernel, weights = (np.kron(np.eye(count), own) for own in (self.kernel, self.weights))
        return Unknowns(self.space, next(marks), next(marks), kernel, weights)

    def any(self, marks: np.ndarray) -> bool:
        own = bool(marks.any())
        return own if self.comm.size == 1 else self.sum(float(own)) > 0

    def norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(self.sum(x @ x)))

    @cached_property
    def signs(self) -> np.ndarray:
        """Four fixed vectors of random signs."""
        random = np.random.default_rng(self.comm.rank)
        return 2 * random.integers(2, size=(4, len(self.multiplier)), dtype=np.int8) - np.int8(1)

    def random(self, count: int) -> np.ndarray:
        """Normal random vectors. Unlike signs, they cannot cancel exactly in a short row."""
        return np.random.default_rng(self.comm.rank).standard_normal((count, len(self.multiplier)))

    @cached_property
    def gram(self) -> np.ndarray:
        return self.sum(self.kernel @ self.weights.T)

    def balanced(self, b: np.ndarray) -> np.ndarray:
        """The right-hand side less what the multipliers take up."""
        if not len(self.kernel):
            return b
        return b - np.linalg.solve(self.gram, self.sum(self.kernel @ b)) @ self.weights

    def normalised(self, x: np.ndarray) -> np.ndarray:
        """The solution, or each row of an array, less its L2 projection on the null space."""
        if not len(self.kernel):
            return x
        return x - np.linalg.solve(self.gram, self.sum(self.weights @ x.T)).T @ self.kernel


@dataclass(frozen=True, eq=False)
class Span:
    """A solution as coefficients @ basis."""

    basis: np.ndarray
    coefficients: np.ndarray
    members: int  # of the family that shares the basis


@dataclass(frozen=True, eq=False)
class Solved:
    x: np.ndarray
    solver: str
    iterations: int
    residual: float  # relative to the size of the terms in A x − b
    noise: Callable[[], np.ndarray]  # what round-off in the matrix and the load may add to x
    noise_factor: float = 1.0  # cases that share `noise` scale it by this
    note: str = ""
    span: Span | None = None
    size: tuple[int, int] | None = None  # the rows and stored entries of the matrix that was solved

    def noting(self, *notes: str) -> "Solved":
        return replace(self, note="; ".join(filter(None, (self.note, *notes))))


class Matrix:
    """Owns its PETSc matrix."""

    def __init__(self, mat: PETSc.Mat, unknowns: Unknowns) -> None:
        require_whole_storage(mat)
        self._keep = Owner()
        self.mat, self.unknowns = self._keep(mat), unknowns
        self._in, self._out = map(self._keep, mat.createVecs())

    def close(self) -> None:
        self._keep.close()

    def copy(self, factor: float = 1.0) -> "Matrix":
        """This matrix times the factor, for the caller to close."""
        mat = self.mat.copy()
        mat.scale(factor)
        return Matrix(mat, self.unknowns)

    def add(self, factor: float, other: "Matrix") -> "Matrix":
        """Add a multiple of another in place, before this one is used. It returns this one."""
        self.mat.axpy(factor, other.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return self

    def constrain(self, unknowns: Unknowns) -> "Matrix":
        """Make their constrained rows and columns the identity's, likewise in place."""
        self.unknowns = unknowns
        if unknowns.any(unknowns.constrained):
            rows = np.flatnonzero(unknowns.constrained) + self.mat.getOwnershipRange()[0]
            self.mat.zeroRowsColumns(rows.astype(PETSc.IntType))
        return self

    def apply(
        self, operation: Callable[[PETSc.Vec, PETSc.Vec], object], x: np.ndarray
    ) -> np.ndarray:
        """The result of a PETSc operation from one of this matrix's vectors to another."""
        self._in.array_w[:] = x
        operation(self._in, self._out)
        return self._out.array_r.copy()

    def apply_to_rows(
        self, operation: Callable[[PETSc.Mat, PETSc.Mat], object], x: np.ndarray
    ) -> np.ndarray:
        """The same between dense matrices, which reads A once for several vectors."""
        size = (self.mat.getSizes()[0], (PETSc.DECIDE, len(x)))
        arrays = np.ascontiguousarray(x), np.empty(x.shape)
        with Owner() as keep:
            dense = (
                PETSc.Mat().createDense(size, array=a.ravel(), comm=self.mat.comm) for a in arrays
            )
            operation(*map(keep, dense))
        return arrays[1]

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """A x for a vector, or for each row of an array."""
        if x.ndim == 2:
            return self.apply_to_rows(self.mat.matMult, x)
        return self.apply(self.mat.mult, x)

    def transposed(self, x: np.ndarray) -> np.ndarray:
        if x.ndim == 2:
            return np.array([self.transposed(row) for row in x])
        return self.apply(self.mat.multTranspose, x)

    def each(self, x: np.ndarray) -> np.ndarray:
        """A x for each of a few rows."""
        return np.array([self @ row for row in x])

    def magnitudes(self) -> "Matrix":
        """A matrix of the entries' magnitudes, for the caller to close."""
        starts, indices, values = self.mat.getValuesCSR()
        entries = starts, indices, np.abs(values)
        mat = PETSc.Mat().createAIJ(self.mat.getSizes(), csr=entries, comm=self.mat.comm)
        return Matrix(mat, self.unknowns)

    @cached_property
    def extent(self) -> tuple[int, int]:
        """The numbers of rows and of stored entries."""
        return self.mat.size[0], round(self.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])

    def diagonal(self) -> np.ndarray:
        self.mat.getDiagonal(self._out)
        return self._out.array_r.copy()

    @cached_property
    def multiplier(self) -> np.ndarray:
        """The multipliers, whether they are marked or show only by their zero diagonal."""
        return self.unknowns.multiplier | (self.diagonal() == 0)

    @cached_property
    def has_multipliers(self) -> bool:
        return self.unknowns.any(self.multiplier)

    @cached_property
    def scales(self) -> Scales:
        return scales_of(self)

    @cached_property
    def scale(self) -> np.ndarray:
        """One scale for both rows and columns, which keeps a symmetric matrix so."""
        return np.sqrt(self.scales.rows) * np.sqrt(self.scales.columns)

    @cached_property
    def symmetric(self) -> bool:
        return self.asymmetry <= 1e-14

    @cached_property
    def asymmetry(self) -> float:
        x, norm = self.unknowns.signs[0] / self.scale, self.unknowns.norm
        y = self @ x
        return norm((y - self.transposed(x)) / self.scale) / (norm(y / self.scale) or 1.0)

    def size(self, b: np.ndarray) -> float:
        """The norm of a right-hand side."""
        return self.unknowns.norm(b / self.scales.rows)

    def terms(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The size of the terms in each row of A x − b. Random signs keep them from cancelling."""
        return np.abs(self.each(x * self.unknowns.signs[:2])).mean(axis=0) + np.abs(b)


def block_matrix(blocks: Sequence[Sequence[Matrix]], unknowns: Unknowns) -> Matrix:
    """The matrix with these rows of blocks, which it takes over."""
    if len(blocks) == 1:
        return blocks[0][0]
    with Owner() as keep:
        nest = PETSc.Mat().createNest([[b.mat for b in row] for row in blocks], comm=unknowns.comm)
        mat = keep(nest).convert("aij", PETSc.Mat())
    for row in blocks:
        for block in row:
            block.close()
    return Matrix(mat, unknowns)
