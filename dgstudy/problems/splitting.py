"""Which terms of an equation an IMEX scheme takes explicitly: advection and nonlinear terms.

They are marked by a factor of one. Terms in an equation without a time derivative stay implicit,
and so do linear couplings between fields, which may be as stiff as diffusion.
"""

from collections.abc import Callable
from typing import Any, Literal

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from dgstudy.fenicsx.types import Expr
from dgstudy.problems.expressions import degrees_in, replaced, stacked, symbol
from dgstudy.problems.symbols import SymbolicProblem

_LINEAR = (
    *(classes.Sum, classes.ListTensor),
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor),
)


def with_marks(
    problem: SymbolicProblem, expression: Expr, role: Literal["flux", "rest"], evolving: list[str]
) -> Expr:
    """The flux, or terms beside its divergence, with marks in the rows of the evolving fields."""
    primal, rank = problem.equation.primal, int(role == "flux")
    fields = {name: symbol(problem.mesh, problem.shapes[name]) for name in primal}
    whole = expand_derivatives(replaced(expression, {problem.state: problem.u(fields)}))

    def is_explicit(term: Expr, own: Expr) -> bool:
        held = _symbols(term)
        if not held or held - set(fields.values()):  # a multiplier, or a derivative in time
            return False
        sloping = any(_symbols(gradient) for gradient in extract_type(term, classes.Grad))
        if degrees_in(term, held) <= {0, 1}:
            return held == {own} and sloping != bool(rank)
        return not (sloping and rank)

    rows, start = [], 0
    for name, own in fields.items():
        row, size = whole, len(own) if own.ufl_shape else 1
        if primal[1:]:
            entries = [whole[i, *[slice(None)] * rank] for i in range(start, start + size)]
            row = ufl.as_tensor(entries) if own.ufl_shape else entries[0]
        if name in evolving:
            row = _marked(row, lambda term, own=own: is_explicit(term, own), problem.terms.explicit)
        rows.append(row)
        start += size
    named = problem.named(problem.state)
    return replaced(stacked(rows, rank), {fields[name]: named[name] for name in primal})


def _symbols(expression: Expr) -> set[Expr]:
    """The functions that have no values."""
    return {c for c in extract_coefficients(expression) if not hasattr(c, "x")}


def _marked(node: Any, is_explicit: Callable[..., bool], mark: Expr) -> Expr:
    """It descends through sums and known factors, to the single terms."""
    holding = [bool(_symbols(operand)) for operand in node.ufl_operands]
    scaled = isinstance(node, classes.Product) and sum(holding) == 1
    scaled |= isinstance(node, classes.Division) and not holding[1]
    if not (scaled or isinstance(node, _LINEAR)):
        return mark * node if is_explicit(node) else node
    operands = zip(node.ufl_operands, holding, strict=True)
    return node._ufl_expr_reconstruct_(
        *(_marked(operand, is_explicit, mark) if holds else operand for operand, holds in operands)
    )
