"""From forms to matrices over the unknowns that boundary conditions leave free."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray
from petsc4py import PETSc

from dgstudy.discrete.spaces.subspace import Subspace, subspace_of
from dgstudy.errors import CaseError, StudyError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.fenicsx.spaces import constrains
from dgstudy.solvers.algebra import (
    Array,
    communicator,
    dot,
    largest,
    multiply,
    pivots,
    size_of,
    submatrix,
)
from dgstudy.solvers.options import require_whole_storage

type Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class FreeUnknowns:
    """Which of a rank's own unknowns are free, and an orthonormal null space over those."""

    comm: MPI.Comm
    free: Mask
    kernel: list[Array]
    subspace: Subspace


def spaces_of(form: ufl.Form, name: str) -> list[fem.FunctionSpace]:
    """The test space and the trial space."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise StudyError(
            f"{name} is not a bilinear form. Give a UFL form in a trial and a test function."
        )
    return [argument.ufl_function_space() for argument in form.arguments()]


def common_space(**forms: ufl.Form) -> fem.FunctionSpace:
    spaces = [space for name, form in forms.items() for space in spaces_of(form, name)]
    if any(space != spaces[0] for space in spaces):
        raise StudyError(
            f"{' and '.join(forms)}: the trial and test functions are from different spaces. "
            "Take them all from one function space."
        )
    return spaces[0]


def free_unknowns(
    space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], kernel: Sequence[fem.Function] = ()
) -> FreeUnknowns:
    """The unknowns that `bcs` leave free, and the part of `kernel` that vanishes at the others."""
    comm, subspace = space.mesh.comm, subspace_of(space)
    if not all(constrains(bc, space) for bc in bcs):
        raise StudyError("bcs: a condition is on another space. Define it on the form's space.")
    if any(function.function_space != space for function in kernel):
        raise StudyError("kernel: a function is from another space. Use the form's space.")
    held = np.zeros(space.dofmap.index_map.size_local * space.dofmap.index_map_bs, bool)
    for bc in bcs:
        indices, owned = bc.dof_indices()
        held[indices[:owned]] = True
    free = ~subspace.marked(held)
    if not comm.allreduce(int(free.sum())):
        raise CaseError("the boundary conditions leave no free unknown")
    vectors = [subspace.projected(function.x.array) for function in kernel]
    return FreeUnknowns(comm, free, admissible(comm, vectors, free), subspace)


def admissible(comm: MPI.Comm, vectors: list[Array], free: Mask) -> list[Array]:
    """An orthonormal basis, over the free unknowns, of the combinations that vanish elsewhere."""
    if comm.allreduce(not all(np.isfinite(vector).all() for vector in vectors)):
        raise CaseError("a function of the kernel has NaN or infinite values")
    basis = _orthonormal(comm, vectors)
    found = null_combinations(comm, basis, [vector * ~free for vector in basis], 1e-14)
    return [vector[free] for vector in found]


def null_combinations(
    comm: MPI.Comm, basis: list[Array], images: list[Array], zero: float
) -> list[Array]:
    """The combinations of an orthonormal basis on which a quadratic form is below `zero`.

    `images` is the form's matrix times each vector.
    """
    if not basis:
        return []
    gram = comm.allreduce(np.array(basis) @ np.array(images).T)
    values, weights = comm.bcast(tuple(np.linalg.eigh(gram)))
    return list(weights.T[np.abs(values) <= zero] @ np.array(basis))


def _orthonormal(comm: MPI.Comm, vectors: list[Array]) -> list[Array]:
    basis: list[Array] = []
    for vector in vectors:
        before = dot(comm, vector, vector)
        for known in basis * 2:
            vector = vector - dot(comm, known, vector) * known
        after = dot(comm, vector, vector)
        if after > 1e-24 * before:
            basis.append(vector / np.sqrt(after))
    return basis


def assemble(
    keep: Owner, form: fem.Form, name: str, rows: FreeUnknowns, columns: FreeUnknowns
) -> PETSc.Mat:
    with Owner() as briefly:
        whole = briefly(assemble_matrix(form, kind="aij"))
        require_whole_storage(whole)
        whole.assemble()
        if not rows.subspace.whole:
            whole = briefly(rows.subspace.reduced(whole, columns.subspace))
        return finite(submatrix(keep, whole, rows.free, columns.free), name)


def finite(matrix: PETSc.Mat, name: str) -> PETSc.Mat:
    if communicator(matrix).allreduce(not np.isfinite(matrix.getValuesCSR()[2]).all()):
        raise CaseError(f"the matrix of {name} has NaN or infinite entries")
    return matrix


def annihilates(matrix: PETSc.Mat, vectors: list[Array], tolerance: float = 1e-10) -> bool:
    comm, size = communicator(matrix), size_of(matrix)
    return all(
        largest(comm, multiply(matrix, vector)) <= tolerance * size * largest(comm, vector)
        for vector in vectors
    )


def require_kernel(matrix: PETSc.Mat, kernel: list[Array], name: str) -> None:
    if kernel and not annihilates(matrix, kernel):
        raise CaseError(f"the given kernel is not in the null space of {name}")


def complement(comm: MPI.Comm, kernel: list[Array], size: int) -> Mask:
    """The unknowns that remain when one is fixed for each vector of the kernel.

    A form that vanishes on the kernel takes the same values on any complement of it, and this
    one keeps the matrix sparse.
    """
    remains = ~pivots(comm, np.reshape(kernel, (len(kernel), size))).any(axis=0)
    if not comm.allreduce(int(remains.sum())):
        raise CaseError("the kernel leaves no free unknown")
    return remains


def constant_fields(space: fem.FunctionSpace) -> list[fem.Function]:
    """For each component, the function that is one there and zero in the others."""
    fields = []
    for unit in np.eye(int(np.prod(space.value_shape))):
        fields.append(fem.Function(space))
        fields[-1].interpolate(lambda x, unit=unit: np.outer(unit, np.ones(x.shape[1])))
    return fields
