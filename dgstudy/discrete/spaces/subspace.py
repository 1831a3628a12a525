"""The polynomials on a partition's true cells, within the broken space on their pieces.

A matrix P with a block for each true cell, and for a trace with one for each true facet, takes
their coefficients to the pieces' unknowns. The system is PᵀAP.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from dgstudy.discrete.spaces.cell_bases import bases, thinness
from dgstudy.discrete.spaces.facet_bases import facet_bases
from dgstudy.discrete.spaces.interpolation import cell_unknowns, part_of
from dgstudy.fenicsx.blocks import cell_rows
from dgstudy.fenicsx.elements import trace_in
from dgstudy.fenicsx.ownership import Owner
from dgstudy.meshes.distributed.partition import PARTITIONS
from dgstudy.solvers.algebra import multiply, transpose


class Subspace:
    """The unknowns of a space that the systems are in: here, all that this rank owns.

    Arrays of the space's own unknowns may have ghosts. Collective.
    """

    whole = True

    def __init__(self, space: fem.FunctionSpace) -> None:
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        self.size, self.total = index_map.size_local * block, index_map.size_global * block
        self._space = space

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """The unknowns of a broken space, a row for each owned true cell, in groups of one size."""
        return [cell_rows(self._space)]

    def on_cells(self, matrices: np.ndarray) -> list[np.ndarray]:
        """The matrices that go with `blocks`, from a form's matrices on the owned pieces."""
        return [matrices]

    @cached_property
    def round_off(self) -> float:
        """That of assembly, as a multiple of that on well-shaped cells."""
        return 1.0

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

    def divided(self, terms: np.ndarray) -> np.ndarray:
        """Numbers for the space's owned unknowns, with these sums on each true cell and facet."""
        return terms

    def reduced(self, matrix: PETSc.Mat, trial: "Subspace | None" = None) -> PETSc.Mat:
        """A bilinear form's matrix, from the one on the space, which is used up."""
        return matrix


class TrueCells(Subspace):
    """With a trace, P has rows for ghosts too, as another rank may own a piece of a true facet."""

    whole = False

    def __init__(self, space: fem.FunctionSpace) -> None:
        from scipy.sparse import csr_array

        super().__init__(space)
        self._mesh, self._owned, element = space.mesh, self.size, space.ufl_element()
        self._shared: la.Vector | None = None
        entries, size = [], 0
        groups: dict[int, list[np.ndarray]] = {}
        for part in range(len(element.sub_elements) if element.is_mixed else 1):
            view = part_of(space, part)
            unknowns = cell_unknowns(view)
            if trace := trace_in(view.ufl_element()):
                self._shared = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
                unknowns = unknowns[:, trace.facet_nodes]
                unknowns = unknowns.reshape(-1, *unknowns.shape[2:])
                found = list(facet_bases(space.mesh, trace))
            else:
                found = bases(space.mesh, view.ufl_element().basix_element)
            for group, basis in enumerate(found):
                cells, _, _, functions = basis.values.shape
                shape = (cells, 1, 1, unknowns.shape[2], functions)
                columns = size + np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
                tables = basis.values[:, :, :, None], basis.moments[:, :, :, None]
                arrays = np.broadcast_arrays(unknowns[basis.pieces][..., None], columns, *tables)
                entries.append([array.ravel() for array in arrays])
                if not trace:
                    groups.setdefault(group, []).append(columns.reshape(cells, -1))
                size += columns.size
        self.blocks = [np.hstack(parts) for parts in groups.values()]
        empty = [np.zeros(0, np.int32)] * 2 + [np.zeros(0)] * 2
        rows, columns, values, moments = map(np.concatenate, zip(empty, *entries, strict=True))
        self.size, self.total = size, space.mesh.comm.allreduce(size)
        height = len(self._shared.array) if self._shared else self._owned
        self._P = csr_array((values, (rows, columns)), shape=(height, size))
        self._moments = csr_array((moments, (rows, columns)), shape=(height, size))

    @cached_property
    def round_off(self) -> float:
        return thinness(self._mesh)

    def expanded(self, x: np.ndarray) -> np.ndarray:
        return self._at_owners(self._P @ x)

    def divided(self, terms: np.ndarray) -> np.ndarray:
        return self._at_owners((self._P * self._moments) @ terms)  # whose columns add up to 1

    def projected(self, values: np.ndarray) -> np.ndarray:
        return self._by_row(values) @ self._moments

    def tested(self, load: np.ndarray) -> np.ndarray:
        return self._by_row(load) @ self._P

    def marked(self, marks: np.ndarray) -> np.ndarray:
        return self._by_row(marks) @ abs(self._P) > 0

    def _at_owners(self, rows: np.ndarray) -> np.ndarray:
        if not self._shared:
            return rows
        self._shared.array[:] = rows
        self._shared.scatter_reverse(la.InsertMode.add)
        return self._shared.array[: self._owned].copy()

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """A value for each row of P, from the ranks that own them."""
        if not self._shared:
            return values[: self._owned]
        self._shared.array[: self._owned] = values[: self._owned]
        self._shared.scatter_forward()
        return self._shared.array

    def reduced(self, matrix: PETSc.Mat, trial: Subspace | None = None) -> PETSc.Mat:
        with Owner() as keep:
            matrix, left = keep(matrix), keep(self._matrix())
            if isinstance(trial, TrueCells) and trial is not self:
                product = keep(left.transposeMatMult(keep(matrix.matMult(keep(trial._matrix())))))
            else:
                product = keep(matrix.ptap(left))
            result = product.duplicate(copy=True)  # which, unlike the product, frees its factors
            if trial in (None, self) and _is_symmetric(matrix):  # which thin pieces would blur
                mirrored = transpose(keep, result)
                result.axpy(1, mirrored, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
                result.scale(0.5)
        return result

    def on_cells(self, matrices: np.ndarray) -> list[np.ndarray]:
        rows = cell_rows(self._space)

        def action(values: np.ndarray) -> np.ndarray:
            image = np.zeros(len(values))
            image[rows] = np.einsum("cij,cj->ci", matrices, values[rows])
            return image

        return self.cell_matrices(action)

    def cell_matrices(self, action: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """Of a form that does not couple cells, from its action on the space's unknowns.

        The pieces' own matrices would do, but lose twice as many digits on a thin piece.
        """
        matrices = [np.empty((*block.shape, block.shape[1])) for block in self.blocks]
        for column in range(max((block.shape[1] for block in self.blocks), default=0)):
            x = np.zeros(self.size)
            for block in self.blocks:
                x[block[:, column : column + 1]] = 1
            image = self.tested(action(self.expanded(x)))
            for block, matrix in zip(self.blocks, matrices, strict=True):
                matrix[:, :, column : column + 1] = image[block][..., None]
        return matrices

    def _matrix(self) -> PETSc.Mat:
        P, comm, dofmap = self._P.tocoo(), self._mesh.comm, self._space.dofmap
        nodes, components = np.divmod(P.row.astype(np.int32), dofmap.index_map_bs)
        rows = dofmap.index_map.local_to_global(nodes) * dofmap.index_map_bs + components
        columns = P.col + (comm.scan(self.size) - self.size)
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes(((self._owned, PETSc.DECIDE), (self.size, self.total)))
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        matrix.setValuesCOO(P.data)
        return matrix


def subspace_of(space: fem.FunctionSpace) -> Subspace:
    """The part of the space that is solved for: all of it, unless the mesh is a partition."""
    return TrueCells(space) if space.mesh in PARTITIONS else Subspace(space)


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    """To round-off, in every row."""
    size = matrix.getLocalSize()[0]
    gaps, sizes = np.zeros((2, size))
    for values in np.random.default_rng(matrix.comm.rank).standard_normal((4, size)):
        image, mirrored = multiply(matrix, values), multiply(matrix, values, transposed=True)
        gaps, sizes = gaps + np.abs(image - mirrored), sizes + np.abs(image)
    return not matrix.comm.tompi4py().allreduce(bool((gaps > 1e-12 * sizes).any()))
