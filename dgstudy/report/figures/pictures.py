"""Pictures of a solution and its error, from the samples that the runner stored."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.tri import Triangulation

from dgstudy.report.figures.canvas import grid, name_axes
from dgstudy.report.figures.plots import STYLES
from dgstudy.report.figures.scales import power_of_ten


def picture(path: Path | BinaryIO) -> tuple[Figure, str]:
    """The figure, and the words for what it shows."""
    with np.load(path, allow_pickle=False) as stored:
        points, cells = stored["points"], stored["cells"]
        edges = stored.get("edges")  # of a partition's true cells
        fields = {
            name: np.nan_to_num(
                stored[name].reshape(len(points), -1).astype(float),
                nan=np.nan,
                posinf=np.nan,
                neginf=np.nan,
            )
            for name in sorted(stored, key=lambda name: name == "error")
            if name not in ("points", "cells", "edges")
        }
    exact = {
        n.removeprefix("exact "): fields.pop(n) for n in list(fields) if n.startswith("exact ")
    }
    if cells.shape[1] == 2:
        figure, boxes = grid(len(fields), 0.6, aspect=0.7)
        for axes, (name, values) in zip(boxes, fields.items(), strict=True):
            x = points.reshape(len(points), -1)[:, 0]
            if name in exact:
                order = np.argsort(x[cells].mean(axis=1))
                line = x[cells[order]].ravel(), exact[name][cells[order].ravel()]
                axes.plot(*line, color="0.75", linewidth=2.5, label="exact")
                axes.legend(frameon=False)
            _graph(axes, x, cells, values)
            title = {"u": "computed solution", "error": "exact − computed"}.get(name, name)
            name_axes(axes, title, "x", "", 0.6)
    else:
        width, height = np.ptp(points[:, :2], axis=0)
        figure, boxes = grid(len(fields), 0.42, 0.62, aspect=height / width)
        triangles = Triangulation(points[:, 0], points[:, 1], cells)
        for axes, (name, values) in zip(boxes, fields.items(), strict=True):
            _surface(figure, axes, triangles, name, values)
            if edges is not None:
                width = min(0.5, 12 / len(edges) ** 0.5)
                lines = LineCollection(list(edges), colors="0.6", linewidths=width, rasterized=True)
                axes.add_collection(lines)
    names = [{"u": "solution"}.get(name, name) for name in fields]
    return figure, " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


class _Numbers(ScalarFormatter):
    """Tick labels with a common power of ten."""

    def __init__(self) -> None:
        super().__init__(useOffset=False)
        self.set_powerlimits((-2, 4))

    def get_offset(self) -> str:
        exponent = super().get_offset().replace("−", "-").partition("e")[2]
        return f"×{power_of_ten(int(exponent))}" if exponent else ""


def _widened(low: float, high: float) -> tuple[float, float]:
    """Widen the range of a nearly constant field, whose tick labels would not fit the margin."""
    lacking = max(0.0, 0.01 * max(abs(low), abs(high)) - (high - low))
    return low - lacking / 2, high + lacking / 2


def _graph(axes: Axes, x: np.ndarray, cells: np.ndarray, values: np.ndarray) -> None:
    # Segments that share a point are joined, and the rest are not, so that jumps show.
    cuts = 2 * (np.flatnonzero(cells[1:, 0] != cells[:-1, 1]) + 1)
    xs = np.insert(x[cells].ravel(), cuts, np.nan)
    for component, (colour, _, dashes) in zip(values.T, STYLES, strict=False):
        ys = np.insert(component[cells].ravel(), cuts, np.nan)
        axes.plot(xs, ys, color=colour, linestyle=dashes, linewidth=1.0)
    axes.set_ylim(_widened(*axes.get_ylim()))
    axes.yaxis.set_major_formatter(_Numbers())
    axes.grid(True)


def _surface(
    figure: Figure, axes: Axes, triangles: Triangulation, name: str, values: np.ndarray
) -> None:
    # A signed error would need a diverging map, whose two ends look alike in grey.
    signed = values.shape[1] == 1 and name != "error"
    shown = values[:, 0] if signed else np.hypot.reduce(np.abs(values), axis=1)
    colours = "magma_r" if name == "error" else "viridis"
    image = axes.tripcolor(triangles, shown, shading="gouraud", cmap=colours, rasterized=True)
    image.set_clim(_widened(*image.get_clim()))
    axes.margins(0)
    axes.set_aspect("equal")
    axes.locator_params(nbins=3)
    name_axes(axes, name if signed else f"|{name}|", "", "", 0.42)
    box = axes.get_position(original=True)
    inch = 1 / figure.get_figwidth()
    bar = figure.add_axes((axes.get_position().x1 + 0.07 * inch, box.y0, 0.08 * inch, box.height))
    figure.colorbar(image, bar, format=_Numbers(), ticks=MaxNLocator(4))
    bar.yaxis.set_offset_position("left")
