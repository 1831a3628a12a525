"""The constants that are extreme values of one form over another."""

import math
from collections.abc import Sequence

import ufl
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.errors import CaseError
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.ownership import Owner
from dgstudy.measures.constants.block_forms import Bilinear, BlockForms, BlockMode
from dgstudy.measures.constants.form_norms import normalise, not_a_norm, unit_diagonal
from dgstudy.measures.constants.unknowns import (
    assemble,
    common_space,
    complement,
    free_unknowns,
    null_combinations,
    require_kernel,
)
from dgstudy.solvers.algebra import (
    EPSILON,
    Array,
    blocks,
    combine,
    doubled,
    eigenproblem,
    identity,
    multiply,
    rescale,
    row_sums,
    size_of,
    submatrix,
    symmetric_part,
)
from dgstudy.solvers.eigen import slicing
from dgstudy.solvers.eigen.pencil import Pencil, pencil_of


def coercivity(a: Bilinear, norm: Bilinear, bcs: Sequence[fem.DirichletBC] = ()) -> float:
    """min a(v, v) / norm(v, v), which may be negative. It is 0.0 if zero to round-off."""
    with eigenproblem(), Owner() as keep:
        return coercivity_of(keep, *_form_and_norm(keep, a, norm, bcs))


def coercivity_of(keep: Owner, matrix: PETSc.Mat, gram: PETSc.Mat, noise: float = 1) -> float:
    """The coercivity constant. It changes the matrices, whose error is `noise` round-offs."""
    _normalise_both(matrix, gram)
    even, sums = symmetric_part(keep, matrix)
    solver = slicing.eigensolver(keep, Pencil(even, gram, noise * sums, row_sums(gram)))
    if slicing.is_clearly_definite(solver):
        found = slicing.next_above(solver, 0.0, 0, gram)
    elif slicing.is_semidefinite(solver, 0.0):
        return 0.0
    else:
        found = slicing.least(solver, size_of(even))
    return found.resolved("the coercivity constant")


def continuity(a: Bilinear, norm: Bilinear, bcs: Sequence[fem.DirichletBC] = ()) -> float:
    """max a(u, v) / (‖u‖ ‖v‖), where ‖v‖² = norm(v, v). `a` may be unsymmetric or indefinite."""
    with eigenproblem(), Owner() as keep:
        return continuity_of(keep, *_form_and_norm(keep, a, norm, bcs))


def continuity_of(keep: Owner, matrix: PETSc.Mat, gram: PETSc.Mat) -> float:
    """The continuity constant of a matrix in the norm of a Gram matrix. It changes both."""
    _normalise_both(matrix, gram)
    if not (size := size_of(matrix)):
        return 0.0
    pencil = pencil_of(doubled(keep, matrix), blocks(keep, [[gram, None], [None, gram]]))
    found = slicing.least(slicing.eigensolver(keep, pencil), size)
    return -found.resolved("the continuity constant")


def condition(
    a: Bilinear, bcs: Sequence[fem.DirichletBC] = (), kernel: Sequence[BlockMode] = ()
) -> float:
    """The 2-norm condition number of the matrix, over the complement of `kernel`.

    It is `math.inf` if the matrix is singular to working precision: above about 5e14.
    """
    forms = BlockForms({"a": a}, bcs, kernel)
    with eigenproblem(), Owner() as keep:
        return condition_of(keep, forms.matrix(keep, "a"), forms.kernel)


def condition_of(keep: Owner, matrix: PETSc.Mat, kernel: list[Array]) -> float:
    """The condition number of a matrix off its kernel. It changes the matrix."""
    require_kernel(matrix, kernel, "a")
    if len(kernel) == matrix.getSize()[0]:
        raise CaseError("the kernel leaves no free unknown")
    if not (size := size_of(matrix)):
        return math.inf
    matrix.scale(1 / size)
    both = doubled(keep, matrix)
    unit = identity(keep, both)
    solver = slicing.eigensolver(keep, pencil_of(both, unit))
    greatest = -slicing.least(solver, 1.0).value
    # Each singular value is an eigenvalue with either sign, so a zero one counts twice.
    negative = matrix.getSize()[0] + len(kernel)
    floor = 8 * EPSILON * greatest
    shift = slicing.descend(solver, greatest / slicing.STRIDE**2, floor, negative)
    if shift is None:
        return math.inf
    return max(greatest / slicing.next_above(solver, shift, negative, unit).value, 1.0)


def largest_ratio(
    top: ufl.Form,
    bottom: ufl.Form,
    bcs: Sequence[fem.DirichletBC] = (),
    kernel: Sequence[fem.Function] = (),
) -> float:
    """max (top(v, v) / bottom(v, v))^½ for two symmetric positive semidefinite forms.

    `kernel` spans the null space of `bottom`, and v is orthogonal to it in `top`. The result is
    rounded down by its round-off, so it respects any bound that holds for the exact ratio.
    """
    unknowns = free_unknowns(common_space(top=top, bottom=bottom), bcs, kernel)
    comm, free, null = unknowns.comm, unknowns.free, unknowns.kernel
    with eigenproblem(), Owner() as keep:
        upper = assemble(keep, compile_form(top), "the numerator", unknowns, unknowns)
        lower = assemble(keep, compile_form(bottom), "the denominator", unknowns, unknowns)
        require_kernel(lower, null, "the denominator")
        # What both forms annihilate is removed. The rest of the kernel stays as zero eigenvalues
        # of bottom/top, to which the other eigenvectors are orthogonal in `top`.
        images = [multiply(upper, vector) for vector in null]
        shared = null_combinations(comm, null, images, 100 * EPSILON * size_of(upper))
        zeros = len(null) - len(shared)
        remains = complement(comm, shared, int(free.sum()))
        upper, lower = (submatrix(keep, matrix, remains, remains) for matrix in (upper, lower))
        factors = (unit_diagonal if zeros else normalise)(lower, "the denominator")
        rescale(upper, factors, factors)
        upper, _ = symmetric_part(keep, upper)
        if not (size := size_of(upper)):
            return 0.0
        upper.scale(1 / size)
        solver = slicing.eigensolver(keep, pencil_of(lower, upper))
        shift = slicing.descend(solver, 1 / slicing.STRIDE, 100 * EPSILON, zeros)
        if shift is None:
            raise not_a_norm("the denominator")
        metric = combine(keep, (1.0, lower), (shift, upper))
        found = slicing.next_above(solver, shift, zeros, metric)
        return math.sqrt(size / (found.resolved("the ratio") + 4 * found.round_off))


def _form_and_norm(
    keep: Owner, a: Bilinear, norm: Bilinear, bcs: Sequence[fem.DirichletBC]
) -> tuple[PETSc.Mat, PETSc.Mat]:
    forms = BlockForms({"a": a, "norm": norm}, bcs)
    return forms.matrix(keep, "a"), forms.matrix(keep, "norm", "the norm")


def _normalise_both(matrix: PETSc.Mat, gram: PETSc.Mat) -> None:
    factors = normalise(gram, "the norm")
    rescale(matrix, factors, factors)
