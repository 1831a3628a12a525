"""A load as a sum Σ g_k(t) L_k, whose vectors L_k need to be assembled only once."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal
from ufl.utils.stacks import StackDict

from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Form

# An expression as a sum. Each key holds the factors in t alone, and its value has no t.
type _Sum = dict[tuple[Expr, ...], Expr]

_MOST_TERMS = 16
_LINEAR = (
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Restricted),
    *(classes.Conj, classes.Division),
)
_NUMBERS = (classes.ConstantValue, classes.MultiIndex, classes.Label)


class _Entangled(Exception):
    """Time and space do not separate, as in exp(−(x − t)²), or they do in too many terms."""


@dataclass(frozen=True, eq=False)
class Separated:
    """`form` is Σ c_k L_k, with the constants c_k in `selectors`."""

    form: Form
    selectors: list[Scalar]
    factors: list[tuple[Expr, ...]]  # of each g_k
    constants: list[Scalar]  # that those may hold

    def select(self, term: int) -> Form:
        """The form, which is now that L_k."""
        for k, selector in enumerate(self.selectors):
            selector.value = float(k == term)
        return self.form

    def weights(self) -> np.ndarray:
        """The g_k at the present time, or NaN if one is undefined."""
        numbers = {constant: float(constant.value) for constant in self.constants}
        try:
            values = {f: float(f.evaluate((), numbers, (), StackDict())) for f in self._distinct}
        except (ArithmeticError, ValueError, TypeError):
            return np.full(len(self.factors), np.nan)
        return np.array([math.prod(values[f] for f in factors) for factors in self.factors], float)

    @cached_property
    def _distinct(self) -> set[Expr]:
        return {factor for factors in self.factors for factor in factors}


def separated(form: Form, t: Scalar) -> Separated | None:
    """The form by its dependence on t, if its structure shows that it separates."""
    integrals, splitter = expand_derivatives(form).integrals(), _Splitter(t)
    try:
        sums = [splitter.split(integral.integrand()) for integral in integrals]
    except _Entangled:
        return None
    keys = list(dict.fromkeys(key for terms in sums for key in terms))
    if not 0 < len(keys) <= _MOST_TERMS:
        return None
    selectors = {key: Scalar(form.ufl_domain()) for key in keys}
    whole = ufl.Form(
        [
            integral.reconstruct(selectors[key] * term)
            for integral, terms in zip(integrals, sums, strict=True)
            for key, term in terms.items()
        ]
    )
    constants = [constant for constant in form.constants() if isinstance(constant, Scalar)]
    return Separated(whole, list(selectors.values()), keys, constants)


class _Splitter:
    def __init__(self, t: Scalar) -> None:
        self._t = t
        self._timed: set[Expr] = set()  # the nodes that hold t
        self._uniform: set[Expr] = set()  # those that are the same throughout the domain
        self._order: dict[Expr, int] = {}  # of the factors, by their first appearance
        self._done: dict[Expr, _Sum] = {}

    def split(self, integrand: Expr) -> _Sum:
        for node in unique_post_traversal(integrand):
            operands = node.ufl_operands
            if node is self._t or self._timed.intersection(operands):
                self._timed.add(node)
            number = isinstance(node, (Scalar, *_NUMBERS))
            if number or (operands and self._uniform.issuperset(operands)):
                self._uniform.add(node)
        return self._terms(integrand)

    def _terms(self, node: Expr) -> _Sum:
        if node not in self._done:
            self._done[node] = self._expanded(node) if node in self._timed else {(): node}
            if len(self._done[node]) > _MOST_TERMS:
                raise _Entangled
        return self._done[node]

    def _expanded(self, node: Expr) -> _Sum:
        operands = node.ufl_operands
        if isinstance(node, classes.Product):
            return self._product(*map(self._terms, operands))
        if isinstance(node, classes.Variable):
            return self._terms(operands[0])
        if self._is_number(node):
            return self._factor(node)
        if isinstance(node, classes.Sum):
            return _added(item for operand in operands for item in self._terms(operand).items())
        if isinstance(node, _LINEAR) and self._timed.isdisjoint(operands[1:]):
            terms = self._terms(operands[0]).items()
            return {key: node._ufl_expr_reconstruct_(term, *operands[1:]) for key, term in terms}
        if isinstance(node, classes.Division) and self._is_number(operands[1]):
            return self._product(self._terms(operands[0]), self._factor(1 / operands[1]))
        if isinstance(node, classes.Power) and operands[1] == classes.IntValue(2):
            return self._product(*[self._terms(operands[0])] * 2)
        if isinstance(node, classes.Sin | classes.Cos):
            return self._travelling(node)
        if isinstance(node, classes.ListTensor):
            return self._entrywise(node, 0)
        if isinstance(node, classes.Conditional) and operands[0] not in self._timed:
            return self._entrywise(node, 1)
        raise _Entangled

    def _is_number(self, node: Expr) -> bool:
        return node in self._uniform and not (node.ufl_shape or node.ufl_free_indices)

    def _factor(self, node: Expr) -> _Sum:
        self._order.setdefault(node, len(self._order))
        return {(node,): ufl.as_ufl(1.0)}

    def _product(self, left: _Sum, right: _Sum) -> _Sum:
        return _added(
            (tuple(sorted(f + g, key=self._order.__getitem__)), classes.Product(a, b))
            for (f, a), (g, b) in product(left.items(), right.items())
        )

    def _entrywise(self, node: Expr, first: int) -> _Sum:
        """For a node that is linear in all of its operands from `first` on together."""
        kept, entries = node.ufl_operands[:first], node.ufl_operands[first:]
        sums = [self._terms(entry) for entry in entries]
        zeros = [
            classes.Zero(e.ufl_shape, e.ufl_free_indices, e.ufl_index_dimensions) for e in entries
        ]
        return {
            key: node._ufl_expr_reconstruct_(
                *kept, *(terms.get(key, zero) for terms, zero in zip(sums, zeros, strict=True))
            )
            for key in dict.fromkeys(key for terms in sums for key in terms)
        }

    def _travelling(self, node: Expr) -> _Sum:
        """The sine or cosine of a(x) + b(t), by the addition theorems."""
        terms = dict(self._terms(node.ufl_operands[0]))
        a, b = terms.pop((), ufl.as_ufl(0.0)), ufl.as_ufl(0.0)
        for factors, term in terms.items():
            self.split(term)
            if not self._is_number(term):
                raise _Entangled
            for factor in factors:
                term = term * factor
            b = b + term
        sine = isinstance(node, classes.Sin)
        first, second = (ufl.sin(a), ufl.cos(a)) if sine else (ufl.cos(a), -ufl.sin(a))
        (cos_b,), (sin_b,) = self._factor(ufl.cos(b)), self._factor(ufl.sin(b))
        return {cos_b: ufl.as_ufl(first), sin_b: ufl.as_ufl(second)}


def _added(terms: Iterable[tuple[tuple[Expr, ...], Expr]]) -> _Sum:
    total: _Sum = {}
    for key, term in terms:
        total[key] = total[key] + term if key in total else term
    return total
