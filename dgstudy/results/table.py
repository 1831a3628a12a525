"""A study's finished cases, with their rates and verdicts."""

import math
from dataclasses import replace
from pathlib import Path

from dgstudy.results import store
from dgstudy.results.columns import AGAINST, SKIPPED, Row, columns_of, constants_of, to_csv
from dgstudy.results.context import cells_per_side
from dgstudy.results.evidence import Evidence
from dgstudy.results.series import Adapted, Entry, ReferenceValue, series_of


class ResultTable:
    """The base of `dgstudy.Results`. The package uses its attributes, which are not public."""

    def __init__(self, run: store.Json, folder: Path | None = None) -> None:
        self._run = run
        self._folder = folder
        self._entries = [
            Entry(
                case["key"],
                case["axes"],
                case["axes"] | case.get("values", {}) | record["row"],
                Evidence.from_record(record),
                {name: ReferenceValue(*pair) for name, pair in case.get("references", {}).items()},
                Adapted(*case["adapted"]) if "adapted" in case else None,
            )
            for case in run["cases"]
            if (record := run["records"].get(case["key"]))
        ]
        if against := run["study"].get("measure", {}).get("rates_against"):
            for row in (entry.row for entry in self._entries if "h" in entry.row):
                row[AGAINST] = _size(against, row)
        self._missing = len(run["cases"]) - len(self._entries)
        constants = constants_of(run["axes"], run.get("measures", ()))
        self._skipped = sum(entry.row.get("status") == SKIPPED for entry in self._entries)
        self._series = series_of(_without_skipped(self._entries), constants, run.get("audits", {}))
        if any(entry.adapted for entry in self._entries):
            self._series = [replace(one, entries=_shown(one.entries)) for one in self._series]
            self._entries = [entry for one in self._series for entry in one.entries]
        self._rows = [entry.row for entry in self._entries]
        self._columns = columns_of(
            run["axes"], self._rows, run.get("measures", ()), run.get("originals", {})
        )

    def __len__(self) -> int:
        return len(self._rows)

    def _write_table(self) -> None:
        assert self._folder
        store.replace_file(self._folder / "results.csv", to_csv(self._columns, self._rows))


def _size(formula: str, row: Row) -> float:
    """The value of `measure.rates_against`, or NaN, which gives no rate, if it is not positive."""
    from dgstudy.formulas.parser import parse

    names = dict.fromkeys(("dofs", "steps", "dt"), math.nan) | {"p": row["degree"]}
    names |= {name: value for name, value in row.items() if isinstance(value, int | float)}
    names |= {"n": cells_per_side(row)} if "n" in row else {}
    value = parse(formula, names, "measure.rates_against").value(names)
    return value if 0 < value < math.inf else math.nan


def _without_skipped(entries: list[Entry]) -> list[Entry]:
    """The note on why a series of cycles ended goes to its last row."""
    kept: list[Entry] = []
    for entry in entries:
        if entry.row.get("status") != SKIPPED:
            kept.append(entry)
        elif entry.row.get("note") and kept:
            note = "; ".join(filter(None, (kept[-1].row.get("note"), entry.row["note"])))
            kept[-1] = replace(kept[-1], row=kept[-1].row | {"note": note}, ending=note)
    return kept


def _shown(cycles: list[Entry]) -> list[Entry]:
    return [entry for entry in cycles[:-1] if entry.adapted and entry.adapted.shown] + cycles[-1:]
