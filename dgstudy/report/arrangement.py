"""How the axes of a sweep become the panels and the lines of one figure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dgstudy.report.sweep import Sweep, grouped
from dgstudy.report.wording import is_number
from dgstudy.results.format1 import PENALTY, SYMMETRY
from dgstudy.results.history import FAILING
from dgstudy.results.series import Entry

MOST_LINES = 8


@dataclass(frozen=True)
class Arrangement:
    sweep: Sweep
    panels: list[tuple[str, list[list[Entry]]]]  # a title, and the cases of each line
    line_axes: list[str]
    labels: list[str]  # of the lines, over all panels
    selection: str  # a sentence on what is shown, if that is not everything

    def label(self, entry: Entry) -> str:
        return self.sweep.label(entry.axes, self.line_axes)


def arrange(
    sweep: Sweep, entries: Sequence[Entry], x: str, held: Sequence[str], most_panels: int
) -> Arrangement:
    """Divide the cases among the panels and the lines of a figure against the axis `x`.

    The axes in `held` keep only their finest value. Others are thinned out until the lines are few.
    """
    shown = list(entries)
    for axis in held:
        shown = finest(sweep, shown, axis)
    free = [axis for axis in sweep.varied if axis != x]
    panel_axes = []
    if most_panels > 1 and len(_groups(shown, free)) > MOST_LINES - 2:
        # A method's own settings belong side by side; a degree or a parameter sets the scene.
        own = ("method", SYMMETRY, PENALTY)
        candidates = [axis for axis in free if len(values_in(sweep, shown, axis)) > 1]
        several = len(candidates) > 1
        candidates = [a for a in candidates if all(a in entry.axes for entry in shown)]
        if len(_groups(shown, free)) <= MOST_LINES:
            candidates = [axis for axis in candidates if axis not in own]
        candidates.sort(key=lambda axis: (axis != "degree", axis in own, len(sweep.values[axis])))
        panel_axes = candidates[:1] if several else []
    for axis in panel_axes:
        shown = thinned(sweep, shown, axis, most_panels)
    line_axes = [axis for axis in free if axis not in panel_axes]
    shown = _with_few_lines(sweep, shown, line_axes)

    line_axes = [axis for axis in line_axes if len(_groups(shown, [axis])) > 1]
    panels = [
        (sweep.label(cases[0].axes, panel_axes), _groups(cases, line_axes))
        for cases in _groups(shown, panel_axes)
    ]
    labels = [sweep.label(line[0].axes, line_axes) for line in _groups(shown, line_axes)]
    return Arrangement(sweep, panels, line_axes, labels, selection(sweep, shown, free))


def _with_few_lines(sweep: Sweep, entries: list[Entry], axes: Sequence[str]) -> list[Entry]:
    lines = _groups(entries, axes)
    # One case stands for each line, which spares passes over a large sweep.
    samples = [max(line, key=_is_solved) for line in lines]
    sizes = {axis: len(values_in(sweep, samples, axis)) for axis in axes}
    worth = {"method": 4, "degree": 4, SYMMETRY: 1.5, PENALTY: 0.5}
    shown = samples
    while len(shown) > MOST_LINES and any(size > 1 for size in sizes.values()):
        axis = max((a for a in axes if sizes[a] > 1), key=lambda a: sizes[a] / worth.get(a, 1))
        sizes[axis] = min(sizes[axis] - 1, MOST_LINES)
        shown = samples
        for name, size in sizes.items():
            shown = thinned(sweep, shown, name, size)
    kept = {entry.key for entry in shown}
    pairs = zip(samples, lines, strict=True)
    return [entry for sample, line in pairs if sample.key in kept for entry in line]


def _is_slow(sweep: Sweep, entry: Entry) -> bool:
    return any(verdict.name in FAILING for verdict in sweep.series_of[entry.key].verdicts.values())


def _is_solved(entry: Entry) -> bool:
    return entry.row.get("status", "ok") == "ok"


def values_in(sweep: Sweep, entries: Sequence[Entry], axis: str) -> list[Any]:
    present = {sweep.text(axis, entry.axes[axis]) for entry in entries if axis in entry.axes}
    return [value for value in sweep.values.get(axis, ()) if sweep.text(axis, value) in present]


def thinned(sweep: Sweep, entries: Sequence[Entry], axis: str, size: int) -> list[Entry]:
    """The cases at `size` evenly spread values of the axis.

    If any series is slow, one of the values has such a series.
    """
    values = values_in(sweep, entries, axis)
    if len(values) > size:
        values = values_in(sweep, list(filter(_is_solved, entries)), axis) or values
    if len(values) > size > 1:
        places = [round(i * (len(values) - 1) / (size - 1)) for i in range(size)]
        troubled = values_in(sweep, [entry for entry in entries if _is_slow(sweep, entry)], axis)
        slow = [place for place, value in enumerate(values) if value in troubled]
        if slow and not set(slow) & set(places):
            places[places.index(min(places, key=lambda place: abs(place - slow[0])))] = slow[0]
        values = [values[place] for place in places]
    elif len(values) > size:
        usual = [value for value in values if (axis, value) in ((PENALTY, "auto"), (SYMMETRY, -1))]
        values = usual or [values[len(values) // 2]]
    return [entry for entry in entries if axis not in entry.axes or entry.axes[axis] in values]


def finest(sweep: Sweep, entries: Sequence[Entry], axis: str) -> list[Entry]:
    """The cases on the finest mesh, or with the most steps, that any case was solved with."""
    solved = [e for e in entries if axis in e.axes and _is_solved(e)]
    if axis == "file":
        values = [e.axes[axis] for e in sorted(solved, key=lambda e: e.evidence.cells)]
    else:
        values = sorted(entry.axes[axis] for entry in solved if is_number(entry.axes[axis]))
    return [e for e in entries if not values or e.axes.get(axis, values[-1]) == values[-1]]


def selection(sweep: Sweep, shown: Sequence[Entry], axes: Sequence[str]) -> str:
    parts = []
    for axis in axes:
        values, total = values_in(sweep, shown, axis), len(sweep.values[axis])
        if 0 < len(values) < total:
            listed = ", ".join(sweep.text(axis, value) for value in values)
            parts.append(f"{sweep.name(axis)} = {listed} (of {total} values)")
    return f"Shown for {'; '.join(parts)}." if parts else ""


def _groups(entries: Sequence[Entry], axes: Sequence[str]) -> list[list[Entry]]:
    return grouped(entries, axes, lambda entry: entry.axes)
