"""A study's finished cases, with their rates and verdicts."""

from pathlib import Path

from dgstudy.results import store
from dgstudy.results.columns import columns_of, constants_of, to_csv
from dgstudy.results.evidence import Evidence
from dgstudy.results.series import Entry, Reference, series_of


class Table:
    """Its attributes are for the package: `dgstudy.Results` has them, and they are not public."""

    def __init__(self, run: store.Json, folder: Path | None = None) -> None:
        self._run = run
        self._folder = folder
        self._entries = [
            Entry(
                case["key"],
                case["axes"],
                case["axes"] | record["row"],
                Evidence.from_json(record["evidence"]),
                {name: Reference(*pair) for name, pair in case.get("references", {}).items()},
            )
            for case in run["cases"]
            if (record := run["records"].get(case["key"]))
        ]
        self._missing = len(run["cases"]) - len(self._entries)
        self._series = series_of(self._entries, constants_of(run["axes"], run.get("measures", ())))
        self._rows = [entry.row for entry in self._entries]
        self._columns = columns_of(run["axes"], self._rows, run.get("measures", ()))

    def __len__(self) -> int:
        return len(self._rows)

    def _write_table(self) -> None:
        assert self._folder
        store.replace_file(self._folder / "results.csv", to_csv(self._columns, self._rows))
