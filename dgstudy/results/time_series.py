"""Histories: a case's scalars at each of its time steps, as they are stored and read."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dgstudy.errors import StorageError
from dgstudy.results.store import Json

if TYPE_CHECKING:
    import numpy as np

FOLDER = "histories"


class StepCount(NamedTuple):
    """How far a running case has come."""

    done: int
    total: int


@dataclass(frozen=True)
class TimeSeries:
    """One row for each step from t = 0 on. A scalar that has no value in a step is NaN."""

    columns: "Mapping[str, Sequence[float] | np.ndarray]"  # the first is t

    def to_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(self.columns)
        writer.writerows(zip(*self.columns.values(), strict=True))
        return text.getvalue()

    @classmethod
    def from_csv(cls, text: str) -> "TimeSeries":
        import numpy as np  # which printing a table must not load

        header, *lines = text.splitlines()
        values = np.loadtxt(lines, delimiter=",", ndmin=2)
        return cls(dict(zip(next(csv.reader([header])), values.T, strict=True)))


class Histories:
    """Those of a run, by the key of the case. A folder's files are read only when asked for."""

    def __init__(self, run: Json, folder: Path | None) -> None:
        self._records = run["records"]
        files = (folder / FOLDER).glob("*-*.csv") if folder else ()
        self._files = {path.stem.rpartition("-")[2]: path for path in files}

    def __contains__(self, key: str) -> bool:
        return key in self._files or "history" in self._records[key]

    def __getitem__(self, key: str) -> TimeSeries:
        if (path := self._files.get(key)) is None:
            return TimeSeries.from_csv(self._records[key]["history"])
        try:
            return TimeSeries.from_csv(path.read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise StorageError(
                f"{path}: cannot be read ({error}). Restore it, or start again with --fresh."
            ) from None
