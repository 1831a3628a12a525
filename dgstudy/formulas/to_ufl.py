"""Formula trees as UFL expressions."""

import math
from collections.abc import Callable, Mapping
from typing import cast

import ufl

from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.formulas.tree import (
    ARITHMETIC,
    BESSEL,
    ELEMENTARY,
    OF_COMPLEX,
    Node,
    Operations,
    evaluate,
    walk,
)

# Conditions are tested this share of the way from a point to the middle of its cell. On a facet,
# each side then sees its own branch, also where a mesh file has rounded the coordinates.
_INWARDS = 1e-6
_JUMPING = {"where", "sign", "atan2"}
_KINKED = {"where", "sign", "abs", "min", "max"}
_ROUGH = {*_JUMPING, *_KINKED, "sqrt", "log", "log10", "bessel_y", "bessel_k"}


def to_ufl(tree: Node, names: Mapping[str, Expr], x: Expr, middle: Callable[[], Expr]) -> Operand:
    """The formula as a UFL expression, with `names` and `x` for its variables.

    `middle` gives each cell's middle, which only a formula that may jump needs.
    """
    if not _has(tree, _JUMPING):
        return evaluate(tree, {**names, **dict(zip("xyz", x, strict=False))}, _UFL)
    pairs = {name: (value, value) for name, value in names.items()}
    for name, here, centre in zip("xyz", x, middle(), strict=False):
        pairs[name] = (here, here + _INWARDS * (centre - here))
    here, _ = cast(tuple[Expr, Expr], evaluate(tree, pairs, _ONE_SIDED))
    return here


def as_written(tree: Node, names: Mapping[str, Expr]) -> Operand:
    """The formula in UFL's own functions, for variables that may be complex."""
    own = {name: getattr(ufl, name) for name in (*OF_COMPLEX, "tanh")}
    return evaluate(tree, names, {**_UFL, **own})


def is_kinked(tree: Node) -> bool:
    """Whether the formula or its gradient may jump."""
    return _has(tree, _KINKED)


def may_be_rough(tree: Node) -> bool:
    """Whether the formula or one of its derivatives may jump or be singular."""
    return any(
        node.operation in _ROUGH
        or (node.operation == "^" and not _is_whole(node.operands[1].value))
        or (node.operation in BESSEL and not _is_whole(node.operands[0].value))
        for node in walk(tree)
    )


def _has(tree: Node, operations: set[str]) -> bool:
    return any(node.operation in operations for node in walk(tree))


def _tanh(a: Expr) -> Expr:
    """tanh, written so that its derivatives do not overflow in a steep layer, as UFL's do."""
    sign = ufl.conditional(ufl.lt(a, 0), -1.0, 1.0)
    small = ufl.exp(-2 * sign * a)
    return sign * (1 - small) / (1 + small)


def _is_whole(exponent: object) -> bool:
    return isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 1000


def _power(base: Operand, exponent: Operand) -> Expr:
    return ufl.as_ufl(base) ** (int(float(exponent)) if _is_whole(exponent) else exponent)


_UFL: Operations = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in (*ELEMENTARY, "sign", "erf", "atan2")},
    **{"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne},
    **{"and": ufl.And, "or": ufl.Or, "not": ufl.Not, "min": ufl.min_value, "max": ufl.max_value},
    **{name: getattr(ufl, f"bessel_{name[-1].upper()}") for name in BESSEL},
    "number": float,
    "name": lambda value: value,
    "^": _power,
    "tanh": _tanh,
    "log": ufl.ln,
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "where": ufl.conditional,
}


def _one_sided(operation: str) -> Callable[..., object]:
    """The operation on pairs: the value at a point, and the value a little way inwards."""

    def apply(*pairs: tuple[Expr, Expr]) -> object:
        if operation == "number":
            return pairs[0], pairs[0]
        if operation == "name":
            return pairs[0]
        here, inwards = (_UFL[operation](*operands) for operands in zip(*pairs, strict=True))
        if operation == "where":
            here = ufl.conditional(pairs[0][1], pairs[1][0], pairs[2][0])
        elif operation == "sign":
            here = inwards
        elif operation == "atan2":  # stay on the cell's side of the branch cut
            turn = ufl.conditional(ufl.gt(inwards, 0), 2 * math.pi, -2 * math.pi)
            here = here + ufl.conditional(ufl.gt(abs(inwards - here), math.pi), turn, 0.0)
        return here, inwards

    return apply


_ONE_SIDED = {operation: _one_sided(operation) for operation in _UFL}
