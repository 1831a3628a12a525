"""The [measure] and [solver] tables."""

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

# PETSc options that load code, or read or write files, which a study file must not do.
_UNSAFE = re.compile(r"python|dll|file|dump|save|view|draw|debugger|ooc|yaml|[:/\\]", re.IGNORECASE)
_PRINTING = re.compile(r"monitor|converged_reason|view$")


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


@dataclass(frozen=True)
class Solver:
    kind: str
    options: dict[str, str]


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


def read_solver(value: Any) -> Solver:
    table = read_table(value, ("kind", "options"), "solver")
    kind = read_choice(table.get("kind", "auto"), ("auto", "direct", "iterative"), "solver.kind")
    options = {}
    for written, entry in read_mapping(table.get("options"), "solver.options").items():
        name, place = str(written).strip().lstrip("-").lower(), f"solver.options.{written}"
        if not re.fullmatch(r"[a-z]\w*", name) or not isinstance(entry, str | int | float | None):
            raise StudyError(
                f'{place} must be a PETSc option and its value, as in ksp_type = "cg".'
            )
        text = "" if entry is None or entry is True else str(entry).strip().lower()
        if _UNSAFE.search(text) or (text if _PRINTING.search(name) else _UNSAFE.search(name)):
            raise StudyError(
                f"{place} could load code or write files, which a study may not. "
                "Set it in the environment variable PETSC_OPTIONS, with the prefix dgstudy_."
            )
        options[name] = text
    if options and kind != "auto":
        raise StudyError("solver.options replaces solver.kind. Keep one of them.")
    return Solver(kind, options)
