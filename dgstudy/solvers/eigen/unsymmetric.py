"""The leftmost eigenvalues of a pencil that is not symmetric.

No inertia counts them, and round-off may move them far. So they are found twice, from two shifts to
the left of the numerical range, and the difference is their uncertainty.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from slepc4py import SLEPc

from dgstudy.errors import CaseError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.algebra import (
    Array,
    combine,
    communicator,
    diagonal,
    identity,
    multiply,
    symmetric_part,
)
from dgstudy.solvers.direct.factorisation import Factorisation
from dgstudy.solvers.eigen import slicing
from dgstudy.solvers.eigen.dense import DenseEigensolver
from dgstudy.solvers.eigen.lowest import lowest, scales
from dgstudy.solvers.eigen.pencil import Pencil, pencil_of
from dgstudy.solvers.eigen.sparse import PREFIX, refuse_users_options
from dgstudy.solvers.matrix import Matrix, Unknowns
from dgstudy.solvers.options import reason_of

_SPARE = 8  # besides twice those asked for: the nearest to the shift need not be the leftmost
_TOLERANCE, _RESTARTS = 1e-12, 300
_INFINITE = 1e-11  # an eigenvalue of the inverse, as a share of the largest


def leftmost(
    pencil: Pencil, space: fem.FunctionSpace, count: int, above: float | None
) -> list[tuple[complex, float]]:
    """The eigenvalues of least real part, with their uncertainties. L has entries of order one."""
    typical, _ = scales(pencil, 1.0)
    with Owner() as keep:
        parts = (symmetric_part(keep, matrix)[0] for matrix in (pencil.left, pencil.right))
        bound = lowest(slicing.eigensolver(keep, pencil_of(*parts)), 1) if above is None else []
    start = bound[0].value if bound else above or 0.0
    gap = (0.1 if above is None else -0.01) * (abs(start) + 1e-5 * typical)
    first, second = (_nearest(pencil, space, start - k * gap, 2 * count + _SPARE) for k in (1, 2.7))
    if above is not None:
        first = first[first.real > above + 1e-7 * abs(above) + 1e-11 * typical]
    chosen = np.sort_complex(first)[:count]
    return [(z, float(np.abs(second - z).min(initial=np.inf))) for z in chosen.tolist()]


def _nearest(pencil: Pencil, space: fem.FunctionSpace, shift: float, count: int) -> Array:
    if pencil.left.getSize()[0] <= max(slicing.DENSE_LIMIT, 4 * count):
        inverses = DenseEigensolver(pencil).around(shift)
    else:
        massless = diagonal(pencil.right) == 0
        none = np.zeros((0, len(massless)))
        unknowns = Unknowns(space, massless & False, massless & False, none, none)
        with Owner() as keep:
            terms = (
                (1.0, pencil.left),
                (-shift, pencil.right),
                (1.0, identity(keep, pencil.left, 0)),
            )
            with (
                closing(Matrix(combine(keep, *terms), unknowns)) as matrix,
                closing(Factorisation(matrix)) as factors,
            ):
                inverse = _Product(
                    lambda x: factors.approximate(multiply(pencil.right, x)) * ~massless
                )
                inverses = _dominant(inverse, pencil.left, count)
    inverses = inverses[np.argsort(-np.abs(inverses))][:count]
    return shift + 1 / inverses[np.abs(inverses) > _INFINITE * np.abs(inverses).max(initial=0)]


@dataclass(frozen=True)
class _Product:
    apply: Callable[[Array], Array]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.apply(x.array_r)


def _dominant(shell: _Product, like: PETSc.Mat, count: int) -> Array:
    """Arnoldi sees one copy of a multiple eigenvalue, so it runs again off those that it has."""
    refuse_users_options()
    values: list[complex] = []
    basis: list[PETSc.Vec] = []
    with Owner() as keep:
        operator = keep(PETSc.Mat().createPython(like.getSizes(), shell, comm=like.comm))
        operator.setUp()
        while True:
            eps = keep(SLEPc.EPS().create(like.comm))
            eps.setOptionsPrefix(PREFIX)
            eps.setOperators(operator)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setDimensions(2 if values else count, 2 * count + _SPARE)
            eps.setTolerances(_TOLERANCE, _RESTARTS)
            if basis:
                eps.setDeflationSpace(basis)
            eps.setFromOptions()
            eps.solve()
            if eps.getConvergedReason() <= 0:
                raise CaseError(
                    f"the eigensolver did not converge: {reason_of(eps)}. The matrix is not "
                    "symmetric, and may be far from normal"
                )
            new = [complex(eps.getEigenvalue(i)) for i in range(eps.getConverged())]
            new = communicator(like).bcast(new)
            sizes = sorted(map(abs, values), reverse=True)
            if values and max(map(abs, new)) <= max(
                sizes[count - 1] * (1 + 1e-9), _INFINITE * sizes[0]
            ):
                return np.array(values)
            values += new
            basis += map(keep, eps.getInvariantSubspace())
