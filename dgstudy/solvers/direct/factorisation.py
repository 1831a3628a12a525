"""Sparse factorisation with MUMPS."""

from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from dgstudy.errors import CaseError, SingularError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.machine.memory import available_memory, factorisation_memory
from dgstudy.solvers.algebra import identity, pivots
from dgstudy.solvers.choice import is_large
from dgstudy.solvers.matrix import Matrix
from dgstudy.solvers.options import CENTRAL_LOAD, HARMLESS, departures, options_set

_PREFIX = "dgstudy_direct_"
# Unknowns, by dimension, below which nested dissection on one rank costs more than it saves.
_AMD_UP_TO = {1: np.inf, 2: 100_000, 3: 0}
_SINGULAR = (-6, -10)  # MUMPS's INFOG(1)
_SHORT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_NO_MEMORY = (-5, -7, -13, -19)


class Analysis(Owner):
    """Keeps the symbolic factorisation between matrices of one pattern, which take it in turn."""

    def __init__(self) -> None:
        super().__init__()
        self.pc = self(PETSc.PC())


class Factorisation:
    """Solves the system of `Unknowns`, multipliers included.

    Their rows are dense, and would ruin the sparsity. So a few diagonal entries are raised to
    make A regular, and the Woodbury identity takes that back and adds the multipliers exactly.
    """

    _options: ClassVar[dict[str, object]] = {}

    def __init__(self, matrix: Matrix, analysis: Analysis | None = None) -> None:
        self.matrix, unknowns = matrix, matrix.unknowns
        _require_memory(matrix)
        self.name = "cholesky" if matrix.symmetric else "lu"
        self.iterations = 0
        self.customised = departures(_PREFIX, HARMLESS, {})
        self._regular, self._keep = matrix.mat, Owner(unknowns.comm)
        self._pc = analysis.pc if analysis else self._keep(PETSc.PC())
        raised = pivots(unknowns.comm, unknowns.kernel) * matrix.scale
        signs = np.where(matrix.multiplier, -1.0, 1.0)
        try:
            gaps = _lacks_diagonal_entries(matrix)
            if len(raised) or gaps:
                self._regular = self._plus_diagonal(signs * (raised**2).sum(axis=0), gaps)
            if not self._refactorise():
                self._factorise()
        except BaseException:
            self._keep(self._pc)  # a failed analysis is of no use to the next matrix
            self.close()
            raise
        # The regular matrix is A + raisedᵀ sign raised. The corrections solve a small system.
        self._border = np.vstack([raised, unknowns.weights])
        self._columns = np.array([self._back_substitute(row) for row in self._border])
        if count := len(raised):
            sign = unknowns.sum(np.sign(raised) @ signs)
            self._small = unknowns.sum(self._border @ self._columns.T)
            self._small[range(count), range(count)] -= sign

    def _plus_diagonal(self, values: np.ndarray, gaps: bool) -> PETSc.Mat:
        """A copy of the matrix with these values added, which stores its whole diagonal."""
        total, kinds = self._keep(self.matrix.mat.copy()), PETSc.Mat.Structure
        pattern = kinds.DIFFERENT_NONZERO_PATTERN if gaps else kinds.SUBSET_NONZERO_PATTERN
        with Owner() as keep:
            total.axpy(1, identity(keep, total, values), pattern)
        return total

    def _refactorise(self) -> bool:
        """Whether the kept analysis served. PETSc redoes it unless the old matrix is refilled."""
        if not self._pc or self._pc.getType() != self.name:
            return False
        with Owner() as keep:
            old, _ = map(keep, self._pc.getOperators())
            factor = keep(self._pc.getFactorMatrix())
            before, now = (
                m.getInfo(m.InfoType.GLOBAL_SUM)["nz_used"] for m in (old, self._regular)
            )
            if before != now:
                return False
            self._regular.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._pc.setUp()
            return factor.getMumpsInfog(1) >= 0

    def _factorise(self) -> None:
        self._regular.setOption(PETSc.Mat.Option.SYMMETRIC, self.name == "cholesky")
        for extra_workspace in (30, 200, 1500, 10000):  # per cent
            self._pc.destroy()
            self._pc.create(self._regular.comm)
            self._pc.setOptionsPrefix(_PREFIX)
            self._pc.setOperators(self._regular)
            self._pc.setType(self.name)
            self._pc.setFactorSolverType("mumps")
            options = {"mat_mumps_icntl_14": extra_workspace, **CENTRAL_LOAD}
            dim = self.matrix.unknowns.space.mesh.topology.dim
            if self._regular.comm.size == 1 and self._regular.size[0] < _AMD_UP_TO[dim]:
                options["mat_mumps_icntl_7"] = 0
            with options_set(_PREFIX, options | self._options) as in_force, Owner() as keep:
                self._pc.setUp()
                factor = keep(self._pc.getFactorMatrix())
                in_force.read_back(factor, optional=self._options)
                status = factor.getMumpsInfog(1)
            if status not in _SHORT_OF_WORKSPACE:
                break
        if status in _SINGULAR:
            raise SingularError("the matrix is singular")
        if status < 0:
            cause = "ran out of memory" if status in _NO_MEMORY else "failed"
            raise CaseError(f"the direct solver {cause} (MUMPS error {status})")

    def _back_substitute(self, b: np.ndarray) -> np.ndarray:
        if b.ndim == 2:
            return self.matrix.apply_to_rows(self._pc.matApply, b)
        return self.matrix.apply(self._pc.apply, b)

    def approximate(self, b: np.ndarray) -> np.ndarray:
        """The solution for a vector, or for each row of an array, without refinement."""
        x = self._back_substitute(b)
        if len(self._border):
            try:
                products = self.matrix.unknowns.sum(self._border @ x.T)
                x -= np.linalg.solve(self._small, products).T @ self._columns
            except np.linalg.LinAlgError:
                raise SingularError("the matrix is singular") from None
        return x

    def solve(self, b: np.ndarray, tolerance: float) -> np.ndarray:
        return self.approximate(b)

    def close(self) -> None:
        self._keep.close()


class RoughFactorisation(Factorisation):
    """A factorisation in single precision, which saves a third of a preconditioner's time."""

    _options: ClassVar = {"pc_precision": "single"}

    def _back_substitute(self, b: np.ndarray) -> np.ndarray:
        # Small residuals would leave the range of single precision.
        squares = self.matrix.unknowns.sum(np.einsum("...i,...i", b, b))
        sizes = np.sqrt(np.where(squares > 0, squares, 1))[..., None]
        x = super()._back_substitute(b / sizes)
        x *= sizes
        return x


def _lacks_diagonal_entries(matrix: Matrix) -> bool:
    """On several ranks, PETSc's Cholesky loses entries of a row whose diagonal is not stored."""
    if not matrix.has_multipliers:
        return False
    with Owner() as keep:
        starts, columns = keep(matrix.mat.getDiagonalBlock()).getRowIJ()
    rows = np.arange(len(starts) - 1, dtype=columns.dtype)
    stored = np.count_nonzero(np.repeat(rows, np.diff(starts)) == columns)
    return matrix.unknowns.sum(float(len(rows) - stored)) > 0


def _require_memory(matrix: Matrix) -> None:
    """A large case is admitted for what a Krylov solver needs, which may be much less."""
    topology, unknowns = matrix.unknowns.space.mesh.topology, matrix.mat.size[0]
    if is_large(topology.dim, unknowns):
        entries = matrix.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        cells = topology.index_map(topology.dim).size_global
        needed = factorisation_memory(entries, cells, topology.dim)
        if needed > (memory := available_memory(matrix.unknowns.comm)):
            raise CaseError(
                f"no Krylov solver suits these {unknowns:,} unknowns, and a factorisation needs "
                f"about {needed / 1e9:,.1f} GB, but there are {memory / 1e9:,.1f} GB of memory"
            )
