"""Iterative solvers: dgstudy's own preconditioners, or the user's PETSc options."""

from collections.abc import Callable, Mapping

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.errors import CaseError, DataError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.matrix import Matrix
from dgstudy.solvers.options import CENTRAL_LOAD, message_of, options_set, reason_of

_PREFIX = "dgstudy_"
_MOST_ITERATIONS = 400


class Krylov:
    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.name = ""
        self.iterations = 0
        self.customised: list[str] = []
        self.unused: list[str] = []
        self._options: Mapping[str, str] = {}
        self._keep = Owner()
        self._ksp = self._keep(PETSc.KSP().create(matrix.mat.comm))

    def precondition(self, form: fem.Form | None, schur: Callable[[], fem.Form]) -> None:
        """Set up multigrid, within a block preconditioner if there are multipliers."""
        from dgstudy.solvers.iterative import multigrid, saddle

        A, unknowns, symmetric = self.matrix.mat, self.matrix.unknowns, self.matrix.symmetric
        space, in_blocks = unknowns.space, unknowns.any(unknowns.multiplier)
        whole = A.size[0] == space.dofmap.index_map.size_global * space.dofmap.index_map_bs
        if not (whole and (saddle if in_blocks else multigrid).applies(space)):
            raise CaseError("there is no preconditioner for these fields")
        singular = unknowns.any(unknowns.kernel[:, ~unknowns.multiplier])
        fixed = unknowns.constrained
        if in_blocks:
            pc = saddle.preconditioner(
                A, space, schur(), symmetric, constrained=fixed, singular=singular
            )
            kind, self.name = "gmres", "gmres+block"
        else:
            pc = multigrid.preconditioner(
                A, space, symmetric, constrained=fixed, singular=singular, form=form
            )
            kind = "cg" if symmetric else "gmres"
            self.name = f"{kind}+multigrid"
        self._use(kind, self._keep.enter_context(pc))

    def precondition_by(
        self, build: Callable[[Owner], Callable[[PETSc.Vec, PETSc.Vec], object]], name: str
    ) -> None:
        """Use this preconditioner, for a matrix whose product costs less than orthogonalising."""
        from dgstudy.solvers.iterative.multigrid import as_preconditioner

        kind = "cg" if self.matrix.symmetric else "bcgs"
        self.name = f"{kind}+{name}"
        self._use(kind, as_preconditioner(self._keep, self.matrix.mat, build(self._keep)))

    def _use(self, kind: str, pc: PETSc.PC) -> None:
        ksp = self._ksp
        ksp.setPC(pc)
        ksp.setOperators(self.matrix.mat)
        ksp.setType(kind)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(atol=0, max_it=_MOST_ITERATIONS)
        if kind != "cg":
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        if kind == "gmres":
            ksp.setGMRESRestart(100)

    def configure(self, options: Mapping[str, str]) -> None:
        ksp, self._options, self.customised = self._ksp, options, list(options)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setOperators(self.matrix.mat)
        try:
            with options_set(_PREFIX, {**CENTRAL_LOAD, **options}) as in_force:
                ksp.setFromOptions()
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
                self.unused = [name for name in in_force.unread(ksp.comm) if name in options]
        except PETSc.Error as error:
            serial = ". If they are for one rank only, use --parallel apart" * (ksp.comm.size > 1)
            raise DataError(
                f"solver.options: PETSc refuses them: {message_of(error)}{serial}"
            ) from None
        self.name = f"{ksp.getType()}+{ksp.getPC().getType()}"

    def approximate(self, b: np.ndarray) -> np.ndarray:
        if self._options:  # an arbitrary preconditioner says little about the inverse
            return self.solve(b, 1e-4)
        unknowns = self.matrix.unknowns
        return unknowns.normalised(self.matrix.apply(self._ksp.getPC().apply, unknowns.balanced(b)))

    def solve(self, b: np.ndarray, tolerance: float) -> np.ndarray:
        ksp, unknowns = self._ksp, self.matrix.unknowns
        if "ksp_rtol" not in self._options:
            ksp.setTolerances(rtol=tolerance)
        x = self.matrix.apply(ksp.solve, unknowns.balanced(b))
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            raise CaseError(f"{self.name} stopped with {reason_of(ksp)}")
        return unknowns.normalised(x)

    def close(self) -> None:
        self._keep.close()


def applies(space: fem.FunctionSpace) -> bool:
    """Whether there is a preconditioner for this space."""
    from dgstudy.solvers.iterative import multigrid, saddle

    return saddle.applies(space) or multigrid.applies(space)
