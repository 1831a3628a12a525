"""The data of an equation, as a study states them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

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
class PointSource:
    at: list[Formula]
    value: list[Formula]  # by component


@dataclass(frozen=True, eq=False)
class BuiltInSolution:
    """An exact solution that the study names, such as that of a Riemann problem."""

    stated: Mapping[str, object]  # its entry in [problem]
    formulas: list[Formula]  # in that entry
    data: Callable[[Mapping[str, float], str], dict[str, Datum]]  # by parameters and periodic axes


@dataclass(frozen=True, eq=False)
class ProblemTable:
    equation: Equation
    data: dict[str, Datum]
    numbers: dict[str, Formula]
    boundary: dict[str, Condition]  # by the name of the part, and "default"
    choices: dict[str, str] = field(default_factory=dict)  # those that the study makes
    point_sources: list[PointSource] = field(default_factory=list)
    variables: frozenset[str] = frozenset()  # the solution's components that formulas hold
    time_derivative: int | None = None  # its order, if the study gives one
    as_listed: bool = False  # a system's equations are not to be sorted by their fields
    solution: BuiltInSolution | None = None

    def solved(self, parameters: Mapping[str, float], periodic: tuple[str, ...]) -> "ProblemTable":
        """With the formulas of the built-in solution, if it has one."""
        if not self.solution:
            return self
        found = self.solution.data(parameters, "".join(periodic))
        return replace(self, data={**self.data, **found})

    def holds_solution(self, key: str) -> bool:
        return any(formula.names & self.variables for formula in formulas_in(self.data.get(key)))

    def holds_time(self, key: str) -> bool:
        return any("t" in formula.names for formula in formulas_in(self.data.get(key)))

    @property
    def loaded(self) -> bool:
        """Whether there are data that may make the solution other than zero."""
        given = any(condition.value is not None for condition in self.boundary.values())
        loads = self.data.keys() - {*self.equation.coefficients, *self.equation.capacities.values()}
        return given or bool(loads or self.point_sources) or self.equation.driven

    def formulas(self) -> Iterator[Formula]:
        conditions = [datum for c in self.boundary.values() for datum in (c.value, c.alpha)]
        for datum in (*self.data.values(), *self.numbers.values(), *conditions):
            yield from formulas_in(datum)
        yield from self.solution.formulas if self.solution else ()
        for source in self.point_sources:
            yield from (*source.at, *source.value)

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

        def point(source: PointSource) -> object:
            values = list(map(form, source.value))
            return {"at": list(map(form, source.at)), "value": values if values[1:] else values[0]}

        points = list(map(point, self.point_sources))
        derived = ("exact", "source") if self.solution else ()
        written = {key: datum for key, datum in self.data.items() if not key.startswith(derived)}
        return {
            "equation": self.equation.name,
            **{key: plain(datum) for key, datum in (written | self.numbers).items()},
            **(self.solution.stated if self.solution else {}),
            **self.choices,
            **({"time_derivative": self.time_derivative} if self.time_derivative else {}),
            **({"point_sources": points} if points else {}),
            "boundary": {part: condition(c) for part, c in self.boundary.items()},
        }


def formulas_in(datum: Datum | None) -> Iterator[Formula]:
    if isinstance(datum, Formula):
        yield datum
    else:
        for entry in datum.values() if isinstance(datum, dict) else datum or ():
            yield from formulas_in(entry)
