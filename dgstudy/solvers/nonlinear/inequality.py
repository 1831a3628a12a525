"""x ≥ lower, A x − b ≥ 0, and in each row one of the two with equality."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from dgstudy.errors import CaseError
from dgstudy.fenicsx.rendezvous import before_clean_up
from dgstudy.solvers.linear import TARGET, LinearSolver
from dgstudy.solvers.matrix import Matrix, Solved
from dgstudy.solvers.options import CENTRAL_LOAD, options_set, reason_of

_PREFIX = "dgstudy_vi_"
_ACCEPTED = 1e-11


def complementarity(matrix: Matrix, b: np.ndarray, x: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """In the units of x, and zero at the solution."""
    return np.minimum(x - lower, (matrix @ x - b) / matrix.scale**2)


def solve_inequality(solver: LinearSolver, b: np.ndarray, lower: np.ndarray) -> Solved:
    """PETSc's active set method, from the unconstrained solution. Collective."""
    free = solver.solve(b)
    matrix = solver.matrix
    start = np.maximum(free.x, lower)
    x, residual, low, high = vectors = [matrix.mat.createVecRight() for _ in range(4)]
    x.array_w[:], low.array_w[:] = start, np.maximum(lower, PETSc.NINFINITY)
    high.set(PETSc.INFINITY)

    def function(_: PETSc.SNES, at: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = matrix @ at.array_r - b

    def misfit_of(at: np.ndarray) -> float:
        size = matrix.size(complementarity(matrix, b, at, lower) * matrix.scale**2)
        return size / (matrix.size(matrix.terms(at, b)) or 1.0)

    def converged(snes: PETSc.SNES, *_: object) -> int:
        done = misfit_of(snes.getSolution().array_r) <= TARGET
        return snes.ConvergedReason.CONVERGED_FNORM_ABS if done else 0

    options = {
        "snes_type": "vinewtonrsls",
        "snes_linesearch_type": "basic",
        "snes_vi_zero_tolerance": 0,
        # The free boundary moves by about one node per step.
        "snes_max_it": 100
        + 2 * round(matrix.mat.size[0] ** (1 / matrix.unknowns.space.mesh.topology.dim)),
        "snes_max_funcs": 10**9,
        "ksp_type": "preonly",
        "pc_type": "cholesky" if matrix.symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
        **CENTRAL_LOAD,
    }
    snes = PETSc.SNES().create(matrix.mat.comm)
    try:
        snes.setOptionsPrefix(_PREFIX)
        snes.setFunction(function, residual)
        snes.setJacobian(lambda *_: None, matrix.mat)
        with options_set(_PREFIX, options) as in_force:
            snes.setFromOptions()
            snes.setConvergenceTest(converged)
            snes.setVariableBounds(low, high)
            snes.solve(None, x)
            if snes.getIterationNumber():  # or else nothing was factorised
                in_force.read_back(snes)
        solution, iterations, reason = x.array_r.copy(), snes.getIterationNumber(), reason_of(snes)
    finally:
        before_clean_up(matrix.unknowns.comm)
        for item in (snes, *vectors):
            item.destroy()
    if not (misfit := misfit_of(solution)) <= _ACCEPTED:
        raise CaseError(
            f"the active set method stopped with {reason} at a residual of {misfit:.1e}"
        )
    return replace(free, x=solution, solver="active-set", iterations=iterations, residual=misfit)
