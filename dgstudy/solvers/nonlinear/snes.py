"""Newton's method by PETSc's SNES, in full steps for as long as they contract.

After each step the same factors give the next correction, as in Deuflhard's natural monotonicity
test. Its size decides, which no scaling of the equations and no partition of the mesh changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from dgstudy.errors import CaseError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.linear import TARGET, LinearSolver
from dgstudy.solvers.matrix import Solved, Unknowns
from dgstudy.solvers.options import options_set

_PREFIX = "dgstudy_newton_"
_OPTIONS = {"snes_type": "newtonls", "snes_linesearch_type": "basic", "snes_max_it": 60}
# Of the correction to the step. Beyond ½ at first, the root found may not be the nearest.
_FIRST_CONTRACTION, _CONTRACTION = 0.5, 1.0
_SETTLED = 1e-8  # of the solution; the last factors then reach round-off in a correction or two
_LOOSE = 1e-3  # of the first step, for a solution that only serves as the next start
_CORRECTIONS = 8
_DECAYED = 1e-6  # of the largest solution so far, whose round-off may be left in the terms

type ResidualFunction = Callable[[np.ndarray], np.ndarray]
type Step = Callable[[np.ndarray, np.ndarray], tuple[LinearSolver, Solved]]


@dataclass
class Attempt:
    x: np.ndarray
    residual: ResidualFunction
    loose: bool
    converged: bool = False
    history: list[float] = field(default_factory=list)  # the residual's Euclidean norms
    steps: list[np.ndarray] = field(default_factory=list)  # the size of each, by field
    contraction: float = np.inf
    solved: Solved | None = None  # the last linear solve
    error: BaseException | None = None  # which cannot pass through PETSc


class Snes:
    """Collective. `fields` marks the unknowns of each field that must converge by itself.

    `step(x, r)` gives the solver for the Jacobian at x, and its solution for the residual r.
    """

    def __init__(self, unknowns: Unknowns, fields: np.ndarray, step: Step) -> None:
        self._unknowns, self._fields, self._step = unknowns, fields, step
        self._largest = np.zeros(len(fields))
        size, comm = (len(unknowns.multiplier), PETSc.DECIDE), unknowns.comm
        # The Jacobian is the linear solver's business, so SNES sees only its inverse.
        self._keep = keep = Owner()
        shell = keep(PETSc.Mat().createPython((size, size), comm=comm))
        self._x, self._f = (keep(PETSc.Vec().createMPI(size, comm=comm)) for _ in range(2))
        self._snes = snes = keep(PETSc.SNES().create(comm))
        snes.setOptionsPrefix(_PREFIX)
        snes.setFunction(self._function, self._f)
        snes.setJacobian(lambda *_: None, shell)
        self._ksp = keep(snes.getKSP())
        self._ksp.setType("preonly")
        pc = keep(self._ksp.getPC())
        pc.setType("python")
        pc.setPythonContext(self)
        with options_set(_PREFIX, _OPTIONS) as in_force:
            snes.setFromOptions()
            in_force.read_back(snes)
        snes.setConvergenceTest(self._test)

    def close(self) -> None:
        self._keep.close()

    def solve(self, x: np.ndarray, residual: ResidualFunction, loose: bool) -> Attempt:
        self._attempt = attempt = Attempt(x, residual, loose)
        self._x.array_w[:] = x
        self._snes.solve(None, self._x)
        if attempt.error and not isinstance(attempt.error, CaseError):
            raise attempt.error
        if attempt.converged:
            self._largest = np.maximum(self._largest, self._sizes(attempt.x))
        return attempt

    def relative(self, x: np.ndarray, r: np.ndarray) -> float:
        """The residual over the size of its terms."""
        matrix = self._solver.matrix
        return matrix.size(self._unknowns.balanced(r)) / (matrix.size(matrix.terms(x, r)) or 1.0)

    def apply(self, _: PETSc.PC, f: PETSc.Vec, step: PETSc.Vec) -> None:
        """PETSc's call for the preconditioner."""
        attempt = self._attempt
        step.zeroEntries()
        try:
            self._solver, attempt.solved = self._step(self._at, f.array_r.copy())
            step.array_w[:] = attempt.solved.x
            attempt.steps.append(self._sizes(attempt.solved.x))
        except BaseException as error:
            attempt.error = error

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        attempt = self._attempt
        f.zeroEntries()
        try:
            if attempt.error is None:
                self._at = x.array_r.copy()
                r = attempt.residual(self._at)
                if self._unknowns.any(~(np.abs(r) < 1e150)):
                    raise CaseError("the residual is NaN or infinite")
                f.array_w[:] = r
                attempt.history.append(self._unknowns.norm(self._unknowns.balanced(r)))
        except BaseException as error:
            attempt.error = error

    def _test(self, snes: PETSc.SNES, *_: object) -> int:
        attempt, reasons = self._attempt, PETSc.SNES.ConvergedReason
        try:
            going = attempt.error is None and (not attempt.steps or self._goes_on(attempt))
        except BaseException as error:
            attempt.error, attempt.converged, going = error, False, False
        ended = reasons.CONVERGED_SNORM_RELATIVE if attempt.converged else reasons.DIVERGED_DTOL
        return 0 if going else ended

    def _goes_on(self, attempt: Attempt) -> bool:
        x, r, norm = self._x.array_r.copy(), self._f.array_r.copy(), np.linalg.norm
        correction = self._correction(r)
        left, step = self._sizes(correction), attempt.steps[-1]
        scale = np.maximum(self._sizes(x), _DECAYED * self._largest)
        attempt.contraction = float(norm(left) / (norm(step) or 1.0))
        settled, stalled = left <= np.minimum(_SETTLED * scale, step / 10), left > step / 2
        close = norm(left) <= _SETTLED * norm(scale) or self.relative(x, r) <= TARGET
        attempt.converged = bool((settled | (stalled & close)).all())
        if attempt.loose:
            attempt.converged |= bool(norm(left) <= _LOOSE * norm(attempt.steps[0]))
        if attempt.converged:
            attempt.x = x - correction if attempt.loose else self._polished(x, correction, scale)
            return False
        limit = _FIRST_CONTRACTION if len(attempt.steps) == 1 else _CONTRACTION
        return bool(close or attempt.contraction < limit)

    def _polished(self, x: np.ndarray, correction: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """A residual that looks like round-off may still hide a smooth error that is not."""
        before = np.full(len(scale), np.inf)
        for _ in range(_CORRECTIONS):
            x, size = x - correction, self._sizes(correction)
            if ((size <= 10 * TARGET * scale) | (size > before / 2)).all():
                break
            before, correction = size, self._correction(self._attempt.residual(x))
        return x

    def _correction(self, r: np.ndarray) -> np.ndarray:
        return self._solver.inverse.solve(r, 1e-3) * ~self._unknowns.constrained

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(self._unknowns.sum(self._fields @ x**2))
