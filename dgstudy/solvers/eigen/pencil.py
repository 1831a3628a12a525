"""The symmetric eigenproblem L x = λ R x, and what an eigensolver must offer for it."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from dgstudy.solvers.algebra import EPSILON, Array, row_sums


@dataclass(frozen=True)
class Pencil:
    """L is symmetric and R is positive semidefinite. The sums are of magnitudes, by row."""

    left: PETSc.Mat
    right: PETSc.Mat
    left_sums: Array
    right_sums: Array

    def round_off(self, shift: float) -> Array:
        """A diagonal matrix that bounds the effect of rounding each entry of L − shift R."""
        return EPSILON * (self.left_sums + abs(shift) * self.right_sums)


def pencil_of(left: PETSc.Mat, right: PETSc.Mat) -> Pencil:
    return Pencil(left, right, row_sums(left), row_sums(right))


class EigenvalueCounts(NamedTuple):
    negative: int
    zero: int


class RitzPair(NamedTuple):
    """An estimate from below of the greatest eigenvalue of (L − shift R)⁻¹ R."""

    value: float
    relative_residual: float
    vector: Array


class Eigensolver(Protocol):
    pencil: Pencil

    def inertia(self, shift: float, margin: float = 0.0) -> EigenvalueCounts:
        """Count the negative and zero eigenvalues of L − shift R, less `margin` round-offs.

        With a margin, the counts are reliable only as to whether they are zero.
        """

    def dominant(self, shift: float, metric: PETSc.Mat) -> RitzPair:
        """`metric`, the inner product, is R or a positive definite combination of L and R."""

    def nearest_above(self, shift: float, count: int) -> list[Array]:
        """Accurate eigenvectors of up to `count` eigenvalues. Some may be overlooked."""
