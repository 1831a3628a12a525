"""What needs no exact solution: symmetry, the least penalty, and whether the matrix is singular.

An equation may be indefinite or unsymmetric by its nature. So only the terms of highest order are
judged: in each field that has them on facets too, as interior penalty and Nitsche methods do.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import classes

from dgstudy.diagnosis.audits.systems import AuditOutcome
from dgstudy.diagnosis.scripts.operator import MOST_FACTORISED, ScriptOperator
from dgstudy.diagnosis.scripts.statement import Field, Statement
from dgstudy.diagnosis.terms.notation import PLACES, number
from dgstudy.diagnosis.terms.splitting import Term, holds, is_test, nodes, order_in
from dgstudy.errors import CaseError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.fenicsx.types import Expr
from dgstudy.finding import Cause
from dgstudy.measures.constants.penalty import threshold
from dgstudy.problems.expressions import degrees_in
from dgstudy.solvers import algebra
from dgstudy.solvers.eigen import slicing
from dgstudy.solvers.eigen.pencil import pencil_of

_PATCH = {1: 20_000, 2: 8_000, 3: 4_000}  # unknowns for the least penalty, which takes ten solves
_SHIFT = 1e-10  # of the diagonal, which lifts a null space of constants or of rigid motions


@dataclass(frozen=True)
class _Principal:
    """A field's terms of highest order."""

    rows: np.ndarray
    cells: list[Term]
    fluxes: list[Term]
    penalties: list[Term]


class ScriptStability:
    def __init__(self, statement: Statement, operator: ScriptOperator) -> None:
        self._s, self._operator, self._keep = statement, operator, operator.keep
        self._orders = {
            term: (
                order_in(term.integrand, statement.is_unknown),
                order_in(term.integrand, is_test),
            )
            for term in operator.terms
        }

    @cached_property
    def _principals(self) -> list[_Principal]:
        orders = self._orders
        order = max((min(o) for t, o in orders.items() if t.kind == "cell"), default=0)
        cells = [t for t, o in orders.items() if t.kind == "cell" and min(o) == order]
        facets = {t: o for t, o in orders.items() if t.kind != "cell"}
        fluxes = [t for t, (i, j) in facets.items() if i != j]
        penalties = [t for t, (i, j) in facets.items() if i == j]
        # A Robin term or a convective flux has no power of the cell size.
        penalties = [t for t in penalties if _holds_size(t)] or [
            t for t in penalties if not holds(t.integrand, self._is_wind)
        ]
        if not (order and fluxes):
            return []
        found = []
        for field in self._s.fields:
            rows = field.rows & self._s.free
            if all(self._size(terms, rows) for terms in (cells, fluxes)):
                found.append(_Principal(rows, cells, fluxes, penalties))
        return found

    def _is_wind(self, node: Expr) -> bool:
        """Whether it is a vector of data, as only a convective flux has."""
        if not isinstance(node, ufl.Coefficient | ufl.Constant | classes.ListTensor):
            return False
        solved = holds(node, lambda inner: self._s.is_unknown(inner) or is_test(inner))
        return len(node.ufl_shape) == 1 and not solved

    def _matrix(self, terms: Sequence[Term], rows: np.ndarray) -> PETSc.Mat:
        if tuple(terms) not in self._matrices:
            self._matrices[tuple(terms)] = self._operator.matrix(dict.fromkeys(terms, 1.0))
        return algebra.submatrix(self._keep, self._matrices[tuple(terms)], rows, rows)

    @cached_property
    def _matrices(self) -> dict[tuple[Term, ...], PETSc.Mat]:
        return {}

    def _size(self, terms: Sequence[Term], rows: np.ndarray) -> float:
        return algebra.size_of(self._matrix(terms, rows))

    def _trace(self, matrix: PETSc.Mat) -> float:
        return self._s.comm.allreduce(float(algebra.diagonal(matrix).sum()))

    def symmetry(self) -> AuditOutcome:
        if self._s.unknowns:
            return AuditOutcome("passed", "it is not asked of a nonlinear form")
        faults = [fault for part in self._principals for fault in self._asymmetries(part)]
        if faults:
            note = (
                f"the form is not adjoint consistent: {'; '.join(faults)}. Unless that is meant, "
                "as in NIPG, it may cost an order in L2"
            )
            return AuditOutcome("suspect", note, Cause.ADJOINT)
        free = self._s.free
        if algebra.is_symmetric(algebra.submatrix(self._keep, self._operator.whole, free, free)):
            return AuditOutcome("passed", "the form is symmetric")
        return AuditOutcome("passed", "the form is not symmetric, but no flux lacks its transpose")

    def _asymmetries(self, part: _Principal) -> Iterator[str]:
        """On each type of facet, the terms with the flux of v must be those with that of u."""
        s = self._s
        x = np.random.default_rng(s.comm.rank).standard_normal(int(part.rows.sum()))
        whole = self._matrix(part.fluxes, part.rows)
        skew = algebra.multiply(whole, x) - algebra.multiply(whole, x, transposed=True)
        if algebra.largest(s.comm, skew) <= 1e-9 * algebra.size_of(whole):
            return
        for kind in dict.fromkeys(term.kind for term in part.fluxes):
            own = [term for term in part.fluxes if term.kind == kind]
            of_u = [term for term in own if self._orders[term][0] > self._orders[term][1]]
            of_v = [term for term in own if term not in of_u]
            needed = algebra.multiply(self._matrix(of_u, part.rows), x, transposed=True)
            given = algebra.multiply(self._matrix(of_v, part.rows), x)
            size = algebra.largest(s.comm, needed)
            if algebra.largest(s.comm, given - needed) <= 1e-9 * size or not of_u:
                continue
            if not (square := algebra.dot(s.comm, given, given)):
                yield f"{s.notation.term(of_u[0])} lacks its transpose"
                continue
            factor = algebra.dot(s.comm, given, needed) / square
            names = " with ".join(dict.fromkeys(map(s.notation.term, of_v)))
            if algebra.largest(s.comm, factor * given - needed) > 1e-8 * size:
                yield f"{names} is not the transpose of the other fluxes {PLACES[kind]}"
            else:
                fault = (
                    "has the other sign"
                    if abs(factor + 1) < 1e-8
                    else f"lacks a factor {number(factor)}"
                )
                yield f"{names} {fault}"

    def stability(self) -> AuditOutcome:
        found = [self._coercivity(part) for part in self._principals] + list(self._upwinding())
        if failed := [outcome for outcome in found if outcome.result == "failed"]:
            return failed[0]
        if not any(outcome.result == "passed" for outcome in found) or len(self._s.fields) > 1:
            found.append(self._regularity())
        worst = min(found, key=lambda o: ("failed", "suspect", "skipped", "passed").index(o.result))
        return worst._replace(note="; ".join(outcome.note for outcome in found))

    def _negative(self, matrix: PETSc.Mat, sign: float) -> int:
        """The number of negative eigenvalues of the symmetric part."""
        keep = self._keep
        even = algebra.combine(keep, (sign, algebra.symmetric_part(keep, matrix)[0]))
        pencil = pencil_of(even, algebra.identity(keep, even, algebra.row_sums(even)))
        return slicing.eigensolver(keep, pencil).inertia(-_SHIFT, 1.0).negative

    def _patch(self, rows: np.ndarray, most: int) -> np.ndarray:
        """About so many of the rows, from cells that DOLFINx numbers next to each other."""
        return (
            rows & (np.cumsum(rows) <= most / self._s.comm.size)
            if self._count(rows) > most
            else rows
        )

    def _count(self, rows: np.ndarray) -> int:
        return self._s.comm.allreduce(int(rows.sum()))

    def _coercivity(self, part: _Principal) -> AuditOutcome:
        s, dim = self._s, self._s.mesh.topology.dim
        rows = self._patch(part.rows, MOST_FACTORISED[dim])
        sign = float(np.sign(self._trace(self._matrix(part.cells, rows))))
        terms = part.cells, part.fluxes, part.penalties
        matrix = algebra.combine(self._keep, *((1.0, self._matrix(t, rows)) for t in terms))
        if not (negative := self._negative(matrix, sign)):
            partly = " on a part of the mesh" * (self._count(rows) < self._count(part.rows))
            least = self._least_penalty(part, sign, coercive=True)
            return AuditOutcome(
                "passed", f"the form is coercive{partly}" + f"; {least}" * bool(least)
            )
        reversed_ = [t for t in part.penalties if sign * self._trace(self._matrix([t], rows)) < 0]
        cure = self._least_penalty(part, sign, coercive=False) or "no penalty makes it so"
        if reversed_ and sign * self._trace(self._matrix(part.penalties, rows)) < 0:
            cure = f"{s.notation.term(reversed_[0])} has the wrong sign"
        # Upwinding adds to the penalty, and a Jacobian has terms of lower order and either sign.
        whole = algebra.submatrix(self._keep, self._operator.whole, rows, rows)
        advective = any(t.kind == "cell" and i != j for t, (i, j) in self._orders.items())
        helped = advective and not algebra.is_symmetric(whole) and not self._negative(whole, sign)
        if helped or (s.unknowns and negative < 0.02 * self._count(rows)):
            return AuditOutcome("suspect", f"the diffusion is not coercive: {cure}", Cause.UNSTABLE)
        return AuditOutcome("failed", f"the form is not coercive: {cure}", Cause.UNSTABLE)

    def _least_penalty(self, part: _Principal, sign: float, coercive: bool) -> str:
        s, keep = self._s, self._keep
        rows = self._patch(part.rows, _PATCH[s.mesh.topology.dim])
        if not part.penalties:
            return ""
        base = algebra.combine(
            keep, *((sign, self._matrix(t, rows)) for t in (part.cells, part.fluxes))
        )
        shift = algebra.identity(keep, base, _SHIFT * algebra.row_sums(base))
        penalty, scale = self._matrix(part.penalties, rows), fem.Constant(s.mesh, 1.0)

        def matrix_of(own: Owner) -> PETSc.Mat:
            terms = (1.0, base), (1.0, shift), (sign * float(scale), penalty)
            return algebra.combine(own, *(term for term in terms if term[0]))

        try:
            least = threshold(matrix_of, scale, [], 1.0)
        except CaseError:
            return ""
        if least < 1e-7:
            return "any positive penalty will do"
        if coercive != (least < 1):  # the patch lacks the worst cells
            return "raise the penalty"
        bound = "at least " * (self._count(rows) < self._count(part.rows))
        if named := self._penalty_parameter(part):
            name, value = named
            return (
                f"the penalty's least value is {bound}{least * value:.4g}, and {name} is {value:g}"
            )
        return f"the penalty's least value is {bound}{least:.4g} times the present one"

    def _penalty_parameter(self, part: _Principal) -> tuple[str, float] | None:
        """The one variable to which all penalties, and no other terms, are proportional."""
        notation, found = self._s.notation, []
        others = [node for t in part.cells + part.fluxes for node in nodes(t.integrand)]
        for name, value in notation.numbers().items():
            own = notation.variables[name]

            def matches(node: object, own: object = own, value: float = value) -> bool:
                literal = isinstance(node, classes.ScalarValue) and not isinstance(
                    own, ufl.Constant
                )
                return node is own or (literal and float(node) == value)  # type: ignore[arg-type]

            held = [[*filter(matches, nodes(t.integrand))] for t in part.penalties]
            pairs = zip(part.penalties, held, strict=True)
            linear = all(degrees_in(term.integrand, those) == {1} for term, those in pairs)
            if linear and not any(map(matches, others)):
                found.append((name, value))
        return found[0] if len(found) == 1 else None

    def _upwinding(self) -> Iterator[AuditOutcome]:
        """In a first-order equation, an upwind flux damps rough functions and never feeds them."""
        s, orders = self._s, self._orders
        cells = [o for term, o in orders.items() if term.kind == "cell"]
        if len(s.fields) > 1 or max((i + j for i, j in cells), default=0) != 1:
            return
        transport = [t for t, o in orders.items() if t.kind != "cell" or o != (0, 0)]
        if not any(term.kind == "interior_facet" for term in transport):
            return
        mass = [term for term in orders if term not in transport]
        matrix, rest = self._matrix(transport, s.free), self._matrix(mass, s.free)
        diagonal = algebra.diagonal(matrix)
        if (
            self._trace(matrix) < -0.5 * s.comm.allreduce(np.abs(diagonal).sum())
            and self._trace(rest) >= 0
        ):
            note = "the form amplifies waves. Check that the flux on dS takes the value from upwind"
            yield AuditOutcome("failed", note, Cause.UNSTABLE)

    def _regularity(self) -> AuditOutcome:
        s, nullity = self._s, self._operator.nullity
        if nullity is None:
            return AuditOutcome(
                "skipped", "the matrix is too large to be factorised, or not finite"
            )
        if not nullity:
            return AuditOutcome("passed", "the matrix is regular")
        note = f"the matrix has a null space of dimension {nullity}"
        if nullity <= sum(map(self._motions, s.fields)):
            return AuditOutcome("passed", f"{note}, as constants or rigid motions give")
        result = "suspect" if s.unknowns else "failed"
        if any(not self._size(self._operator.terms, field.rows) for field in s.fields):
            cure = "Take a stable pair of spaces, or stabilise the multiplier"
            return AuditOutcome(result, f"{note}. {cure}", Cause.INF_SUP)  # type: ignore[arg-type]
        cure = "Check the penalty, the boundary terms and the quadrature"
        return AuditOutcome(result, f"{note}. {cure}", Cause.UNSTABLE)  # type: ignore[arg-type]

    def _motions(self, field: Field) -> int:
        """How many constants and rotations a field without boundary values may have."""
        size = int(np.prod(field.space.value_shape))
        held = self._count(field.rows & ~self._s.free) >= self._count(field.rows) ** 0.3
        return 0 if held and size == 1 else size * (size + 1) // 2


def _holds_size(term: Term) -> bool:
    """Whether it divides by something of the mesh."""

    def is_size(node: object) -> bool:
        plain = ufl.SpatialCoordinate | ufl.FacetNormal
        return isinstance(node, classes.GeometricQuantity) and not isinstance(node, plain)

    return holds(term.integrand, is_size)
