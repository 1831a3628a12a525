"""Assembly of bilinear forms into PETSc matrices.

A discontinuous space's matrix is made of dense blocks, one for each pair of neighbouring cells.
DOLFINx finds the pattern and inserts entry by entry unless the space tells it of blocks, so the
form's kernels are run over a space with one node per cell that carries all the cell's unknowns.
"""

from collections.abc import Collection, Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import cpp, fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from dgstudy.fenicsx.ownership import Owner

_ROUND_OFF = 1e-13


def assemble(
    form: fem.Form,
    bcs: Sequence[fem.DirichletBC] = (),
    like: PETSc.Mat | None = None,
    blocked: bool = False,
) -> PETSc.Mat:
    """The form's matrix, with constrained rows and columns replaced by the identity's. Collective.

    `like` is an earlier matrix of the same form, whose pattern and storage the new one takes.
    The storage is AIJ, unless `blocked` allows BAIJ for a discontinuous space that is not mixed.
    """
    cells = _cell_space(form, bcs)
    if cells is None:
        target, kind = form, "aij"
    else:
        target = over(form, [cells, cells], form.integral_types)
        space = form.function_spaces[0]
        mixed = space.element.num_sub_elements > space.dofmap.bs
        kind = "baij" if blocked and not mixed else "aij"
    if like is not None and not in_blocks(like):
        return _fill(like.duplicate(), target, form, bcs)
    # A duplicate in BAIJ storage cannot do Gauss–Seidel sweeps, and its pattern costs little.
    matrix = petsc.create_matrix(target, kind if like is None else "baij")
    return _fill(matrix, target, form, bcs)


def in_blocks(matrix: PETSc.Mat) -> bool:
    """Whether the storage is BAIJ."""
    return matrix.getType() in (PETSc.Mat.Type.SEQBAIJ, PETSc.Mat.Type.MPIBAIJ)


def assemble_continuous(form: fem.Form, space: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix of a DG form on `space`, the continuous space with the same local basis.

    Every term on interior facets has a jump as a factor, so those kernels are not run.
    """
    kinds = form.integral_types - {fem.IntegralType.interior_facet}
    target = over(form, [space._cpp_object] * 2, kinds)
    return _fill(petsc.create_matrix(target, "aij"), target, form, ())


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """The AIJ matrix less its entries at round-off, if they are many. Collective.

    The argument is used up: it is either returned or destroyed.
    """
    starts, columns, values = matrix.getValuesCSR()
    with Owner() as keep:
        noise = np.repeat(_ROUND_OFF * abs(keep(matrix.getDiagonal()).array_r), np.diff(starts))
    kept = np.flatnonzero((values >= noise) | (values <= -noise))
    del noise
    if matrix.comm.tompi4py().allreduce(len(kept) - 0.75 * len(values)) >= 0:
        return matrix
    rows = np.searchsorted(kept, starts).astype(PETSc.IntType), columns[kept], values[kept]
    del columns, values, kept
    with Owner() as keep:
        keep(matrix)
        return PETSc.Mat().createAIJ(matrix.sizes, matrix.block_size, csr=rows, comm=matrix.comm)


def _fill(
    matrix: PETSc.Mat, target: fem.Form, form: fem.Form, bcs: Sequence[fem.DirichletBC]
) -> PETSc.Mat:
    # The target has the form's kernels, but not its data.
    constants, coefficients = fem.pack_constants(form), fem.pack_coefficients(form)
    petsc.assemble_matrix(matrix, target, list(bcs), 1.0, constants, coefficients)
    matrix.assemble()
    return matrix


def _cell_space(form: fem.Form, bcs: Sequence[fem.DirichletBC]) -> object | None:
    """A space with one node per cell and the numbering of the form's space, if there is one."""
    test, trial = form.function_spaces
    mesh, layout = form.mesh, test.dofmap.dof_layout
    if bcs or form.ufcx_form is None or test is not trial or test.mesh is not mesh:
        return None
    inside = len(layout.entity_dofs(mesh.topology.dim, 0))
    if inside != layout.num_dofs or test.element.needs_dof_transformations:
        return None
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    unknowns = test.dofmap.map()
    in_order = np.array_equal(unknowns[:owned].ravel(), np.arange(owned * inside))
    if not mesh.comm.allreduce(in_order, MPI.LAND):
        return None
    return space_of_cells(form, inside * test.dofmap.bs, blocked=True)


def space_of_cells(form: fem.Form, size: int, blocked: bool = False) -> object:
    """A C++ space with one node of this size on each cell. A matrix needs a `blocked` element."""
    mesh = form.mesh
    cells = mesh.topology.index_map(mesh.topology.dim)
    node = basix.ufl.element("DG", mesh.topology.cell_type.name, 0)
    constant = basix.ufl.blocked_element(node, (size,)) if blocked else node
    element = fem.finiteelement(mesh.topology.cell_type, constant, mesh.geometry.x.dtype)
    numbers = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    nodes = cpp.fem.DofMap(
        cpp.fem.ElementDofLayout(size, node.entity_dofs, node.entity_closure_dofs, [], []),
        cells,
        size,
        cpp.graph.AdjacencyList_int32(numbers.reshape(-1, 1)),
        size,
    )
    return type(form.function_spaces[0])(mesh, element._cpp_object, nodes)


def over(form: fem.Form, spaces: list[object], kinds: Collection[fem.IntegralType]) -> fem.Form:
    """The form's integrals of the given kinds, with `spaces` (C++ ones) placing their entries."""
    compiled, original = form.ufcx_form, form._cpp_object
    no_coefficients = np.empty(0, dtype=np.int8)
    integrals: dict[fem.IntegralType, list[tuple[int, int, np.ndarray, np.ndarray]]] = {}
    for kind in kinds:
        first, last = (compiled.form_integral_offsets[kind.value + end] for end in (0, 1))
        for index in range(last - first):
            integral = compiled.form_integrals[first + index]
            kernel = getattr(integral, f"tabulate_tensor_{form.dtype.name}")
            address = int(form.module.ffi.cast("uintptr_t", kernel))
            entities = original.domains(kind, index).ravel()
            integrals.setdefault(kind, []).append((index, address, entities, no_coefficients))
    permuted = original.needs_facet_permutations
    return fem.Form(type(original)(spaces, integrals, [], [], permuted, [], form.mesh))
