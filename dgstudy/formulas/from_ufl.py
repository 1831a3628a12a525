"""UFL expressions as formula trees.

This lets NumPy evaluate them without a compiler, and lets a study that was written with UFL
callables be stored, compared and run again like any other.
"""

import inspect
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import reduce
from itertools import product

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_exact_type

from dgstudy.errors import StudyError, suggest
from dgstudy.formulas.tree import BESSEL, FUNCTIONS, UNIT, Node, number, unparse

type Naming = Callable[[classes.Terminal, tuple[int, ...]], Hashable]

_OPERATIONS = {
    "Sum": "+",
    "Product": "*",
    "Division": "/",
    "Power": "^",
    "Ln": "log",
    **{f"Bessel{name[-1].upper()}": name for name in BESSEL},
    "MinValue": "min",
    "MaxValue": "max",
    "Conditional": "where",
    "LT": "<",
    "LE": "<=",
    "GT": ">",
    "GE": ">=",
    "EQ": "==",
    "NE": "!=",
    "AndCondition": "and",
    "OrCondition": "or",
    "NotCondition": "not",
}


def trees_of(expression: classes.Expr, name: Naming) -> list[Node]:
    """A tree for each component. `name` gives the key for a component of a terminal."""
    expression = expand_derivatives(ufl.as_ufl(expression))
    converter = _Converter(name)
    components = product(*map(range, expression.ufl_shape))
    return [converter.tree(expression, component, {}) for component in components]


class _Converter:
    def __init__(self, name: Naming) -> None:
        self.name = name
        self.known: dict[Hashable, Node] = {}
        self.sides: dict[type, _Converter] = {}

    def tree(
        self, expression: classes.Expr, component: tuple[int, ...], indices: Mapping[int, int]
    ) -> Node:
        free = () if isinstance(expression, classes.Condition) else expression.ufl_free_indices
        key = (expression, component, tuple(indices[index] for index in free))
        if key not in self.known:
            self.known[key] = self.convert(expression, component, indices)
        return self.known[key]

    @staticmethod
    def may_be_complex(expression: classes.Expr) -> bool:
        return has_exact_type(expression, classes.ComplexValue)

    def convert(
        self, e: classes.Expr, component: tuple[int, ...], indices: Mapping[int, int]
    ) -> Node:
        operands = e.ufl_operands
        match e:
            case classes.Zero():
                return number(0)
            case classes.RealValue():
                return number(e.value())
            case classes.ComplexValue():
                imaginary = Node("*", (number(e.value().imag), Node("name", value=UNIT)))
                return Node("+", (number(e.value().real), imaginary))
            case classes.Conj() | classes.Real() | classes.Imag() if self.may_be_complex(e):
                return Node(type(e).__name__.lower(), (self.tree(operands[0], component, indices),))
            case classes.Imag():
                return number(0)
            case classes.Identity():
                return number(component[0] == component[1])
            case classes.Terminal() | classes.Grad():  # by now, of a function
                return Node("name", value=self.name(e, component))
            case classes.ReferenceValue() | classes.ReferenceGrad():
                return Node("name", value=self.name(e, component))
            case classes.Restricted():
                side = type(e)
                if side not in self.sides:
                    self.sides[side] = _Converter(lambda inner, at: self.name(side(inner), at))
                return self.sides[side].tree(operands[0], component, indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.tree(operands[0], component, indices)
            case classes.ListTensor():
                return self.tree(operands[component[0]], component[1:], indices)
            case classes.Indexed():
                chosen = [
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                ]
                return self.tree(operands[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                bound = {i.count(): c for i, c in zip(operands[1], component, strict=True)}
                return self.tree(operands[0], (), {**indices, **bound})
            case classes.IndexSum():
                terms = [
                    self.tree(operands[0], component, {**indices, e.index().count(): value})
                    for value in range(e.dimension())
                ]
                return reduce(lambda left, right: Node("+", (left, right)), terms)
        kind = type(e).__name__
        operation = _OPERATIONS.get(kind, kind.lower())
        if kind not in _OPERATIONS and operation not in FUNCTIONS:
            raise ValueError(f"UFL's {kind} has no counterpart in formulas")
        parts = [self.tree(o, component if o.ufl_shape else (), indices) for o in operands]
        return Node(operation, tuple(parts))


def text_of(
    function: Callable[..., object], cell: str, names: Collection[str], place: str, dim: int = 0
) -> object:
    """The formula, or nested list of them, for `function(x, ...)`.

    Its further arguments are named after parameters, or `t`. On a surface, `dim` is 3.
    """
    dim = dim or basix.geometry(basix.CellType[cell]).shape[1]
    domain = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dim,)))
    x = ufl.SpatialCoordinate(domain)
    available = [name for name in names if name not in ("x", "y", "z", UNIT)]
    constants = {}
    for name, parameter in list(inspect.signature(function).parameters.items())[1:]:
        if name.removesuffix("_") in available:
            constants[name] = ufl.Constant(domain)
        elif parameter.default is parameter.empty:
            raise StudyError(
                f'{place}: the argument "{name}" is not a parameter. {suggest(name, available)}'
            )
    spelled = {constant: name.removesuffix("_") for name, constant in constants.items()}

    def spell(terminal: classes.Terminal, component: tuple[int, ...]) -> str:
        if terminal != x and terminal not in spelled:
            raise ValueError(f"it holds a {type(terminal).__name__}")
        return spelled.get(terminal) or "xyz"[component[0]]

    try:
        value = function(x, **constants)
        value = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
        texts = [unparse(tree) for tree in trees_of(value, spell)]
    except Exception as error:
        raise StudyError(
            f"{place}: the function must return a UFL expression in x and the parameters, but "
            f"{type(error).__name__}: {error}. Use ufl.sin and its kin, not NumPy's or math's."
        ) from None
    return np.array(texts, dtype=object).reshape(value.ufl_shape).tolist()
