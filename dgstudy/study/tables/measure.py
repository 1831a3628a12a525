"""The [measure] table."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from dgstudy import limits
from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula
from dgstudy.measures.in_time import ENDINGS
from dgstudy.measures.interface import Measure
from dgstudy.problems.interface import Equation
from dgstudy.results.columns import CONSTANTS, EIGENVALUE, PREFIXES, STEP_LIMIT
from dgstudy.results.series import ReferenceValue
from dgstudy.study.tables import rate_keys
from dgstudy.study.tables.values import (
    folded,
    listed,
    read_choice,
    read_flag,
    read_formula,
    read_integer,
    read_mapping,
    read_number,
    read_table,
    shown,
)

_KEYS = (
    "constants",
    "points",
    "errors",
    "paraview",
    "norms",
    "functionals",
    "fluxes",
    "references",
    "estimator",
    "eigenvalues",
    "history",
    *rate_keys.KEYS,
    "wave",
    "goal",
)


@dataclass(frozen=True)
class MeasureTable:
    constants: tuple[str, ...]
    points: dict[str, list[Formula]]
    errors: bool
    paraview: int  # every so many steps are written, or with 0 nothing is
    norms: tuple[str, ...]
    functionals: tuple[str, ...]
    fluxes: tuple[str, ...]
    references: dict[str, Formula]
    estimator: bool = False
    eigenvalues: int = 0
    above: float | None = None  # the eigenvalues up to this are passed over
    history: tuple[str, ...] = ()
    rates: rate_keys.RateKeys = field(default_factory=rate_keys.RateKeys)
    wave: tuple[int, ...] = ()  # its periods in each direction
    goal: str = ""  # the scalar column whose error is estimated

    @property
    def measures(self) -> list[str]:
        """The names that may stand for a measure of a field, with those within longer ones."""
        parts = (name.rpartition("_") for name in self.norms)
        in_space = [base for base, _, ending in parts if ending in ENDINGS]
        recorded = [name.removeprefix("error_") for name in self.history]
        return [*self.norms, *in_space, *self.functionals, *recorded]

    @property
    def eigenvalue_columns(self) -> list[str]:
        return [f"{EIGENVALUE}{number + 1}" for number in range(self.eigenvalues)]

    @property
    def only_eigenvalues(self) -> bool:
        """Whether eigenvalues are asked for, and no value of the solution."""
        return bool(self.eigenvalues) and not (self.points or self.functionals or self.fluxes)

    def computed(self) -> dict[str, object]:
        """What a case's row depends on. Keys that are not in use leave its hash as it was."""
        points = {name: list(map(_plain, point)) for name, point in self.points.items()}
        first: dict[str, object] = {"constants": list(self.constants), "points": points}
        later = {"norms": self.norms, "functionals": self.functionals, "fluxes": self.fluxes}
        lists = {**later, "history": self.history, "wave": self.wave}
        paraview = {"every": self.paraview} if self.paraview > 1 else bool(self.paraview)
        flags = {"errors": self.errors, "paraview": paraview}
        flags |= {"estimator": True} if self.estimator else {}
        if self.goal:
            first["goal"] = self.goal
        if self.goal in self.references:  # which its effectivity is taken against
            first["references"] = {self.goal: self.references[self.goal].text}
        if self.eigenvalues:
            table = {"count": self.eigenvalues, "above": self.above}
            first["eigenvalues"] = self.eigenvalues if self.above is None else table
        return first | flags | {key: list(names) for key, names in lists.items() if names}

    def resolved(self) -> dict[str, object]:
        references = {name: formula.text for name, formula in self.references.items()}
        stated = {"references": references} if references else {}
        return self.computed() | stated | self.rates.resolved()

    def references_at(self, parameters: dict[str, float]) -> dict[str, ReferenceValue]:
        return {
            n: ReferenceValue(f.value(parameters), _rounding(f)) for n, f in self.references.items()
        }


def _plain(formula: Formula) -> str | float:
    return formula.text if formula.names else formula.value({})


def _rounding(formula: Formula) -> float:
    """A number with decimals is taken to be rounded, and anything else to be exact."""
    if not re.fullmatch(r"[-+]?\d*\.\d*[1-9]\d*(e[-+]?\d+)?", text := formula.text.strip().lower()):
        return 0.0
    return 10.0 ** int(Decimal(text).as_tuple().exponent) / 2


def read_measure(
    value: object,
    equation: Equation,
    dimensions: set[int],
    parameters: list[str],
    axes: Collection[str] = (),
) -> MeasureTable:
    """`axes` are those of the methods that may have a threshold."""
    table = read_table(value, _KEYS, "measure")
    known = dict.fromkeys([*CONSTANTS, *(f"{axis}_min" for axis in axes)])
    asked = {read_choice(n, known, "measure.constants") for n in listed(table.get("constants"))}
    # Whether inf_sup has one depends on the methods too.
    meaningful = [*equation.constants, *[STEP_LIMIT] * bool(equation.evolves)]
    for name in asked.intersection(CONSTANTS) - {*meaningful, "inf_sup"}:
        raise StudyError(
            f"measure.constants: {name} has no meaning for this equation. "
            f"Choose from: {', '.join(meaningful)}."
        )
    references = read_mapping(table.get("references"), "measure.references")
    count, above = _read_eigenvalues(table.get("eigenvalues", 0))
    history = _read_names(table.get("history"), equation, "history")
    estimator = read_flag(table.get("estimator", False), "measure.estimator")
    return MeasureTable(
        tuple(name for name in known if name in asked),
        _read_points(table.get("points"), dimensions, parameters),
        read_flag(table.get("errors", True), "measure.errors"),
        _read_paraview(table.get("paraview", False)),
        _read_names(table.get("norms"), equation, "norms"),
        _read_names(table.get("functionals"), equation, "functionals"),
        _read_names(table.get("fluxes"), equation, "fluxes"),
        {
            str(name): read_formula(entry, parameters, f"measure.references.{name}")
            for name, entry in references.items()
        },
        estimator=estimator or "estimator" in history,
        eigenvalues=count,
        above=above,
        history=history,
        rates=rate_keys.read_rate_keys(table, parameters),
        wave=_read_wave(table["wave"], dimensions) if "wave" in table else (),
        goal=_read_goal(table.get("goal"), equation),
    )


def _read_goal(value: object, equation: Equation) -> str:
    names = _read_names(value, equation, "goal")
    if names[1:]:
        raise StudyError(f"measure.goal takes one column, not {shown(value)}. Choose one.")
    return "".join(names)


def _read_paraview(value: object) -> int:
    if not isinstance(value, Mapping):
        return int(read_flag(value, "measure.paraview"))
    every = read_table(value, ("every",), "measure.paraview").get("every", 1)
    return read_integer(every, "measure.paraview.every", 1, limits.STEPS)


def _read_wave(value: object, dimensions: set[int]) -> tuple[int, ...]:
    periods = tuple(read_integer(n, "measure.wave", -10_000, 10_000) for n in listed(value))
    if dimensions != {len(periods)} or not any(periods):
        raise StudyError(
            f"measure.wave needs the number of periods in each of {max(dimensions)} directions, "
            f"not all zero, and not {shown(value)}."
        )
    return periods


def asks_for_modes(value: object) -> bool:
    """Whether it asks for the step limit or for a wave, which need no final time."""
    table = {folded(key): entry for key, entry in read_mapping(value, "measure").items()}
    return "wave" in table or STEP_LIMIT in map(folded, listed(table.get("constants")))


def _read_eigenvalues(value: object) -> tuple[int, float | None]:
    place, above = "measure.eigenvalues", None
    if isinstance(value, Mapping):
        table = read_table(value, ("count", "above"), place)
        if "count" not in table:
            raise StudyError(f"{place}.count is missing. Say how many are wanted.")
        value = table["count"]
        above = read_number(table["above"], f"{place}.above") if "above" in table else None
    return read_integer(value, place, 0, limits.EIGENVALUES), above


def _read_names(value: object, equation: Equation, key: str) -> tuple[str, ...]:
    names = []
    for entry in listed(value):
        if isinstance(entry, Measure):
            names += [f"{name}_{entry.name}" for name in entry.fields or equation.primal[:1]]
        elif isinstance(entry, str | int) and not isinstance(entry, bool):
            names.append(str(entry).strip())
        else:
            raise StudyError(f"measure.{key} must be a list of names, not {shown(value)}.")
    return tuple(dict.fromkeys(names))


def _read_points(
    value: object, dimensions: set[int], parameters: Collection[str]
) -> dict[str, list[Formula]]:
    points = {}
    for name, entry in read_mapping(value, "measure.points").items():
        place, point = f"measure.points.{name}", listed(entry)
        require_column_name(str(name), place)
        if dimensions != {len(point)}:
            raise StudyError(f"{place} needs {max(dimensions)} coordinates, not {shown(entry)}.")
        points[str(name)] = [read_formula(coordinate, parameters, place) for coordinate in point]
    return points


def require_column_name(name: str, place: str) -> None:
    if not re.fullmatch(r"\w[\w .-]*", name) or f"{name}_".startswith(PREFIXES):
        raise StudyError(f"{place}: this name cannot start a column. Use a word such as tip.")
