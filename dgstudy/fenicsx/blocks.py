"""Matrices as one dense block for each cell."""

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, fem
from petsc4py import PETSc

from dgstudy.fenicsx.matrices import over, space_of_cells


def cell_matrices(form: fem.Form) -> np.ndarray:
    """The element matrices of the owned cells, for a form without interior facets.

    Its kernels run as those of a linear form, whose one node on each cell takes all the entries.
    """
    test, trial = form.function_spaces
    topology = form.mesh.topology
    cells = topology.index_map(topology.dim)
    shape = test.element.space_dimension, trial.element.space_dimension
    target = over(form, [space_of_cells(form, shape[0] * shape[1])], form.integral_types)
    blocks = np.zeros((cells.size_local + cells.num_ghosts, *shape))
    fem.assemble_vector(
        blocks.ravel(), target, fem.pack_constants(form), fem.pack_coefficients(form)
    )
    blocks = blocks[: cells.size_local]
    for space, view in ((test, blocks), (trial, blocks.transpose(0, 2, 1))):
        if space.element.needs_dof_transformations:
            topology.create_entity_permutations()
            _orient(space, view, topology.get_cell_permutation_info()[: len(blocks)])
    return blocks


def _orient(space: cpp.fem.FunctionSpace_float64, rows: np.ndarray, cells: np.ndarray) -> None:
    """Turn the rows as DOLFINx's assembler would. It has no call for a mixed element."""
    element = space.element
    if element.signature.startswith("Mixed"):
        parts = [space.sub([i]) for i in range(element.num_sub_elements)]
        ends = np.cumsum([part.element.space_dimension for part in parts])
        for part, own in zip(parts, np.split(rows, ends[:-1], axis=1), strict=True):
            _orient(part, own, cells)
    elif element.needs_dof_transformations and len(cells):
        turned = np.ascontiguousarray(rows)
        element.T_apply(turned.ravel(), cells, rows[0].size // element.basix_element.dim)
        rows[:] = turned


def cell_rows(space: fem.FunctionSpace) -> np.ndarray:
    """The unknowns of each owned cell, in the order of its block."""
    dofmap, topology = space.dofmap, space.mesh.topology
    nodes = dofmap.list[: topology.index_map(topology.dim).size_local]
    rows = nodes[..., None] * dofmap.bs + np.arange(dofmap.bs, dtype=nodes.dtype)
    return rows.reshape(len(nodes), nodes.shape[1] * dofmap.bs)


def summed(blocks: np.ndarray, rows: np.ndarray, owned: int, comm: MPI.Comm) -> PETSc.Mat:
    """The sum of square blocks at these global indices, less the negative ones. Collective."""
    mat = PETSc.Mat().create(comm)
    mat.setSizes(((owned, None), (owned, None)))
    mat.setType("aij")
    rows, size = rows.astype(PETSc.IntType), rows.shape[1]
    mat.setPreallocationCOO(np.repeat(rows, size, axis=1).ravel(), np.tile(rows, size).ravel())
    mat.setValuesCOO(blocks.ravel())
    return mat


def block_diagonal(blocks: list[np.ndarray], rows: list[np.ndarray], comm: MPI.Comm) -> PETSc.Mat:
    """The matrix with these blocks at these `rows`, which hold each local index once.

    Collective.
    """
    owned, none = sum(own.size for own in rows), np.zeros(0, int)
    first = sum(comm.allgather(owned)[: comm.rank])
    i = np.concatenate([none, *(np.repeat(own, own.shape[1], axis=1).ravel() for own in rows)])
    j = np.concatenate([none, *(np.tile(own, own.shape[1]).ravel() for own in rows)])
    mat = PETSc.Mat().create(comm)
    mat.setSizes(((owned, None), (owned, None)))
    mat.setType("aij")
    mat.setPreallocationCOO((first + i).astype(PETSc.IntType), (first + j).astype(PETSc.IntType))
    mat.setValuesCOO(np.concatenate([np.zeros(0), *(group.ravel() for group in blocks)]))
    return mat


def nonzero(mat: PETSc.Mat) -> PETSc.Mat:
    """A copy without the stored zeros. Collective."""
    starts, columns, values = mat.getValuesCSR()
    kept = np.flatnonzero(values)
    rows = np.searchsorted(kept, starts).astype(PETSc.IntType), columns[kept], values[kept]
    return PETSc.Mat().createAIJ(mat.sizes, csr=rows, comm=mat.comm)
