"""The operator as a PETSc matrix, and its preconditioner.

That is the sum of block Jacobi on the cells, which takes care of the jumps, and of a V-cycle in the
continuous space of the same degree, which the penalty does not see. Only degree 1 is assembled.
"""

from contextlib import ExitStack
from functools import partial

import basix.ufl
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from dgstudy.discrete.operators.penalty import PenaltyOperator
from dgstudy.discrete.operators.reference import agreed
from dgstudy.solvers import shell
from dgstudy.solvers.multigrid import Inverse
from dgstudy.solvers.prolongation import global_nodes, keep
from dgstudy.solvers.system import Unknowns


def shell_matrix(operator: PenaltyOperator, unknowns: Unknowns, symmetric: bool) -> shell.Shell:
    """At the operator's σ and ε. Collective."""
    diagonal = operator.as_vector(operator.diagonal())
    entries = unknowns.comm.allreduce(operator.entries)
    return shell.Shell(unknowns, partial(operator.call, "apply"), diagonal, symmetric, entries)


def preconditioner(stack: ExitStack, operator: PenaltyOperator, unknowns: Unknowns) -> Inverse:
    """It is symmetric positive definite, and lasts until `stack` is closed. Collective."""
    smoothers = agreed(unknowns.comm, operator.smoothers)
    mesh, degree = unknowns.space.mesh, operator.reference.element.degree
    linear = fem.functionspace(mesh, basix.ufl.element("P", mesh.basix_cell(), 1))
    matrices = np.empty((operator.cells, *[linear.dofmap.list.shape[1]] * 2))
    operator.call("linear_matrices", matrices)
    coarse = keep(stack, shell.summed(matrices, global_nodes(linear), linear))
    del matrices
    cycle = shell.algebraic_cycle(stack, coarse, linear, singular=bool(len(unknowns.kernel)))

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

    matrix = coarse
    if degree > 1:
        diagonal = operator.diagonal(continuous=True)
        target.array[:] = np.bincount(nodes.ravel(), diagonal.ravel(), len(target.array))
        matrix = keep(stack, shell.matrix_of(space, product, gathered().copy()))
        cycle = shell.smoothed(stack, matrix, space, _steps(degree), linear, cycle)
    residual, correction = (keep(stack, vector) for vector in matrix.createVecs())

    def inverse(r: PETSc.Vec, z: PETSc.Vec) -> None:
        target.array[:] = 0
        operator.call("to_continuous", nodes, r.array_r, target.array)
        residual.array_w[:] = gathered()
        cycle(residual, correction)
        operator.call("correct", nodes, *smoothers, r.array_r, spread(correction), z.array_w)

    return inverse


def _steps(degree: int) -> int:
    """Of Chebyshev's smoother, which must reach down to what degree 1 resolves."""
    return (degree + 1) // 2
