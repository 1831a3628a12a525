"""How a case is solved, and with which others, changes neither its status nor its cost."""

import pytest
from studies import SMOOTH, run, table

from dgstudy.report.figures.charts import charts
from dgstudy.report.sweep import Sweep
from dgstudy.solvers import choice


@pytest.mark.parametrize("path", ["direct", "iterative", "family", "matrix-free"])
def test_an_absurd_penalty_is_singular_by_every_path(monkeypatch, path):
    monkeypatch.setattr(choice, "LEAST_ENTRIES", 0 if path == "matrix-free" else 1e99)
    solver = {"kind": path} if path in ("direct", "iterative") else None
    sigma = [20, 21, 22, 1e12, 1.1e12, 1.2e12, 1e16, 1.1e16, 1.2e16]
    rows = table({"exact": SMOOTH}, solver=solver, method="sipg", n=20, degree=1, sigma=sigma)
    assert rows.status.tolist() == ["ok"] * 6 + ["singular"] * 3
    warned = rows.note.fillna("").str.contains("few digits hold")
    assert warned.tolist() == [False] * 3 + [True] * 3 + [False] * 3
    assert path in ("direct", "iterative") or path in rows.solver[0]


def test_each_case_is_drawn_with_the_work_that_it_shares():
    results = run({"exact": SMOOTH}, method="sipg", n=[4, 8], degree=1, sigma=[20, 21, 22])
    rows = results.to_pandas()
    (chart,) = (chart for chart in charts(Sweep(results)) if chart.name.endswith("vs cost"))
    first = rows[rows.sigma == 20].seconds.to_numpy()
    assert len(chart.panels[-1].curves) == 3
    for curve in chart.panels[-1].curves:
        assert (curve.x >= first).all()
