"""MUMPS for the inertia and the inverse of a shifted pencil, and SLEPc's Lanczos on that."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from dgstudy.errors import CaseError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.algebra import (
    Array,
    add_to_diagonal,
    combine,
    communicator,
    diagonal,
    dot,
    identity,
    multiply,
)
from dgstudy.solvers.eigen.pencil import EigenvalueCounts, Pencil, RitzPair
from dgstudy.solvers.options import CENTRAL_LOAD, HARMLESS, departures, options_set, reason_of

# So SLEPc's options read -dgstudy_eps_max_it, and MUMPS's -dgstudy_eps_mat_mumps_icntl_7.
PREFIX = "dgstudy_"
_FACTOR_PREFIX = "dgstudy_eps_"

# Lanczos reaches this in a few dozen steps even at the edge of a continuum. Accuracy comes
# from moving the shift.
_TOLERANCE = 2e-3
_BASIS = 16
_RESTARTS = 100
# For several eigenvalues at one shift. Their errors are the square of the true residual.
_TIGHT, _RESIDUAL, _FEW_RESTARTS = 1e-9, 1e-6, 20

_MUMPS = CENTRAL_LOAD | {
    "mat_mumps_icntl_13": 1,  # ScaLAPACK at the root would leave its pivots out of the inertia
    "mat_mumps_icntl_24": 1,  # a null pivot is counted, and is no error
    # Only a pivot far below round-off is null, as the callers set their own margins.
    "mat_mumps_cntl_3": 1e-20,
}
# The inertia checks what Lanczos finds, so how long that runs is the user's choice.
_HARMLESS = rf"{HARMLESS}|max_it|tol|ncv"
# A test for definiteness is decided by the first bad pivot, so it hardly needs pivoting, which
# on a matrix as singular as DG's without a penalty would cost a hundred factorisations.
_PIVOT_THRESHOLD, _PIVOT_THRESHOLD_OF_TESTS = 1e-2, 1e-8
_WORKSPACE_PERCENT = (50, 200, 1000, 5000)
_OUT_OF_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}


class SparseEigensolver:
    """Holds one factorisation at a time. All shifts share a pattern, and so its analysis."""

    def __init__(self, keep: Owner, pencil: Pencil) -> None:
        refuse_users_options()
        self.pencil = pencil
        self._keep = keep
        terms = pencil.left, pencil.right, identity(keep, pencil.left)
        self._shifted = combine(keep, *((1.0, term) for term in terms))
        self._workspaces = iter(_WORKSPACE_PERCENT)
        self._factors = self._new_factors(next(self._workspaces))
        self._factored_at: tuple[float, float] | None = None

    def inertia(self, shift: float, margin: float = 0.0) -> EigenvalueCounts:
        self._factor(shift, margin)
        with Owner() as keep:
            factors = keep(self._factors.getFactorMatrix())
            # Unlike MUMPS's own counts, this fails if the controls do not make them an inertia.
            negative, zero, _ = factors.getInertia()
            return EigenvalueCounts(negative, zero)

    def dominant(self, shift: float, metric: PETSc.Mat) -> RitzPair:
        with Owner() as keep:
            eps = self._lanczos(keep, shift, metric, 1, _TOLERANCE, _RESTARTS)
            if eps.getConvergedReason() <= 0 or eps.getConverged() < 1:
                raise CaseError(
                    f"the eigensolver did not converge: {reason_of(eps)} "
                    f"after {eps.getIterationNumber()} restarts"
                )
            value, _, image = self._pair(eps, 0)
            value, estimate = communicator(metric).bcast((value, eps.getErrorEstimate(0)))
            return RitzPair(value, estimate, image)

    def nearest_above(self, shift: float, count: int) -> list[Array]:
        right, comm, found = self.pencil.right, communicator(self.pencil.right), []
        with Owner() as keep:
            eps = self._lanczos(keep, shift, right, count, _TIGHT, _FEW_RESTARTS)
            for index in range(min(eps.getConverged(), count)):
                value, vector, image = self._pair(eps, index)
                gap, size = (
                    dot(comm, x, multiply(right, x)) for x in (image - value * vector, image)
                )
                if comm.bcast(value > 0 and gap < _RESIDUAL**2 * size):
                    found.append(image)
        return found

    def _lanczos(
        self, keep: Owner, shift: float, metric: PETSc.Mat, count: int, tolerance: float, most: int
    ) -> SLEPc.EPS:
        self._factor(shift, 0.0)
        rank = communicator(metric).allreduce(int(np.count_nonzero(diagonal(metric))))
        # For the pair (R, W) SLEPc iterates with W⁻¹R in the inner product of W. Our
        # factors take the place of W⁻¹, which frees the inner product from the shift.
        eps = keep(SLEPc.EPS().create(metric.comm))
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(self.pencil.right, metric)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        basis = max(2, min(_BASIS + 2 * (count - 1), rank))
        eps.setDimensions(min(count, basis - 1), basis)
        eps.setTolerances(tolerance, most)
        eps.setPurify(False)
        ksp = keep(keep(eps.getST()).getKSP())
        ksp.setType("preonly")
        inverse = keep(ksp.getPC())
        inverse.setType("python")
        inverse.setPythonContext(_Inverse(self._factors))
        eps.setFromOptions()
        eps.solve()
        return eps

    def _pair(self, eps: SLEPc.EPS, index: int) -> tuple[float, Array, Array]:
        """A Ritz pair and the vector's image, which lacks what the inner product cannot see."""
        with Owner() as keep:
            vector, load = map(keep, self.pencil.right.createVecs())
            value, before = eps.getEigenpair(index, vector).real, vector.array_r.copy()
            self.pencil.right.mult(vector, load)
            self._factors.apply(load, vector)
            return value, before, vector.array_r.copy()

    def _factor(self, shift: float, margin: float) -> None:
        if self._factored_at == (shift, margin):
            return
        self._fill(shift, margin)
        threshold = _PIVOT_THRESHOLD_OF_TESTS if margin else _PIVOT_THRESHOLD
        while status := self._set_up(threshold):
            percent = next(self._workspaces, None)
            if status not in _OUT_OF_WORKSPACE or percent is None:
                cause = "ran out of memory" if status in {-13, *_OUT_OF_WORKSPACE} else "failed"
                raise CaseError(f"MUMPS {cause} in the eigensolver (INFOG(1) = {status})")
            self._factors.destroy()
            self._factors = self._new_factors(percent)
        self._factored_at = shift, margin

    def _fill(self, shift: float, margin: float) -> None:
        matrix, subset = self._shifted, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        matrix.zeroEntries()
        matrix.axpy(1.0, self.pencil.left, subset)
        matrix.axpy(-shift, self.pencil.right, subset)
        add_to_diagonal(matrix, -margin * self.pencil.round_off(shift))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    def _new_factors(self, workspace_percent: int) -> PETSc.PC:
        self._controls = _MUMPS | {"mat_mumps_icntl_14": workspace_percent}
        self._analysed = False
        factors = self._keep(PETSc.PC().create(self._shifted.comm))
        factors.setOptionsPrefix(_FACTOR_PREFIX)
        factors.setType("cholesky")
        factors.setFactorSolverType("mumps")
        factors.setOperators(self._shifted)
        return factors

    def _set_up(self, pivot_threshold: float) -> int:
        """Factorise, and return MUMPS's error code or zero."""
        with options_set(_FACTOR_PREFIX, self._controls) as in_force, Owner() as keep:
            self._factors.setFactorSetUpSolverType()
            factors = keep(self._factors.getFactorMatrix())
            # A factor that is made ahead of the set-up does not inherit the prefix.
            factors.setOptionsPrefix(_FACTOR_PREFIX)
            factors.setMumpsCntl(1, pivot_threshold)
            self._factors.setUp()
            # PETSc reads the options at the analysis only, but the factor must still hold them.
            in_force.read_back(factors, optional=self._controls if self._analysed else ())
            self._analysed = True
            return min(factors.getMumpsInfog(1), 0)


@dataclass(frozen=True)
class _Inverse:
    factors: PETSc.PC

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        self.factors.apply(load, solution)


def refuse_users_options() -> None:
    """No residual would show that an option has changed the inertia or the operator."""
    found = departures(_FACTOR_PREFIX, _HARMLESS, _MUMPS)
    for part in "st_", "bv_", "ds_", "rg_":  # SLEPc's objects within an eigensolver
        found += departures(PREFIX + part, HARMLESS, {})
    if found:
        raise CaseError(
            f"{', '.join(found)} could make the eigenvalue wrong. Take that out of PETSC_OPTIONS"
        )
