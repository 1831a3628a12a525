"""A study of a user's own function, which returns forms or a solution."""

import inspect
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dgstudy.api.results import Results
from dgstudy.errors import CaseError, SingularError, StorageError, StudyError, suggest
from dgstudy.machine import stack
from dgstudy.results import store
from dgstudy.results.columns import Row
from dgstudy.results.evidence import Audit
from dgstudy.results.series import describe

if TYPE_CHECKING:
    from mpi4py import MPI

    from dgstudy.diagnosis.scripts.solving import Returned

type ClaimedRates = float | Mapping[str, float] | Callable[[int], Mapping[str, float]] | None

_CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
_MOST_AUDITED = 10_000  # unknowns; a series is audited on its finest mesh with no more


class FunctionStudy:
    """What `Study.from_function` returns."""

    def __init__(
        self,
        function: Callable[..., Any],
        mesh: str | Callable[..., Any],
        sweep: Mapping[str, Any],
        exact: Any,
        expected: ClaimedRates,
    ) -> None:
        stack.require_dolfinx()
        if not callable(mesh) and not (isinstance(mesh, str) and mesh in _CELLS):
            raise StudyError(f"mesh: give a function of n, or a cell. {suggest(str(mesh), _CELLS)}")
        self._axes = {name: _values(name, v) for name, v in {"degree": 1, **sweep}.items()}
        if "n" not in self._axes:
            raise StudyError("sweep: n is missing. Give the meshes, as in n = [4, 8, 16].")
        self._axes["n"] = sorted(self._axes.pop("n"))
        try:
            inspect.signature(function).bind(None, 1, **_own(self._axes))
        except TypeError as error:
            raise StudyError(
                f"sweep: the function must take the mesh, the degree, and each further axis by "
                f"its name: {error}."
            ) from None
        self._function, self._mesh, self._exact, self._expected = function, mesh, exact, expected

    def _cases(self) -> list[Row]:
        return [dict(zip(self._axes, v, strict=True)) for v in product(*self._axes.values())]

    def _call(self, comm: "MPI.Comm", axes: Row) -> "Returned":
        from dgstudy.diagnosis.scripts.solving import call, required

        n = axes["n"]
        mesh = self._mesh(n) if callable(self._mesh) else _unit_box(comm, self._mesh, n)
        return required(
            call(partial(self._function, mesh, axes["degree"], **_own(axes)), self._exact)
        )

    def _audits(self) -> list[tuple[str, list[Audit]]]:
        """Audit each series on its middle mesh, without solving a case."""
        from mpi4py import MPI

        middle = self._axes["n"][len(self._axes["n"]) // 2]
        cases = (axes for axes in self._cases() if axes["n"] == middle)
        return [(describe(axes), self._call(MPI.COMM_WORLD, axes).audits()) for axes in cases]

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        comm: "MPI.Comm | None" = None,
        report: bool = True,
    ) -> Results:
        """Compute all cases, each on all ranks of `comm`, and write the results into `out`."""
        from mpi4py import MPI

        from dgstudy.machine.team import Team

        comm, folder = comm or MPI.COMM_WORLD, None if out is None else Path(out)
        name = getattr(self._function, "__name__", "study")
        with closing(Team(comm)) as team:
            with team.guard():
                if (
                    folder
                    and (folder / "run.json").exists()
                    and "function" not in store.read(folder)
                ):
                    raise StorageError(f"{folder}: holds another study. Choose another folder.")
            run = run_of(self._cases(), partial(self._call, comm), self._expected, team.guard)
            run = comm.bcast(run | {"name": name, "function": name, "study": {"sweep": self._axes}})
            results = Results(run, folder, comm.rank == 0)
            with team.guard():
                if folder and comm.rank == 0:
                    from dgstudy.report.page import write_report

                    store.write(folder, run)
                    results._write_table()
                    if report:
                        write_report(results, folder)
        return results


def run_of(
    cases: Sequence[Row],
    make: Callable[[Row], "Returned"],
    expected: ClaimedRates,
    guard: Callable[[], Any],
) -> store.Json:
    """Compute and audit the cases, and return their record in the format of run.json.

    `guard` is `Team.guard`, which makes all ranks fail together.
    """
    keys = [repr(sorted(axes.items())) for axes in cases]
    records, audited = {}, {}
    for key, axes in zip(keys, cases, strict=True):
        start, evidence = time.perf_counter(), dict[str, Any]()
        row: Row = {}
        try:
            with guard():
                returned = make(axes)
                row = returned.sizes
                if row["dofs"] <= _MOST_AUDITED or axes["n"] == cases[0]["n"]:
                    audited[key] = returned
                errors, evidence = returned.measured()
                row |= _expecting(errors, expected, axes) | {"status": "ok"}
        except CaseError as error:
            status = "singular" if isinstance(error, SingularError) else "failed"
            row |= {"status": status, "note": str(error)}
        records[key] = {"row": row | {"seconds": time.perf_counter() - start}, "evidence": evidence}
    run: store.Json = {"format": store.FORMAT, "study": {}, "identity": {}, "runs": []}
    run |= {"axes": list(cases[0]), "records": records, "audits": {}}
    run["cases"] = [{"key": key, "axes": axes} for key, axes in zip(keys, cases, strict=True)]
    for series in Results(run)._series:
        own = [audited[entry.key] for entry in series.entries if entry.key in audited]
        if own and (audits := own[-1].audits()):
            run["audits"][series.key] = list(map(asdict, audits))
    return run


def _expecting(row: Row, expected: ClaimedRates, axes: Row) -> Row:
    """The row with the user's expected rates in place of the usual ones.

    If the user gives a single number, it is the rate of the first error.
    """
    if expected is None:
        return row
    errors = {name: value for name, value in row.items() if name.startswith("error_")}
    norms = [name.removeprefix("error_") for name in errors]
    rates = expected(axes.get("degree", 1)) if callable(expected) else expected
    rates = rates if isinstance(rates, Mapping) else {norms[0]: rates}
    for norm in rates.keys() - set(norms):
        raise StudyError(f'expected: there is no error "{norm}". {suggest(norm, norms)}')
    return errors | {f"expected_{norm}": float(rate) for norm, rate in rates.items()}


def _own(axes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in axes.items() if name not in ("n", "degree")}


def _values(name: str, given: Any) -> list[Any]:
    several = hasattr(given, "__iter__") and not isinstance(given, str)
    values = [v.item() if hasattr(v, "item") else v for v in (given if several else [given])]
    whole = name in ("n", "degree")
    if not values or not all(isinstance(v, int if whole else int | float | str) for v in values):
        kinds = "whole numbers" if whole else "numbers or words"
        raise StudyError(f"sweep.{name}: give one or more {kinds}, not {given!r}.")
    return list(dict.fromkeys(values))


def _unit_box(comm: "MPI.Comm", cell: str, n: int) -> Any:
    from dolfinx import mesh

    if cell == "interval":
        return mesh.create_unit_interval(comm, n)
    create = mesh.create_unit_square if _CELLS[cell] == 2 else mesh.create_unit_cube
    return create(comm, *[n] * _CELLS[cell], mesh.CellType[cell])
