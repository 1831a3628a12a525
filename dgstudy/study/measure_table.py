"""The [measure] table."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula
from dgstudy.results.columns import CONSTANTS, PREFIXES
from dgstudy.study.values import (
    is_list,
    read_choice,
    read_flag,
    read_formula,
    read_mapping,
    read_table,
    shown,
)


@dataclass(frozen=True)
class Measure:
    constants: tuple[str, ...]
    points: dict[str, list[Formula]]
    errors: bool
    paraview: bool

    def resolved(self) -> dict[str, Any]:
        points = {
            name: [c.text if c.names else c.value({}) for c in point]
            for name, point in self.points.items()
        }
        return vars(self) | {"constants": list(self.constants), "points": points}


def read_measure(
    value: Any, meaningful: Collection[str], dimensions: set[int], parameters: list[str]
) -> Measure:
    table = read_table(value, ("constants", "points", "errors", "paraview"), "measure")
    listed = table.get("constants", [])
    asked = {
        read_choice(name, CONSTANTS, "measure.constants")
        for name in (listed if is_list(listed) else [listed])
    }
    for name in asked - set(meaningful):
        raise StudyError(
            f"measure.constants: {name} has no meaning for this equation. "
            f"Choose from: {', '.join(meaningful)}."
        )
    points = {}
    for name, entry in read_mapping(table.get("points"), "measure.points").items():
        place, point = f"measure.points.{name}", entry if is_list(entry) else [entry]
        if not re.fullmatch(r"\w[\w .-]*", str(name)) or f"{name}_".startswith(PREFIXES):
            raise StudyError(f"{place}: this name cannot start a column. Use a word such as tip.")
        if dimensions != {len(point)}:
            raise StudyError(f"{place} needs {max(dimensions)} coordinates, not {shown(entry)}.")
        points[str(name)] = [read_formula(coordinate, parameters, place) for coordinate in point]
    return Measure(
        tuple(name for name in CONSTANTS if name in asked),
        points,
        read_flag(table.get("errors", True), "measure.errors"),
        read_flag(table.get("paraview", False), "measure.paraview"),
    )
