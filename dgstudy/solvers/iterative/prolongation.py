"""The embedding of a coarser space in a finer one on the same mesh, and the coarse matrix."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.fenicsx.matrices import in_blocks
from dgstudy.fenicsx.ownership import Owner

_ROUND_OFF = 1e-12


def prolongation(coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix that takes a function of `coarse` to the same function in `fine`. Collective.

    One table serves every cell, as DOLFINx orients nodal elements by permuting the dofmap.
    """
    table = basix.compute_interpolation_operator(
        coarse.ufl_element().basix_element, fine.ufl_element().basix_element
    )
    table[abs(table) < _ROUND_OFF] = 0
    width = np.count_nonzero(table, axis=1).max()
    support = np.argsort(table == 0, axis=1, kind="stable")[:, :width]
    weights = np.take_along_axis(table, support, axis=1)

    # The coarse space is continuous, so any cell at a fine node gives the same row.
    cell, local = np.divmod(places(fine), len(table))
    columns = global_nodes(coarse)[coarse.dofmap.list[cell[:, None], support[local]]]
    values = weights[local]
    if width > 1:
        order = np.argsort(columns, axis=1)
        columns, values = (np.take_along_axis(a, order, axis=1) for a in (columns, values))

    block = fine.dofmap.index_map_bs
    components = np.arange(block, dtype=PETSc.IntType)[:, None]
    columns = (block * columns[:, None] + components).reshape(-1, width)
    values = np.repeat(values, block, axis=0)
    kept = values != 0
    starts = np.zeros(len(kept) + 1, dtype=PETSc.IntType)
    np.cumsum(kept.sum(axis=1), out=starts[1:])
    maps = fine.dofmap.index_map, coarse.dofmap.index_map
    return PETSc.Mat().createAIJ(
        [(block * nodes.size_local, block * nodes.size_global) for nodes in maps],
        bsize=block,
        csr=(starts, columns[kept], values[kept]),
        comm=fine.mesh.comm,
    )


def constrain(P: PETSc.Mat, constrained: np.ndarray) -> np.ndarray | None:
    """Zero the coarse functions that touch a constrained unknown, and mark them, if any do."""
    if not P.comm.tompi4py().allreduce(bool(constrained.any()), MPI.LOR):
        return None
    with Owner() as keep:
        coarse, fine = (keep(vector) for vector in P.createVecs())
        # With irregular weights, a function's values of either sign do not cancel.
        fine.array[:] = constrained * np.random.default_rng(0).uniform(1, 2, len(constrained))
        P.multTranspose(fine, coarse)
        fixed = coarse.array_r != 0
        coarse.array[:] = ~fixed
        P.diagonalScale(R=coarse)
    return fixed


def galerkin(A: PETSc.Mat, P: PETSc.Mat, fixed: np.ndarray | None) -> PETSc.Mat:
    """PᵀAP, with ones on the diagonal of the `fixed` rows that `constrain` emptied."""
    with Owner() as keep:
        if in_blocks(A):
            A = keep(A.convert("aij", PETSc.Mat()))
        # The product holds on to its factors and its workspace, and a copy does not.
        product = keep(A.ptap(P)).duplicate(copy=True)
        if fixed is not None:
            diagonal = keep(product.getDiagonal())
            diagonal.array[fixed] = 1
            product.setDiagonal(diagonal)
    return product


def places(space: fem.FunctionSpace) -> np.ndarray:
    """For each owned node, one place where it stands in the flattened dofmap."""
    nodes, listed = space.dofmap.index_map, space.dofmap.list.ravel()
    found = np.empty(nodes.size_local + nodes.num_ghosts, dtype=np.intp)
    found[listed] = np.arange(len(listed))
    return found[: nodes.size_local]


def global_nodes(space: fem.FunctionSpace) -> np.ndarray:
    """The global number of each owned node and each ghost."""
    nodes = space.dofmap.index_map
    return np.concatenate([np.arange(*nodes.local_range), nodes.ghosts]).astype(PETSc.IntType)
