"""The [solver] table."""

import re

from dgstudy.errors import StudyError
from dgstudy.solvers.choice import SolverSettings
from dgstudy.study.tables.values import folded, read_choice, read_flag, read_mapping, read_table

# A study file must not make PETSc load code, open a window, or read or write files.
_UNSAFE_NAME = re.compile(
    r"python|dll|(?<!pro)file|dump|save(?!_operators)|_load(_|$)|draw|plot|_lg(_|$)|debugger"
    r"|schurs_debug|ooc|yaml|json|matlab|saws"
)
_VIEWER = re.compile(r"view|monitor|converged_(reason|rate)")
# A viewer is written as type:file:format.
_TO_TERMINAL = r"(ascii)?(:(stdout|stderr)?(:(default|ascii_\w+)?)?)?"
# Options that write files unless they have one of these values.
_ONLY_WITH = {
    r"mat_mumps_view_info$": r"[\d,]*",
    r"mat_mumps_icntl_22$|pardiso_60$": r"0",  # factors out of core
    r"mat_mumps_icntl_[123]$": r"-\d+|0|6",  # any other Fortran unit is a file fort.N
    _VIEWER.pattern: _TO_TERMINAL,
}
# Words and numbers, ranges of indices, and hypre's smoothers such as symmetric-SOR/Jacobi.
_PLAIN = r"([\w\s.,+*()=-]|(?<=\d):(?=\d)|(?<=sor)/(?=jacobi))*"
_UNSAFE_VALUE = re.compile(r"python|matlab|\b(binary|draw|socket|saws|vtk|hdf5|glvis|adios)\b")


def read_solver(value: object) -> SolverSettings:
    table = read_table(value, ("kind", "options", "condense"), "solver")
    kind = read_choice(table.get("kind", "auto"), ("auto", "direct", "iterative"), "solver.kind")
    options = {}
    for written, entry in read_mapping(table.get("options"), "solver.options").items():
        name, place = str(written).strip().lstrip("-").lower(), f"solver.options.{written}"
        if not re.fullmatch(r"[a-z]\w*", name) or not isinstance(entry, str | int | float | None):
            raise StudyError(
                f'{place} must be a PETSc option and its value, as in ksp_type = "cg".'
            )
        if entry is False and _VIEWER.search(name):
            continue  # PETSc would take "false" for the viewer's name
        text = "" if entry is None or entry is True else str(entry).strip().lower()
        if not _is_harmless(name, text):
            raise StudyError(
                f"{place} could load code or write files, which a study may not. "
                "Set it in the environment variable PETSC_OPTIONS, with the prefix dgstudy_."
            )
        options[name] = text
    if options and kind != "auto":
        raise StudyError("solver.options replaces solver.kind. Keep one of them.")
    given = table.get("condense", "auto")
    condense = None if folded(given) == "auto" else read_flag(given, "solver.condense")
    return SolverSettings(kind, options, condense)


def _is_harmless(name: str, text: str) -> bool:
    if _UNSAFE_NAME.search(name):
        return False
    for names, values in _ONLY_WITH.items():
        if re.search(names, name):
            return bool(re.fullmatch(values, text))
    return bool(re.fullmatch(_PLAIN, text)) and not _UNSAFE_VALUE.search(text)
