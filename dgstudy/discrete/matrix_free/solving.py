"""The operator as a PETSc matrix, and its preconditioner.

That is the sum of block Jacobi on the cells, which takes care of the jumps, and of a cycle in the
continuous space of the same degree, which the penalty does not see. Only degree 1 is assembled.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from dgstudy.discrete.matrix_free.penalty import PenaltyOperator
from dgstudy.discrete.matrix_free.reference import agreed
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.iterative import shell
from dgstudy.solvers.iterative.multigrid import Inverse
from dgstudy.solvers.iterative.prolongation import global_nodes, prolongation
from dgstudy.solvers.matrix import Matrix, Unknowns

# Up to this degree, Jacobi's step beside the cycle of degree 1 takes a few more iterations than
# around it, and saves all products in the continuous space. The weights are the best measured.
_ADDITIVE_UP_TO = 3


def solver_of(
    matrix: Matrix, operator: PenaltyOperator, cycle: "CoarseCorrection | None" = None
) -> shell.ShellSolver:
    """The operator must be regular. The cycle may be that of a larger σ. Collective."""
    unknowns = matrix.unknowns

    def preconditioner(keep: Owner) -> Inverse:
        """It is symmetric positive definite."""
        smoothers = agreed(unknowns.comm, operator.smoothers)
        nodes, correction = cycle or continuous_cycle(keep, operator, unknowns)
        return lambda r, z: operator.call(
            "correct", nodes, *smoothers, r.array_r, correction(r), z.array_w
        )

    return shell.ShellSolver(matrix, preconditioner)


def shell_matrix(operator: PenaltyOperator, unknowns: Unknowns) -> shell.Shell:
    """The operator as a matrix that is known by its products. Collective."""
    return shell.Shell(
        unknowns,
        partial(operator.call, "apply"),
        lambda: operator.as_vector(operator.diagonal()),
        operator.symmetric,
        unknowns.comm.allreduce(operator.entries),
    )


class CoarseCorrection(NamedTuple):
    nodes: np.ndarray  # each owned cell's, in the continuous space
    correction: Callable[[PETSc.Vec], np.ndarray]  # for a residual, at all of this rank's nodes


def continuous_cycle(
    keep: Owner, operator: PenaltyOperator, unknowns: Unknowns
) -> CoarseCorrection:
    """It lasts until `keep` is closed. Collective."""
    mesh, degree = unknowns.space.mesh, operator.reference.element.degree
    linear = fem.functionspace(mesh, basix.ufl.element("P", mesh.basix_cell(), 1))
    matrices = np.empty((operator.cells, *[linear.dofmap.list.shape[1]] * 2))
    operator.call("linear_matrices", matrices)
    coarse = keep(shell.summed(matrices, global_nodes(linear), linear))
    del matrices
    cycle = shell.algebraic_cycle(keep, coarse, linear, singular=bool(len(unknowns.kernel)))

    space = linear
    if degree > 1:
        space = fem.functionspace(mesh, basix.ufl.element("P", mesh.basix_cell(), degree))
    nodes = np.ascontiguousarray(space.dofmap.list[: operator.cells], np.int32)
    source, target = (la.vector(space.dofmap.index_map) for _ in range(2))
    size = space.dofmap.index_map.size_local

    def gathered() -> np.ndarray:
        target.scatter_reverse(la.InsertMode.add)
        return target.array[:size]

    def spread(x: PETSc.Vec) -> np.ndarray:
        source.array[:size] = x.array_r
        source.scatter_forward()
        return source.array

    def product(x: PETSc.Vec, y: PETSc.Vec) -> None:
        target.array[:] = 0
        operator.call("apply_continuous", nodes, spread(x), target.array)
        y.array_w[:] = gathered()

    if degree > 1:
        by_cell = operator.diagonal(continuous=True)
        target.array[:] = np.bincount(nodes.ravel(), by_cell.ravel(), len(target.array))
        diagonal, P = gathered().copy(), keep(prolongation(linear, space))
        if degree <= _ADDITIVE_UP_TO:
            weight = 0.37 if degree == 2 and operator.reference.simplex else 0.85
            cycle = shell.added(keep, P, weight / diagonal, 0.6, cycle)
        else:
            matrix = keep(shell.matrix_of(space, product, lambda: diagonal))
            # Chebyshev's polynomial must reach down to what degree 1 resolves.
            cycle = shell.smoothed(keep, matrix, P, (degree + 1) // 2, cycle)
    residual, correction = (
        keep(PETSc.Vec().createMPI((size, PETSc.DETERMINE), comm=mesh.comm)) for _ in range(2)
    )

    def corrected(r: PETSc.Vec) -> np.ndarray:
        target.array[:] = 0
        operator.call("to_continuous", nodes, r.array_r, target.array)
        residual.array_w[:] = gathered()
        cycle(residual, correction)
        return spread(correction)

    return CoarseCorrection(nodes, corrected)
