"""The penalty above which a form is coercive."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.errors import CaseError, StudyError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.measures.constants.block_forms import Bilinear, BlockForms, BlockMode
from dgstudy.measures.constants.unknowns import (
    annihilates,
    complement,
    require_kernel,
)
from dgstudy.solvers.algebra import (
    Array,
    combine,
    communicator,
    eigenproblem,
    rescale,
    row_sums,
    size_of,
    submatrix,
    symmetric_part,
)
from dgstudy.solvers.eigen import slicing
from dgstudy.solvers.eigen.pencil import Eigensolver, Pencil

# At this σ the other terms are below the penalty's round-off, so no digit of it cancels.
_OVERWHELMING = 2.0**80
_TRIALS = 8


def sigma_min(
    a: Bilinear,
    sigma: fem.Constant,
    bcs: Sequence[fem.DirichletBC] = (),
    kernel: Sequence[BlockMode] = (),
    safe: float | None = None,
) -> float:
    """The σ above which the symmetric part of `a` is positive definite, modulo `kernel`.

    `a` is affine in the constant `sigma`, whose value does not matter and is left as it was.
    `safe` is a guess at a sufficient σ, which saves a little time. If every positive σ is
    sufficient the result is 0.0.
    """
    if not isinstance(sigma, fem.Constant) or sigma.ufl_shape:
        raise StudyError("sigma is not a scalar fem.Constant. Pass the one that the form holds.")
    forms = BlockForms({"a": a}, bcs, kernel)
    return threshold(lambda keep: forms.matrix(keep, "a"), sigma, forms.kernel, safe)


def threshold(
    matrix_of: Callable[[Owner], PETSc.Mat],
    sigma: fem.Constant,
    kernel: list[Array],
    safe: float | None,
    noise: float = 1,
) -> float:
    """The least σ for a matrix. `noise` is the error of an entry, in units of round-off."""
    with eigenproblem(), Owner() as keep:
        base, penalty = _split(keep, matrix_of, sigma, noise)
        if kernel:
            for matrix in base, penalty:
                require_kernel(matrix, kernel, "a")
            if not annihilates(symmetric_part(keep, base)[0], kernel):
                raise CaseError(
                    "no σ makes the form positive definite: its symmetric part does not vanish "
                    "on the kernel"
                )
            remains = complement(communicator(base), kernel, len(kernel[0]))
            base, penalty = (submatrix(keep, m, remains, remains) for m in (base, penalty))
        sizes = size_of(base), size_of(penalty)
        balanced = sizes[0] / sizes[1] if all(sizes) else 1.0
        sums = row_sums(base) + balanced * row_sums(penalty)
        factors = np.where(sums > 0, sums, 1.0) ** -0.5
        for matrix in base, penalty:
            rescale(matrix, factors, factors)
        base, base_sums = symmetric_part(keep, base)
        penalty, penalty_sums = symmetric_part(keep, penalty)
        if noise > 1:  # products leave round-off in rows that should vanish, too
            base_sums, penalty_sums = (
                noise * (s + size_of(m) / 100)
                for s, m in ((base_sums, base), (penalty_sums, penalty))
            )

        # The threshold is minus the least eigenvalue of base x = λ penalty x. Shifting by a safe
        # σ₀ and inverting makes that σ₀ − 1/λ_max(P, A); nothing cancels once σ₀ has closed in.
        solver = slicing.eigensolver(keep, Pencil(base, penalty, base_sums, penalty_sums))
        sufficient = _sufficient(solver, balanced, safe)
        if slicing.is_semidefinite(solver, 0.0):
            return 0.0
        metric = combine(keep, (1.0, base), (2 * sufficient, penalty))
        return max(-slicing.next_above(solver, -sufficient, 0, metric).resolved("sigma_min"), 0.0)


def _split(
    keep: Owner, matrix_of: Callable[[Owner], PETSc.Mat], sigma: fem.Constant, noise: float
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The matrices A and P for which the matrix is A + σP."""
    original = sigma.value.copy()

    def at(value: float, keep: Owner) -> PETSc.Mat:
        sigma.value = value
        return matrix_of(keep)

    try:
        with Owner() as briefly:
            base, step = at(0.0, keep), 1 / _OVERWHELMING
            penalty = combine(keep, (step, at(_OVERWHELMING, briefly)), (-step, base))
            defect = combine(briefly, (1.0, at(3.0, briefly)), (-1.0, base), (-3.0, penalty))
            if size_of(defect) > 1e-10 * noise * (size_of(base) + size_of(penalty)):
                raise CaseError("the form is not affine in σ, so one eigenproblem cannot give it")
    finally:
        sigma.value = original
    return base, penalty


def _sufficient(solver: Eigensolver, balanced: float, guess: float | None) -> float:
    """A σ at and above which the form is definite. At `balanced` its parts are alike in size."""
    sigma = 16 * balanced
    if guess is not None and 0 < guess < math.inf:
        # Far above that, the penalty's round-off would hide the rest of the form.
        sigma = min(guess, 100 * balanced)
    candidates = [sigma, *(max(sigma, balanced) * slicing.STRIDE**k for k in range(1, _TRIALS))]
    # A penalty that is all round-off, as on a conforming space, makes `balanced` absurdly large.
    for sigma in [*candidates, 1.0]:
        if slicing.is_definite(solver, -sigma):
            if not slicing.is_semidefinite(solver, -1e6 * sigma):
                raise CaseError("no σ keeps the form positive definite: the penalty is indefinite")
            return sigma
    raise CaseError(
        f"no σ makes the form positive definite (tried up to {candidates[-1]:.0e}): it is "
        "indefinite, or singular to round-off, on functions that the penalty does not see"
    )
