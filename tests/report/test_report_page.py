"""The page, its figures and its tables, on results that follow exact laws and need no solve."""

import math
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from pages import Page, sweep_of
from synthetic_results import LARGE, SCAN, SMALL, power_law, results_of

from dgstudy.report import tables
from dgstudy.report.figures.canvas import house_style
from dgstudy.report.figures.charts import charts
from dgstudy.report.figures.maps import penalty_map
from dgstudy.report.figures.pictures import picture
from dgstudy.report.figures.plots import STYLES, plot
from dgstudy.report.figures.scales import scale_for
from dgstudy.report.latex import as_latex
from dgstudy.report.latex_text import escaped
from dgstudy.report.markdown import as_markdown
from dgstudy.report.page import notebook_view, write_report
from dgstudy.report.sweep import Sweep
from dgstudy.report.terminal import as_text

CHECKS = Path(__file__).parents[2] / "checks"
AWKWARD = r"<script>alert(1)</script> $\frac{a$ _b^c & 5% #1 ~ [x] |*ν é* 中 ../.."


def with_values(**laws):
    def law(axes):
        row, evidence = power_law(axes)
        return {**row, **{name: value(axes) for name, value in laws.items()}}, evidence

    return law


def awkward_results():
    def law(axes):
        row, evidence = power_law(axes)
        row[f"error_{AWKWARD}"] = row["h"]
        return {**row, "note": AWKWARD}, evidence

    sweep = {"method": [AWKWARD, "_own"], "n": [4, 8], "ν_1": ["$x^$", "a" * 90]}
    study = {"problem": {"exact": AWKWARD}, "sweep": sweep}
    return results_of(sweep, law, name=AWKWARD, description=AWKWARD, study=study)


def test_the_page_is_one_file_with_the_findings_first(tmp_path):
    runs = [{"started": "2026-01-02T03:04:05", "ranks": 3, "machine": "a laptop"}]
    results = results_of(SMALL, versions={"dolfinx": "0.11.0"}, runs=runs)
    page = Page(write_report(results, tmp_path).read_text(encoding="utf-8"))
    order = ["below the safe value", "Continuous Galerkin", "Figure 1", "2.44e-04", "3 ranks"]
    assert sorted(order, key=page.text.index) == order
    files = {a for a in page.addresses if not a.startswith(("data:", "#"))}
    assert files == {str(path.relative_to(tmp_path)) for path in tmp_path.glob("*/[!.]*")}
    assert page.tags.count("img") == len(list(tmp_path.glob("figures/*.pdf"))) == 2
    assert b"/Type3" not in (tmp_path / "figures" / "errors-vs-h.pdf").read_bytes()


def test_a_report_needs_no_fenics_and_no_pyplot(python, tmp_path):
    script = f"""
import pathlib, sys
sys.path.insert(0, {str(Path(__file__).parent)!r})
from synthetic_results import results_of
from dgstudy.report.page import write_report
write_report(results_of({{"n": [4, 8]}}), pathlib.Path({str(tmp_path)!r}))
print(set(sys.modules) & {{"dolfinx", "ufl", "mpi4py", "petsc4py", "matplotlib.pyplot"}})
"""
    assert python("-c", script).stdout == "set()\n"


def test_the_users_matplotlib_settings_neither_matter_nor_change(tmp_path):
    results = results_of({"n": [4], "nu": [1, 2]})
    write_report(results, tmp_path / "plain")
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "k", "font.size": 30}):
        before = matplotlib.rcParams.copy()
        write_report(results, tmp_path / "styled")
        assert dict.items(matplotlib.rcParams) == dict.items(before)
    plain, styled = (path.read_bytes() for path in tmp_path.glob("*/figures/errors-vs-nu.png"))
    assert plain == styled


def test_a_new_report_removes_its_stale_files_and_no_others(tmp_path):
    write_report(results_of({"n": [4], "nu": [1, 2]}), tmp_path)
    (tmp_path / "figures" / "mine.png").touch()
    write_report(results_of({"n": [4]}), tmp_path)
    assert [path.name for path in tmp_path.glob("figures/[!.]*")] == ["mine.png"]
    (tmp_path / "figures" / "errors-vs-nu.png").touch()
    write_report(results_of({"n": [4]}), tmp_path)
    assert (tmp_path / "figures" / "errors-vs-nu.png").exists()


@pytest.mark.parametrize(
    ("sweep", "expected"),
    [
        ({"n": [4, 8]}, {"h", "unknowns"}),
        ({"n": [4], "degree": [1, 2, 3]}, {"p", "unknowns"}),
        ({"n": [4, 8], "lambda": [1, 1e6]}, {"h", "unknowns", "λ"}),
        ({"n": [4], "steps": [5, 10]}, {"Δt", "time (s)"}),
        (SCAN, {"σ"}),
        ({"method": ["cg", "sipg"], "n": [4]}, set()),
    ],
)
def test_the_swept_axes_choose_the_charts(sweep, expected):
    law = with_values(dt=lambda axes: 1 / axes["steps"]) if "steps" in sweep else power_law
    assert {chart.panels[0].x_label for chart in charts(sweep_of(sweep, law))} == expected


def test_no_panel_has_more_lines_than_there_are_distinct_styles():
    planned = charts(sweep_of({**LARGE, "degree": list(range(1, 9)), "nu": [1, 2]}))
    assert all(len({style[part] for style in STYLES}) == len(STYLES) for part in range(3))
    assert all(0 < len(panel.curves) <= len(STYLES) for chart in planned for panel in chart.panels)
    assert all(len(chart.panels) <= 6 and "Shown for" in chart.caption for chart in planned)


def test_a_triangle_is_parallel_to_the_power_law_it_stands_for():
    with house_style():
        axes = plot(charts(sweep_of({"n": [4, 8, 16], "degree": [2]}))[0]).axes[0]
    curve, triangle = (line.get_xydata() for line in axes.lines[:2])
    assert 10**curve == pytest.approx(np.array([(1 / n, n**-3) for n in (16, 8, 4)]))
    run, rise = triangle[1] - triangle[0]
    assert rise / run == pytest.approx(3)
    assert [text.get_text() for text in axes.texts] == ["3"]


@pytest.mark.parametrize(
    "values", [(1e-9, 3e4), (0.3, 0.4), (0, 1e-3, 1e3), (-1e4, 0.5), (2e-7, 3e-7), (8.0701, 8.0702)]
)
@pytest.mark.parametrize("wish", ["log", "auto", "linear"])
def test_every_tick_stands_at_the_number_on_it(values, wish):
    scale = scale_for(wish, values)
    ticks = scale.ticks(*scale.limits([scale.place(value) for value in values]), 6)
    assert len(ticks) >= 2
    for place, label in ticks.items():
        text = re.sub("·10", "e", re.sub(r"^(−?)10(?=[⁻⁰¹²³⁴-⁹])", r"\g<1>1e", label))
        value = float(text.translate(str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789")))
        assert scale.place(value) == pytest.approx(place, rel=1e-9, abs=1e-14)


def test_sigma_min_is_marked_for_each_epsilon_that_has_one():
    law = with_values(sigma_min=lambda axes: 5 * (1 - axes["epsilon"]) ** 2 / 4)
    (chart,) = charts(sweep_of(SCAN, law))
    assert [curve.threshold for curve in chart.panels[0].curves] == [5, 1.25, None]


@pytest.mark.parametrize("methods", [["ip"], ["sipg", "nipg"]])
def test_the_map_holds_the_rate_of_each_sigma_and_epsilon(methods):
    sweep = {"method": methods, "n": [4, 8, 16], "sigma": [20, 0, 2], "epsilon": [1, -1]}
    with house_style():
        figure, _, _ = penalty_map(sweep_of(sweep))
    rates = figure.axes[0].collections[0].get_array().filled(-1)
    assert rates == pytest.approx(np.array([[-1, 1, 2], [-1, 1, 2]]))


def test_a_picture_in_1d_keeps_the_jumps(tmp_path):
    points, u = np.array([[0], [0.5], [0.5], [1]]), np.array([[0.0], [1], [2], [3]])
    np.savez(tmp_path / "a.npz", points=points, cells=[[0, 1], [2, 3]], u=u)
    with house_style():
        figure, _ = picture(tmp_path / "a.npz")
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), [0, 1, np.nan, 2, 3])


@pytest.mark.parametrize("cells", [[[0, 1], [1, 2]], [[0, 1, 2]]], ids=["1d", "2d"])
def test_the_labels_of_an_almost_constant_field_stay_short(cells, tmp_path):
    points = np.array([[0.0, 0], [1, 0], [2, 1]])
    np.savez(tmp_path / "a.npz", points=points, cells=cells, u=0.2 + 1e-9 * points[:, 0])
    with house_style():
        figure, _ = picture(tmp_path / "a.npz")
        figure.draw_without_rendering()
    assert max(len(label.get_text()) for label in figure.axes[-1].get_yticklabels()) <= 7


def test_a_damaged_picture_is_named_and_the_others_are_drawn(tmp_path):
    (tmp_path / "pictures").mkdir()
    points = np.array([[0.0, 0], [1, 0], [0, 1]])
    fields = {"u": points, "error": 0 * points, "pressure": np.array([0, 1, np.inf])}
    np.savez(tmp_path / "pictures" / "case0.npz", points=points, cells=[[0, 1, 2]], **fields)
    (tmp_path / "pictures" / "case1.npz").write_bytes(b"PK\x03\x04 cut short")
    results = results_of({"method": ["cg", "sipg"], "n": [4]})
    text = write_report(results, tmp_path).read_text(encoding="utf-8")
    assert "The solution, pressure and error for CG" in text
    assert "picture for SIPG, n = 4 cannot be read" in text


def test_estimated_errors_are_marked_in_every_view():
    results = results_of({"n": [4, 8]}, with_values(estimated=lambda _: True))
    sweep = Sweep(results, typeset=True)
    table = tables.rate_table(sweep, sweep.series)
    for view in (as_text(results), notebook_view(results), as_markdown(table), as_latex(table, "")):
        assert "estimated against a finer solution" in view
    assert "1.56e-02*" in as_text(results)
    assert all("estimated" in panel.y_label for chart in charts(sweep) for panel in chart.panels)


def test_users_text_stays_text(tmp_path):
    results = awkward_results()
    for html in (write_report(results, tmp_path).read_text("utf-8"), notebook_view(results)):
        assert "script" not in Page(html).tags
        assert AWKWARD in Page(html).text
    assert all(re.fullmatch(r"[\w-]+\.\w+", p.name, re.ASCII) for p in tmp_path.glob("*/[!.]*"))
    assert all(path.read_bytes().isascii() for path in tmp_path.glob("tables/*.tex"))
    markdown = (tmp_path / "tables" / "rates.md").read_text("utf-8")
    rows = [re.sub(r"\\.", "", line) for line in markdown.splitlines() if line.startswith("|")]
    assert len({row.count("|") for row in rows}) == 1
    assert not set("<$*[") & set("".join(rows))


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("1.25e-04", r"$1.25{\times}10^{-4}$"),
        ("ε = -1", r"$\varepsilon$ $=$ $-1$"),
        ("L² error", "$L^2$ error"),
        ("Céa_1 50%", r"C\'{e}a\_1 50\%"),
        (r"\input{x}", r"$\backslash$input$\{$x$\}$"),
    ],
)
def test_latex_sets_numbers_as_mathematics_and_the_rest_as_text(text, code):
    assert escaped(text) == code


def only(**row):
    return lambda axes: ({"h": 1 / axes["n"], "status": "ok", **row}, {})


@pytest.mark.parametrize(
    ("law", "skip", "said"),
    [
        (only(error_u_L2=0.0), 0, "round-off"),
        (only(error_u_L2=math.inf, condition=math.inf), 0, "inf"),
        (only(status="failed", note="no memory"), 0, "no memory"),
        (only(coercivity=-0.5, sigma_min=0.0), 0, "-0.500000"),
        (only(), 0, "6 solved"),
        (power_law, 5, "5 not yet computed"),
        (power_law, 6, "6 not yet computed"),
    ],
)
def test_odd_results_are_reported_as_they_are(law, skip, said, tmp_path):
    results = results_of({"n": [4, 8], "sigma": [6, 7, 8]}, law, skip=skip)
    page = write_report(results, tmp_path).read_text("utf-8")
    for view in (page, notebook_view(results)):
        assert said in Page(view).text
    assert said in as_text(results)


@pytest.mark.long
@pytest.mark.parametrize("check", ["browser.py", "latex.py"])
def test_large_and_awkward_reports_pass_in_chromium_and_pdflatex(check, python, tmp_path):
    for index, results in enumerate((results_of(LARGE), results_of(SCAN), awkward_results())):
        write_report(results, tmp_path / str(index))
        assert "figures" in python(CHECKS / check, tmp_path / str(index)).stdout


@pytest.mark.long
def test_the_checks_fail_on_a_wide_table_and_on_a_page_that_needs_another_file(python, tmp_path):
    page = write_report(results_of({"n": [4]}), tmp_path)
    table = tmp_path / "tables" / "cases.tex"
    table.write_text(table.read_text().replace("DoFs", "x" * 90))
    assert "Overfull" in python(CHECKS / "latex.py", tmp_path, status=1).stderr
    page.write_text(page.read_text("utf-8") + '<img alt="a" src="other.png">', "utf-8")
    assert "do not show" in python(CHECKS / "browser.py", tmp_path, status=1).stderr


def test_a_thinned_chart_keeps_a_slow_series():
    def law(axes):
        return power_law({**axes, "sigma": 2 if axes["nu"] == 2 else 10})

    chart = charts(sweep_of({"n": [4, 8, 16], "nu": list(range(1, 41))}, law))[0]
    assert "ν = 2" in [curve.label for curve in chart.panels[0].curves]


def test_the_table_that_a_paper_inputs_survives_a_growing_sweep(tmp_path):
    for meshes in ([4, 8, 16], [4, 8, 16, 32]):
        sweep = {"method": ["sipg", "nipg"], "degree": [1, 2, 3], "n": meshes}
        write_report(results_of(sweep), tmp_path)
        text = (tmp_path / "tables/rates.tex").read_text()
        assert r"\label{tab:rates}" in text
        assert text.count(f"\n${meshes[-1]}$ & ") == 6
    assert (tmp_path / "tables/rates-NIPG.tex").exists()
