"""The tables of a study as text, which each view lays out in its own way."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from dgstudy.report.findings import ESTIMATED, worst
from dgstudy.report.sweep import Sweep, grouped
from dgstudy.report.wording import ABSENT, is_finite, is_number, number, span
from dgstudy.results.columns import AGAINST, error_column
from dgstudy.results.format1 import PENALTY
from dgstudy.results.series import Entry, Series

type CellGroup = tuple[str, ...]  # cells that belong together; a single cell may span them all
type Line = list[CellGroup]

_FORMS = {"h": "#.3g", "dt": "#.3g", AGAINST: "#.3g"}
_LIMITS = (("limit", "value", "#.6g"), ("±", "uncertainty", ".1e"), ("order", "order", ".2f"))


@dataclass(frozen=True)
class RowGroup:
    heading: str
    lines: list[Line]
    footer: list[Line] = field(default_factory=list)


@dataclass(frozen=True)
class PrintedTable:
    name: str
    caption: str
    header: Line
    keys: int  # so many columns say which case a line is about
    blocks: list[RowGroup]
    notes: tuple[str, ...] = ()

    @property
    def lines(self) -> list[Line]:
        return [line for block in self.blocks for line in (*block.lines, *block.footer)]

    def widths(self, measure: Callable[[str], float], gap: float) -> list[list[float]]:
        """The width that each cell of each column needs."""
        result = []
        for header, *cells in zip(self.header, *self.lines, strict=True):
            whole = {header, *(cell for cell in cells if len(cell) == len(header))}
            widths = [max(map(measure, set(part))) for part in zip(*whole, strict=True)]
            spanning = max((measure(cell[0]) for cell in set(cells) - whole), default=0)
            widths[0] += max(0, spanning - sum(widths) - gap * (len(widths) - 1))
            result.append(widths)
        return result

    def split(self, widths: Sequence[float], room: float) -> list["PrintedTable"]:
        """Narrower tables that each repeat the keys, given the width of each column."""
        parts: list[list[int]] = [[]]
        for index in range(self.keys, len(self.header)):
            if parts[-1] and sum(widths[i] for i in (*range(self.keys), *parts[-1], index)) > room:
                parts.append([])
            parts[-1].append(index)
        return [self._with_columns([*range(self.keys), *part]) for part in parts]

    def _with_columns(self, kept: list[int]) -> "PrintedTable":
        def cut(lines: list[Line]) -> list[Line]:
            return [[line[index] for index in kept] for line in lines]

        def says_something(line: Line) -> bool:
            return any(cell not in (ABSENT, "") for cells in line[self.keys :] for cell in cells)

        blocks = [
            RowGroup(block.heading, cut(block.lines), cut(block.footer)) for block in self.blocks
        ]
        filled = [block for block in blocks if any(map(says_something, block.lines))]
        return replace(self, header=cut([self.header])[0], blocks=filled or blocks)


def rate_table(sweep: Sweep, series: Sequence[Series], said: Sequence[str] = ()) -> PrintedTable:
    """Errors and rates, a block for each series. The caption names the axes in `said`."""
    law = "decay" if sweep.against == "degree" else "rate"
    keys = _refinement_keys(sweep, series, sweep.size)
    blocks = []
    for one in series:
        lines = [
            _keys(sweep, entry, keys) + [error_and_rate(entry, norm, law) for norm in sweep.norms]
            for entry in one.entries
        ]
        verdicts = [one.verdicts.get(norm) for norm in sweep.norms]
        footer = [_footer("verdict", keys, [(v.name if v else ABSENT,) for v in verdicts])]
        if any(v and v.expected is not None for v in verdicts):
            expected: Line = [("", number(v.expected if v else None, ".3g")) for v in verdicts]
            footer.insert(0, _footer("theory", keys, expected))
        blocks.append(RowGroup(_heading(sweep, one, said), lines, footer))
    header: Line = [(sweep.name(key),) for key in keys]
    header += [(error_name(sweep, norm), law) for norm in sweep.norms]
    notes = estimate_note([entry for one in series for entry in one.entries])
    if law == "decay":
        notes += ("The decay is b in error = C exp(−b p), from one degree to the next.",)
    if sweep.against == "dofs":
        notes += ("Rates are against DoFs^(−1/dim), each fitted over the cycles before it.",)
    caption = _caption(sweep, f"Errors against {sweep.name(sweep.size)}", series, said)
    return PrintedTable(
        _name("rates", sweep, series, said), caption, header, len(keys), blocks, notes
    )


def quantity_table(
    sweep: Sweep, series: Sequence[Series], said: Sequence[str] = ()
) -> PrintedTable:
    """Constants and other values along each series."""
    keys = _refinement_keys(sweep, series, sweep.against)
    constants = {name for one in series for name in one.trends if sweep.against == "h"}
    constants -= set(sweep.norms)  # with a reference, the rate is that of the error
    blocks = []
    for one in _with_values(sweep, series):
        lines = [
            _keys(sweep, entry, keys)
            + [_quantity(entry, name, name in constants) for name in sweep.quantities]
            for entry in one.entries
        ]
        trends: Line = [(one.trends[n].name if n in one.trends else "",) for n in sweep.quantities]
        footer = [_footer("trend", keys, trends)] if constants else []
        if one.limits:
            limits = [one.limits.get(name) for name in sweep.quantities]
            for title, part, form in _LIMITS:
                cells: Line = [(number(limit and getattr(limit, part), form),) for limit in limits]
                footer.append(_footer(title, keys, cells))
        blocks.append(RowGroup(_heading(sweep, one, said), lines, footer))
    header: Line = [(sweep.name(key),) for key in keys]
    header += [(sweep.name(n), "rate")[: 1 + (n in constants)] for n in sweep.quantities]
    caption = _caption(sweep, f"Measured values against {sweep.name(sweep.against)}", series, said)
    return PrintedTable(_name("values", sweep, series, said), caption, header, len(keys), blocks)


def _with_values(sweep: Sweep, series: Sequence[Series]) -> list[Series]:
    """The series that have a measured value.

    Some may have none. For example, `sigma_min` may be measured only where σ's formula uses it.
    """
    return [
        one
        for one in series
        if any(e.row.get(name) is not None for e in one.entries for name in sweep.quantities)
    ]


def summary_table(sweep: Sweep, most: int) -> PrintedTable:
    """A line for each series, or for each group of them if there are more than `most`."""
    axes = [name for name in sweep.varied if name != sweep.axis]
    kept = sweep.coarsened([one.fixed for one in sweep.series], axes, most)
    lines = [
        _axis_cells(sweep, group[0].entries[0], kept)
        + [_outcome(group, norm) for norm in sweep.norms]
        for group in grouped(sweep.series, kept, lambda one: one.fixed)
    ]
    law = "decay" if sweep.against == "degree" else "rate"
    header: Line = [(sweep.name(name),) for name in kept]
    header += [(sweep.norm(norm) + f" {law}" * sweep.typeset, "verdict") for norm in sweep.norms]
    caption = "Last observed rate of each series, with the guaranteed rate in brackets"
    caption += f", against {sweep.name(sweep.size)}" * bool(sweep.scale)
    if law == "decay":
        caption = "Decay b of each series, fitted to error = C exp(−b p)"
    if pooled := [sweep.name(name) for name in axes if name not in kept]:
        caption += f"; ranges and worst verdicts over {', '.join(pooled)}"
    notes = estimate_note(sweep.entries)
    return PrintedTable("summary", caption, header, len(kept), [RowGroup("", lines)], notes)


def case_table(sweep: Sweep, entries: Sequence[Entry], norms: Sequence[str]) -> PrintedTable:
    """A line for each case, where there are no rates to show."""
    axes = sweep.varied or list(sweep.values)[:1]
    lines = [
        _axis_cells(sweep, entry, axes, used=True)
        + [(number(entry.row.get("dofs")),)]
        + [error_and_rate(entry, norm, "rate")[:1] for norm in norms]
        + [_quantity(entry, name, False) for name in sweep.quantities]
        + [(entry.row.get("status", "ok"),)] * (not norms and not sweep.quantities)
        for entry in entries
    ]
    names = [*map(sweep.name, [*axes, "dofs"]), *(error_name(sweep, norm) for norm in norms)]
    names += map(sweep.name, sweep.quantities if norms or sweep.quantities else ["status"])
    header: Line = [(name,) for name in names]
    notes = estimate_note(entries) if norms else ()
    finest = len(entries) < len(sweep.entries)
    caption = "The finest case of each series" if finest else "Results by case"
    return PrintedTable("cases", caption, header, len(axes), [RowGroup("", lines)], notes)


def range_table(
    sweep: Sweep, entries: Sequence[Entry], norms: Sequence[str], most: int
) -> PrintedTable:
    """A table of the least and greatest values over the longest axes, for a very large sweep."""
    axes = [name for name in sweep.varied if len(grouped(entries, [name], _axes_of)) > 1]
    kept = sweep.coarsened([entry.axes for entry in entries], axes, most)
    pooled = [name for name in axes if name not in kept]
    groups = grouped(entries, kept, _axes_of)
    blocks = []
    for column, title, form in (
        *((sweep.errors[norm], error_name(sweep, norm), ".2e") for norm in norms),
        *((name, sweep.name(name), ".6g") for name in sweep.quantities),
    ):
        lines = []
        for group in groups:
            known = [entry for entry in group if is_number(entry.row.get(column))]
            known = [entry for entry in known if not math.isnan(entry.row[column])]
            known.sort(key=lambda entry: entry.row[column])
            ends: Line = [
                (
                    number(entry.row[column], form) + _mark(entry, column),
                    sweep.label(entry.axes, pooled),
                )
                for entry in known[:1] + known[-1:]
            ]
            lines.append(_axis_cells(sweep, group[0], kept) + (ends or [(ABSENT, "")] * 2))
        blocks.append(RowGroup(title, lines))
    header: Line = [*((sweep.name(name),) for name in kept), ("least", "at"), ("greatest", "at")]
    caption = f"Extremes over {', '.join(map(sweep.name, pooled))}"
    caption += ", in the finest case of each series" * sweep.refined
    return PrintedTable("extremes", caption, header, len(kept), blocks, estimate_note(entries))


def _axes_of(entry: Entry) -> dict[str, object]:
    return entry.axes


def _refinement_keys(sweep: Sweep, series: Sequence[Series], size: str) -> list[str]:
    present = {name for one in series for entry in one.entries for name in entry.row}
    sizes = [name for name in dict.fromkeys([size, "dt", "dofs"]) if name in present]
    return list(dict.fromkeys([sweep.axis, *sizes]))


def _keys(sweep: Sweep, entry: Entry, keys: Sequence[str]) -> Line:
    cells = [number(entry.row.get(key), _FORMS.get(key, ".6g")).rstrip(".") for key in keys[1:]]
    return _axis_cells(sweep, entry, keys[:1]) + [(cell,) for cell in cells]


def _axis_cells(sweep: Sweep, entry: Entry, axes: Sequence[str], used: bool = False) -> Line:
    cells = {n: sweep.text(n, entry.axes[n]) if n in entry.axes else ABSENT for n in axes}
    if "n" in cells and entry.row.get("n") != entry.axes.get("n"):  # which is a formula
        cells["n"] += f" ({entry.row['n']})"
    if used and PENALTY in cells and (penalty := sweep.penalty([entry])):
        cells[PENALTY] += f" ({penalty})"
    return [(cell,) for cell in cells.values()]


def _footer(title: str, keys: Sequence[str], cells: Line) -> Line:
    return [*[("",)] * (len(keys) - 1), (title,), *cells]


def error_name(sweep: Sweep, norm: str) -> str:
    return sweep.norm(norm) + " error" * (sweep.typeset and norm != "estimator")


def _mark(entry: Entry, column: str) -> str:
    return "*" * bool(entry.row.get("estimated") and column.startswith(("error_", "effectivity")))


def estimate_note(entries: Sequence[Entry]) -> tuple[str, ...]:
    return (f"* Errors are {ESTIMATED}.",) if any(e.row.get("estimated") for e in entries) else ()


def _gap(entry: Entry) -> CellGroup:
    status = entry.row.get("status", "ok")
    return (ABSENT if status == "ok" else status,)


def error_and_rate(entry: Entry, norm: str, law: str) -> CellGroup:
    error = entry.row.get(column := error_column(norm, entry.row))
    if error is None:
        return _gap(entry) if _gap(entry) != (ABSENT,) else (ABSENT, "")
    rate = number(entry.row.get(f"{law}_{norm}"), ".2f")
    return number(error, ".2e") + _mark(entry, column), rate


def _quantity(entry: Entry, name: str, with_rate: bool) -> CellGroup:
    if entry.row.get(name) is None:
        return _gap(entry)
    cells = (
        number(entry.row[name], "#.6g").rstrip("."),
        number(entry.row.get(f"rate_{name}"), ".2f"),
    )
    return cells if with_rate else cells[:1]


def _outcome(group: Sequence[Series], norm: str) -> CellGroup:
    verdicts = [one.verdicts[norm] for one in group if norm in one.verdicts]
    if not verdicts:
        return ABSENT, _gap(group[0].entries[-1])[0]
    # The rate between two errors at round-off is noise.
    rates = [v.rate or 0.0 for v in verdicts if is_finite(v.rate) and v.name != "round-off"]
    text = span(rates, ".2f")
    if rates and any(_mark(e, error_column(norm, e.row)) for one in group for e in one.entries):
        text += "*"
    if expected := [v.expected for v in verdicts if v.expected is not None]:
        text += f" ({span(expected, '.3g')})"
    words = [verdict.name for verdict in verdicts] + ["unknown"] * (len(group) - len(verdicts))
    word = worst(words)
    return text, word if len(set(words)) == 1 else f"{word} ({words.count(word)}/{len(words)})"


def _heading(sweep: Sweep, series: Series, said: Sequence[str]) -> str:
    label = sweep.label(series.fixed, [name for name in sweep.varied if name not in said])
    if penalty := sweep.penalty(series.entries):
        used = sweep.name(PENALTY) + (" = " if sweep.typeset else "=") + penalty
        return f"{label} (uses {used})" if label else f"uses {used}"
    return label


def _caption(sweep: Sweep, title: str, series: Sequence[Series], said: Sequence[str]) -> str:
    constant = [name for name, values in sweep.values.items() if len(values) == 1 and sweep.typeset]
    label = sweep.label(series[0].fixed, [*said, *constant])
    return f"{title}: {label}" if label else title


def _name(kind: str, sweep: Sweep, series: Sequence[Series], said: Sequence[str]) -> str:
    return f"{kind} {sweep.label(series[0].fixed, said)}"
