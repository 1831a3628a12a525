"""What a study gives back."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from dgstudy.errors import StorageError, StudyError
from dgstudy.results import format1, store
from dgstudy.results.columns import CAUSE, Row
from dgstudy.results.table import ResultTable

if TYPE_CHECKING:
    import pandas
    from dolfinx.fem import Function
    from matplotlib.figure import Figure
    from petsc4py.PETSc import Mat


class Results(ResultTable):
    """One row per finished case, with rates and verdicts.

    Get it from `Study.run` or `Results.load`. `print` and Jupyter show its tables and findings.
    Its attributes are not public.
    """

    def __init__(
        self, run: store.Json, folder: Path | None = None, first_rank: bool = True
    ) -> None:
        super().__init__(run, folder)
        self._first_rank = first_rank

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Results":
        """What a run stored in a folder, also if it did not finish. Needs no DOLFINx."""
        return cls(store.read(Path(folder)), Path(folder))

    def to_pandas(self) -> "pandas.DataFrame":
        """The table of `results.csv`, with one row per case."""
        import pandas

        rows = [{name: v for name, v in row.items() if v is not None} for row in self._rows]
        frame = pandas.DataFrame(rows, columns=self._columns)
        # Even where it is empty throughout, so that string methods work on it.
        texts = {"note", CAUSE} - {*self._run["axes"]}
        return frame.astype(dict.fromkeys(texts, frame["status"].dtype)) if rows else frame

    def history(self) -> "pandas.DataFrame":
        """The scalars that `measure.history` names, with one row per case and time step.

        The columns are the case's axes, `step`, `t` and the scalars. One that has the name of an
        axis starts with `history_`.

        Raises:
            StudyError: The study records no history.
        """
        import pandas

        from dgstudy.results.time_series import Histories

        if not self._run["study"].get("measure", {}).get("history"):
            raise StudyError(
                'The study records no history. Ask for one in [measure], as history = ["mass"].'
            )
        stored, axes, frames = Histories(self._run, self._folder), self._run["axes"], []
        for entry in (entry for entry in self._entries if entry.key in stored):
            series = stored[entry.key].columns
            columns = {"step": range(len(series["t"])), **series}
            own = {"history_" * (name in axes) + name: v for name, v in columns.items()}
            frames.append(pandas.DataFrame({n: entry.row.get(n) for n in axes} | own))
        if not frames:
            return pandas.DataFrame(columns=[*axes, "step", "t"])
        return pandas.concat(frames, ignore_index=True)

    def worst(self, *over: str) -> "pandas.DataFrame":
        """The largest errors over these parameters, or over those of `measure.worst_over`.

        There is one row for each mesh of each series. For `eps`, the columns are the other axes,
        and `error_u_L2`, `eps_at_u_L2`, `rate_u_L2` and their like. A series' last row has the
        expected rates and the verdicts. Where a case has no error, the largest is missing.

        Raises:
            StudyError: A name is not a parameter's, or the meshes are adaptive.
        """
        import pandas

        from dgstudy.results.worst import rows_of, worst_of

        study = self._run["study"]
        over, known = over or study.get("measure", {}).get("worst_over", ()), study["parameters"]
        if not over or {*over} - {*known}:
            raise StudyError(f"worst: name some of the parameters: {', '.join(known) or 'none'}.")
        if any(entry.adapted for entry in self._entries):
            raise StudyError("worst: adaptive meshes differ between the cases. Use to_pandas().")
        found = worst_of(self._series, over, [case["axes"] for case in self._run["cases"]])
        return pandas.DataFrame(rows_of(found, self._series[0].axis, over) if found else [])

    def plot(self, name: str = "") -> "Figure":
        """A chart of the report, as a Matplotlib figure. Jupyter shows it, and `savefig` keeps it.

        Args:
            name: A norm or a column, as "u_H1", or words from a chart's name, as "cost" or
                "histories". By default it is the first chart: the errors under refinement.

        Raises:
            StudyError: There is no such chart. The message lists those that there are.
        """
        from dgstudy.report.figures.files import one_chart
        from dgstudy.report.sweep import Sweep

        return one_chart(Sweep(self, typeset=True), self._folder, name)

    def save(self, folder: str | os.PathLike[str], *, fresh: bool = False) -> Path:
        """Write the results and their report into a folder, and return the path of the report.

        `Results.load` opens the folder, and `Study.run` continues it. A run without a folder has
        kept no pictures of solutions, and no copies of mesh files or of your own code. Under MPI,
        the first rank writes.

        Args:
            folder: Where `results.csv`, `report.html` and the rest go.
            fresh: Discard the results that the folder holds.

        Raises:
            StudyError: The folder holds other results, or cannot be written.
        """
        from dgstudy.report.page import write_report

        folder = Path(folder)
        if not self._first_rank:
            return folder / "report.html"
        with store.locked(folder):
            held = store.read(folder) if not fresh and (folder / "run.json").exists() else {}
            # As text, since NaN equals nothing.
            same = json.dumps(held, sort_keys=True) == json.dumps(self._run, sort_keys=True)
            if store.holds_results(folder) and not (fresh or same):
                raise StorageError(
                    f"{folder}: holds other results. Choose another folder to keep them, or "
                    "replace them with fresh=True."
                )
            if not (self._folder and self._folder.resolve() == folder.resolve()):
                store.erase(folder)
                if self._folder:
                    store.copy_files(self._folder, folder)
            store.write(folder, self._run)
            saved = Results(self._run, folder)
            saved._write_table()
            return write_report(saved, folder)

    def show(self) -> None:
        """Print the tables and the findings; under MPI, on the first rank only."""
        from dgstudy.report.terminal import show

        if self._first_rank:
            show(self)

    def __repr__(self) -> str:
        from dgstudy.report.terminal import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from dgstudy.report.page import notebook_view

        return notebook_view(self)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """One case in full, as `Study.solve` returns it.

    Attributes:
        u: The first field, whatever its name.
        pressure: The field of that name, or None.
        matrix: That of the steady form, with the identity's rows where u is prescribed.
        row: The case's entries in `results.csv`, without rates.
        fields: All fields by name, except those that live on facets.
    """

    u: "Function"
    pressure: "Function | None"
    matrix: "Mat"
    row: Row
    fields: "dict[str, Function]" = field(default_factory=dict)
    _label: str = "one case"
    _sample: Callable[[], bytes | None] | None = None

    @classmethod
    def of(
        cls,
        fields: "dict[str, Function]",
        matrix: "Mat",
        row: Row,
        label: str,
        sample: Callable[[], bytes | None],
    ) -> "Solution":
        first = fields["u"] if "u" in fields else next(iter(fields.values()))
        return cls(first, fields.get(*format1.MULTIPLIERS), matrix, row, fields, label, sample)

    def plot(self) -> "Figure | None":
        """The solution, and its error if the exact one is known, as a Matplotlib figure.

        Jupyter shows it, and `savefig` keeps it. Under MPI, all ranks call this, and the first
        gets the figure.

        Raises:
            StudyError: The mesh is not in 1D or 2D.
        """
        from dgstudy.report.figures.files import one_picture

        if self._sample is None or self.u.function_space.mesh.geometry.dim > 2:
            raise StudyError(
                "plot: only a study's solutions in 1D and 2D are drawn. For ParaView, run the "
                "study into a folder with paraview = true in [measure]."
            )
        archive = self._sample()
        return one_picture(archive) if archive else None

    def __repr__(self) -> str:
        errors = (f"{n} = {v:.3e}" for n, v in self.row.items() if n.startswith("error_"))
        lines = (
            f"Solution of {self._label}",
            f"{self.row.get('dofs')} unknowns; fields: {', '.join(self.fields)}",
            ", ".join(errors) + " (estimated)" * bool(self.row.get("estimated")),
            self.row.get("note"),
        )
        return "\n  ".join(filter(None, lines))
