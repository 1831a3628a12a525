"""What a study varies and what it measures, and short names for sets of its cases."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

from dgstudy.report.wording import (
    ACRONYMS,
    SYMBOLS,
    is_number,
    printable,
    setting,
    span,
)
from dgstudy.results.columns import (
    AGAINST,
    LIMITS,
    OUTCOME,
    PREFIXES,
    RUN,
    Row,
    error_column,
    norms_in,
)
from dgstudy.results.format1 import FIXED, NORM_NAMES, PENALTY
from dgstudy.results.series import Entry, Series
from dgstudy.results.table import ResultTable as Results

type Axes = Row


class Sweep:
    """A study's results, arranged for tables and figures.

    With `typeset`, axes are named by their symbols, such as p for `degree`.
    """

    def __init__(
        self, results: Results, series: Sequence[Series] | None = None, typeset: bool = False
    ) -> None:
        self.run = results._run
        self.typeset = typeset
        self.series = list(results._series if series is None else series)
        self.entries = [entry for one in self.series for entry in one.entries]
        self.series_of = {entry.key: one for one in self.series for entry in one.entries}
        self.missing = results._missing if series is None else 0
        self.refined = any(len(one.entries) > 1 for one in self.series)
        self.axis = self.series[0].axis if self.series else "n"
        self.against = self.series[0].against if self.series else "h"
        self.scale = self.run["study"].get("measure", {}).get("rates_against", "")
        self.size = AGAINST if self.scale else self.against  # the column of the errors' rates

        cases = [case["axes"] for case in self.run["cases"]]
        names = dict.fromkeys([*self.run["axes"], *(name for axes in cases for name in axes)])
        self.values = {
            name: values
            for name in names
            if (values := _in_order(axes[name] for axes in cases if name in axes))
        }
        self.varied = [name for name, values in self.values.items() if len(values) > 1]
        # Where every method's name says its value, as sipg's does ε, an axis is not named again.
        fixed = FIXED | self.run.get("fixed", {})
        self.implied = [
            name
            for name in self.varied
            if all(name in fixed.get(axes.get("method"), ()) for axes in cases if name in axes)
        ]
        self.varied = [name for name in self.varied if name not in self.implied]
        self._texts = {name: _distinct_texts(values) for name, values in self.values.items()}

        present = {name for entry in self.entries for name, v in entry.row.items() if is_number(v)}
        measured = [name for name in results._columns if name in present and name not in names]
        self.norms = norms_in(measured)
        self.errors = {norm: error_column(norm, measured) for norm in self.norms}  # their columns
        self.quantities = [
            name
            for name in measured
            if name not in RUN + OUTCOME
            and not name.startswith(PREFIXES)
            and name not in self.errors.values()
            and not (name.startswith(LIMITS) and name.partition("_")[2] in measured)
        ]

    def name(self, column: str) -> str:
        if column == AGAINST:
            return printable(self.scale)
        return printable(SYMBOLS.get(column, column) if self.typeset else column)

    def norm(self, norm: str) -> str:
        return printable(NORM_NAMES.get(norm, norm) if self.typeset else norm)

    def text(self, axis: str, value: object) -> str:
        if self.typeset and axis == "method" and value in ACRONYMS:
            return value.upper()
        return self._texts.get(axis, {}).get(_key(value)) or setting(value)

    def label(self, axes: Axes, only: Collection[str] | None = None) -> str:
        """A name for a case, such as `sipg, degree = 2`, from the axes in `only` or that vary."""
        names = self.varied if only is None else only
        return ", ".join(
            self._stated(name, self.text(name, axes[name]))
            for name in self.values
            if name in axes and name in names
        )

    def common(self) -> str:
        """The settings that the study does not vary."""
        return self.label(
            {name: v[0] for name, v in self.values.items() if len(v) == 1}, self.values
        )

    def penalty(self, entries: Sequence[Entry]) -> str:
        """The numbers behind a σ that is written as `auto` or as a formula."""
        used = [
            entry.row[PENALTY]
            for entry in entries
            if isinstance(entry.axes.get(PENALTY), str) and is_number(entry.row.get(PENALTY))
        ]
        return span(used, ".4g") if used else ""

    def own_note(self, entry: Entry) -> str:
        """The note of the case itself, without those that its series' verdicts added."""
        return entry.ending or self.run["records"][entry.key]["row"].get("note") or ""

    def uniform(self, entry: Entry) -> list[Mapping[str, float]]:
        """The rows of uniform refinement that were stored with a series of cycles."""
        return self.series_of[entry.key].uniform

    def describe(self, cases: Iterable[Axes]) -> list[str]:
        """A set of cases, exactly, as a few products such as `sipg, degree = 1, 2, sigma = 4`."""
        products = [{n: (_key(axes[n]),) for n in self.varied if n in axes} for axes in cases]
        for axis in sorted(self.varied, key=lambda name: -len(self.values[name])):
            merged: dict[object, Axes] = {}
            for product in products:
                rest = tuple((n, None if n == axis else v) for n, v in product.items())
                if (known := merged.setdefault(rest, product)) is not product and axis in product:
                    known[axis] += product[axis]
            products = [
                {n: tuple(sorted(set(v), key=repr)) if n == axis else v for n, v in one.items()}
                for one in merged.values()
            ]
        texts = [
            ", ".join(self._stated(name, self._listed(name, keys)) for name, keys in one.items())
            for one in products
        ]
        return [text for text in texts if text]

    def _listed(self, axis: str, keys: Collection[object]) -> str:
        chosen, parts = set(keys), []
        runs = groupby(self.values[axis], key=lambda v: (_key(v) in chosen, is_number(v)))
        for (wanted, numeric), values in runs:
            texts = [self.text(axis, value) for value in values] if wanted else []
            if numeric and len(texts) > 4:
                texts = [f"{texts[0]} … {texts[-1]} ({len(texts)} values)"]
            parts += texts
        if len(parts) > 8:
            parts = [*parts[:6], f"… ({len(chosen)} values)"]
        return parts[0] if len(parts) == 1 else "{" + ", ".join(parts) + "}"

    def _stated(self, axis: str, text: str) -> str:
        if axis == "method":
            return text
        return f"{self.name(axis)}{' = ' if self.typeset else '='}{text}"

    def coarsened(self, cases: Sequence[Axes], axes: Sequence[str], most: int) -> list[str]:
        """Drop axes, the longest first, until the rest give at most `most` groups of cases."""
        kept = list(axes)
        while kept and len(grouped(cases, kept, lambda case: case)) > most:
            kept.remove(max(reversed(kept), key=lambda name: len(self.values[name])))
        return kept


def grouped[T](
    items: Iterable[T], axes: Sequence[str], axes_of: Callable[[T], Axes]
) -> list[list[T]]:
    """The items that agree on these axes, in the order of their first appearance."""
    groups = defaultdict(list)
    for item in items:
        values = axes_of(item)
        groups[tuple(_key(values.get(name)) for name in axes)].append(item)
    return list(groups.values())


def _key(value: object) -> object:
    return repr(value) if isinstance(value, list | dict) else value


def _in_order(values: Iterable[Any]) -> list[Any]:
    distinct = {_key(value): value for value in values}.values()
    return [*sorted(filter(is_number, distinct)), *(v for v in distinct if not is_number(v))]


def _distinct_texts(values: Sequence[object]) -> dict[object, str]:
    for digits in (4, 6, 9, 17):
        texts = {_key(value): setting(value, digits) for value in values}
        if len(set(texts.values())) == len(texts):
            break
    return texts
