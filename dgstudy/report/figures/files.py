"""All figures of a report, drawn and encoded, and single ones for Python."""

import io
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from dgstudy.errors import StorageError, StudyError, suggest
from dgstudy.report.figures import meshes
from dgstudy.report.figures.canvas import Drawing, house_style, saved
from dgstudy.report.figures.charts import charts
from dgstudy.report.figures.dispersion import dispersion_charts
from dgstudy.report.figures.histories import history_charts
from dgstudy.report.figures.maps import penalty_map
from dgstudy.report.figures.pictures import picture
from dgstudy.report.figures.plots import plot
from dgstudy.report.findings import ESTIMATED
from dgstudy.report.sweep import Sweep
from dgstudy.report.wording import count
from dgstudy.results.time_series import Histories

_MOST_CHARTS = 16
_MOST_PICTURES = 4
_DAMAGED = (OSError, EOFError, ValueError, LookupError, zipfile.BadZipFile, zlib.error)


def drawings(sweep: Sweep, pictures: Path) -> tuple[list[Drawing], list[str]]:
    """The figures, and a sentence on each kind that is left out."""
    planned = dispersion_charts(sweep) + charts(sweep)
    remarks = []
    if len(planned) > _MOST_CHARTS:
        remarks.append(f"Left out for length: {count(len(planned) - _MOST_CHARTS, 'chart')}.")
    planned = planned[:_MOST_CHARTS]
    try:
        planned += history_charts(sweep, Histories(sweep.run, pictures.parent))
    except StorageError:
        remarks.append("The stored histories cannot be read.")
    sampled = [entry for entry in sweep.entries if (pictures / f"{entry.key}.npz").is_file()]
    with house_style():
        drawn = [saved(plot(chart), chart.name, chart.caption) for chart in planned]
        if plane := penalty_map(sweep):
            drawn.append(saved(*plane))
        for series in meshes.chosen(sweep, pictures):
            label = sweep.label(series.fixed, sweep.values)
            try:
                figure, caption = meshes.meshes(series, pictures)
            except _DAMAGED:
                remarks.append(f"The stored meshes for {label} cannot be read.")
                continue
            name = f"meshes {sweep.label(series.fixed)}"
            drawn.append(saved(figure, name, f"Adapted meshes for {label}. {caption}"))
        for entry in sampled[:_MOST_PICTURES]:
            label = sweep.label(entry.axes, sweep.values)
            try:
                figure, shown = picture(pictures / f"{entry.key}.npz")
            except _DAMAGED:
                remarks.append(f"The stored picture for {label} cannot be read.")
                continue
            caption = f"The {shown} for {label}."
            if entry.row.get("estimated") and "error" in shown:
                caption += f" The error is {ESTIMATED}."
            drawn.append(saved(figure, f"solution {sweep.label(entry.axes)}", caption))
    return drawn, remarks


def one_chart(sweep: Sweep, folder: Path | None, name: str) -> Figure:
    """The report's first chart of this norm or column, or with these words in its name."""
    planned = dispersion_charts(sweep) + charts(sweep)
    planned += history_charts(sweep, Histories(sweep.run, folder))
    if not planned:
        raise StudyError("plot: there is no curve to draw. Give an axis, such as n, more values.")
    column = sweep.errors.get(name, name)
    of_column = (replace(c, panels=[p for p in c.panels if p.column == column]) for c in planned)
    named = (chart for chart in planned if name in chart.name)
    chosen = next((chart for chart in (*of_column, *named) if chart.panels), None)
    if chosen is None:
        names = dict.fromkeys([*sweep.norms, *(chart.name for chart in planned)])
        raise StudyError(f'plot: there is no chart of "{name}". {suggest(name, names)}')
    with house_style():
        return _settled(plot(chosen))


def one_picture(archive: bytes) -> Figure:
    with house_style():
        return _settled(picture(io.BytesIO(archive))[0])


def _settled(figure: Figure) -> Figure:
    """Draw the figure once, because ticks take their style when they are first drawn."""
    figure.draw_without_rendering()
    return figure
