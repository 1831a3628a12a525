"""The tree of a formula, its value and its text."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, cast

import numpy as np

type Operations = Mapping[str, Callable[..., Any]]

ELEMENTARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt")
# By their number of arguments.
FUNCTIONS = dict.fromkeys((*ELEMENTARY, "log", "log10", "abs", "sign", "erf"), 1) | {
    "atan2": 2,
    "min": 2,
    "max": 2,
    "where": 3,
}
BESSEL = ("bessel_j", "bessel_y", "bessel_i", "bessel_k")  # of an order, which is a number, and x
UNIT = "1j"  # a name, which only those formulas know that may be complex
OF_COMPLEX = ("real", "imag", "conj")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
ARITHMETIC: Operations = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "abs": abs,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _bessel(name: str) -> Callable[..., np.ndarray]:
    """SciPy's special functions are slow to import, and few studies need them."""
    return lambda order, x: getattr(import_module("scipy.special"), f"{name[-1]}v")(order, x)


# As in compiled forms, min and max pass over a NaN, and its sign is 1.
NUMPY: Operations = {
    **ARITHMETIC,
    **{name: getattr(np, name) for name in (*ELEMENTARY, "log", "log10", "atan2", "where")},
    **{name: _bessel(name) for name in BESSEL},
    "sign": lambda a: np.where(a < 0, -1.0, a != 0),
    "number": np.float64,
    "name": lambda value: np.asarray(value, dtype=float),
    "erf": np.vectorize(math.erf, otypes=[float]),
    "min": np.fmin,
    "max": np.fmax,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}


@dataclass(frozen=True, eq=False)
class Node:
    """One operation of a formula with its operands, or a leaf: a number or a name."""

    operation: str
    operands: tuple["Node", ...] = ()
    value: Any = None  # of a "number", or the key of a "name"


def number(value: float) -> Node:
    return Node("number", value=float(value))


def walk(tree: Node) -> Iterator[Node]:
    """Each node once, after its operands."""
    seen = set()
    stack = [(tree, False)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((operand, False) for operand in node.operands)]


def evaluate[Key, Value](
    tree: Node, names: Mapping[Key, object], operations: Mapping[str, Callable[..., Value]]
) -> Value:
    """The tree's value, with `names` for its variables and `operations` as the back end."""
    values: dict[Node, Value] = {}
    operands: Sequence[object]
    for node in walk(tree):
        if node.operation in ("number", "name"):
            operands = [names[node.value] if node.operation == "name" else node.value]
        else:
            operands = [values[operand] for operand in node.operands]
        values[node] = operations[node.operation](*operands)
    return values[tree]


def numeric[Key](tree: Node, names: Mapping[Key, object]) -> np.ndarray:
    """The value for numbers or arrays. Where it is undefined, it is NaN or infinite."""
    with np.errstate(all="ignore"):
        return evaluate(tree, names, NUMPY)


class Program:
    """Evaluates several trees on long arrays.

    Equal parts are computed once, and each array is dropped after its last use.
    """

    def __init__(self, trees: Sequence[Node]) -> None:
        places: dict[Node, int] = {}
        steps: dict[tuple[str, object, tuple[int, ...]], int] = {}
        for node in (node for tree in trees for node in walk(tree)):
            value = repr(node.value) if node.operation == "number" else node.value  # 0 is not −0
            step = node.operation, value, tuple(places[operand] for operand in node.operands)
            places[node] = steps.setdefault(step, len(steps))
        self.steps, self.results = list(steps), [places[tree] for tree in trees]
        self._last = {i: place for place, (*_, operands) in enumerate(steps) for i in operands}
        self._last |= dict.fromkeys(self.results, -1)
        distinct = {place: node for node, place in places.items()}.values()
        self.names = [node.value for node in distinct if node.operation == "name"]

    def __call__(self, names: Mapping[object, object]) -> list[np.ndarray]:
        return self.evaluate(names, NUMPY)

    def evaluate[Key, Value](
        self, names: Mapping[Key, object], operations: Mapping[str, Callable[..., Value]]
    ) -> list[Value]:
        values: dict[int, Value] = {}
        with np.errstate(all="ignore"):
            for place, (operation, value, operands) in enumerate(self.steps):
                leaf = names[cast(Key, value)] if operation == "name" else value
                arguments: list[object] = [values[i] for i in operands]
                values[place] = operations[operation](*(arguments or [leaf]))
                for i in operands:
                    if self._last[i] == place:
                        values.pop(i, None)
        return [values[place] for place in self.results]


def unparse(node: Node) -> str:
    """A text that parses to the same tree."""
    operation = node.operation
    if operation == "name":
        return str(node.value)
    if operation == "number":
        return "pi" if node.value == math.pi else repr(node.value).removesuffix(".0")
    if operation in (*FUNCTIONS, *BESSEL, *OF_COMPLEX):
        return f"{operation}({', '.join(map(unparse, node.operands))})"
    *first, last = node.operands
    right = _bracketed(last, _binding(node) + 1)
    if not first:
        return f"-{right}" if operation == "negative" else f"not {right}"
    left = _bracketed(first[0], _binding(node) + (operation == "^"))
    return f"{left}{operation}{right}" if operation in "*/^" else f"{left} {operation} {right}"


def _bracketed(node: Node, needed: int) -> str:
    return unparse(node) if _binding(node) >= needed else f"({unparse(node)})"


def _binding(node: Node) -> int:
    levels = (
        ("or",),
        ("and",),
        ("not",),
        COMPARISONS,
        ("+", "-"),
        ("*", "/"),
        ("negative",),
        ("^",),
    )
    negative = node.operation == "number" and math.copysign(1, node.value) < 0
    operation = "negative" if negative else node.operation
    return next((i for i, level in enumerate(levels) if operation in level), len(levels))
