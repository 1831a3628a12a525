"""The rate, or else the error, over the plane of σ and ε."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dgstudy.report.arrangement import finest, selection, thinned
from dgstudy.report.figures.canvas import grid, inches, name_axes
from dgstudy.report.findings import ESTIMATED
from dgstudy.report.sweep import Sweep, grouped
from dgstudy.report.wording import is_finite, is_number, number
from dgstudy.results.format1 import PENALTY, SYMMETRY
from dgstudy.results.history import FAILING
from dgstudy.results.series import Entry

_LEFT = 0.58


def penalty_map(sweep: Sweep) -> tuple[Figure, str, str] | None:
    """The figure with its name and caption, if the study sweeps both σ and ε."""
    penalties, symmetries = (
        [value for value in sweep.values.get(axis, ()) if is_number(value)]
        for axis in (PENALTY, SYMMETRY)
    )
    if not sweep.norms or len(penalties) < 3 or len(symmetries) < 2:
        return None
    shown = [
        entry
        for entry in sweep.entries
        if entry.axes.get(PENALTY) in penalties and entry.axes.get(SYMMETRY) in symmetries
    ]
    for axis in ("n", "refine", "file", "steps"):
        shown = finest(sweep, shown, axis)
    plane = (PENALTY, "method" if SYMMETRY in sweep.implied else SYMMETRY)
    others = [axis for axis in sweep.varied if axis not in plane]
    others.sort(key=lambda axis: axis != "degree")
    panel_axes = [a for a in others if len(grouped(shown, [a], lambda e: e.axes)) > 1][:1]
    for axis in others:
        shown = thinned(sweep, shown, axis, 6 if axis in panel_axes else 1)

    norm = sweep.norms[0]
    by_rate = any(is_finite(entry.row.get(f"rate_{norm}")) for entry in shown)
    values = {entry.key: _value(sweep, entry, norm, by_rate) for entry in shown}
    if not any(map(math.isfinite, values.values())):
        return None
    panels = grouped(shown, panel_axes, lambda entry: entry.axes)
    estimated = any(entry.row.get("estimated") for entry in shown)
    what = "estimated " * estimated + f"{sweep.norm(norm)} {'rate' if by_rate else 'error'}"
    figure, boxes = grid(len(panels), _LEFT, footer=0.55, aspect=0.7)
    meshes = []
    for axes, entries in zip(boxes, panels, strict=True):
        table = np.full((len(symmetries), len(penalties)), np.nan)
        cells = [
            (symmetries.index(e.axes[SYMMETRY]), penalties.index(e.axes[PENALTY])) for e in entries
        ]
        for cell, entry in zip(cells, entries, strict=True):
            table[cell] = values[entry.key]
        slow = [
            cell for cell, e in zip(cells, entries, strict=True) if _word(sweep, e, norm) in FAILING
        ]
        meshes.append(_draw(axes, table, slow if by_rate else [], list(values.values())))
        _ticks(axes, penalties, symmetries)
        name_axes(axes, sweep.label(entries[0].axes, panel_axes), "σ", "ε", _LEFT)
    height = figure.get_figheight()
    bar = figure.add_axes((0.3, 0.4 / height, 0.45, 0.09 / height))
    label = what if by_rate else f"log₁₀ of the {what}"
    figure.colorbar(meshes[0], bar, orientation="horizontal", label=label, ticks=MaxNLocator(5))
    sentences = [
        f"The {what} over σ and ε.",
        selection(sweep, shown, others),
        "A cross marks a series that is slow or faulty."
        * (by_rate and any(_word(sweep, e, norm) in FAILING for e in shown)),
        f"Hatched cells have no {'rate' if by_rate else 'error to show'}."
        * any(np.ma.is_masked(mesh.get_array()) for mesh in meshes),
        f"Errors are {ESTIMATED}." * estimated,
    ]
    name = f"{'rate' if by_rate else 'error'}_{norm} map"
    return figure, name, " ".join(filter(None, sentences))


def _word(sweep: Sweep, entry: Entry, norm: str) -> str:
    verdict = sweep.series_of[entry.key].verdicts.get(norm)
    return verdict.name if verdict else ""


def _value(sweep: Sweep, entry: Entry, norm: str, by_rate: bool) -> float:
    value = entry.row.get(f"rate_{norm}" if by_rate else sweep.errors[norm], math.nan)
    if not is_finite(value):
        return math.nan
    if by_rate:
        return math.nan if _word(sweep, entry, norm) == "round-off" else value
    return math.log10(value) if value > 0 else math.nan


def _draw(
    axes: Axes, table: np.ndarray, slow: Sequence[tuple[int, int]], values: Sequence[float]
) -> QuadMesh:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = max(0.0, 0.2 - (high - low)) / 2
    rows, columns = table.shape
    if np.isnan(table).any():
        axes.patch.set(hatch="////", edgecolor="0.7")
    edges = np.arange(columns + 1) - 0.5, np.arange(rows + 1) - 0.5
    mesh = axes.pcolormesh(
        *edges, table, cmap="cividis", vmin=low - margin, vmax=high + margin, rasterized=True
    )
    width, height = inches(axes)
    if width / columns > 0.3 and height / rows > 0.14:
        for (row, column), value in np.ndenumerate(table):
            if math.isfinite(value):
                text = number(float(value), ".2f").replace("-", "−") + "×" * ((row, column) in slow)
                colour = "white" if value < (low + high) / 2 else "black"
                axes.text(column, row, text, ha="center", va="center", size=6.5, color=colour)
    elif slow:
        ys, xs = zip(*slow, strict=True)
        size = min(5, 72 * width / columns, 72 * height / rows)
        axes.plot(
            xs,
            ys,
            "X",
            color="white",
            markeredgecolor="black",
            markeredgewidth=0.3,
            markersize=size,
        )
    return mesh


def _ticks(axes: Axes, penalties: Sequence[float], symmetries: Sequence[float]) -> None:
    width, height = inches(axes)
    for axis, values, most in (
        (axes.xaxis, penalties, int(width / 0.33)),
        (axes.yaxis, symmetries, int(height / 0.16)),
    ):
        places = range(0, len(values), math.ceil(len(values) / most))
        texts = [f"{float(f'{values[place]:.3g}'):g}".replace("-", "−") for place in places]
        axis.set_ticks(places, texts)
