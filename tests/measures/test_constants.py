"""The constants of a study against theory."""

import math

import pytest
from studies import CELLS, SMOOTH, finest, table

from dgstudy.measures.constants import stability
from dgstudy.solvers.options import options_set


def measured(constants, problem=None, *arguments, **keywords):
    return table(problem or {}, *arguments, measure={"constants": constants}, **keywords)


def test_poincare_tends_to_that_of_the_square_from_below():
    rows = measured(["poincare"], method="cg", n=[4, 8, 16])
    gaps = 1 / (math.pi * math.sqrt(2)) - rows.poincare
    assert (gaps > 0).all()
    assert gaps[1] / gaps[2] == pytest.approx(4, rel=0.05)
    assert rows.trend_poincare.iloc[-1] == "bounded"
    assert not any(column.startswith("error_") for column in rows)


def test_korn_tends_to_root_two_and_the_constants_ratio_grows_like_lambda():
    body = {"equation": "elasticity", "mu": 1, "lambda": "lam"}
    rows = measured(
        ["korn", "coercivity", "continuity"],
        body,
        parameters={"lam": [1e2, 1e3]},
        method="cg",
        degree=2,
        n=[2, 6],
    )
    assert rows.korn.max() <= math.sqrt(2) * (1 + 1e-9)
    rows = finest(rows, "lam")
    assert rows.korn.min() == pytest.approx(math.sqrt(2), rel=1e-3)
    ratio = rows.continuity / rows.coercivity
    assert ratio[1e3] / ratio[1e2] == pytest.approx(10, rel=0.03)


def test_cea_ratio_is_one_for_the_h1_inner_product_and_bounded_otherwise():
    problem = {"exact": "(1 - x)*exp(-x^2)", "reaction": 1, "advection": ["b"]}
    rows = measured(
        ["cea_ratio", "coercivity", "continuity"],
        problem,
        "interval",
        {"b": [0, 30]},
        method="cg",
        n=[4, 8],
    )
    assert rows.cea_ratio[rows.b == 0].tolist() == pytest.approx([1, 1], abs=1e-9)
    advected = rows[rows.b > 0]
    assert (advected.cea_ratio > 1.01).all()
    assert (advected.cea_ratio <= advected.continuity / advected.coercivity).all()


def test_the_boundary_layer_form_is_bounded_by_two_nu_plus_one():
    problem = {"diffusion": "nu*(1 + x^2)", "advection": [1]}
    rows = measured(["continuity"], problem, "interval", {"nu": [0.01, 1, 10]}, method="cg", n=64)
    assert (rows.continuity <= 2 * rows.nu + 1).all()
    assert (rows.continuity > 1.9 * rows.nu).all()


def test_condition_grows_like_h_to_the_minus_two_and_linearly_in_sigma():
    rows = finest(
        measured(["condition"], {}, "interval", method="sipg", n=[16, 32, 64], sigma=[1e3, 1e4]),
        "sigma",
    )
    assert rows.rate_condition.tolist() == pytest.approx([-2, -2], abs=0.02)
    assert set(rows.trend_condition) == {"grows"}
    assert rows.condition[1e4] / rows.condition[1e3] == pytest.approx(10, rel=0.01)


@pytest.mark.long_for("hexahedron", "tetrahedron")
@pytest.mark.parametrize("cell", CELLS)
def test_auto_exceeds_sigma_min_by_less_than_ten_times(cell):
    rows = measured(
        ["sigma_min"],
        {},
        cell,
        method=["sipg", "iipg"],
        n=2 if CELLS[cell] == 3 else 4,
        degree=[1, 2],
    )
    assert (rows.sigma / rows.sigma_min).between(1.2, 10).all()


@pytest.mark.long_for("problem4-triangle-sweep4")
@pytest.mark.parametrize(
    ("problem", "mesh", "sweep"),
    [
        (
            {"diffusion": [["exp(12*x)", 0.9], [0.9, 1]]},
            {"cell": "quadrilateral", "perturbation": 0.25},
            {},
        ),
        (
            {},
            {"cell": "triangle", "grading": 4, "towards": "xmin"},
            {"facet_size": "cell-diameter"},
        ),
        ({}, {"cell": "triangle", "box": [[0, 90], [0, 90]]}, {"penalty_power": 3, "epsilon": -4}),
        ({"equation": "elasticity", "mu": 1, "lambda": 1e6}, "triangle", {}),
        ({"equation": "stokes"}, "triangle", {"method": ["ip", "hdiv"]}),
        ({"equation": "biharmonic"}, "triangle", {"method": "c0ip", "degree": 2}),
    ],
)
def test_auto_is_enough_for_any_data_mesh_and_equation(problem, mesh, sweep):
    rows = measured(["sigma_min", "coercivity"], problem, mesh, **{"method": "ip", "n": 4} | sweep)
    assert (rows.sigma > rows.sigma_min).all()
    assert (rows.coercivity > 0).all()


def test_coercivity_changes_sign_at_sigma_min_where_the_matrix_is_singular():
    rows = measured(
        ["coercivity"], method="sipg", n=4, sigma=[f"{k}*sigma_min" for k in (0.99, 1, 1.01)]
    )
    assert rows.coercivity[0] < 0 < rows.coercivity[2]
    assert rows.coercivity[1] == pytest.approx(0, abs=1e-9)
    assert rows.status.tolist() == ["ok", "singular", "ok"]
    assert (rows.sigma / rows.sigma_min).tolist() == pytest.approx([0.99, 1, 1.01])


def test_a_measured_threshold_explains_a_faulty_verdict():
    last = measured(
        ["sigma_min"], {"exact": SMOOTH}, method="sipg", n=[4, 8, 16, 32], degree=2, sigma=1
    ).iloc[-1]
    assert last.verdict_u_H1 == "faulty"
    assert "σ = 1 is below sigma_min = 2.75" in last.note


@pytest.mark.long(on_stacks=True)
def test_pairs_are_called_stable_or_unstable():
    methods = ["mini", "crouzeix-raviart", "sipg", "hdiv", "p1-p0"]
    rows = finest(
        measured(["inf_sup"], {"equation": "stokes"}, method=methods, n=[4, 8, 16]), "method"
    )
    assert rows.verdict_inf_sup.tolist() == ["stable"] * 4 + ["unstable"]
    assert rows.status.tolist() == ["ok"] * 4 + ["singular"]
    assert rows.rate_inf_sup["p1-p0"] == pytest.approx(1, abs=0.1)


def test_a_form_with_a_null_space_has_coercivity_zero_on_every_mesh():
    rows = measured(
        ["coercivity"], {"boundary": {"default": "neumann"}}, method="cg", n=range(8, 16)
    )
    assert rows.coercivity.tolist() == [0] * 8


def test_a_constant_is_computed_again_only_if_its_form_changes(monkeypatch):
    calls, real = [], stability.penalty.threshold
    monkeypatch.setattr(stability.penalty, "threshold", lambda *a: calls.append(a) or real(*a))
    measured(
        ["sigma_min"],
        {"exact": "k*x"},
        "interval",
        {"k": [1, 2]},
        method="ip",
        n=4,
        sigma=[5, 9, 20],
        epsilon=[-1, 0],
    )
    assert len(calls) == 2


def test_an_eigensolver_that_does_not_converge_gives_no_number():
    with options_set("dgstudy_", {"eps_max_it": 1, "eps_tol": 1e-14}):
        row = measured(["sigma_min"], {"exact": SMOOTH}, method="sipg", n=16).iloc[0]
    assert row.status == "failed"
    assert "sigma_min could not be measured" in row.note
    assert math.isnan(row.sigma_min)
    assert row.error_u_L2 > 0
