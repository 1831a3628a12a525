"""The list problem.point_sources."""

from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula
from dgstudy.formulas.tree import UNIT
from dgstudy.problems.data import PointSource
from dgstudy.problems.interface import Equation
from dgstudy.study.tables.values import listed, read_formula, read_table, shown


def read_point_sources(
    value: object, equation: Equation, dimension: int, names: list[str]
) -> list[PointSource]:
    """`names` are the variables of their formulas."""
    components, sources = equation.variables(dimension), []
    real = [name for name in names if name != UNIT]
    for index, entry in enumerate(listed(value)):
        place = f"problem.point_sources[{index}]"
        table = read_table(entry, ("at", "value"), place) if hasattr(entry, "keys") else {}
        if len(table) < 2:
            raise StudyError(
                f"{place} needs a place and a load, as in {{ at = [0, 0], value = 1 }}."
            )
        at = _read(table["at"], list("xyz"[:dimension]), real, f"{place}.at")
        sources.append(PointSource(at, _read(table["value"], components, names, f"{place}.value")))
    return sources


def _read(value: object, wanted: list[str], names: list[str], place: str) -> list[Formula]:
    entries = [inner for entry in listed(value) for inner in listed(entry)]
    if len(entries) != len(wanted):
        raise StudyError(
            f"{place} needs a number for each of {', '.join(wanted)}, not {shown(value)}."
        )
    return [read_formula(entry, names, place) for entry in entries]
