"""The polynomials on a partition's true cells, within the broken space on their pieces.

A matrix P with a block for each true cell takes their coefficients to the pieces' unknowns, and
the system is PᵀAP. The basis is orthonormal in L2 on each cell.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dgstudy.discrete.interpolation import cell_unknowns, part_of
from dgstudy.fenicsx.mesh import coordinate_map, facets_per_cell, is_simplex
from dgstudy.meshes.sizes import PARTITIONS
from dgstudy.problems.sampling import Points, cells_of, in_cells, on_side


@dataclass(frozen=True, eq=False)
class _Basis:
    """On some true cells with as many pieces and one degree."""

    pieces: np.ndarray  # a row for each cell
    values: np.ndarray  # by cell, piece, the element's node, and function
    moments: np.ndarray  # the same times the pieces' mass matrices


def _bases(mesh: Mesh, element: basix.finite_element.FiniteElement) -> Iterator[_Basis]:
    """For a discontinuous Lagrange element, whose degree the highest cells have."""
    partition, straight = PARTITIONS[mesh], coordinate_map(mesh).degree == 1
    volumes = in_cells(mesh, 1 if straight and is_simplex(mesh) else 4).weights.sum(axis=1)
    roots = np.sqrt(volumes / basix.cell.volume(mesh.basix_cell()))
    to_modes = element.coefficient_matrix.T  # which are orthonormal on the reference cell
    for pieces in partition.groups():
        degree = element.degree - partition.spread + int(partition.extra[pieces[0, 0]])
        if partition.total_degree and not (pieces.shape[1] == 1 and is_simplex(mesh)):
            x = Points(mesh, pieces.ravel(), element.points).x
            at_points = _legendre(x.reshape(len(pieces), -1, x.shape[-1]), degree)
            at_points = at_points.reshape(*pieces.shape, len(element.points), -1)
        else:
            kind = basix.PolynomialType.legendre
            table = basix.tabulate_polynomials(kind, mesh.basix_cell(), degree, element.points).T
            at_points = np.broadcast_to(table, (*pieces.shape, *table.shape))
        values, root = element.interpolation_matrix @ at_points, roots[pieces][..., None, None]
        weighted = (root * (to_modes @ values)).reshape(len(pieces), -1, values.shape[-1])
        values = values @ np.linalg.inv(np.linalg.qr(weighted, mode="r"))[:, None]
        yield _Basis(pieces, values, root**2 * (to_modes.T @ to_modes @ values))


def _legendre(x: np.ndarray, degree: int) -> np.ndarray:
    """Products up to the total degree, on a box along each cell's own axes. Stays well scaled."""
    centred = x - x.mean(axis=1, keepdims=True)
    along = centred @ np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)[1]
    low, high = along.min(axis=1, keepdims=True), along.max(axis=1, keepdims=True)
    scaled = (2 * along - low - high) / np.where(high > low, high - low, 1)
    factors = np.polynomial.legendre.legvander(scaled, degree)
    powers = [p for p in product(range(degree + 1), repeat=x.shape[-1]) if sum(p) <= degree]
    chosen = np.array(sorted(powers, key=sum)).T
    return np.prod([factors[:, :, axis][..., own] for axis, own in enumerate(chosen)], axis=0)


class Subspace:
    """The unknowns of a space that the systems are in: here, all that this rank owns.

    Arrays of the space's own unknowns may have ghosts. Collective.
    """

    whole = True
    round_off = 1.0  # of assembly, as a multiple of that on well-shaped cells

    def __init__(self, space: fem.FunctionSpace) -> None:
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        self.size, self.total = index_map.size_local * block, index_map.size_global * block

    def expanded(self, x: np.ndarray) -> np.ndarray:
        """The space's owned unknowns for the function with these."""
        return x

    def projected(self, values: np.ndarray) -> np.ndarray:
        """Those of the nearest function in L2 to one of the space."""
        return values[: self.size]

    def tested(self, load: np.ndarray) -> np.ndarray:
        """A linear form's vector, from the one on the space."""
        return load[: self.size].copy()

    def marked(self, marks: np.ndarray) -> np.ndarray:
        """Those that act on a marked unknown of the space."""
        return marks[: self.size]

    def reduced(self, matrix: PETSc.Mat, trial: "Subspace | None" = None) -> PETSc.Mat:
        """A bilinear form's matrix, from the one on the space, which is used up."""
        return matrix


class TrueCells(Subspace):
    whole = False

    def __init__(self, space: fem.FunctionSpace) -> None:
        from scipy.sparse import csr_array

        super().__init__(space)
        self._mesh, self._owned, element = space.mesh, self.size, space.ufl_element()
        entries, size = [], 0
        self._blocks: list[np.ndarray] = []  # the unknowns, a row for each true cell
        for part in range(len(element.sub_elements) if element.is_mixed else 1):
            view = part_of(space, part)
            unknowns = cell_unknowns(view)
            for basis in _bases(space.mesh, view.ufl_element().basix_element):
                cells, _, _, functions = basis.values.shape
                shape = (cells, 1, 1, unknowns.shape[2], functions)
                columns = size + np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
                tables = basis.values[:, :, :, None], basis.moments[:, :, :, None]
                arrays = np.broadcast_arrays(unknowns[basis.pieces][..., None], columns, *tables)
                entries.append([array.ravel() for array in arrays])
                self._blocks.append(columns.reshape(cells, -1))
                size += columns.size
        empty = [np.zeros(0, np.int32)] * 2 + [np.zeros(0)] * 2
        rows, columns, values, moments = map(np.concatenate, zip(empty, *entries, strict=True))
        self.size, self.total = size, space.mesh.comm.allreduce(size)
        self._P = csr_array((values, (rows, columns)), shape=(self._owned, size))
        self._moments = csr_array((moments, (rows, columns)), shape=(self._owned, size))
        self.round_off = _thinness(space.mesh)

    def expanded(self, x: np.ndarray) -> np.ndarray:
        return self._P @ x

    def projected(self, values: np.ndarray) -> np.ndarray:
        return values[: self._owned] @ self._moments

    def tested(self, load: np.ndarray) -> np.ndarray:
        return load[: self._owned] @ self._P

    def marked(self, marks: np.ndarray) -> np.ndarray:
        return marks[: self._owned] @ abs(self._P) > 0

    def reduced(self, matrix: PETSc.Mat, trial: Subspace | None = None) -> PETSc.Mat:
        left, right = self._matrix(), None
        if isinstance(trial, TrueCells) and trial is not self:
            right = trial._matrix()
        half = matrix.matMult(right) if right else None
        product = left.transposeMatMult(half) if half else matrix.ptap(left)
        result = product.duplicate(copy=True)  # which, unlike the product, frees its factors
        if trial in (None, self) and _is_symmetric(matrix):  # which thin pieces would blur
            mirrored = result.transpose(PETSc.Mat())
            result.axpy(1, mirrored, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            result.scale(0.5)
            mirrored.destroy()
        for item in filter(None, (product, half, left, right, matrix)):
            item.destroy()
        return result

    def cell_matrices(self, action: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """Of a form that couples neither cells nor parts, from its action on the space's unknowns.

        The pieces' own matrices would do, but lose twice as many digits on a thin piece.
        """
        matrices = [np.empty((*block.shape, block.shape[1])) for block in self._blocks]
        for column in range(max((block.shape[1] for block in self._blocks), default=0)):
            x = np.zeros(self.size)
            for block in self._blocks:
                x[block[:, column : column + 1]] = 1
            image = self.tested(action(self.expanded(x)))
            for block, matrix in zip(self._blocks, matrices, strict=True):
                matrix[:, :, column : column + 1] = image[block][..., None]
        return matrices

    def _matrix(self) -> PETSc.Mat:
        P, comm = self._P, self._mesh.comm
        columns = P.indices + (comm.scan(self.size) - self.size)
        csr = P.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), P.data
        sizes = (P.shape[0], PETSc.DECIDE), (self.size, self.total)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def subspace_of(space: fem.FunctionSpace) -> Subspace:
    """Collective."""
    return TrueCells(space) if space.mesh in PARTITIONS else Subspace(space)


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    """To round-off, in every row."""
    x, y = matrix.createVecs()
    gaps, sizes = np.zeros((2, x.local_size))
    for values in np.random.default_rng(matrix.comm.rank).standard_normal((4, x.local_size)):
        x.array_w[:] = values
        matrix.mult(x, y)
        image = y.array_r.copy()
        matrix.multTranspose(x, y)
        gaps, sizes = gaps + np.abs(image - y.array_r), sizes + np.abs(image)
    x.destroy()
    y.destroy()
    return not matrix.comm.tompi4py().allreduce(bool((gaps > 1e-12 * sizes).any()))


def _thinness(mesh: Mesh) -> float:
    """How much larger the pieces' stiffness is than their true cells', in the mean square."""
    partition, dim, cells = PARTITIONS[mesh], mesh.topology.dim, cells_of(mesh)
    sides = range(facets_per_cell(mesh))
    areas = np.max([on_side(mesh, 1, cells, i).weights.sum(axis=1) for i in sides], axis=0)
    stiffness = areas**2 / in_cells(mesh, 1).weights.sum(axis=1) / partition.diameters ** (dim - 2)
    own = len(np.unique(partition.parents[: len(cells)]))
    total, count = mesh.comm.allreduce(np.array([stiffness @ stiffness, own]))
    return max(1.0, math.sqrt(total / count) / 2)
