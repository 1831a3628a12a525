"""Matrices that are known only by their products and their diagonal. All collective."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.solvers import multigrid
from dgstudy.solvers.krylov import Krylov
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.multigrid import Inverse
from dgstudy.solvers.prolongation import keep, prolongation
from dgstudy.solvers.scaling import Scales
from dgstudy.solvers.system import Matrix, Solved, Unknowns

_BOOMERAMG = {
    "ksp_type": "preonly",
    "pc_type": "hypre",
    "pc_hypre_boomeramg_strong_threshold": 0.4,
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}


@dataclass(frozen=True)
class _Context:
    product: Callable[[PETSc.Vec, PETSc.Vec], None]
    diagonal: np.ndarray

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.product(x, y)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array_w[:] = self.diagonal


def matrix_of(
    space: fem.FunctionSpace, product: Callable[[PETSc.Vec, PETSc.Vec], None], diagonal: np.ndarray
) -> PETSc.Mat:
    size = len(diagonal), space.dofmap.index_map.size_global
    mat = PETSc.Mat().createPython((size, size), _Context(product, diagonal), space.mesh.comm)
    return mat.setUp()


class Shell(Matrix):
    """Its symmetric part is positive (semi)definite."""

    def __init__(
        self,
        unknowns: Unknowns,
        product: Callable[[np.ndarray, np.ndarray, np.ndarray], object],
        diagonal: np.ndarray,
        symmetric: bool,
        entries: int,
    ) -> None:
        """`product` takes the owned values, those of the ghosts, and the array for the result."""
        self._stack = stack = ExitStack()
        self._entries = entries
        indices = unknowns.space.dofmap.index_map.ghosts.astype(PETSc.IntType)
        ghosts = keep(stack, PETSc.Vec().createSeq(len(indices), comm=PETSc.COMM_SELF))

        def with_ghosts(x: PETSc.Vec, y: PETSc.Vec) -> None:
            scatter.scatter(x, ghosts)
            product(x.array_r, ghosts.array_r, y.array_w)

        super().__init__(matrix_of(unknowns.space, with_ghosts, diagonal), unknowns)
        wanted = keep(stack, PETSc.IS().createGeneral(indices, comm=PETSc.COMM_SELF))
        scatter = keep(stack, PETSc.Scatter().create(self._in, wanted, ghosts, None))
        self.symmetric, self.scale = symmetric, np.sqrt(np.abs(diagonal))
        self.scales = Scales(self.scale, self.scale)

    @property
    def extent(self) -> tuple[int, int]:
        """With the entries that it would have if it were assembled."""
        return self.mat.size[0], self._entries

    def close(self) -> None:
        super().close()
        self._stack.close()


class ShellSolver(LinearSolver):
    """The matrix is regular. There is no factorisation to fall back on, so a failure is raised."""

    def __init__(self, matrix: Shell, preconditioner: Callable[[ExitStack], Inverse]) -> None:
        super().__init__(matrix)
        self._preconditioner = preconditioner

    def solve(self, b: np.ndarray) -> Solved:
        if self._inverse is None:
            self._inverse = krylov = Krylov(self.matrix)
            krylov.precondition_by(self._preconditioner, "matrix-free")
        return self._refined(b)


def summed(matrices: np.ndarray, numbers: np.ndarray, space: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix that has these on the owned cells. `numbers` are the nodes' global ones."""
    nodes, count = numbers[space.dofmap.list[: len(matrices)]], matrices.shape[1]
    size = space.dofmap.index_map.size_local, space.dofmap.index_map.size_global
    mat = PETSc.Mat().create(space.mesh.comm)
    mat.setSizes((size, size))
    mat.setType("aij")
    mat.setPreallocationCOO(np.repeat(nodes, count), np.tile(nodes, count).ravel())
    mat.setValuesCOO(matrices.ravel())
    plain = mat.duplicate(copy=True)
    mat.destroy()
    return plain


def algebraic_cycle(
    stack: ExitStack, A: PETSc.Mat, space: fem.FunctionSpace, singular: bool
) -> Inverse:
    """For a symmetric matrix of degree 1: hypre's BoomerAMG if PETSc has it, and else GAMG."""
    settings = _BOOMERAMG if PETSc.Sys.hasExternalPackage("hypre") else None
    return multigrid.algebraic(stack, A, space, True, singular, settings)


def smoothed(
    stack: ExitStack,
    A: PETSc.Mat,
    space: fem.FunctionSpace,
    steps: int,
    coarse: fem.FunctionSpace,
    below: Inverse,
) -> Inverse:
    """A V-cycle with Chebyshev's polynomial in the diagonal, around `below` in a coarser space."""
    P = keep(stack, prolongation(coarse, space))
    interval = f"0,{0.4 / steps**1.5},0,1.15"
    settings = multigrid.chebyshev(steps, interval, True) | {"pc_type": "jacobi"}
    return multigrid.level(stack, A, P, multigrid.sweeps(stack, A, settings), below)
