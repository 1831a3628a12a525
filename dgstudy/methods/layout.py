"""Where each field lies in a method's space."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import basix.ufl
import ufl
from ufl.algorithms import extract_coefficients

from dgstudy.fenicsx.types import Element, Expr
from dgstudy.problems.expressions import stacked, unstacked
from dgstudy.problems.interface import Fields
from dgstudy.problems.problem import Problem
from dgstudy.problems.regions import RegionNames

# A field's exact value, from those of the equation's fields that are its arguments.
type Counterpart = Callable[..., Expr]


@dataclass(frozen=True, eq=False)
class Unknown:
    """What a method sees as one trial function: a sum of one or more parts of the space."""

    names: tuple[str, ...]  # several, if it stacks the primal fields
    elements: tuple[Element, ...]
    counterpart: Callable[[Fields], Expr] | None = None  # for a field that the method brings
    on_facets: bool = False
    essential: bool = False  # Dirichlet data are values of it
    regions: RegionNames = ()  # outside which it is zero


@dataclass(frozen=True, eq=False)
class Layout:
    problem: Problem
    unknowns: Sequence[Unknown]

    @cached_property
    def elements(self) -> list[Element]:
        """Of the parts of the space."""
        return [element for unknown in self.unknowns for element in unknown.elements]

    @cached_property
    def element(self) -> Element:
        first, *others = self.elements
        return basix.ufl.mixed_element(self.elements) if others else first

    @cached_property
    def degree(self) -> int:
        return max(1, *(element.embedded_superdegree for element in self.elements))

    @property
    def names(self) -> list[str]:
        return [name for unknown in self.unknowns for name in unknown.names]

    @property
    def multipliers(self) -> list[str]:
        """Those of the equation that the method solves for."""
        return [name for name in self.problem.equation.multipliers if name in self.names]

    @property
    def traces(self) -> list[Unknown]:
        """The unknowns on facets that approximate u."""
        return [unknown for unknown in self.unknowns if unknown.on_facets and unknown.essential]

    @cached_property
    def constraining(self) -> list[int]:
        """The parts that hold a multiplier, or a field that follows from those alone."""
        values = self.by_part(self.extended(self.problem.symbols))
        symbols = {self.problem.symbols[name] for name in self.multipliers}
        return [
            part
            for _, own in self.parts()
            if symbols & (used := set(extract_coefficients(values[own[0]])))
            and self.problem.state not in used
            for part in own
        ]

    @property
    def plain(self) -> bool:
        """Whether the first part is all of u, and the only other is a multiplier."""
        return len(self.elements) == 1 + len(self.multipliers[:1])

    def parts(self) -> Iterator[tuple[Unknown, range]]:
        """Each unknown with the numbers of its parts."""
        first = 0
        for unknown in self.unknowns:
            yield unknown, range(first, first := first + len(unknown.elements))

    def find(self, name: str) -> tuple[Unknown, range]:
        return next(found for found in self.parts() if name in found[0].names)

    def by_element(self, function: Expr) -> list[Expr]:
        """A function of the space, or an argument, as one expression for each part.

        A continuous one would reach a cell beyond its regions, so it is cut off at their border.
        """
        parts = list(ufl.split(function)) if len(self.elements) > 1 else [function]
        for unknown, own in self.parts():
            for i in own if unknown.regions else ():
                parts[i] = self.problem.terms.regions.indicator(unknown.regions) * parts[i]
        return parts

    def split(self, function: Expr) -> list[Expr]:
        """A function of the space, or an argument, as one expression for each unknown."""
        parts = self.by_element(function)
        return [sum((parts[i] for i in own[1:]), parts[own[0]]) for _, own in self.parts()]

    def fields(self, function: Expr) -> Fields:
        found: Fields = {}
        for unknown, value in zip(self.unknowns, self.split(function), strict=True):
            shapes = [self.problem.shapes.get(name, ()) for name in unknown.names]
            found |= dict(zip(unknown.names, unstacked(value, shapes), strict=True))
        return found

    def extended(self, fields: Mapping[str, Expr]) -> Fields:
        """The equation's fields, zero where they are missing, with the method's own."""
        given = {n: fields.get(n, ufl.zero(*shape)) for n, shape in self.problem.shapes.items()}
        given, only_on = self.problem.confined(given), self.problem.terms.only_on
        return given | {
            u.names[0]: only_on(u.regions, u.counterpart(given))
            for u in self.unknowns
            if u.counterpart
        }

    def by_part(self, fields: Mapping[str, Expr]) -> dict[int, Expr]:
        """The value of each unknown whose fields are given, all of it in the first part."""
        return {
            own[0]: stacked([fields[name] for name in unknown.names])
            for unknown, own in self.parts()
            if unknown.names[0] in fields
        }

    def whole(self, fields: Mapping[str, Expr]) -> Expr:
        """The fields as one expression, which can stand for a function of the space."""
        values = self.by_part(fields)
        if len(self.elements) == 1:
            return values[0]
        parts = [
            values.get(i, ufl.zero(*self.shape(unknown)))
            for unknown, own in self.parts()
            for i in own
        ]
        return ufl.as_vector([p[i] for p in parts for i in _components(p.ufl_shape)])

    def shape(self, unknown: Unknown) -> tuple[int, ...]:
        return unknown.elements[0].reference_value_shape


def _components(shape: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    return product(*map(range, shape))
