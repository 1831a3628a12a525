"""The command `dgstudy reproduce`, which runs a stored study again and compares the values."""

import argparse
import csv
import math
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from decimal import Decimal
from functools import cache
from pathlib import Path

from dgstudy.api.results import Results
from dgstudy.api.study import Study
from dgstudy.errors import StudyError
from dgstudy.machine import stack
from dgstudy.results import store
from dgstudy.results.columns import CAUSE, CONSTANTS, LIMITS, scalars_in
from dgstudy.results.series import Entry, describe
from dgstudy.results.store import Json

# These depend on the machine and the ranks, or follow from columns that are compared.
_NOT_COMPARED = (
    "ranks",
    "solver",
    "iterations",
    "residual",
    "seconds",
    "note",
    "paraview",
    "complementarity",
)
_DERIVED = ("rate_", "decay_")
_MOST_LINES = 40


def reproduce(arguments: argparse.Namespace) -> int:
    stack.require_dolfinx()
    from mpi4py import MPI

    from dgstudy.machine.team import Team

    with closing(Team(MPI.COMM_WORLD)) as team, team.guard():
        run = None if team.comm.rank else store.read(arguments.folder)
        team.checkpoint()
        stored = Results(team.comm.bcast(run), arguments.folder)
        if not arguments.tolerance >= 0:
            raise StudyError(f"--tolerance must be at least 0, not {arguments.tolerance}.")
        if not stored._entries:
            raise StudyError(f"{arguments.folder}: holds no finished case to compare with.")
    study = _stored_study(stored._run, arguments.folder, arguments.methods)
    again = study.run(parallel=arguments.parallel)
    differences = list(_differences(stored, again, arguments.tolerance))
    if MPI.COMM_WORLD.rank == 0:
        for line in _changes(stored._run, again._run):
            print(line)
        for note in dict.fromkeys(n for case in study._plan.cases for n in case.recipe.notes):
            print(f"note: {note}")
        for line in differences[:_MOST_LINES]:
            print(f"differs: {line}")
        outcome = (
            f"{len(differences)} values differ" if differences else "reproduced: all values agree"
        )
        print(
            f"{outcome} in {len(stored)} cases, at a tolerance of {arguments.tolerance:g}.",
            flush=True,
        )
    MPI.COMM_WORLD.Barrier()
    return int(bool(differences))


def _stored_study(run: Json, folder: Path, methods: list[Path]) -> Study:
    from mpi4py import MPI

    from dgstudy.meshes.grid import Grid

    inputs = run.get("inputs", {})
    if (own := inputs.get("methods")) and not methods:
        copies = " ".join(
            f"--methods {folder / 'inputs' / name}" for name in set(own.values()) if name
        )
        raise StudyError(
            f"{folder}: the study uses its author's own {', '.join(own)}, and stored code is never "
            f"run unasked. Read the file, then add {copies or '--methods FILE.py'}."
        )

    @cache
    def load(file: str) -> Grid:
        return replace(Grid.load(folder / "inputs" / Path(file).name), stored=True)  # with its tags

    def open_mesh(name: str, facet_tags: str = "") -> Grid:
        """Load the stored mesh of a case.

        `name` lists all of the case's parameters, whereas a function's mesh is stored under only
        those that the function takes.
        """
        files, asked = inputs["meshes"], {"", *name.split(", ")}
        if not files:
            raise StudyError(
                "Results.save has kept no copy of the mesh. Run the study into this folder, which "
                "adds one and computes nothing again."
            )
        fitting = (file for key, file in files.items() if {*key.split(", ")} <= asked)
        return load(files.get(name) or next(fitting, "missing"))

    tables = dict(run["study"])
    if inputs.get("meshes") and "file" not in {*tables["mesh"], *tables["sweep"]}:
        tables["mesh"] = tables["mesh"] | {"function": open_mesh}
    study, name = Study.__new__(Study), run.get("name", "study")
    study._read(
        lambda: (tables, ""), methods, name, str(folder / "run.json"), open_mesh, MPI.COMM_WORLD
    )
    return study


def _changes(stored: Json, again: Json) -> Iterator[str]:
    for name, now in again["versions"].items():
        earlier = [stored.get("versions", {}), *(run.get("versions", {}) for run in stored["runs"])]
        for then in sorted({versions.get(name, "absent") for versions in earlier} - {now}):
            yield f"version changed: {name} was {then}, and is {now}"
    for name, digest in again["identity"].items():
        if (
            name.startswith(("the method", "the equation"))
            and stored["identity"].get(name) != digest
        ):
            yield f"changed: the code of {name}, or the Python that compiles it"


def _differences(stored: Results, again: Results, tolerance: float) -> Iterator[str]:
    new = {frozenset(entry.axes.items()): entry for entry in again._entries}
    unaudited = any(series.audits is None and series.wanted_audits for series in stored._series)
    for entry, line in zip(stored._entries, _table(stored), strict=True):
        label = describe(entry.axes)
        if (other := new.get(frozenset(entry.axes.items()))) is None:
            yield f"{label}: is not a case of the stored study"
            continue
        # A column that a later release has added is no difference.
        for name in entry.row:
            unfinished = stored._missing or stored._skipped
            judged = name.startswith("verdict_") or (name == CAUSE and name not in entry.axes)
            partial = unfinished and (judged or name.startswith(("trend_", "expected_")))
            # Verdicts on the first release's results rest on fewer measurements.
            partial = partial or (judged and (unaudited or not entry.evidence.revision))
            extrapolated = name.startswith(LIMITS) and name.partition("_")[2] in entry.row
            if name in _NOT_COMPARED or name.startswith(_DERIVED) or partial or extrapolated:
                continue
            slack = _round_off(entry, name) + _round_off(other, name)
            now = other.row.get(name)
            if not _agree(entry.row.get(name), now, tolerance, slack):
                yield f"{label}: {name} was {entry.row.get(name)}, and is {now}"
            elif isinstance(now, float) and not _rounds_to(now, line.get(name), tolerance, slack):
                yield f"{label}: {name} is {line[name]} in results.csv, but comes out as {now}"


def _round_off(entry: Entry, name: str) -> float:
    name, scalars = name.removeprefix("error_"), scalars_in(entry.row, entry.axes)
    floor = entry.evidence.floors.get(name, 0.0)
    if name == "effectivity" and (estimator := entry.row.get("estimator")):
        energy = next((n for n in entry.evidence.floors if n.endswith("energy")), "")
        shares = _round_off(entry, "estimator") + entry.row.get(name, 0) * _round_off(entry, energy)
        return entry.row.get(name, 0) * shares / estimator
    if name in scalars and name not in CONSTANTS:
        # Values that vanish by symmetry are round-off relative to the others.
        floor += 1e-10 * max(abs(entry.row[other]) for other in scalars if other not in CONSTANTS)
    return floor


def _agree(then: object, now: object, tolerance: float, slack: float) -> bool:
    if isinstance(then, int | float) and isinstance(now, int | float):
        return math.isclose(then, now, rel_tol=tolerance, abs_tol=slack)
    return bool(then == now)


def _rounds_to(now: float, text: str | None, tolerance: float, slack: float) -> bool:
    """Whether a value agrees with a cell of results.csv, to the digits that the cell has.

    A spreadsheet may have dropped digits. A cell that cannot be read as a number passes.
    """
    try:
        number = Decimal(text or "")
        digit = 10.0 ** int(number.as_tuple().exponent)
    except (ArithmeticError, ValueError):
        return True
    return _agree(float(number), now, tolerance, slack + digit / 2)


def _table(results: Results) -> list[dict[str, str]]:
    """The rows of results.csv, which are compared too because people quote from them.

    They are left out if the user has sorted or removed rows.
    """
    assert results._folder
    lines = []
    with (
        suppress(OSError, ValueError, csv.Error),
        open(results._folder / "results.csv", encoding="utf-8-sig", newline="") as file,
    ):
        lines = list(csv.DictReader(file))
    in_place = len(lines) == len(results) and all(
        _rounds_to(value, line.get(name), 1e-12, 0)
        if isinstance(value, int | float)
        else line.get(name) == value
        for line, row in zip(lines, results._rows, strict=True)
        for name in results._run["axes"]
        if (value := row.get(name)) is not None
    )
    return lines if in_place else [{}] * len(results)
