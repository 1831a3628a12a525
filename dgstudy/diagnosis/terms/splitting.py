"""A form as a sum of terms, and the vector of each term."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from dgstudy.fenicsx.types import Expr, Form, Integral

_MOST_PARTS = 12  # of one summand as it was written
_PRODUCTS = (classes.Product, classes.Inner, classes.Dot, classes.Outer)
_LINEAR = (  # in their first operand
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Restricted),
    *(classes.Conj, classes.Division, classes.Transposed),
)

# Compiles a form, and gives a function that assembles it, or just its integrals of one type.
type Assembler = Callable[[Form], Callable[[str], np.ndarray]]


@dataclass(frozen=True, eq=False)
class Term:
    """A summand of the form `side`, which is "a", "L" or "F"."""

    integral: Integral
    side: str
    written: Expr  # the user's own expression that it is a part of
    parts: "tuple[Term, ...]" = ()  # whose sum it is, if it has brackets to multiply out

    @property
    def integrand(self) -> Expr:
        return self.integral.integrand()

    @property
    def kind(self) -> str:
        return self.integral.integral_type()

    @property
    def in_residual(self) -> Integral:
        """With the sign that it has in a − L."""
        return self.integral.reconstruct(-self.integrand) if self.side == "L" else self.integral

    def leaves(self) -> "list[Term]":
        return [leaf for part in self.parts for leaf in part.leaves()] or [self]

    def with_arguments(self, arguments: Mapping[Expr, Expr]) -> "Term":
        if not arguments:
            return self
        integral = self.integral.reconstruct(ufl.replace(self.integrand, dict(arguments)))
        parts = tuple(part.with_arguments(arguments) for part in self.parts)
        return Term(integral, self.side, self.written, parts)

    def family(self) -> "list[Term]":
        """Itself, its parts, their parts and so on."""
        return [self, *(member for part in self.parts for member in part.family())]


def terms_of(form: Form, side: str, whole: Collection[int] = ()) -> list[Term]:
    """The form's summands. Jumps, means and the data whose ids are in `whole` stay in one piece."""

    def term(integral: Integral, integrand: Expr, written: Expr, room: int) -> Term:
        halves = _halves(integrand, whole) if room > 1 else None
        parts: list[Term] = []
        for half in halves or ():
            used = sum(len(part.leaves()) for part in parts)
            parts.append(term(integral, half, written, room - (used or 1)))
        return Term(integral.reconstruct(integrand), side, written, tuple(parts))

    if ufl.algorithms.analysis.has_type(form, classes.CoefficientDerivative):
        form = ufl.algorithms.expand_derivatives(form)
    return [
        term(integral, summand if sign > 0 else -summand, summand, _MOST_PARTS)
        for integral in form.integrals()
        for sign, summand in _summands(integral.integrand(), 1)
    ]


def leaves_of(terms: Sequence[Term]) -> list[Term]:
    return [leaf for term in terms for leaf in term.leaves()]


def _summands(expression: Expr, sign: int) -> Iterator[tuple[int, Expr]]:
    operands = expression.ufl_operands
    if isinstance(expression, classes.Sum) and not is_two_sided(expression):
        for operand in operands:
            yield from _summands(operand, sign)
    elif isinstance(expression, classes.Product) and operands[0] == classes.IntValue(-1):
        yield from _summands(operands[1], -sign)
    elif not isinstance(expression, classes.Zero):
        yield sign, expression


def _halves(expression: Expr, whole: Collection[int]) -> tuple[Expr, ...] | None:
    """Two expressions with this sum, from the first bracket that can be multiplied out."""
    operands = expression.ufl_operands
    if id(expression) in whole and not holds(expression, _is_function):
        return None
    if isinstance(expression, classes.Sum):
        return None if is_two_sided(expression) else operands
    linear = 2 if isinstance(expression, _PRODUCTS) else int(isinstance(expression, _LINEAR))
    for i in range(linear):
        if halves := _halves(operands[i], whole):
            return tuple(rebuilt(expression, *operands[:i], h, *operands[i + 1 :]) for h in halves)
    return None


def _is_function(node: Expr) -> bool:
    return isinstance(node, ufl.Argument | ufl.Coefficient)


def rebuilt(expression: Expr, *operands: Expr) -> Expr:
    return expression._ufl_expr_reconstruct_(*operands)  # type: ignore[attr-defined]


def nodes(expression: Expr) -> Iterator[Expr]:
    return unique_pre_traversal(expression)


def holds(expression: Expr, test: Callable[[Expr], bool]) -> bool:
    return any(map(test, nodes(expression)))


def is_test(node: Expr) -> bool:
    return isinstance(node, ufl.Argument) and node.number() == 0


def is_trial(node: Expr) -> bool:
    return isinstance(node, ufl.Argument) and node.number() == 1


def sides_of(expression: Expr) -> set[str]:
    return {node.side() for node in nodes(expression) if isinstance(node, classes.Restricted)}


def is_two_sided(total: Expr) -> bool:
    """Whether a sum joins one side of a facet to the other, as a jump or a mean does."""
    return sorted(map(sorted, map(sides_of, total.ufl_operands))) == [["+"], ["-"]]


def mirrored(expression: Expr) -> Expr:
    """With the two sides of the facet exchanged."""
    restricted = (node for node in nodes(expression) if isinstance(node, classes.Restricted))
    other = {"+": "-", "-": "+"}
    return ufl.replace(expression, {r: r.ufl_operands[0](other[r.side()]) for r in restricted})


def order_in(expression: Expr, test: Callable[[Expr], bool]) -> int:
    """The most derivatives that act on such a function, or −1 if there is none."""
    orders: dict[int, int] = {}

    def order(node: Expr) -> int:
        if id(node) not in orders:
            inner = 0 if test(node) else max(map(order, node.ufl_operands), default=-1)
            orders[id(node)] = inner + (inner >= 0 and isinstance(node, classes.CompoundDerivative))
        return orders[id(node)]

    return order(expression)


def weighted(integrals: Sequence[Integral]) -> tuple[Form, fem.Constant]:
    """The sum with a weight on each integral, so that one compiled form serves all of them."""
    mesh = ufl.Form([integrals[0]]).ufl_domain()
    weights = fem.Constant(mesh, np.ones(len(integrals)))
    return ufl.Form(
        [i.reconstruct(weights[k] * i.integrand()) for k, i in enumerate(integrals)]
    ), weights


class TermVectors:
    """Assembles a vector for each integral, with the values that the data have at the call."""

    def __init__(self, integrals: Sequence[Integral], assembler: Assembler) -> None:
        self._kinds = [integral.integral_type() for integral in integrals]
        form, self._weights = weighted(integrals)
        self._assemble = assembler(form)

    def each(self) -> np.ndarray:
        rows = []
        for unit, kind in zip(np.eye(len(self._kinds)), self._kinds, strict=True):
            self._weights.value = unit
            rows.append(self._assemble(kind))
        return np.array(rows)

    def total(self) -> np.ndarray:
        self._weights.value = np.ones(len(self._kinds))
        return self._assemble("")
