"""Pictures of adapted meshes and their degrees, from the patches that the runner stored."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dgstudy.report.figures.canvas import grid, name_axes
from dgstudy.report.sweep import Sweep
from dgstudy.results.series import Entry, Series

_MOST = 4
_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.65, 256)))  # edges show on all
_ZOOM_FROM = 60  # times the smallest cell's size, for the whole mesh
# Right, up and towards the viewer, who looks into the notch of the L-shape.
_VIEW = np.array([[0.8, 0.6, 0.0], [-0.3, 0.4, 0.866], [0.52, -0.693, 0.5]])


@dataclass(frozen=True)
class _Mesh:
    corners: np.ndarray  # by patch, vertex and direction
    outer: np.ndarray  # whether the edge from each vertex bounds a true cell
    degrees: np.ndarray
    sizes: np.ndarray  # of the patches

    @classmethod
    def load(cls, path: Path) -> "_Mesh":
        with np.load(path, allow_pickle=False) as stored:
            points, patches, cells, degrees = (
                stored[name] for name in ("points", "patches", "cells", "degrees")
            )
        corners = points[patches]
        ends = np.sort([patches, np.roll(patches, -1, axis=1)], axis=0)
        keys = [*ends, np.broadcast_to(cells[:, None], patches.shape)]
        if points.shape[1] == 3:  # an edge between two sides of one cell is drawn
            normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
            slant = np.abs(normals @ _VIEW[2]) / np.linalg.norm(normals, axis=1)
            keys.append(np.broadcast_to(np.rint(1e3 * slant)[:, None], patches.shape))
        rows = np.stack(keys, axis=2).reshape(patches.size, -1)
        _, edges, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        outer = (counts[edges] == 1).reshape(patches.shape)
        return cls(corners, outer, degrees, np.ptp(corners, axis=1).max(axis=1))


def chosen(sweep: Sweep, folder: Path) -> list[Series]:
    """The series whose meshes are drawn: one for each strategy and degree, the highest first."""
    kinds = {}
    for series in sweep.series:
        if (adapted := series.entries[0].adapted) and _stored(series, folder):
            kinds[adapted.strategy, series.fixed.get("degree", 0)] = series
    return [kinds[kind] for kind in sorted(kinds, reverse=True)[:_MOST]]


def meshes(series: Series, folder: Path) -> tuple[Figure, str]:
    """A figure of the mesh in an early and a late cycle, and the words for its caption.

    If the cells in 2D get very small, a further panel enlarges the smallest.
    """
    stored = _stored(series, folder)
    shown = {entry.key: entry for entry in (stored[(len(stored) - 1) // 2], stored[-1])}
    panels = [(_title(e), _Mesh.load(_path(e, folder)), math.inf) for e in shown.values()]
    last = panels[-1][1]
    dim, extent = last.corners.shape[2], np.ptp(last.corners, axis=(0, 1)).max()
    if dim == 2 and extent > _ZOOM_FROM * last.sizes.min():
        reach = 10 * last.sizes.min()
        panels.append((f"enlarged {extent / (2 * reach):,.0f} times", last, reach))
    low, high = min(int(mesh.degrees.min()) for _, mesh, _ in panels), int(last.degrees.max())
    width, height = np.ptp(last.corners, axis=(0, 1)) if dim == 2 else (1, 0.9)
    left = 0.55 if dim == 1 else 0.08
    figure, boxes = grid(len(panels), left, 0.08, footer=0.2 * (high > low), aspect=height / width)
    norm = BoundaryNorm(np.arange(low - 0.5, high + 1), 256)
    for axes, (title, mesh, reach) in zip(boxes, panels, strict=True):
        patches = _intervals(axes, mesh) if dim == 1 else _patches(axes, mesh, reach)
        name_axes(axes, title, "x" * (dim == 1), "cell size" * (dim == 1), left)
        if high > low:
            patches.set(cmap=_COLOURS, norm=norm)
        else:
            patches.set(array=None, facecolor="0.93")
    if high > low:
        bar = figure.add_axes(
            (0.35, 0.44 / figure.get_figheight(), 0.3, 0.07 / figure.get_figheight())
        )
        ticks = MaxNLocator(integer=True)
        figure.colorbar(patches, bar, orientation="horizontal", ticks=ticks, label="degree")
    words = ["Each bar is a cell.", "", "The faces on the boundary are shown."][dim - 1]
    return figure, words + " The last panel is around the smallest cell." * (
        len(panels) > len(shown)
    )


def _intervals(axes: Axes, mesh: _Mesh) -> PolyCollection:
    foot = np.full(len(mesh.sizes), mesh.sizes.min() / 2)
    x = mesh.corners[:, [0, 1, 1, 0], 0]
    y = np.column_stack([foot, foot, mesh.sizes, mesh.sizes])
    bars = PolyCollection(list(np.dstack([x, y])), array=mesh.degrees, ec="0.2", linewidth=0.2)
    axes.set(yscale="log", xlim=(x.min(), x.max()), ylim=(foot[0], 1.5 * y.max()))
    axes.add_collection(bars)
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.minorticks_off()
    return bars


def _patches(axes: Axes, mesh: _Mesh, reach: float) -> PolyCollection:
    """The mesh as polygons to draw, from back to front in 3D.

    Each patch is followed by its edges, as polygons of two points, so that nearer patches hide the
    edges behind them.
    """
    x, order = mesh.corners, np.arange(len(mesh.corners))
    if x.shape[2] == 3:
        x = x @ _VIEW.T
        x, order = x[..., :2], np.argsort(x[..., 2].mean(axis=1))
    low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
    if reach < math.inf:
        x = (x - x[mesh.sizes.argmin()].mean(axis=0)) / reach
        low, high = -np.ones(2), np.ones(2)
        order = order[((x.min(axis=1) < high) & (x.max(axis=1) > low)).all(axis=1)]
    x, size = x[order], x.shape[1]
    edges = np.stack([x, *[np.roll(x, -1, axis=1)] * (size - 1)], axis=2)
    drawn = np.column_stack([np.ones(len(x), bool), mesh.outer[order]])
    widths = np.broadcast_to([0] + [0.25] * size, drawn.shape)[drawn]
    patches = PolyCollection(
        np.concatenate([x[:, None], edges], axis=1)[drawn],
        array=mesh.degrees[order].repeat(drawn.sum(axis=1)),
        edgecolor="0.15",
        linewidths=widths,
        antialiaseds=widths > 0,
        rasterized=len(x) > 5000,
    )
    axes.add_collection(patches)
    margin = 0.005 * (high - low).max()
    axes.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    axes.set_aspect("equal")
    axes.set_axis_off()
    return patches


def _title(entry: Entry) -> str:
    return f"cycle {entry.axes['adapt']}, {entry.row['dofs']:,} unknowns"


def _path(entry: Entry, folder: Path) -> Path:
    return folder / f"mesh-{entry.key}.npz"


def _stored(series: Series, folder: Path) -> list[Entry]:
    return [e for e in series.entries if "dofs" in e.row and _path(e, folder).is_file()]
