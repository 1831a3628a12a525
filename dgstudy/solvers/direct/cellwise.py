"""A matrix that is kept as the sum of its cells' blocks, and assembled only on demand."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from dgstudy.fenicsx.blocks import cell_rows, summed
from dgstudy.solvers.algebra import add_to_diagonal
from dgstudy.solvers.matrix import Matrix, Unknowns


class CellMatrix(Matrix):
    """A matrix as a dense block for each cell. It takes over the array. Collective."""

    def __init__(self, blocks: np.ndarray, unknowns: Unknowns) -> None:
        self.blocks, self.unknowns, dofmap = blocks, unknowns, unknowns.space.dofmap
        self.rows = cell_rows(unknowns.space)
        self._work = la.vector(dofmap.index_map, dofmap.index_map_bs)
        self._identity = np.zeros_like(unknowns.constrained)

    def copy(self, factor: float = 1.0) -> Matrix:
        return CellMatrix(factor * self.blocks, self.unknowns)

    def add(self, factor: float, other: Matrix) -> Matrix:
        assert isinstance(other, CellMatrix)
        self.blocks += factor * other.blocks
        return self

    def constrain(self, unknowns: Unknowns) -> Matrix:
        self.unknowns, self._identity = unknowns, unknowns.constrained
        cells, slots = np.nonzero(self.on_cells(self._identity))
        self.blocks[cells, slots, :] = self.blocks[cells, :, slots] = 0
        return self

    def on_cells(self, x: np.ndarray, slots: np.ndarray | slice = slice(None)) -> np.ndarray:
        self._work.array[: len(x)] = x
        self._work.scatter_forward()
        return self._work.array[self.rows[:, slots]]

    def added(self, values: np.ndarray, slots: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The sum of the cells' values for each owned unknown."""
        work = self._work
        work.array[:] = np.bincount(self.rows[:, slots].ravel(), values.ravel(), len(work.array))
        work.scatter_reverse(la.InsertMode.add)
        return work.array[: len(self._identity)].copy()

    def assembled(
        self, blocks: np.ndarray, kept: np.ndarray, slots: np.ndarray | slice = slice(None)
    ) -> PETSc.Mat:
        """The sum of blocks for these slots of each cell, over the unknowns that `kept` marks."""
        comm, count = self.unknowns.comm, int(kept.sum())
        numbers = np.cumsum(kept) - 1 + sum(comm.allgather(count)[: comm.rank])
        mat = summed(blocks, self.on_cells(numbers, slots), count, comm)
        add_to_diagonal(mat, self._identity[kept])
        return mat

    @cached_property
    def _whole(self) -> Matrix:
        return Matrix(self.assembled(self.blocks, np.ones_like(self._identity)), self.unknowns)

    def __getattr__(self, name: str) -> object:
        """PETSc's matrix and its vectors."""
        if name not in ("mat", "_in", "_out"):
            raise AttributeError(name)
        return getattr(self._whole, name)

    def close(self) -> None:
        self.blocks = self.blocks[:0].copy()  # a solution's `noise` may keep this object for long
        if "_whole" in vars(self):
            self._whole.close()

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self._product(self.blocks, x)

    def each(self, x: np.ndarray) -> np.ndarray:
        return self @ x

    def transposed(self, x: np.ndarray) -> np.ndarray:
        return self._product(self.blocks.transpose(0, 2, 1), x)

    def diagonal(self) -> np.ndarray:
        return self.added(np.einsum("cii->ci", self.blocks)) + self._identity

    def magnitudes(self) -> Matrix:
        magnitudes = CellMatrix(np.abs(self.blocks), self.unknowns)
        magnitudes._identity = self._identity
        return magnitudes

    def _product(self, blocks: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The blocks are read once for all rows of an array."""
        vectors = np.stack([self.on_cells(row) for row in np.atleast_2d(x)], axis=2)
        products = (blocks @ vectors).transpose(2, 0, 1)
        return np.reshape([self.added(each) for each in products], x.shape) + self._identity * x


def inverse_by_cells(matrix: Matrix) -> Callable[[np.ndarray], np.ndarray] | None:
    """The product with the inverse, if the matrix has one block for each cell. Collective."""
    from scipy.sparse import csgraph, csr_array

    unknowns, (starts, columns, values) = matrix.unknowns, matrix.mat.getValuesCSR()
    columns, size = columns - matrix.mat.getOwnershipRange()[0], len(starts) - 1
    if unknowns.any((columns < 0) | (columns >= size)):
        return None
    local = csr_array((values, columns, starts), shape=(size, size))
    labels = csgraph.connected_components(local, directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    if unknowns.any(sizes > unknowns.space.ufl_element().dim):
        return None
    groups = []  # the cells of a partition differ in their numbers of unknowns
    for count in np.unique(sizes):
        rows = order[sizes[labels[order]] == count].reshape(-1, count)
        across, down = np.broadcast_arrays(rows[:, None], rows[:, :, None])
        blocks = local[down.ravel(), across.ravel()].reshape(down.shape)
        groups.append((rows, np.linalg.inv(blocks)))

    def product(b: np.ndarray) -> np.ndarray:
        x = np.empty(size)
        for rows, inverses in groups:
            x[rows] = np.einsum("cij,cj->ci", inverses, b[rows])
        return x

    return product
