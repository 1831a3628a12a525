"""One eigenvalue of a pencil, enclosed between a shift and a Ritz value.

By Sylvester's law the inertia of L − shift R counts the eigenvalues below the shift. Lanczos on
the inverse bounds the next one from above, and says how far the shift can safely advance. Each
round narrows the enclosure some hundred times, however tight a cluster the eigenvalue is in.
"""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from dgstudy.errors import CaseError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.algebra import (
    EPSILON,
    Array,
    communicator,
    dot,
    multiply,
)
from dgstudy.solvers.eigen.dense import DenseEigensolver
from dgstudy.solvers.eigen.pencil import Eigensolver, Pencil
from dgstudy.solvers.eigen.sparse import SparseEigensolver

# Pencils with at most this many rows go to LAPACK.
DENSE_LIMIT = 200

# The relative width of the final enclosure. The Ritz value in it is far more accurate.
_WIDTH = 1e-6
_ROUNDS = 40
_BACKWARD_ERROR = 1e-5

# In units of a matrix's round-off: how far above zero it must stay to be definite, how far below
# zero it may go and be semidefinite, and how far from zero an eigenvalue has two sure digits.
_DEFINITE, _SEMIDEFINITE, _RESOLVED = 2.0, 16.0, 100.0

# Not a round number, because the eigenvalues of model problems are.
STRIDE = 4 * math.pi


@dataclass(frozen=True)
class Eigenvalue:
    """`round_off` bounds how far rounding the matrices' entries moves the value."""

    value: float
    round_off: float

    def resolved(self, name: str) -> float:
        if abs(self.value) < _RESOLVED * self.round_off:
            raise CaseError(f"{name} is lost in round-off: the matrix is too ill-conditioned")
        return self.value


def eigensolver(keep: Owner, pencil: Pencil) -> Eigensolver:
    if pencil.left.getSize()[0] <= DENSE_LIMIT:
        return DenseEigensolver(pencil)
    return SparseEigensolver(keep, pencil)


def is_definite(solver: Eigensolver, shift: float) -> bool:
    """Whether L − shift R is positive definite by more than round-off."""
    return solver.inertia(shift, _DEFINITE) == (0, 0)


def is_clearly_definite(solver: Eigensolver) -> bool:
    """Whether L is further from singular than `is_semidefinite` allows on the other side."""
    return solver.inertia(0.0, _SEMIDEFINITE) == (0, 0)


def is_semidefinite(solver: Eigensolver, shift: float) -> bool:
    """Whether L − shift R is positive semidefinite to within round-off."""
    return solver.inertia(shift, -_SEMIDEFINITE).negative == 0


def least(solver: Eigensolver, scale: float) -> Eigenvalue:
    """The least eigenvalue, known to be negative and guessed to be about −scale. R is definite."""
    shift = -scale * STRIDE / 8
    for _ in range(_ROUNDS):
        if solver.inertia(shift) == (0, 0):
            return next_above(solver, shift, 0, solver.pencil.right)
        shift *= STRIDE
    raise CaseError("the eigensolver found no bound on the spectrum")


def descend(solver: Eigensolver, shift: float, floor: float, negative: int) -> float | None:
    """A shift, not far below the last, that leaves just `negative` pivots negative.

    None if there is none down to `floor`.
    """
    while solver.inertia(shift) != (negative, 0):
        if shift <= floor:
            return None
        shift = max(shift / (3 * STRIDE), floor)
    return shift


def next_above(solver: Eigensolver, shift: float, negative: int, metric: PETSc.Mat) -> Eigenvalue:
    """The first eigenvalue above a shift at which L − shift R has `negative` negative pivots."""
    pencil, comm = solver.pencil, communicator(metric)
    ceiling = math.inf
    for _ in range(_ROUNDS):
        ritz = solver.dominant(shift, metric)
        x = ritz.vector
        weight = dot(comm, x, multiply(pencil.right, x))
        if not (0 < ritz.value < math.inf and 0 < weight < math.inf):
            raise CaseError("the eigensolver found no eigenvalue where the inertia shows one")
        value = min(shift + 1 / ritz.value, ceiling)
        round_off = dot(comm, x, pencil.round_off(value) * x) / weight
        width = max(_WIDTH * abs(value), round_off)
        if value - shift <= width:
            _check_residual(pencil, value, x)
            return Eigenvalue(value, round_off)
        step = max(2 * ritz.relative_residual * (value - shift), width / 2)
        while value - shift > width:
            trial = max(value - step, (shift + value) / 2)
            if solver.inertia(trial) == (negative, 0):
                shift = trial
                break
            # Lanczos has overlooked an eigenvalue.
            value = ceiling = trial
            step *= STRIDE**2
    raise CaseError(f"the eigensolver did not converge in {_ROUNDS} shifts")


def _check_residual(pencil: Pencil, value: float, x: Array) -> None:
    comm = communicator(pencil.left)
    residual = multiply(pencil.left, x) - value * multiply(pencil.right, x)
    terms = pencil.round_off(value) / EPSILON * x
    error = math.sqrt(dot(comm, residual, residual) / dot(comm, terms, terms))
    if not error <= _BACKWARD_ERROR:
        raise CaseError(f"the eigensolver did not converge: the relative residual is {error:.1e}")
