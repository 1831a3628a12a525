"""The charts of scalars against time."""

import numpy as np

from dgstudy.report.arrangement import arrange
from dgstudy.report.figures.charts import Chart, Curve, Panel
from dgstudy.report.sweep import Sweep
from dgstudy.results.time_series import Histories

_MOST_PANELS = 6
_MOST_BINS = 400  # of a line, each of which is drawn by its least and its greatest value


def history_charts(sweep: Sweep, histories: Histories) -> list[Chart]:
    """A panel for each scalar, with a line for each case on the finest mesh with the most steps."""
    if not (entries := [entry for entry in sweep.entries if entry.key in histories]):
        return []
    layout = arrange(sweep, entries, "t", ["n", "refine", "file", "adapt", "steps"], 1)
    curves: dict[str, list[Curve]] = {}
    for *_, entry in layout.panels[0][1]:
        label = layout.label(entry)
        (_, t), *scalars = ((n, np.asarray(v)) for n, v in histories[entry.key].columns.items())
        for name, values in scalars:
            drawn = np.abs(values) < 1e150
            if _is_error(sweep, name):
                drawn &= values > entry.evidence.floors.get(name.removeprefix("error_"), 0.0) / 100
            if drawn.sum() > 1:
                x, y = _envelope(t[drawn], values[drawn])
                curves.setdefault(name, []).append(Curve(label, layout.labels.index(label), x, y))
    panels = [
        Panel("", "t", f"error in {sweep.norm(name)}", "linear", "log", lines)
        if name in sweep.norms and _is_error(sweep, name) and name != "estimator"
        else Panel("", "t", name, "linear", "log" if _is_error(sweep, name) else "linear", lines)
        for name, lines in curves.items()
    ]
    caption = f"Histories in time. {layout.selection}".strip()
    starts = range(0, len(panels), _MOST_PANELS)
    return [Chart("histories", caption, panels[i : i + _MOST_PANELS]) for i in starts]


def _is_error(sweep: Sweep, name: str) -> bool:
    norm = name in sweep.norms and name not in (*sweep.quantities, "energy")
    return norm or name.startswith("error_")


def _envelope(t: np.ndarray, values: np.ndarray) -> tuple[list[float], list[float]]:
    """Fewer points that look the same. Taking every k-th would hide or invent oscillations."""
    kept = {0, len(t) - 1}
    for steps in np.array_split(np.arange(len(t)), min(len(t), _MOST_BINS)):
        kept |= {steps[values[steps].argmin()], steps[values[steps].argmax()]}
    return t[sorted(kept)].tolist(), values[sorted(kept)].tolist()
