"""Meshes that depend on the case, rates against a formula, and the worst error over a parameter."""

import math

import numpy as np
import pytest
from studies import run, study, table

from dgstudy import Results, StudyError
from dgstudy.meshes.generation.layers import crowded
from dgstudy.report.page import write_report

LAYER = {
    "exact": "sin(pi*x/2) - (exp((x - 1)/eps) - exp(-1/eps))/(1 - exp(-1/eps))",
    "diffusion": "eps",
    "advection": [1],
}
MESH = {"cell": "interval", "layer": "shishkin", "towards": "xmax", "layer_width": "(p + 1)*eps"}
EPS = {"eps": [1e-2, 1e-5, 1e-8]}


def test_shishkins_transition_lies_at_the_width_times_log_n():
    tau = 0.01 * math.log(8)
    planes = crowded(np.linspace(1, 3, 9), "shishkin", 0.01, [True, True])
    low = [1, 1 + tau / 2, 1 + tau, (3 + tau) / 2]
    assert planes == pytest.approx([*low, 2, *(4 - x for x in low[::-1])], abs=1e-15)


def test_bakhvalovs_nodes_invert_the_layer_and_go_on_along_a_tangent():
    t = np.linspace(0, 1, 2001)
    planes = crowded(t, "bakhvalov", 0.05, [True, False])
    assert np.exp(-planes[:800] / 0.05) == pytest.approx(1 - 2 * t[:800])
    steps = np.diff(planes)
    assert (steps[1:] / steps[:-1]).min() > 1 - 1e-9 and (steps[1:] / steps[:-1]).max() < 1.02


@pytest.mark.parametrize("kind", ["shishkin", "bakhvalov"])
def test_a_wide_layer_gives_the_uniform_mesh(kind):
    uniform = np.linspace(0, 2, 9)
    assert crowded(uniform, kind, 1.0, [False, True]) == pytest.approx(uniform)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_each_direction_has_its_width_and_each_rank_the_same_planes(cell):
    widths = ["eps", "p*eps", 1][: 2 + (cell == "hexahedron")]
    mesh = MESH | {"cell": cell, "towards": ["xmax", "ymin", "ymax"], "layer_width": widths}
    (case,) = study({"exact": "x"}, mesh, {"eps": 1e-3}, method="cg", n=4, degree=2)._plan.cases
    tau, points = 1e-3 * math.log(4), case.recipe.build().points
    assert np.unique(points[:, 0])[2] == pytest.approx(1 - tau)
    assert np.unique(points[:, 1]) == pytest.approx([0, 2 * tau, 0.5, 1 - 2 * tau, 1])
    shared = np.vstack([case.recipe.share(rank, 3).grid.points for rank in range(3)])
    assert np.array_equal(np.unique(shared, axis=0), np.unique(points, axis=0))


@pytest.mark.parametrize("layer", ["shishkin", "bakhvalov"])
def test_sipg_converges_uniformly_at_its_order(layer):
    mesh, n = MESH | {"layer": layer}, [32, 64, 128, 256]
    results = run(LAYER, mesh, EPS, {"worst_over": "eps"}, method="sipg", n=n, degree=2)
    rows, worst = results.to_pandas(), results.worst()
    assert list(worst.error_u_energy) == list(rows.groupby("n").error_u_energy.max())
    assert worst.rate_u_energy.iloc[-1] == pytest.approx(2, abs=0.05)
    assert {worst.verdict_u_energy.iloc[-1], *rows.verdict_u_energy.dropna()} == {"ok"}
    assert worst.eps_at_u_H1.tolist() == [1e-8] * 4  # the seminorm grows like 1/√eps
    assert "The largest errors over eps" in repr(results)


def test_a_uniform_mesh_does_not_converge_uniformly():
    worst = run(LAYER, "interval", EPS, method="cg", n=[32, 64, 128], degree=2).worst("eps")
    assert worst.verdict_u_energy.iloc[-1] not in ("ok", "better")


def test_rates_against_h_squared_are_half_as_large_and_slow():
    arguments = {"method": "sipg", "n": [8, 16, 32, 64], "degree": 2}
    plain = table({"exact": "sin(x)"}, "interval", **arguments)
    rows = table({"exact": "sin(x)"}, "interval", None, {"rates_against": "h^2"}, **arguments)
    assert list(rows.rate_u_H1[1:]) == pytest.approx(list(plain.rate_u_H1[1:] / 2))
    assert rows.verdict_u_H1.iloc[-1] == "slow"


def test_a_missing_case_leaves_no_worst_error_and_the_report_has_the_table(tmp_path):
    measure = {"worst_over": "eps"}
    stored = run(LAYER, MESH, EPS, measure, method="sipg", n=[8, 16], degree=2)._run
    del stored["records"][stored["cases"][-1]["key"]]
    assert Results(stored).worst().error_u_L2.isna().tolist() == [False, True]
    write_report(Results(stored), tmp_path)
    assert "largest errors" in (tmp_path / "tables" / "worst.tex").read_text()


def test_a_formula_for_n_follows_the_parameters_and_the_degree():
    problem, n = {"exact": "sin(k*x)"}, ["8*k/p", "4*k/p"]
    rows = table(problem, "interval", {"k": [3, 6]}, method="sipg", n=n, degree=[1, 2])
    assert list(rows.n) == [24, 12, 12, 6, 48, 24, 24, 12]
    assert list(rows.h) == pytest.approx(list(1 / rows.n))
    assert list(rows.rate_u_H1.dropna()) == pytest.approx([1, 2, 1, 2], abs=0.15)


def test_a_formula_for_n_is_rounded_up_to_suit_the_layers_and_feeds_the_steps():
    mesh, problem = MESH | {"towards": ["xmin", "xmax"]}, LAYER | {"final_time": 1}
    (case,) = study(problem, mesh, {"eps": 0.01}, method="cg", n="5*p", steps="n*p")._plan.cases
    assert (case.recipe.n, case.steps) == (8, 8)


def test_a_parameter_called_layer_keeps_its_meaning():
    rows = table({"exact": "layer*x"}, "interval", {"layer": [1, 2]}, method="sipg", n=2)
    assert list(rows.layer) == [1, 2]


@pytest.mark.parametrize(
    ("mesh", "measure", "sweep", "message"),
    [
        ({}, {}, {"n": 7}, "multiple of 2"),
        ({"layer_width": None}, {}, {}, "layer_width is missing"),
        ({"layer_width": "-eps"}, {}, {}, "must be positive"),
        ({"layer_width": "eps^2"}, {}, {}, "too thin"),
        ({"grading": 2}, {}, {}, "does not go with grading"),
        ({}, {}, {"n": "-p"}, "must give between"),
        ({}, {"worst_over": "nu"}, {}, "is not known"),
        ({}, {"rates_against": "eps"}, {}, "must fall"),
        ({}, {"rates_against": "dt"}, {}, "has no dt"),
        ({}, {"rates_against": "h"}, {"degree": [1, 2]}, "over the degree"),
        ({}, {"worst_over": "eps"}, {"adapt": 2}, "known beforehand"),
    ],
)
def test_what_cannot_be_done_is_refused(mesh, measure, sweep, message):
    with pytest.raises(StudyError, match=message):
        study(LAYER, MESH | mesh, EPS, measure, **{"method": "sipg", "n": 8} | sweep)
