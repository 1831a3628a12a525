"""The matrices of a user's bilinear form or Jacobian, and of any of its terms."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl import classes

from dgstudy.diagnosis.scripts.statement import Statement
from dgstudy.diagnosis.terms.splitting import Term, holds, leaves_of, weighted
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.ownership import Owner
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.solvers import algebra
from dgstudy.solvers.options import CENTRAL_LOAD, options_set

MOST_FACTORISED = {1: 2_000_000, 2: 300_000, 3: 30_000}  # unknowns, which take a few seconds
_PREFIX = "dgstudy_audit_"
_MUMPS = CENTRAL_LOAD | {
    "mat_mumps_icntl_14": 300,
    "mat_mumps_icntl_24": 1,  # null pivots are counted
    "mat_mumps_cntl_3": 1e-12,
}


class ScriptOperator:
    """A residual is linearised at the values that its unknown has. `keep` owns the matrices."""

    def __init__(self, statement: Statement, keep: Owner, any_size: bool = False) -> None:
        self._s, self.keep = statement, keep
        self._most = np.inf if any_size else MOST_FACTORISED[statement.mesh.topology.dim]
        self.terms = [
            t for t in leaves_of(statement.terms) if holds(t.integrand, statement.is_unknown)
        ]

    @cached_property
    def _compiled(self) -> tuple[list[list[fem.Form | None]], fem.Constant]:
        s = self._s
        form, weights = weighted([term.in_residual for term in self.terms])
        blocks = range(len(s.spaces))
        parts = [[self._block(form, row, column) for column in blocks] for row in blocks]
        return [[None if p is None else compile_form(p) for p in row] for row in parts], weights

    def _block(self, form: Form, row: int, column: int) -> Form | None:
        s = self._s
        trial = ufl.TrialFunction(s.spaces[column])

        def chosen(u: Expr) -> Expr:
            return trial if (u.part() or 0) == column else classes.Zero(u.ufl_shape)  # type: ignore[attr-defined]

        part = s.part(form, row, chosen)
        if part is not None and s.unknowns:
            part = ufl.algorithms.expand_derivatives(
                ufl.derivative(part, s.unknowns[column], trial)
            )
        elif part is not None and any(side == "F" for side, *_ in s.forms):
            part = ufl.lhs(part)
        return part if part is not None and len(part.arguments()) == 2 else None

    def matrix(self, weights: Mapping[Term, float] | None = None) -> PETSc.Mat:
        """Over all unknowns, of the terms with these weights, or else of the whole form."""
        forms, constant = self._compiled
        constant.value = [1.0 if weights is None else weights.get(t, 0.0) for t in self.terms]
        if len(forms) == 1:
            matrix = self.keep(assemble_matrix(forms[0][0], kind="aij"))
        else:
            matrix = self.keep(assemble_matrix(forms, kind="mpi"))
        matrix.assemble()
        return matrix

    @cached_property
    def whole(self) -> PETSc.Mat:
        return self.matrix()

    @cached_property
    def _factors(self) -> tuple[PETSc.PC, np.ndarray, int] | None:
        s, keep = self._s, self.keep
        if not 0 < s.comm.allreduce(int(s.free.sum())) <= self._most:
            return None
        free = algebra.submatrix(keep, self.whole, s.free, s.free)
        matrix = algebra.combine(keep, (1.0, free), (1.0, algebra.identity(keep, free, 0.0)))
        scales = np.ones(int(s.free.sum()))
        for _ in range(4):  # so that no field's units make its pivots look null
            sums = algebra.row_sums(matrix)
            factors = np.where(sums > 0, sums, 1.0) ** -0.5
            algebra.rescale(matrix, factors, factors)
            scales *= factors
        if s.comm.allreduce(not np.isfinite(scales).all()):
            return None
        pc = keep(PETSc.PC().create(matrix.comm))
        pc.setOptionsPrefix(_PREFIX)
        pc.setOperators(matrix)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        with options_set(_PREFIX, _MUMPS):
            pc.setUp()
        factor = keep(pc.getFactorMatrix())
        return (pc, scales, factor.getMumpsInfog(28)) if factor.getMumpsInfog(1) >= 0 else None

    @property
    def nullity(self) -> int | None:
        """The dimension of the null space, or None if the matrix cannot be factorised here."""
        return self._factors[2] if self._factors else None

    def solve(self, b: np.ndarray) -> np.ndarray | None:
        if not self._factors:
            return None
        pc, scales, _ = self._factors
        load, solution = map(self.keep, self.keep(pc.getOperators()[0]).createVecs())
        load.array[:] = scales * b[self._s.free]
        pc.apply(load, solution)
        x = np.zeros(len(b))
        x[self._s.free] = scales * solution.array_r
        return x
