"""The [solver] table."""

import re

from dgstudy.errors import StudyError
from dgstudy.solvers.settings import Solver
from dgstudy.study.values import read_choice, read_mapping, read_table

# PETSc options that load code, or read or write files, which a study file must not do.
_UNSAFE = re.compile(r"python|dll|file|dump|save|view|draw|debugger|ooc|yaml|[:/\\]", re.IGNORECASE)
_PRINTING = re.compile(r"monitor|converged_reason|view$")


def read_solver(value: object) -> Solver:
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
