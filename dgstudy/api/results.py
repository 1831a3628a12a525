"""What a study gives back."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from dgstudy.errors import StudyError
from dgstudy.results import format1, store
from dgstudy.results.columns import CAUSE, Row
from dgstudy.results.table import ResultTable

if TYPE_CHECKING:
    import pandas
    from dolfinx.fem import Function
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


@dataclass(frozen=True, eq=False)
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

    @classmethod
    def of(cls, fields: "dict[str, Function]", matrix: "Mat", row: Row) -> "Solution":
        first = fields["u"] if "u" in fields else next(iter(fields.values()))
        return cls(first, fields.get(*format1.MULTIPLIERS), matrix, row, fields)
