"""`Dt`, the derivative in time of a UFL expression.

The chain rule is applied at once. What is left are the derivatives of the unknowns themselves, as
symbols. A terminal that changes in a known way, like t, says so by an attribute `time_derivative`.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import traverse_unique_terminals

from dgstudy.errors import DataError

if TYPE_CHECKING:
    from dgstudy.fenicsx.types import Expr


class TimeDerivative(ufl.Coefficient):
    """The symbol for a derivative in time of an equation's field, or of a trial function."""

    def __init__(self, space: ufl.FunctionSpace, of: Expr, order: int) -> None:
        super().__init__(space)
        self.of, self.order = of, order


def Dt(expression: Any) -> Any:
    """Of an expression or a form."""
    if isinstance(expression, ufl.Form):
        return map_integrands(Dt, expression)
    expression = ufl.as_ufl(expression)
    terminals = traverse_unique_terminals(expression)
    changes = {w: change for w in terminals if (change := _of_terminal(w)) is not None}
    if not changes:
        return 0 * expression
    step = _step(expression)
    moved = ufl.replace(expression, {w: w + step * change for w, change in changes.items()})
    return ufl.replace(expand_derivatives(ufl.diff(moved, step)), {step: ufl.zero()})


def _of_terminal(w: Any) -> Expr | None:
    if isinstance(w, TimeDerivative):
        return TimeDerivative(w.ufl_function_space(), w.of, w.order + 1)
    if type(w) is ufl.Coefficient or (isinstance(w, ufl.Argument) and w.number() == 1):
        return TimeDerivative(w.ufl_function_space(), w, 1)
    return getattr(w, "time_derivative", None)


def _step(expression: Expr) -> Expr:
    return ufl.variable(ufl.Constant(ufl.domain.extract_domains(expression)[0]))


def differentiated(expression: Expr, order: int) -> Expr:
    return differentiated(Dt(expression), order - 1) if order else expression


def derivatives_in(*expressions: object) -> list[TimeDerivative]:
    """The symbols in these expressions and forms, in the order in which they were made."""
    found = (
        symbol
        for e in expressions
        if isinstance(e, ufl.core.expr.Expr | ufl.Form)
        for symbol in extract_type(e, ufl.Coefficient)
        if isinstance(symbol, TimeDerivative)
    )
    return sorted(found, key=TimeDerivative.count)


def with_derivatives(expression: object, mapping: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """A substitution for some unknowns, extended to their derivatives in the expression."""
    held = [symbol for symbol in derivatives_in(expression) if symbol.of in mapping]
    return {symbol: differentiated(mapping[symbol.of], symbol.order) for symbol in held} | {
        **mapping
    }


def steady_part[T](expression: T) -> T:
    zeros = {symbol: ufl.zero(*symbol.ufl_shape) for symbol in derivatives_in(expression)}
    return ufl.replace(expand_derivatives(expression), zeros) if zeros else expression


def terms_in[T](expression: T, terminals: Collection[Expr]) -> T:
    """Those terms of an expression or a form that hold the terminals, which must be linear."""

    def part(whole: Expr) -> Expr:
        if not set(terminals) & set(traverse_unique_terminals(whole)):
            return 0 * whole
        step = _step(whole)
        scaled = ufl.replace(whole, {terminal: step * terminal for terminal in terminals})
        found = expand_derivatives(ufl.diff(scaled, step))
        if step.ufl_operands[0] in set(traverse_unique_terminals(found)):
            raise DataError(
                "it must be linear in the derivatives in time, and in the terms that are marked as "
                "explicit. Bring in a further field for a derivative, as in Dt(u) - w = 0"
            )
        return found

    return map_integrands(part, expression)
