"""The chart of a plane wave's speed and damping against its resolution."""

import math

from dgstudy.report.arrangement import arrange
from dgstudy.report.figures.charts import Chart, Curve, Panel
from dgstudy.report.sweep import Sweep

_ROUND_OFF = 1e-13


def dispersion_charts(sweep: Sweep) -> list[Chart]:
    entries = [entry for entry in sweep.entries if {"phase_speed", "kh"} <= entry.row.keys()]
    if len({entry.row["kh"] for entry in entries}) < 2:
        return []
    layout = arrange(sweep, entries, sweep.axis or "n", ["steps"], 1)
    lines: dict[str, list[tuple[float, ...]]] = {}
    for entry in (entry for line in layout.panels[0][1] for entry in line):
        kh, speed = entry.row["kh"] / math.pi, entry.row["phase_speed"]
        exact = entry.row["frequency"] / speed if speed else math.nan
        point = kh, kh * speed, abs(speed - 1), entry.row["damping"] / exact
        lines.setdefault(layout.label(entry), []).append(point)

    def panel(column: int, name: str, scale: str) -> Panel:
        curves = []
        for label, points in lines.items():
            drawn = [p for p in sorted(points) if scale != "log" or p[column] > _ROUND_OFF]
            x, y = [p[0] for p in drawn], [p[column] for p in drawn]
            curves += [Curve(label, layout.labels.index(label), x, y)] * bool(drawn)
        return Panel("", "kh/π", name, scale, scale, curves)

    panels = [
        panel(1, "frequency, ωh/(πc)", "linear"),
        panel(2, "error in the phase speed", "log"),
        panel(3, "damping/(ck)", "log"),
    ]
    caption = "Dispersion and damping of the physical mode. The exact frequency is the diagonal."
    return [
        Chart(
            "dispersion", f"{caption} {layout.selection}".strip(), [p for p in panels if p.curves]
        )
    ]
