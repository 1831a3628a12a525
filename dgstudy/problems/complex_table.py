"""A study's complex data as those of a real system, for the real and the imaginary parts."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from dgstudy.errors import StudyError
from dgstudy.formulas.complex_parts import formula_parts, is_complex_formula
from dgstudy.formulas.parser import Formula
from dgstudy.formulas.tree import Node, number
from dgstudy.problems.complex_problem import SplitEquation
from dgstudy.problems.data import Condition, Datum, PointSource, ProblemTable, formulas_in
from dgstudy.problems.interface import LAW, Equation


@dataclass(frozen=True, eq=False)
class SplitTable(ProblemTable):
    """All its formulas are real. It is stored and shown as the study stated it."""

    stated: ProblemTable | None = None

    def resolved(self, *form: Callable[[Formula], str]) -> dict[str, object]:
        assert self.stated
        return self.stated.resolved(*form)


def _values(record: Any) -> dict[str, Any]:
    return {entry.name: getattr(record, entry.name) for entry in fields(record)}


def split_table(table: ProblemTable, dimension: int) -> ProblemTable:
    """Each component of a datum becomes two, and a factor of u becomes a matrix."""
    stated = table.equation
    _require_supported(table)
    names = stated.variables(dimension)
    halves = SplitEquation(**_values(stated)).variables(dimension)
    unknowns = {n: halves[2 * i : 2 * i + 2] for i, n in enumerate(names) if n in table.variables}

    def part(datum: Datum, which: int) -> Datum:
        if isinstance(datum, dict):
            return {region: part(entry, which) for region, entry in datum.items()}
        if isinstance(datum, list):
            return [part(entry, which) for entry in datum]
        return formula_parts(datum, unknowns)[which]

    def varies(datum: Datum) -> bool:
        return any(is_complex_formula(f) or f.names & table.variables for f in formulas_in(datum))

    def interleaved(datum: Datum) -> Any:
        if isinstance(datum, dict):
            return {region: interleaved(entry) for region, entry in datum.items()}
        return [half for f in formulas_in(datum) for half in formula_parts(f, unknowns)]

    def factor(datum: Datum, count: int) -> Datum:
        """The matrix that multiplies so many complex components by this scalar."""
        if isinstance(datum, dict):
            return {region: factor(entry, count) for region, entry in datum.items()}
        a, b = interleaved(datum)
        zero = replace(a, tree=number(0), names=frozenset())
        block = [[a, replace(b, tree=Node("negative", (b.tree,)))], [b, a]]
        size = range(2 * count)
        return [[block[i % 2][j % 2] if i // 2 == j // 2 else zero for j in size] for i in size]

    def condition(c: Condition) -> Condition:
        alpha = factor(c.alpha, len(names)) if c.alpha and varies(c.alpha) else c.alpha
        return replace(c, value=c.value and interleaved(c.value), alpha=alpha)

    data, paired = {}, set()
    counts = {
        k: dimension if stated.fields[n] == "vector" else 1 for n, k in stated.capacities.items()
    }
    for key, datum in table.data.items():
        if key not in (*stated.coefficients, *counts):
            data[key] = interleaved(datum)
        elif not varies(datum):
            data[key] = datum
        elif key in counts:
            data[key] = factor(datum, counts[key])
        else:
            data[key] = [part(datum, 0), part(datum, 1)]
            paired.add(stated.coefficients[key])
    used = {name for datum in data.values() for f in formulas_in(datum) for name in f.names}
    split: dict[str, Any] = {
        "equation": SplitEquation(**_values(stated), paired=frozenset(paired)),
        "data": data,
        "boundary": {name: condition(c) for name, c in table.boundary.items()},
        "point_sources": [PointSource(s.at, interleaved([*s.value])) for s in table.point_sources],
        "variables": frozenset(used & set(halves)),
        "as_listed": True,
    }
    return SplitTable(**_values(table) | split, stated=table)


def _require_supported(table: ProblemTable) -> None:
    equation: Equation = table.equation
    kinds = {condition.kind for condition in table.boundary.values()}
    reasons = {
        "is a conservation law, whose wave speeds must be real": equation.extends == LAW,
        "has a multiplier, whose constraint is only known for real fields": equation.multipliers,
        "is not of second order, as complex equations must be": equation.order != 1,
        "has a boundary condition whose data are not shaped like the solution, or is slip": any(
            equation.boundaries[kind] != "solution" or kind == "slip" for kind in kinds
        ),
    }
    for reason in filter(reasons.get, reasons):
        place = next((f.place for f in table.formulas() if is_complex_formula(f)), "problem")
        raise StudyError(
            f"{place} is complex, but {equation.name} {reason}. State the real and the imaginary "
            "part as two fields of your own equation."
        )
