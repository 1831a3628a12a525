import pytest
from flows import FLOW, assert_rates
from studies import SWIRL, finest, run, study, table, verdicts

from dgstudy import StudyError


@pytest.mark.long_for("quadrilateral-ip-2")
@pytest.mark.parametrize(
    ("cell", "method", "degree"),
    [
        ("triangle", "taylor-hood", [2, 3]),
        ("quadrilateral", "taylor-hood", 2),
        ("triangle", ["mini", "crouzeix-raviart"], 1),
        ("triangle", "ip", [1, 2]),
        ("quadrilateral", "ip", 2),
        ("triangle", "hdiv", [1, 2]),
    ],
)
def test_stable_pairs_converge_in_2d(cell, method, degree):
    assert_rates(
        run(FLOW, cell, method=method, degree=degree, n=[6, 12, 24], epsilon=[-1, 0, 1]), 0.15
    )


@pytest.mark.long_for("tetrahedron-hdiv-1-n2", "tetrahedron-ip-1-n1")
@pytest.mark.parametrize(
    ("cell", "method", "degree", "n"),
    [
        ("tetrahedron", "taylor-hood", 2, [2, 4, 6]),
        ("tetrahedron", "ip", 1, [2, 4, 6]),
        ("tetrahedron", "hdiv", 1, [2, 4, 6]),
        pytest.param("hexahedron", "taylor-hood", 2, [2, 4, 6], marks=pytest.mark.long),
        pytest.param(
            "tetrahedron", ["mini", "crouzeix-raviart"], 1, [4, 8, 12], marks=pytest.mark.long
        ),
    ],
)
def test_stable_pairs_converge_in_3d(cell, method, degree, n):
    flow = FLOW | {
        "exact": ["exp(y)*sin(z)", "sin(x + z)", "cos(x)*y^3"],
        "exact_pressure": "sin(x + y*z)",
    }
    assert_rates(run(flow, cell, method=method, degree=degree, n=n), 0.2)


@pytest.mark.long_for("boundary1")
@pytest.mark.parametrize("boundary", [{"xmax": "traction"}, {"default": "traction"}])
def test_traction_works_on_a_part_or_all_of_the_boundary(boundary):
    methods = ["sipg", "hdiv", {"name": "taylor-hood", "degree": 2}]
    assert_rates(run(FLOW | {"boundary": boundary}, method=methods, degree=1, n=[6, 12, 24]), 0.15)


def test_only_hdiv_is_divergence_free_and_pressure_robust():
    rows = table(
        FLOW | {"viscosity": "nu"},
        parameters={"nu": [1, 1e-6]},
        method=["hdiv", "taylor-hood"],
        degree=2,
        n=8,
    )
    rows = rows.set_index(["method", "nu"])
    assert rows.error_div_L2["hdiv"].max() < 1e-11
    assert verdicts(rows.loc["hdiv"].filter(like="div")) == {"round-off"}
    assert rows.error_u_L2["hdiv", 1e-6] == pytest.approx(rows.error_u_L2["hdiv", 1], rel=1e-6)
    assert rows.error_u_L2["taylor-hood", 1e-6] > 1e3 * rows.error_u_L2["taylor-hood", 1]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("boundary", [{}, {"xmax": "traction", "ymax": "traction"}])
def test_unstable_pairs_never_pass(cell, boundary):
    flow = FLOW | {"exact": SWIRL, "boundary": boundary}
    rows = finest(table(flow, cell, method=["p1-p0", "equal-order"], n=[4, 8, 16]), "method")
    for _, row in rows.iterrows():
        assert row.status == "singular" or row.verdict_pressure_L2 == "slow"
        assert "inf-sup" in row.note
    assert not verdicts(rows) & {"ok", "better"}


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (FLOW | {"exact": ["x", "1e-3*y - y"]}, "not divergence-free"),
        ({"boundary": {"xmin": {"dirichlet": ["y*(1 - y)", 0]}}}, "net flux of -0.166667"),
        (FLOW | {"viscosity": 0}, "viscosity must be positive"),
        ({"source": [1, 0], "boundary": {"default": "traction"}}, "the net force must be 0"),
    ],
)
def test_contradictory_data_are_reported_as_such(problem, message):
    with pytest.raises(StudyError, match=message):
        run({"equation": "stokes"} | problem, method="mini", n=[2, 4])


def test_inflow_and_outflow_that_balance_give_poiseuille_flow():
    ends = {side: {"dirichlet": ["y*(1 - y)", 0]} for side in ("xmin", "xmax")}
    measure = {"points": {"a": [0.25, 0.5]}, "errors": False}
    rows = table(
        {"equation": "stokes", "boundary": ends},
        measure=measure,
        method=["taylor-hood", "hdiv"],
        degree=2,
        n=3,
    )
    assert rows.a_ux.tolist() == pytest.approx([0.25] * 2)
    assert rows.a_pressure.tolist() == pytest.approx([0.5] * 2)  # 1 − 2x has zero mean


@pytest.mark.parametrize(
    ("cell", "method", "degree", "message"),
    [
        (
            "quadrilateral",
            "mini",
            1,
            "only on triangle and tetrahedron cells. .*: p1-p0, equal-order, ip",
        ),
        ("triangle", "taylor-hood", 1, "needs degree 2 or more.* mini, crouzeix-raviart"),
        ("triangle", "cg", 1, "does not exist for stokes. Choose from: taylor-hood"),
    ],
)
def test_a_method_that_does_not_exist_is_refused_with_those_that_do(cell, method, degree, message):
    with pytest.raises(StudyError, match=message):
        study(FLOW, cell, method=method, degree=degree, n=4)


@pytest.mark.parametrize(
    ("source", "periodic", "force"), [([1, 0], ["x"], "1"), ([-2, 3], ["x", "y"], "-2, 3")]
)
def test_an_unbalanced_load_is_refused_with_its_net_force(source, periodic, force):
    walls = {"boundary": {"default": "slip"}} if len(periodic) == 1 else {}
    problem = {"equation": "stokes", "source": source} | walls
    with pytest.raises(StudyError, match=rf"net force must be 0, but is {force}\. "):
        table(problem, {"cell": "triangle", "periodic": periodic}, method="taylor-hood", n=3)
