"""Matrices that are known only by their products and their diagonal. All collective."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.iterative import multigrid
from dgstudy.solvers.iterative.krylov import Krylov
from dgstudy.solvers.iterative.multigrid import Inverse
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Matrix, Solved, Unknowns
from dgstudy.solvers.scaling import Scales

_BOOMERAMG = {
    "ksp_type": "preonly",
    "pc_type": "hypre",
    "pc_hypre_boomeramg_strong_threshold": 0.4,
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
_FACTORISED_IN_2D = 20_000  # unknowns, up to which a substitution costs less than a cycle


@dataclass(frozen=True)
class _Context:
    product: Callable[[PETSc.Vec, PETSc.Vec], None]
    diagonal: Callable[[], np.ndarray]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.product(x, y)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array_w[:] = self.diagonal()


def matrix_of(
    space: fem.FunctionSpace,
    product: Callable[[PETSc.Vec, PETSc.Vec], None],
    diagonal: Callable[[], np.ndarray],
) -> PETSc.Mat:
    size = space.dofmap.index_map.size_local, space.dofmap.index_map.size_global
    mat = PETSc.Mat().createPython((size, size), _Context(product, diagonal), space.mesh.comm)
    return mat.setUp()


class Shell(Matrix):
    def __init__(
        self,
        unknowns: Unknowns,
        product: Callable[[np.ndarray, np.ndarray, np.ndarray], object],
        diagonal: Callable[[], np.ndarray],
        symmetric: bool,
        entries: int,
    ) -> None:
        """`product` takes the owned values, those of the ghosts, and the array for the result."""
        self._entries = entries
        indices = unknowns.space.dofmap.index_map.ghosts.astype(PETSc.IntType)

        def with_ghosts(x: PETSc.Vec, y: PETSc.Vec) -> None:
            scatter.scatter(x, ghosts)
            product(x.array_r, ghosts.array_r, y.array_w)

        super().__init__(matrix_of(unknowns.space, with_ghosts, diagonal), unknowns)
        keep = self._keep
        ghosts = keep(PETSc.Vec().createSeq(len(indices), comm=PETSc.COMM_SELF))
        wanted = keep(PETSc.IS().createGeneral(indices, comm=PETSc.COMM_SELF))
        scatter = keep(PETSc.Scatter().create(self._in, wanted, ghosts, None))
        self.symmetric = symmetric

    @cached_property
    def scale(self) -> np.ndarray:
        return np.sqrt(np.abs(self.diagonal()))

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.scale, self.scale)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.each(x).reshape(x.shape) if x.ndim == 2 else super().__matmul__(x)

    @property
    def extent(self) -> tuple[int, int]:
        """The number of rows, and that of the entries that it would have if it were assembled."""
        return self.mat.size[0], self._entries


class ShellSolver(LinearSolver):
    """The matrix must be coercive. With nothing to fall back on, a failure is raised."""

    def __init__(self, matrix: Matrix, preconditioner: Callable[[Owner], Inverse]) -> None:
        super().__init__(matrix)
        self._preconditioner = preconditioner

    def solve(self, b: np.ndarray) -> Solved:
        self._require_fit_to_iterate()
        return super().solve(b)

    @cached_property
    def inverse(self) -> Krylov:
        self._inverse = krylov = Krylov(self.matrix)
        krylov.precondition_by(self._preconditioner, "matrix-free")
        return krylov


def summed(matrices: np.ndarray, numbers: np.ndarray, space: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix that has these on the owned cells. `numbers` are the nodes' global ones."""
    nodes = numbers[space.dofmap.list[: len(matrices)]]
    size = space.dofmap.index_map.size_local, space.dofmap.index_map.size_global
    # On a structured mesh half of the entries are round-off, which would double the cycle's cost.
    diagonals = np.abs(np.einsum("cii->ci", matrices))
    kept = np.abs(matrices) > 1e-13 * np.minimum(diagonals[:, None], diagonals[:, :, None])
    rows, columns = (
        np.broadcast_to(n, kept.shape)[kept] for n in (nodes[..., None], nodes[:, None])
    )
    with Owner() as keep:
        mat = keep(PETSc.Mat().create(space.mesh.comm))
        mat.setSizes((size, size))
        mat.setType("aij")
        mat.setPreallocationCOO(rows, columns)
        mat.setValuesCOO(matrices[kept])
        return mat.duplicate(copy=True)


def algebraic_cycle(keep: Owner, A: PETSc.Mat, space: fem.FunctionSpace, singular: bool) -> Inverse:
    """A cycle for a symmetric matrix of degree 1: BoomerAMG if PETSc has hypre, and else GAMG."""
    settings = _BOOMERAMG if PETSc.Sys.hasExternalPackage("hypre") else None
    if space.mesh.topology.dim == 2 and A.size[0] <= _FACTORISED_IN_2D:
        settings = multigrid.FACTORISED
    return multigrid.algebraic(keep, A, space, True, singular, settings)


def added(keep: Owner, P: PETSc.Mat, weights: np.ndarray, share: float, below: Inverse) -> Inverse:
    """A diagonal matrix, plus a share of `below` in the space that P embeds."""
    residual, correction = (keep(P.createVecRight()) for _ in range(2))
    diagonal = keep(P.createVecLeft())
    diagonal.array_w[:] = weights

    def inverse(b: PETSc.Vec, x: PETSc.Vec) -> None:
        P.multTranspose(b, residual)
        below(residual, correction)
        correction.scale(share)
        x.pointwiseMult(diagonal, b)
        P.multAdd(correction, x, x)

    return inverse


def smoothed(keep: Owner, A: PETSc.Mat, P: PETSc.Mat, steps: int, below: Inverse) -> Inverse:
    """A V-cycle with Chebyshev's polynomial in the diagonal, around `below`."""
    interval = f"0,{0.4 / steps**1.5},0,1.15"
    settings = multigrid.chebyshev(steps, interval, True) | {"pc_type": "jacobi"}
    return multigrid.level(keep, A, P, multigrid.sweeps(keep, A, settings), below)
