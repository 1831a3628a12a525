"""A form's integrands as the pointwise factors of the test function and its derivatives.

Everything is on the reference cell, so the geometry is data like any coefficient.
"""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple, cast

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from dgstudy.discrete.generated.algebra import Algebra, Depends
from dgstudy.discrete.matrix_free.reference import NotCovered
from dgstudy.discrete.subdomains import subdomain_key
from dgstudy.fenicsx.lowering import on_reference, pulled_back
from dgstudy.fenicsx.types import Expr, Integral
from dgstudy.formulas.from_ufl import trees_of
from dgstudy.formulas.tree import Node
from dgstudy.problems.terms import Terms

type Derivative = tuple[int, ...]  # its order along each axis of the reference cell


class PointValue(NamedTuple):
    """One number of the state, or of the test function, at a point."""

    test: bool
    side: int  # 1 for the "−" side of a facet
    derivative: Derivative
    component: int


@dataclass(frozen=True, eq=False)
class Integrand:
    """The sum of a form's integrands that have the same entities and the same quadrature rule."""

    integral: Integral  # one of them
    factors: dict[PointValue, Node]  # without the quadrature weight
    algebra: Algebra

    @property
    def kind(self) -> str:
        return self.integral.integral_type()

    @cached_property
    def inputs(self) -> list[Node]:
        """Where the generated code starts: at the state, at uniform values and at stored ones.

        Sums and products of stored values are left to the code, if it then has fewer to read.
        """
        cuts = self._cut(()), self._cut(("+", "*", "negative"))
        return min(cuts, key=lambda cut: len(self._stored(cut, at_points=True)))

    def stored(self, at_points: bool) -> list[Node]:
        """The data with a value at each point, or those with one for each cell or facet."""
        return self._stored(self.inputs, at_points)

    def derivatives(self, test: bool) -> list[Derivative]:
        state = (n.value for n in self.inputs if isinstance(n.value, PointValue))
        return sorted({value.derivative for value in (self.factors if test else state)})

    def _stored(self, nodes: list[Node], at_points: bool) -> list[Node]:
        a = self.algebra
        fixed = [node for node in nodes if a.is_fixed(node) and not a.is_uniform(node)]
        return [node for node in fixed if bool(a.depends[node] & Depends.POINT) == at_points]

    def _cut(self, repeated: Collection[str]) -> list[Node]:
        a, cut, seen, stack = self.algebra, [], set(), list(self.factors.values())
        while stack:
            if (node := stack.pop()) not in seen:
                seen.add(node)
                cheap = node.operation in repeated and a.depends[node] & Depends.POINT
                if not node.operands or a.is_uniform(node) or (a.is_fixed(node) and not cheap):
                    cut.append(node)
                else:
                    stack += node.operands
        return cut


class Reader:
    """Reads forms whose state is `function`, or the trial function.

    Of their data only the Constants in `varying` may change later. `affine` says that each cell
    has one Jacobian.
    """

    def __init__(
        self, terms: Terms, function: fem.Function, varying: Collection[object], affine: bool
    ) -> None:
        self.algebra, self._function = Algebra(), function
        self._numbers = {id(terms.zero): self.algebra.zero, id(terms.one): self.algebra.one}
        self._varying, self._affine = set(map(id, varying)), affine
        self._pulled_back: dict[Expr, dict[tuple[int, ...], Node]] = {}

    def integrands(self, integrals: Iterable[Integral]) -> list[Integrand]:
        groups: dict[Hashable, list[Integral]] = {}
        for integral in integrals:
            if integral.integral_type() not in ("cell", "interior_facet", "exterior_facet"):
                raise NotCovered(
                    f'the form has an integral of the type "{integral.integral_type()}"'
                )
            rule = repr(sorted(integral.metadata().items()))
            groups.setdefault((subdomain_key(integral), rule), []).append(integral)
        return [found for group in groups.values() if (found := self._integrand(group)).factors]

    def _integrand(self, group: list[Integral]) -> Integrand:
        """Each terminal is pulled back by itself, which is far quicker than a long integrand."""
        whole = reduce(add, (integral.integrand() for integral in group))
        scale = on_reference(group[0].reconstruct(ufl.as_ufl(1.0)))
        (integrand,), (weight,) = _trees(whole), _trees(scale)
        tree = self.algebra.rebuilt(integrand, self._terminal)
        factors = self.algebra.factors(tree, Depends.TEST)
        weight = self.algebra.rebuilt(weight, self._leaf)
        factors = {key: self.algebra("*", weight, node) for key, node in factors.items()}
        return Integrand(group[0], cast(dict[PointValue, Node], factors), self.algebra)

    def _terminal(self, key: Any) -> Node:
        terminal, component = key
        if isinstance(terminal, ufl.Constant | ufl.SpatialCoordinate):
            return self._leaf(key)
        if terminal not in self._pulled_back:
            nodes = [self.algebra.rebuilt(t, self._leaf) for t in _trees(pulled_back(terminal))]
            components = np.ndindex(terminal.ufl_shape)
            self._pulled_back[terminal] = dict(zip(components, nodes, strict=True))
        return self._pulled_back[terminal][component]

    def _leaf(self, key: Any) -> Node:
        (terminal, component), side, order = key, 0, 0
        while terminal.ufl_operands:
            side |= isinstance(terminal, classes.NegativeRestricted)
            order += isinstance(terminal, classes.ReferenceGrad)
            terminal = terminal.ufl_operands[0]
        if isinstance(terminal, classes.QuadratureWeight):
            return self.algebra.one
        if id(terminal) in self._numbers:
            return self._numbers[id(terminal)]
        if isinstance(terminal, ufl.Constant):
            varies = id(terminal) in self._varying
            return self.algebra.name((terminal, component), Depends(Depends.TIME * varies))
        if terminal is self._function or isinstance(terminal, ufl.Argument):
            test = isinstance(terminal, ufl.Argument) and terminal.number() == 0
            own, axes = component[: len(component) - order], component[len(component) - order :]
            shape = self._function.ufl_element().reference_value_shape
            derivative = map(axes.count, range(self._function.function_space.mesh.topology.dim))
            flat = int(np.ravel_multi_index(own, shape)) if own else 0
            value = PointValue(test, side, tuple(derivative), flat)
            return self.algebra.name(value, Depends.TEST if test else Depends.STATE)
        if isinstance(terminal, ufl.SpatialCoordinate):
            varies = not (order and self._affine)
        else:
            varies = isinstance(terminal, ufl.Coefficient) and not terminal.is_cellwise_constant()
        return self.algebra.name(key, Depends.POINT if varies else Depends.CELL)


def _trees(expression: Expr) -> list[Node]:
    """Their names are pairs of a terminal and a component."""
    try:
        return trees_of(expression, lambda *key: key)
    except ValueError as error:
        raise NotCovered(str(error)) from None
