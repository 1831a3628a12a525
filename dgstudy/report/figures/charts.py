"""Which figures a study gets, chosen from the axes that it sweeps. Nothing is drawn here."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from dgstudy.report.arrangement import Arrangement, arrange
from dgstudy.report.findings import ESTIMATED
from dgstudy.report.sweep import Sweep, grouped
from dgstudy.report.wording import count, is_finite, is_number
from dgstudy.results.columns import AGAINST, CONSTANTS
from dgstudy.results.format1 import LEAST_PENALTY, PENALTY, SYMMETRY
from dgstudy.results.series import Entry

_SIZES = {"n": "h", "refine": "h", "file": "h", "steps": "dt"}
_COSTS = {
    "dofs": "unknowns",
    "global_dofs": "global unknowns",
    "matrix_entries": "matrix entries",
    "seconds": "time (s)",
}
_MOST_PANELS = 6


@dataclass(frozen=True)
class Curve:
    label: str
    style: int  # its place in the legend
    x: list[float]
    y: list[float]  # NaN leaves a gap
    slope: float | None = None  # the guaranteed rate, for a triangle
    threshold: float | None = None  # the least σ that is enough
    beside: tuple[tuple[float, float], ...] = ()  # points of uniform refinement, to compare with


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    x_scale: str  # log, linear, whole (linear, in whole numbers) or auto
    y_scale: str
    curves: list[Curve]
    column: str | None = None  # of the results, if it shows one


@dataclass(frozen=True)
class Chart:
    name: str
    caption: str
    panels: list[Panel]


def charts(sweep: Sweep) -> list[Chart]:
    """The charts against the refined axis, then against cost, then against the other axes."""
    axes = [axis for axis in sweep.varied if _is_plotted(sweep, axis)]
    axes = axes or [axis for axis in sweep.varied if _numbers(sweep, axis) > 1][:1]
    axes.sort(key=lambda axis: (axis != sweep.axis, -len(sweep.values[axis])))
    errors = list(sweep.errors.values())
    result: list[Chart] = []
    for axis in axes:
        result += _against(sweep, axis, errors, "errors", main=axis == axes[0])
        if axis == sweep.axis and errors:
            result += _cost(sweep, errors[0])
        result += _against(sweep, axis, _responding(sweep, axis), "values", main=axis == axes[0])
    return [chart for chart in (*result, *_effectivity(sweep)) if chart.panels]


def _effectivity(sweep: Sweep) -> Iterator[Chart]:
    """Charts of the effectivity against the refined axis, the degree and σ, if these vary."""
    for axis in dict.fromkeys([sweep.axis, "degree", PENALTY]):
        if axis in sweep.varied and "effectivity" in sweep.quantities:
            for chart in _against(sweep, axis, ["effectivity"], "effectivity", main=True):
                meaning = "It is the estimator over the error in the energy norm."
                yield replace(chart, caption=f"{_sentence(chart.caption)} {meaning}")


def _is_plotted(sweep: Sweep, axis: str) -> bool:
    if axis == sweep.axis:
        return sweep.refined
    # Two degrees or three values of ε are lines in the other charts, and need none of their own.
    return _numbers(sweep, axis) >= {"degree": 3, PENALTY: 3, SYMMETRY: 4}.get(axis, 2)


def _numbers(sweep: Sweep, axis: str) -> int:
    """How many of the axis's values can be plotted as numbers.

    A multiple of `sigma_min` counts, because its row has the resulting σ.
    """
    return sum(is_number(value) or LEAST_PENALTY in str(value) for value in sweep.values[axis])


def _responding(sweep: Sweep, axis: str) -> list[str]:
    """The measured values that are worth a plot against the axis."""
    others = [name for name in sweep.varied if name != axis]
    groups = grouped(sweep.entries, others, lambda entry: entry.axes)

    def responds(name: str) -> bool:
        lines = ([e.row[name] for e in group if is_finite(e.row.get(name))] for group in groups)
        return any(v and not math.isclose(min(v), max(v), rel_tol=1e-5) for v in lines)

    own = (sweep.axis, "degree", PENALTY)  # against which the effectivity has charts of its own
    shown = [name for name in sweep.quantities if name != "effectivity" or axis not in own]
    return [n for n in shown if responds(n) or (axis == sweep.axis and n in CONSTANTS)]


def _against(
    sweep: Sweep, axis: str, columns: Sequence[str], kind: str, main: bool
) -> Iterator[Chart]:
    x = "dofs" if axis == sweep.axis and sweep.against == "dofs" else _SIZES.get(axis, axis)
    x = sweep.size if x == sweep.against and kind == "errors" else x
    entries = [entry for entry in sweep.entries if axis in entry.axes]
    if not columns or not any(column in entry.row for entry in entries for column in columns):
        return
    held = [name for name in (*_SIZES, sweep.axis) if name != axis and name != "degree"]
    layout = arrange(sweep, entries, axis, held, _MOST_PANELS if main or kind == "errors" else 1)
    if len(layout.panels) == 1:
        sets = [columns[i : i + _MOST_PANELS] for i in range(0, len(columns), _MOST_PANELS)]
    else:
        sets = [[column] for column in columns[: None if main else 1]]
    for shown in sets:
        panels = [
            _panel(sweep, layout, title, lines, x, column)
            for column in shown
            for title, lines in layout.panels
        ]
        what = _y_name(sweep, shown[0]) if len(shown) == 1 else kind
        name = f"{shown[0] if len(sets) > 1 or len(layout.panels) > 1 else kind} vs {x}"
        opening = f"{what if shown[0] in sweep.quantities else _sentence(what)} against"
        opening = _sentence(opening) if len(shown) > 1 else opening
        yield _chart(f"{opening} {sweep.name(x)}.", name, layout, panels, shown)


def _cost(sweep: Sweep, column: str) -> Iterator[Chart]:
    held = [name for name in _SIZES if name != sweep.axis]
    layout = arrange(sweep, sweep.entries, sweep.axis, held, 1)
    costs = ["seconds"] if sweep.against == "dt" else ["dofs", "seconds"]
    solved = [entry.row for entry in sweep.entries if "global_dofs" in entry.row]
    if condensed := len(costs) > 1 and any(row["global_dofs"] < row["dofs"] for row in solved):
        costs = ["global_dofs", "matrix_entries", "seconds"]
    panels = [_panel(sweep, layout, *layout.panels[0], x, column) for x in costs]
    opening = f"{_sentence(_y_name(sweep, column))} against cost."
    opening += " Unknowns and entries are those left after static condensation." * condensed
    if any(entry.evidence.seconds_alone for entry in sweep.entries):
        opening += (
            " Each time includes all work that the case shares with others, but no compiling."
        )
    elif any("seconds" in entry.row for entry in sweep.entries):
        opening += " Work that cases share is charged to the first one that needs it."
    yield _chart(opening, f"{column} vs cost", layout, panels, [column])


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:] if text.isascii() and "_" not in text else text


def _y_name(sweep: Sweep, column: str) -> str:
    if column in sweep.quantities or column == "estimator":
        return sweep.name(column)
    return f"{sweep.norm(column.removeprefix('error_'))} error"


def _panel(
    sweep: Sweep, layout: Arrangement, title: str, lines: list[list[Entry]], x: str, column: str
) -> Panel:
    is_error = column not in sweep.quantities
    x_scale = {"degree": "whole", **dict.fromkeys(("h", "dt", AGAINST, *_COSTS), "log")}
    curves = [_curve(sweep, layout, line, x, column, x_scale.get(x) == "log") for line in lines]
    estimated = (
        is_error
        and column != "estimator"
        and any(entry.row.get("estimated") for line in lines for entry in line)
    )
    y_scale = "auto" if is_error or column in CONSTANTS else "linear"
    if x in x_scale and y_scale == "auto":
        y_scale = "log" if is_error or x != "degree" else "auto"
    return Panel(
        title,
        _COSTS.get(x, sweep.name(x)),
        "estimated " * estimated + _y_name(sweep, column),
        x_scale.get(x, "auto"),
        y_scale,
        [curve for curve in curves if not all(map(math.isnan, curve.y))],
        column,
    )


def _curve(
    sweep: Sweep, layout: Arrangement, line: list[Entry], x: str, column: str, positive: bool
) -> Curve:
    is_error = column not in sweep.quantities
    placed = [e for e in line if is_finite(e.row.get(x)) and (e.row[x] > 0 or not positive)]
    if x not in _COSTS:
        placed.sort(key=lambda entry: entry.row[x])
    y = [e.row[column] if _is_drawn(e, column, is_error) else math.nan for e in placed]
    slope = threshold = None
    if is_error and x == sweep.size and x != "degree":
        verdict = sweep.series_of[line[0].key].verdicts.get(column.removeprefix("error_"))
        slope = verdict.expected if verdict and verdict.name != "round-off" else None
        if slope and (adapted := line[0].adapted):
            slope = None if adapted.strategy == "hp" else -slope / adapted.dim
    if x == PENALTY:
        measured = [e.row[LEAST_PENALTY] for e in line if _is_drawn(e, LEAST_PENALTY, False)]
        threshold = max(measured, default=0) or None
    label = layout.label(line[0])
    rows = sweep.uniform(line[0]) if x == sweep.against else []
    beside = tuple((row[x], row[column]) for row in rows if 1e-150 < row.get(column, 0) < 1e150)
    xs = [(x == "seconds" and entry.evidence.seconds_alone) or entry.row[x] for entry in placed]
    return Curve(label, layout.labels.index(label), xs, y, slope, threshold, beside)


def _is_drawn(entry: Entry, column: str, is_error: bool) -> bool:
    value = entry.row.get(column, math.nan)
    return is_finite(value) and (1e-150 < abs(value) < 1e150 or (value == 0 and not is_error))


def _chart(
    opening: str, name: str, layout: Arrangement, panels: list[Panel], columns: Sequence[str]
) -> Chart:
    panels = [p for p in panels if any(sum(map(math.isfinite, c.y)) > 1 for c in p.curves)]
    curves = [curve for panel in panels for curve in panel.curves]
    entries = [entry for _, lines in layout.panels for line in lines for entry in line]
    errors = [column for column in columns if column not in layout.sweep.quantities]
    unsolved = sum(entry.row.get("status", "ok") != "ok" for entry in entries)
    undrawn = sum(
        entry.row.get(column) is not None and not _is_drawn(entry, column, column in errors)
        for entry in entries
        for column in columns
    )
    at_round_off = sum(
        0 < (entry.row.get(column) or 0) <= floor
        for entry in entries
        for norm, floor in entry.evidence.floors.items()
        if (column := layout.sweep.errors.get(norm, "")) in errors
    )
    remarks = {
        "Triangles show the guaranteed rates.": any(curve.slope for curve in curves),
        "Pale lines show uniform refinement.": any(len(curve.beside) > 1 for curve in curves),
        f"Vertical lines mark the measured {LEAST_PENALTY}.": any(c.threshold for c in curves),
        f"Errors are {ESTIMATED}.": errors and any(e.row.get("estimated") for e in entries),
        f"At round-off: {count(at_round_off, 'point')}.": at_round_off,
        f"Not solved: {count(unsolved, 'case')}.": unsolved,
        f"Zero, infinite or off the scale, and so left out: {count(undrawn, 'value')}.": undrawn,
    }
    sentences = [opening, layout.selection, *(text for text, holds in remarks.items() if holds)]
    return Chart(name, " ".join(filter(None, sentences)), panels)
