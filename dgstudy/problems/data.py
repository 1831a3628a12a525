"""The data of an equation, as a study states them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dgstudy.formulas.parser import Formula
from dgstudy.problems.interface import Equation

# A formula, a vector or matrix of them, or one of those for each region.
type Datum = Formula | list[Datum] | dict[str, Datum]

NORMAL = ("nx", "ny", "nz")


@dataclass(frozen=True, eq=False)
class Condition:
    kind: str
    value: Datum | None = None  # None takes it from the exact solution, or else zero
    alpha: Datum | None = None


@dataclass(frozen=True, eq=False)
class ProblemTable:
    equation: Equation
    data: dict[str, Datum]
    numbers: dict[str, Formula]
    boundary: dict[str, Condition]  # by the name of the part, and "default"

    @property
    def loaded(self) -> bool:
        """Whether there are data that may make the solution other than zero."""
        given = any(condition.value is not None for condition in self.boundary.values())
        return given or bool(self.data.keys() - self.equation.coefficients) or self.equation.driven

    def formulas(self) -> Iterator[Formula]:
        conditions = [datum for c in self.boundary.values() for datum in (c.value, c.alpha)]
        for datum in (*self.data.values(), *self.numbers.values(), *conditions):
            yield from formulas_in(datum)

    def resolved(
        self, form: Callable[[Formula], str] = lambda formula: formula.text
    ) -> dict[str, object]:
        """The table in plain values that read back the same, each formula as `form` gives it."""

        def plain(datum: Datum) -> object:
            if isinstance(datum, dict):
                return {region: plain(entry) for region, entry in datum.items()}
            return list(map(plain, datum)) if isinstance(datum, list) else form(datum)

        def condition(c: Condition) -> object:
            if c.value is None and c.alpha is None:
                return c.kind
            alpha = {} if c.alpha is None else {"alpha": plain(c.alpha)}
            return {c.kind: "exact" if c.value is None else plain(c.value), **alpha}

        return {
            "equation": self.equation.name,
            **{key: plain(datum) for key, datum in (self.data | self.numbers).items()},
            "boundary": {part: condition(c) for part, c in self.boundary.items()},
        }


def formulas_in(datum: Datum | None) -> Iterator[Formula]:
    if isinstance(datum, Formula):
        yield datum
    else:
        for entry in datum.values() if isinstance(datum, dict) else datum or ():
            yield from formulas_in(entry)
