"""The check that a form is a norm."""

from petsc4py import PETSc

from dgstudy.errors import CaseError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.algebra import (
    Array,
    communicator,
    diagonal,
    eigenproblem,
    identity,
    is_symmetric,
    rescale,
)
from dgstudy.solvers.eigen.pencil import pencil_of
from dgstudy.solvers.eigen.slicing import eigensolver, is_definite


def not_a_norm(name: str) -> CaseError:
    return CaseError(f"{name} is not positive definite on the free unknowns")


def unit_diagonal(matrix: PETSc.Mat, name: str) -> Array:
    """Rescale the basis so that the diagonal is one, and return the factors.

    Eigenvalues of a pencil do not change, and thresholds no longer depend on units.
    """
    entries = diagonal(matrix)
    if communicator(matrix).allreduce(bool((entries <= 0).any())):
        raise not_a_norm(name)
    factors = entries**-0.5
    rescale(matrix, factors, factors)
    if not is_symmetric(matrix):
        raise CaseError(f"{name} is not symmetric, so it is no inner product")
    return factors


def normalise(matrix: PETSc.Mat, name: str) -> Array:
    """`unit_diagonal`, for a matrix that must be positive definite."""
    factors = unit_diagonal(matrix, name)
    with eigenproblem(), Owner() as keep:
        if not is_definite(eigensolver(keep, pencil_of(matrix, identity(keep, matrix))), 0.0):
            raise not_a_norm(name)
    return factors
