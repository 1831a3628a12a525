"""One linear system, solved to round-off or not at all."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.errors import CaseError, DataError, SingularError
from dgstudy.solvers.direct.blocks import BlockFactorisation
from dgstudy.solvers.direct.cellwise import CellMatrix
from dgstudy.solvers.direct.condensation import Condensed
from dgstudy.solvers.direct.elimination import CellwiseElimination, SparseElimination, eliminate
from dgstudy.solvers.direct.factorisation import Analysis, Factorisation, RoughFactorisation
from dgstudy.solvers.iterative.krylov import Krylov
from dgstudy.solvers.matrix import EPS, Matrix, Solved
from dgstudy.solvers.options import message_of

# Residuals relative to the terms of A x − b. A factorisation leaves about 1e-16.
TARGET = 1e-14
_ACCEPTED = 1e-12
_ROUNDS = 8
_ACCEPTED_IN_A_ROW = 1e-11
# The scaled condition number times the unit round-off.
_SINGULAR, _ILL_CONDITIONED = 0.2, 1e-3
# Theory does not rule out that a matrix is singular to working precision. Above the first level a
# rough estimate calls for a careful one, and above the second that leaves the case to a
# factorisation. So the status and the note do not depend on the solver.
SUSPECT, _TOO_ILL_TO_ITERATE = 1e-6, 1e-4
# The backward error of a factorisation hardly depends on the right-hand side. So once it has needed
# no refinement so many times in a row, it is checked only at intervals.
_PROOFS, _CHECK_EVERY = 4, 16

type Inverse = Factorisation | Krylov | Condensed


@dataclass(frozen=True)
class Iterative:
    """A request for a Krylov solver."""

    form: fem.Form | None  # of the matrix, if it has one
    schur: Callable[[], fem.Form]
    regular: bool  # theory rules out a singular matrix
    options: Mapping[str, str] = field(default_factory=dict)


class LinearSolver:
    """Owns the matrix. A Krylov solver that fails gives way to a factorisation."""

    def __init__(
        self,
        matrix: Matrix,
        iterative: Iterative | None = None,
        rough: bool = False,
        analysis: Analysis | None = None,
        often: bool = False,
    ) -> None:
        """With `rough`, the matrix is known to be regular, and single precision is tried first.

        With `analysis` it is one of a series that has the same nonzero pattern. With `often`
        it has many right-hand sides, one after the other.
        """
        self._analysis = analysis
        self.examines = True  # whether it checks that the matrix is regular
        self.matrix, self._iterative, self._rough = matrix, iterative, rough
        self._inverse: Inverse | None = None
        self._condenses = bool(matrix.unknowns.interior)
        plain = not (iterative or analysis or self._condenses)
        self._in_blocks = often and plain and BlockFactorisation.suits(matrix)
        self._note = self._warning = ""
        self._fit_to_iterate = False
        self._repeated = False  # it has solved before, as in an earlier time step
        self._often = often
        self._unrefined = 0  # the solves since the last that needed refinement
        self._checked: Solved | None = None  # the last whose residual was computed

    def close(self) -> None:
        self._drop_inverse()
        self.matrix.close()

    def solve(self, b: np.ndarray) -> Solved:
        if self._unrefined >= _PROOFS and self._unrefined % _CHECK_EVERY:
            x = self.inverse.approximate(b)
            if self._checked and not self.matrix.unknowns.any(~np.isfinite(x)):
                self._unrefined += 1
                return replace(self._checked, x=x, noise=cache(partial(self._noise, x, b)))
        if self._in_blocks:
            with suppress(CaseError, PETSc.Error):
                if (solved := self._refined(b)).residual <= TARGET:
                    return solved
            self._in_blocks, self._warning = False, ""
            self._drop_inverse()
        if self._rough:
            with suppress(CaseError, PETSc.Error):
                self._inverse = self._inverse or RoughFactorisation(self.matrix)
                if (solved := self._refined(b)).residual <= TARGET and self._recovers_probe():
                    return solved
            self._rough = False
            self._drop_inverse()
        if self._iterative:
            try:
                if self._iterative.regular:
                    self._require_fit_to_iterate()
                return self._refined(b)
            except DataError:
                raise
            except (CaseError, PETSc.Error) as error:
                cause = message_of(error) if isinstance(error, PETSc.Error) else error
                self._note = f"fell back to a direct solve: {cause}"
                self._iterative = None
                self._drop_inverse()
                if self.matrix.mat.getType().endswith("baij"):
                    blocked = self.matrix
                    self.matrix = Matrix(blocked.mat.convert("aij", PETSc.Mat()), blocked.unknowns)
                    blocked.close()
        return self._refined(b)

    @property
    def inverse(self) -> Inverse:
        if self._inverse is None:
            request = self._iterative
            whole = not self._condenses or (request and not request.options)
            if not whole and (elimination := eliminate(self.matrix)):
                self._inverse = self._condensed(elimination)
            self._inverse = self._inverse or self._inverted(self.matrix)
            if self.examines and (request is None or not request.regular):
                self.examine()
        assert self._inverse
        return self._inverse

    def _condensed(self, elimination: CellwiseElimination | SparseElimination) -> Condensed | None:
        try:
            return Condensed(self.matrix, elimination, self._inverted)
        except SingularError:
            self._condenses = False
            return None

    def _inverted(self, matrix: Matrix) -> Factorisation | Krylov:
        request = self._iterative
        if self._in_blocks:
            return BlockFactorisation(matrix)
        if request is None:
            # The pattern of a Schur complement by sparse products depends on the values.
            steady = matrix is self.matrix or isinstance(self.matrix, CellMatrix)
            return Factorisation(matrix, self._analysis if steady else None)
        krylov = Krylov(matrix)
        try:
            if request.options:
                krylov.configure(request.options)
                if krylov.unused:
                    self._note = f"PETSc did not use the options {', '.join(krylov.unused)}"
            else:
                krylov.precondition(request.form, request.schur)
        except BaseException:
            krylov.close()
            raise
        return krylov

    def examine(self) -> None:
        """Raise if the matrix is singular, and note if it nearly is."""
        inverse = _innermost(self.inverse)
        condensed, condition = inverse is not self.inverse, np.inf
        try:
            with suppress(*[SingularError] * condensed):
                condition = _condition(inverse)
        except BaseException:
            self._drop_inverse()
            raise
        inverse.iterations = 0
        if condition * EPS > _ILL_CONDITIONED and condensed:
            self._give_up_condensing()
            self.examine()
        elif condition * EPS > _ILL_CONDITIONED:
            self._warning = f"the condition number is about {condition:.0e}, so few digits hold"

    def rough_condition(self) -> float:
        """The scaled condition number's order of magnitude, for one use of the preconditioner."""
        return self.matrix.unknowns.norm(self._probe)

    @cached_property
    def _probe(self) -> np.ndarray:
        """The scaled inverse times a random vector, in which the smallest eigenvalues prevail."""
        rows, columns = self.matrix.scales
        return columns * self.inverse.approximate(rows * self.matrix.unknowns.random(1)[0])

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def _recovers_probe(self) -> bool:
        """Rough factors that miss the smallest eigenvalues still leave a small residual."""
        columns = self.matrix.scales.columns
        again = columns * self.inverse.approximate(self.matrix @ (self._probe / columns))
        return self.matrix.unknowns.norm(again - self._probe) <= 0.5 * self.rough_condition()

    def _require_fit_to_iterate(self) -> None:
        """A small residual says little about the solution of an ill-conditioned system."""
        if self._fit_to_iterate or self.rough_condition() * EPS <= SUSPECT:
            self._fit_to_iterate = True
            return
        with suppress(SingularError):
            self._fit_to_iterate = _condition(_innermost(self.inverse)) * EPS <= _TOO_ILL_TO_ITERATE
        if not self._fit_to_iterate:
            raise CaseError("the system is too ill-conditioned for an iterative solver")

    def _give_up_condensing(self) -> None:
        """The trouble may be the Schur complement's alone, so the whole matrix decides."""
        self._condenses = False
        self._drop_inverse()

    def _drop_inverse(self) -> None:
        if self._inverse:
            self._inverse.close()
        self._inverse, self._unrefined = None, 0
        vars(self).pop("_probe", None)

    def _refined(self, b: np.ndarray) -> Solved:
        inverse, matrix = self.inverse, self.matrix
        before = inverse.iterations
        x = inverse.approximate(b)
        # The diagonal's terms alone cost no product, and make the test of the residual stricter.
        direct = isinstance(inverse, Factorisation) and not self._rough
        diagonal = self._repeated and direct and not matrix.has_multipliers
        terms = np.abs(self._diagonal * x) + np.abs(b) if diagonal else matrix.terms(x, b)
        residual, self._repeated = np.inf, True
        for round_ in range(_ROUNDS + 1):
            r = matrix.unknowns.balanced(b - matrix @ x)
            previous, residual = residual, matrix.size(r) / (matrix.size(terms) or 1.0)
            hides = round_ == 0 and residual <= TARGET and _hides_rows(inverse, x, r, terms)
            if hides and diagonal:  # perhaps only because x is close to zero at some node
                hides = _hides_rows(inverse, x, r, matrix.terms(x, b))
            stalled = not residual < previous / 2 and (round_ > 1 or residual <= _ACCEPTED)
            enough = residual == 0 or (residual <= TARGET and not hides)
            if stalled or enough or round_ == _ROUNDS:
                break
            x = x + inverse.solve(r, min(max(TARGET / residual / 2, 1e-13), 0.1))
            if round_ == 0:
                terms = matrix.terms(x, b)
        if isinstance(inverse, Condensed) and not (self._iterative or residual <= _ACCEPTED):
            self._give_up_condensing()
            return self._refined(b)
        if not residual <= _ACCEPTED:
            raise CaseError(f"{inverse.name} left a relative residual of {residual:.1e}")

        @cache
        def noise() -> np.ndarray:
            return _noise(inverse, x, r, matrix.terms(x, b) if diagonal else terms)

        iterations = max(inverse.iterations - before, 1)
        size = _innermost(inverse).matrix.extent
        note = "; ".join(filter(None, (self._note, self._warning)))
        solved = Solved(x, inverse.name, iterations, residual, noise, note=note, size=size)
        if self._often and diagonal:
            # A right-hand side of zeros proves nothing.
            proved = round_ == 0 and residual > 0
            self._unrefined, self._checked = (self._unrefined + 1) * proved, solved
        return solved

    def _noise(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        r = self.matrix.unknowns.balanced(b - self.matrix @ x)
        return _noise(self.inverse, x, r, self.matrix.terms(x, b))


def _noise(inverse: Inverse, x: np.ndarray, r: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """On a uniform mesh every cell rounds alike, so the errors add up in the smooth modes."""
    signs = np.sign(x) + inverse.matrix.unknowns.signs[2]
    return inverse.approximate(EPS * terms * signs + 3 * r)


def _innermost(inverse: Inverse) -> Factorisation | Krylov:
    return inverse.reduced if isinstance(inverse, Condensed) else inverse


def _hides_rows(inverse: Inverse, x: np.ndarray, r: np.ndarray, terms: np.ndarray) -> bool:
    """Whether one more round should clean rows that weigh little in the residual.

    Those of a constraint do, and those of a field that is much smaller than another.
    """
    if not isinstance(_innermost(inverse), Factorisation):
        return False
    matrix = inverse.matrix
    marked = matrix.unknowns.any(matrix.unknowns.multiplier)
    return (
        marked
        or _innermost(inverse).matrix.has_multipliers
        or matrix.unknowns.any(
            np.abs(r) > _ACCEPTED_IN_A_ROW * (terms + np.abs(x) * matrix.scale**2)
        )
    )


def _condition(inverse: Factorisation | Krylov) -> float:
    """An estimate for the scaled matrix, by inverse iteration. Raises if that is singular.

    A factorisation may take round-off for a pivot, and so report no trouble itself.
    """
    matrix = inverse.matrix
    unknowns, (rows, columns) = matrix.unknowns, matrix.scales

    def lost(x: np.ndarray) -> np.ndarray:
        """What the inverse fails to recover of x from A x."""
        return x - columns * inverse.solve(matrix @ (x / columns), 1e-8)

    (x,) = unknowns.random(1)
    for _ in range(2):
        x = columns * inverse.solve(rows * x / (unknowns.norm(x) or 1.0), 1e-8)
        condition = unknowns.norm(x)
        if not condition * EPS < _SINGULAR:
            break
    # Pivoting in an indefinite matrix can move a zero eigenvalue well above round-off. The factors
    # then fail to recover the near-null vector x from A x.
    if not condition * EPS < _SINGULAR or (
        condition * EPS > 1e-8 and unknowns.norm(lost(x)) > 0.5 * condition
    ):
        raise SingularError("the matrix is singular to working precision")
    if inverse.customised:
        # The user's options may have the inverse pass over a null vector, which is then lost again.
        x = columns * unknowns.normalised(unknowns.random(1)[0] / columns)
        once = lost(x)
        size = unknowns.norm(once)
        if size > 1e-7 * unknowns.norm(x) and unknowns.norm(lost(once)) > 0.5 * size:
            raise CaseError(
                f"the matrix is singular, or {inverse.name} is too inexact to tell with the "
                f"options {', '.join(inverse.customised)}"
            )
    return condition
