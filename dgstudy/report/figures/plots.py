"""Line charts, with slope triangles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import TICKDOWN, TICKLEFT

from dgstudy.report.figures.canvas import WIDTH, grid, name_axes, shortened
from dgstudy.report.figures.charts import Chart, Curve, Panel
from dgstudy.report.figures.scales import Scale, scale_for

# Okabe and Ito's colours. Each comes with its own marker and dashes, for print in grey.
STYLES: tuple[tuple[str, str, Any], ...] = (
    ("#0072B2", "o", "-"),
    ("#D55E00", "s", (0, (5, 1.5))),
    ("#009E73", "^", (0, (1, 1.2))),
    ("#000000", "x", (0, (5, 1.5, 1, 1.5))),
    ("#CC79A7", "D", (0, (2.5, 1.5))),
    ("#E69F00", "v", (0, (8, 2))),
    ("#56B4E9", "+", (0, (4, 1.2, 1, 1.2, 1, 1.2))),
    ("#777777", "*", (0, (1, 2.5))),
)
_LETTER = 0.066  # inches, a generous mean width

type PlacedPoints = np.ndarray  # (count, 2), as placed on the axes


@dataclass(frozen=True)
class _SlopeTriangle:
    """A triangle that shows a rate. Its hypotenuse starts at (left, foot).

    `below` says whether the right angle lies below the hypotenuse.
    """

    left: float
    width: float
    foot: float
    slope: float
    below: bool

    @property
    def rightwards(self) -> bool:
        """Whether its upright side is on the right."""
        return self.below == (self.slope > 0)

    @property
    def corners(self) -> PlacedPoints:
        right, top = self.left + self.width, self.foot + self.slope * self.width
        corner = (right, self.foot) if self.rightwards else (self.left, top)
        return np.array([(self.left, self.foot), (right, top), corner, (self.left, self.foot)])


@dataclass(frozen=True)
class _Frame:
    """A panel with its data placed."""

    x: Scale
    y: Scale
    lines: list[PlacedPoints]
    beside: list[PlacedPoints]
    triangles: list[_SlopeTriangle]
    x_limits: tuple[float, float]
    y_limits: tuple[float, float]


def plot(chart: Chart) -> Figure:
    frames = [_frame(panel) for panel in chart.panels]
    y_ticks = [frame.y.ticks(*frame.y_limits, 6) for frame in frames]
    left = 0.3 + _LETTER * max(len(text) for ticks in y_ticks for text in ("000", *ticks.values()))
    labels = {c.style: c.label for panel in chart.panels for c in panel.curves if c.label}
    room = WIDTH if len(frames) > 1 else 4.2
    texts = [shortened(labels[style], int((room - 0.7) / _LETTER)) for style in sorted(labels)]
    fitting = max(1, int(room / (0.65 + _LETTER * max(map(len, texts), default=0))))
    rows = math.ceil(len(texts) / fitting)
    aspect = 1.25 if len(frames) == 3 else 0.9
    figure, boxes = grid(len(frames), left, footer=0.165 * rows + 0.08 * bool(rows), aspect=aspect)
    for axes, panel, frame, ticks in zip(boxes, chart.panels, frames, y_ticks, strict=True):
        _draw(axes, panel, frame)
        x_ticks = frame.x.ticks(*frame.x_limits, 5 if frame.x.kind != "whole" else 8)
        axes.set_xticks(list(x_ticks), list(x_ticks.values()))
        axes.set_yticks(list(ticks), list(ticks.values()))
        axes.set(xlim=frame.x_limits, ylim=frame.y_limits)
        name_axes(axes, panel.title, panel.x_label, panel.y_label, left)
    if texts:
        handles = [Line2D([], [], **_look(style)) for style in sorted(labels)]
        # Older Matplotlibs drop a label that starts with an underscore.
        texts = [" " + text if text.startswith("_") else text for text in texts]
        columns = math.ceil(len(texts) / rows)
        figure.legend(
            handles, texts, loc="lower center", ncols=columns, frameon=False, handlelength=3.2,
            borderaxespad=0.1, columnspacing=1.5, labelspacing=0.35,
        )  # fmt: skip
    return figure


def _look(style: int) -> dict[str, Any]:
    colour, marker, dashes = STYLES[style]
    hollow = {"markersize": 4.5, "markerfacecolor": "none", "markeredgewidth": 0.8}
    return {"color": colour, "marker": marker, "linestyle": dashes, "linewidth": 1.0, **hollow}


def _frame(panel: Panel) -> _Frame:
    marks = [curve.threshold for curve in panel.curves if curve.threshold]
    xs = [x for curve in panel.curves for x in curve.x] + marks
    ys = [v for c in panel.curves for v in c.y if math.isfinite(v)]
    xs += [u for curve in panel.curves for u, _ in curve.beside]
    ys += [v for curve in panel.curves for _, v in curve.beside]
    x, y = scale_for(panel.x_scale, xs), scale_for(panel.y_scale, ys)
    beside = [
        np.array([(x.place(u), y.place(v)) for u, v in curve.beside]).reshape(-1, 2)
        for curve in panel.curves
    ]
    lines = [
        np.array([(x.place(u), y.place(v)) for u, v in zip(curve.x, curve.y, strict=True)])
        for curve in panel.curves
    ]
    drawn = [line[np.isfinite(line[:, 1])] for line in lines]
    triangles = _triangles(panel.curves, drawn) if x.kind == y.kind == "log" else []
    heights = np.concatenate([*drawn, *beside, *(triangle.corners for triangle in triangles)])[:, 1]
    x_limits = x.limits([x.place(value) for value in xs])
    return _Frame(x, y, lines, beside, triangles, x_limits, y.limits(heights.tolist()))


def _triangles(curves: Sequence[Curve], lines: Sequence[PlacedPoints]) -> list[_SlopeTriangle]:
    """Place a triangle for each guaranteed rate, near a line with that rate and off the others."""
    everything = np.concatenate(lines)
    width, height = np.ptp(everything, axis=0)
    obstacles = [_filled(line) for line in lines]
    placed = []
    for slope in sorted({curve.slope for curve in curves if curve.slope}, reverse=True):
        own = [line for c, line in zip(curves, lines, strict=True) if c.slope == slope]
        size = max(height, 0.2 * width * abs(slope), 0.7)
        options = list(_candidates([line for line in own if len(line) > 1], slope, width, size))
        if options and width > 0:
            taken = np.concatenate(obstacles)
            placed.append(min(options, key=lambda option: _overlap(option, taken, size)))
            obstacles.append(_filled(placed[-1].corners))
    return placed


def _candidates(
    lines: Sequence[PlacedPoints], slope: float, width: float, height: float
) -> Iterator[_SlopeTriangle]:
    if not lines:
        return
    start, end = min(line[0, 0] for line in lines), max(line[-1, 0] for line in lines)
    base = min(0.2 * width, 0.8 * (end - start))
    for gap, share, below in product((0.05, 0.11), (0.12, 0.5, 0.88), (True, False)):
        left = start + share * (end - start - base)
        xs = np.linspace(left, left + base, 5)
        feet = [np.interp(xs, *line.T) - slope * (xs - left) for line in lines]
        foot = np.min(feet) - gap * height if below else np.max(feet) + gap * height
        yield _SlopeTriangle(left, base, float(foot), slope, below)


def _filled(line: PlacedPoints) -> PlacedPoints:
    steps = np.linspace(0, len(line) - 1, 80)
    return np.column_stack([np.interp(steps, np.arange(len(line)), part) for part in line.T])


def _overlap(triangle: _SlopeTriangle, points: PlacedPoints, height: float) -> int:
    """How many of the points touch the triangle or the label beside it."""
    low, high = triangle.corners.min(axis=0), triangle.corners.max(axis=0)
    side, pad = (1 if triangle.below else -1), 0.025 * height
    x, y = points.T
    shift = (0.25 if triangle.rightwards else -0.25) * triangle.width
    beside = np.abs(x - (low[0] + high[0]) / 2 - shift) < 0.8 * triangle.width
    slanted = triangle.foot + triangle.slope * (x - triangle.left)
    return int(
        np.sum(beside & (y > low[1] - pad) & (y < high[1] + pad) & (side * (y - slanted) < pad))
    )


def _draw(axes: Axes, panel: Panel, frame: _Frame) -> None:
    axes.grid(True)
    for curve, line, beside in zip(panel.curves, frame.lines, frame.beside, strict=True):
        look = _look(curve.style)
        if len(beside) > 1:
            axes.plot(*beside.T, **look, alpha=0.35)
        # A long scan gets few markers, staggered so that lines which coincide all show.
        step = math.ceil(len(line) / 12) if len(line) > 16 else 1
        gaps = np.isnan(np.concatenate([[np.nan], line[:, 1], [np.nan]]))
        marked = (np.arange(len(line)) % step == 3 * curve.style % step) | (gaps[:-2] & gaps[2:])
        axes.plot(*line.T, markevery=marked.tolist(), label=curve.label, **look)
        if curve.threshold:
            axes.axvline(
                frame.x.place(curve.threshold),
                **look | {"linewidth": 0.7},
                markevery=[1],
                clip_on=False,
            )
    for triangle in frame.triangles:
        corners = triangle.corners
        axes.plot(*corners.T, color="0.25", linewidth=0.6)
        axes.annotate(
            f"{triangle.slope:.3g}".replace("-", "−"),
            (corners[2, 0], (corners[0, 1] + corners[1, 1]) / 2),
            xytext=(2 if triangle.rightwards else -2, -0.5),
            textcoords="offset points",
            ha="left" if triangle.rightwards else "right",
            va="center",
            size=7,
        )
    small: dict[str, Any] = {
        "color": "k",
        "linestyle": "",
        "markersize": 1.8,
        "markeredgewidth": 0.4,
    }
    xs, ys = frame.x.minor_ticks(*frame.x_limits), frame.y.minor_ticks(*frame.y_limits)
    axes.plot(xs, [frame.y_limits[0]] * len(xs), marker=TICKDOWN, clip_on=False, **small)
    axes.plot([frame.x_limits[0]] * len(ys), ys, marker=TICKLEFT, clip_on=False, **small)
