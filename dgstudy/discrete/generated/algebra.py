"""Scalar expressions in which equal parts are one node, and each node knows what it depends on."""

from collections.abc import Callable, Hashable
from enum import IntFlag

import numpy as np

from dgstudy.discrete.matrix_free.reference import NotCovered
from dgstudy.formulas.tree import NUMPY, Node, walk


class Depends(IntFlag):
    NOTHING = 0
    CELL = 1  # or the facet
    POINT = 2
    TIME = 4  # or any Constant that changes from call to call
    STATE = 8
    TEST = 16


_SPACE = Depends.CELL | Depends.POINT
_HIGHEST_POWER = 8  # that is written as a product


class Algebra:
    """Makes nodes, and simplifies them in ways that change only their rounding."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self._numbers: dict[Node, int] = {}  # in the order of making, which is the same in each run
        self.depends: dict[Node, int] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def number(self, value: float) -> Node:
        return self._node("number", (), float(value), 0)

    def name(self, key: Hashable, depends: Depends) -> Node:
        return self._node("name", (), key, int(depends))

    def is_fixed(self, node: Node) -> bool:
        """Whether its values can be found once, and stored."""
        return self.depends[node] <= _SPACE

    def is_uniform(self, node: Node) -> bool:
        return self.depends[node] in (Depends.NOTHING, Depends.TIME)

    def rebuilt(self, tree: Node, leaf: Callable[[Hashable], Node]) -> Node:
        """The tree, with a node of this algebra for each of its names."""
        new: dict[Node, Node] = {}
        for node in walk(tree):
            if node.operation == "name":
                new[node] = leaf(node.value)
            elif node.operation == "number":
                new[node] = self.number(node.value)
            else:
                new[node] = self(node.operation, *(new[operand] for operand in node.operands))
        return new[tree]

    def __call__(self, operation: str, *operands: Node) -> Node:
        if all(operand.operation == "number" for operand in operands):
            with np.errstate(all="ignore"):
                return self.number(NUMPY[operation](*(np.float64(o.value) for o in operands)))
        if operation in ("+", "*"):
            operands = tuple(sorted(operands, key=self._numbers.__getitem__))
        if simpler := self._simplified(operation, *operands):
            return simpler
        depends = 0
        for operand in operands:
            depends |= self.depends[operand]
        return self._node(operation, operands, None, depends)

    def factors(self, tree: Node, depends: Depends) -> dict[Hashable, Node]:
        """The derivatives by the names of one kind, of a tree that is linear in those."""
        found: dict[Node, dict[Hashable, Node]] = {}
        for node in walk(tree):
            if self.depends[node] & int(depends):
                found[node] = self._factors(node, [found.get(o) for o in node.operands])
        if tree not in found and tree is not self.zero:
            raise NotCovered("a term is not linear in the form's arguments")
        return {key: node for key, node in found.get(tree, {}).items() if node is not self.zero}

    def _factors(self, node: Node, of: list[dict[Hashable, Node] | None]) -> dict[Hashable, Node]:
        operation, operands = node.operation, node.operands
        if operation == "name":
            return {node.value: self.one}
        if operation in ("*", "/") and of.count(None) == 1 and (operation == "*" or not of[1]):
            return {
                key: self(operation, factor, operands[of.index(None)])
                for key, factor in (of[0] or of[1] or {}).items()
            }
        kept = int(operation == "where")  # the condition
        terms = zip(operands[kept:], of[kept:], strict=True)
        linear = all(own is not None or term is self.zero for term, own in terms)
        if operation not in ("+", "negative", "where") or any(of[:kept]) or not linear:
            raise NotCovered("a term is not linear in the form's arguments")
        parts = [own or {} for own in of[kept:]]
        return {
            key: self(operation, *operands[:kept], *(part.get(key, self.zero) for part in parts))
            for key in dict.fromkeys(key for part in parts for key in part)
        }

    def _node(
        self, operation: str, operands: tuple[Node, ...], value: object, depends: int
    ) -> Node:
        key = operation, operands, value
        if (node := self._nodes.get(key)) is None:
            node = self._nodes[key] = Node(operation, operands, value)
            self._numbers[node], self.depends[node] = len(self._numbers), depends
        return node

    def _simplified(self, operation: str, a: Node, *others: Node) -> Node | None:
        b = others[0] if others else a
        match operation:
            case "+" if a is self.zero:
                return b
            case "+":
                return self._collected(a, b)
            case "*":
                return self._product(a, b)
            case "negative" if a.operation == "negative":
                return a.operands[0]
            case "abs" if a.operation == "negative":
                return self("abs", a.operands[0])
            case "/" if a is not self.one and not (self.is_fixed(a) and self.is_fixed(b)):
                return self("*", a, self("/", self.one, b))  # many quotients share a denominator
            case "^" if b.operation == "number":
                return self._power(a, b.value)
            case "sin" | "cos" if self.depends[a] & Depends.TIME and not self.is_uniform(a):
                return self._travelling_wave(operation, a)
        return None

    def _product(self, a: Node, b: Node) -> Node | None:
        """Signs are taken out, so that the two sides of a facet share their products."""
        for first, second in (a, b), (b, a):
            if first is self.zero:
                return first
            if first is self.one:
                return second
            if first.operation == "negative" or (first.operation == "number" and first.value < 0):
                return self("negative", self("*", self("negative", first), second))
        for factor, other in (a, b), (b, a):
            if self._is_factor(factor) and not self._is_factor(other) and self._absorbs(other):
                if other.operation == "+":
                    return self("+", *(self("*", factor, term) for term in other.operands))
                own, rest = self._split(other)
                return self("*", self("*", factor, own), rest)
        return None

    def _collected(self, a: Node, b: Node) -> Node | None:
        """c w + d w = (c + d) w, where the sum of the factors is found beforehand."""
        (c, w), (d, other) = self._split(a), self._split(b)
        return self("*", self("+", c, d), w) if w is other and not self._is_factor(w) else None

    def _is_factor(self, node: Node) -> bool:
        return self.depends[node] <= Depends.CELL

    def _split(self, node: Node) -> tuple[Node, Node]:
        """A factor that is constant in each cell, and the rest."""
        if node.operation == "negative":
            factor, rest = self._split(node.operands[0])
            return self("negative", factor), rest
        if node.operation == "*":
            factor, rest = sorted(node.operands, key=self.depends.__getitem__)
            if self._is_factor(factor):
                return factor, rest
        return self.one, node

    def _absorbs(self, node: Node, depth: int = 2) -> bool:
        """Whether a further factor would join those that it has, and so cost nothing."""
        if node.operation == "negative":
            return self._absorbs(node.operands[0], depth)
        if node.operation == "+":
            return depth > 0 and all(self._absorbs(term, depth - 1) for term in node.operands)
        return node.operation == "*" and any(map(self._is_factor, node.operands))

    def _power(self, base: Node, exponent: float) -> Node | None:
        if abs(exponent) > _HIGHEST_POWER or 2 * exponent % 1:
            return None
        result = self("sqrt", base) if exponent % 1 else self.one
        for _ in range(int(abs(exponent))):
            result = self("*", result, base)
        return self("/", self.one, result) if exponent < 0 else result

    def _travelling_wave(self, operation: str, phase: Node) -> Node | None:
        """sin(a(x) + b(t)) = sin a cos b + cos a sin b, of which no factor has both x and t."""
        if not (parts := self._separated(phase)):
            return None
        (sin_a, sin_b), (cos_a, cos_b) = ([self(f, part) for part in parts] for f in ("sin", "cos"))
        if operation == "cos":
            sin_a, cos_a = cos_a, self("negative", sin_a)
        return self("+", self("*", sin_a, cos_b), self("*", cos_a, sin_b))

    def _separated(self, node: Node) -> tuple[Node, Node] | None:
        """a(x) and b(t), if the node is their sum."""
        if self.is_uniform(node):
            return self.zero, node
        if self.is_fixed(node):
            return node, self.zero
        operands = sorted(node.operands, key=self.depends.__getitem__)
        if node.operation == "*" and not self.depends[operands[0]]:
            parts = self._separated(operands[1])
            return parts and (self("*", operands[0], parts[0]), self("*", operands[0], parts[1]))
        if node.operation not in ("+", "negative"):
            return None
        terms = [parts for operand in operands if (parts := self._separated(operand))]
        if len(terms) < len(operands):
            return None
        space, time = zip(*terms, strict=True)
        return self(node.operation, *space), self(node.operation, *time)
