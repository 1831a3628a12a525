"""LDG, BR2, HDG and the mixed methods, against polynomial solutions and the rates of theory."""

import numpy as np
import pytest
from studies import CELLS, SMOOTH, finest, study, table, verdicts

from dgstudy import StudyError

METHODS = ["ldg", "br2", "hdg", "raviart-thomas", "bdm"]
WITH_POST = ["hdg", "raviart-thomas", "bdm"]
SKEW = "exp(x)*sin(pi*x + 1)*cos(2*y)"
long = pytest.mark.long


def errors(rows):
    return rows.filter(regex="^error_").fillna(0).to_numpy()


def assert_exact(rows):
    assert set(rows.status) == {"ok"}, set(rows.note)
    assert errors(rows).max() < 1e-10, rows.filter(regex="^(method|error_)").to_string()


def everything(dim):
    """A linear solution under a tensor that is not symmetric, a wind and all kinds of boundary."""
    tensor = np.array([[2, 0.5, 0.1], [0.3, 1, 0.2], [0.1, 0.4, 3]])[:dim, :dim]
    robin = {"robin": "exact", "alpha": 2}
    return {
        "exact": " + ".join(["1", "2*x", "3*y", "-z"][: dim + 1]),
        "diffusion": tensor.tolist(),
        "advection": [1, -0.5, 0.3][:dim],
        "reaction": 1,
        "boundary": {"xmax": robin} | ({"ymin": "neumann"} if dim > 1 else {}),
    }


@pytest.mark.long_for("triangle")
@pytest.mark.parametrize(
    "cell", [pytest.param(c, marks=() if c == "triangle" else long) for c in CELLS]
)
def test_a_linear_solution_and_its_boundary_fluxes_are_exact(cell):
    measure = {"fluxes": ["xmin", "xmax"], "points": {"a": [0.3] * CELLS[cell]}}
    rows = table(everything(CELLS[cell]), cell, measure=measure, method=METHODS, n=2, degree=1)
    assert_exact(rows)
    assert rows.error_xmin_flux.notna().all()


@long
def test_a_kink_at_a_jump_of_the_diffusion_is_exact():
    problem = {
        "exact": "where(x < 0.5, 1000*x, 499.5 + x)/1000 + y",
        "diffusion": "where(x < 0.5, 1, 1000)",
    }
    rows = table(problem, method=METHODS, n=2, degree=1)
    assert errors(rows).max() < 1e-9


@long
@pytest.mark.parametrize("more", [{}, {"advection": [1, 0.5]}])
def test_neumann_data_alone_fix_the_solution_up_to_a_constant(more):
    problem = {"exact": "1 + 2*x + 3*y", "boundary": {"default": "neumann"}} | more
    assert_exact(table(problem, method=METHODS, n=2, degree=1))


@long
def test_a_robin_condition_without_alpha_is_a_neumann_condition():
    kinds = "neumann", {"robin": "exact", "alpha": 0}
    both = [
        table({"exact": "x^3 + x*y", "boundary": {"xmax": kind}}, method="bdm", n=2, degree=0)
        for kind in kinds
    ]
    np.testing.assert_allclose(*map(errors, both), rtol=1e-3)  # the stabilisation there is 1e-4


@long
def test_a_solution_linear_in_time_is_exact_with_each_scheme():
    problem = {"exact": "(1 + t)*(1 + 2*x + 3*y)", "final_time": 1}
    schemes = ["euler", "bdf2", "crank-nicolson"]
    assert_exact(table(problem, method=METHODS, n=2, degree=1, scheme=schemes, steps=3))


@long
def test_the_fluxes_through_all_sides_balance_the_source():
    sides = ["xmin", "xmax", "ymin", "ymax"]
    boundary = {"xmax": {"neumann": "exp(y)"}, "ymax": {"robin": 1}}
    problem = {"source": 3, "diffusion": "1 + x*y", "boundary": boundary}
    rows = table(problem, measure={"fluxes": sides, "errors": False}, method=METHODS, n=3, degree=1)
    np.testing.assert_allclose(sum(rows[f"{side}_flux"] for side in sides), -3, rtol=1e-11)
    np.testing.assert_allclose(rows.xmax_flux, np.e - 1, rtol=1e-9)


def test_each_scaling_of_tau_has_its_own_rates_and_meets_them():
    rows = table({"exact": SMOOTH}, method="hdg", n=[4, 8, 16], degree=1, penalty_power=[-1, 0, 1])
    last = finest(rows, "penalty_power")
    claimed = last[["expected_u_L2", "expected_flux_L2", "expected_post_L2"]]
    assert claimed.to_numpy().tolist() == [[1, 2, 3], [2, 2, 3], [2, 1, 2]]
    assert set(last[["verdict_u_L2", "verdict_flux_L2", "verdict_post_L2"]].stack()) == {"ok"}


def test_a_formula_for_tau_scales_it_as_penalty_power_does():
    rows = table({"exact": SMOOTH}, method="hdg", n=2, degree=1, tau=["h", "3", "2*n"])
    assert rows.expected_u_L2.tolist() == [1, 2, 2]
    assert rows.expected_flux_L2.tolist() == [2, 2, 1]


def test_auto_is_one_for_ldg_and_one_more_than_the_facets_for_br2():
    rows = table(everything(2), method=["ldg", "br2"], n=2, degree=1).set_index("method")
    assert (rows.sigma["ldg"], rows.eta["br2"]) == (1, 4)
    assert rows.dofs["br2"] == 8 * 3


@long
@pytest.mark.parametrize("degree", [1, 2])
def test_br2_on_periodic_squares_is_sipg_with_a_known_penalty(degree):
    problem = {"exact": "sin(2*pi*x)*cos(2*pi*y)", "reaction": 1}
    mesh = {"cell": "quadrilateral", "periodic": ["x", "y"]}
    sigma = 5 * (degree + 1) ** 2 / 2
    rows = table(problem, mesh, method=["br2", "sipg"], n=5, degree=degree, sigma=sigma)
    np.testing.assert_allclose(*errors(rows), rtol=1e-9)


@pytest.mark.long
def test_paraview_gets_the_flux_and_the_post_processed_solution(tmp_path):
    measure = {"paraview": True}
    study(everything(2), measure=measure, method=WITH_POST, n=2, degree=1).run(
        tmp_path, report=False
    )
    files = [path.read_text() for path in tmp_path.glob("paraview/*.vtu")]
    assert len(files) == 3
    assert all('Name="flux"' in text and 'Name="post"' in text for text in files)


def test_a_parameter_called_beta_stays_the_users():
    problem = everything(2) | {"reaction": "beta"}
    rows = table(problem, parameters={"beta": [3, 7]}, method="ldg", n=2, degree=1)
    assert_exact(rows)
    assert rows.beta.tolist() == [3, 7]


def test_an_axis_of_a_method_that_is_not_in_the_study_is_refused():
    with pytest.raises(StudyError, match=r"sweep\.tau is an axis of hdg.*\[parameters\]"):
        study({"exact": SMOOTH}, method="sipg", n=2, tau=2)


@pytest.mark.parametrize(("method", "reason"), [("ldg", "does not converge"), ("br2", "no flux")])
def test_degree_zero_is_refused_with_the_reason(method, reason):
    with pytest.raises(StudyError, match=reason):
        study({"exact": SMOOTH}, method=method, n=2, degree=0)


def all_verdicts(rows):
    return set(rows.filter(regex="^verdict_").stack().dropna())


@long
@pytest.mark.parametrize(
    "mesh", ["quadrilateral", {"cell": "quadrilateral", "perturbation": 0.2}, "triangle"]
)
def test_the_claimed_rates_hold(mesh):
    rows = table({"exact": SKEW}, mesh, method=METHODS, n=[8, 16, 32], degree=1)
    assert all_verdicts(finest(rows, "method")) - {"better"} == {"ok"}  # claims are lower bounds


def test_bdm_on_squares_has_the_rates_of_triangles():
    rows = table({"exact": SKEW}, "quadrilateral", method="bdm", n=[8, 16], degree=1)
    rates = rows[["rate_u_L2", "rate_flux_L2", "rate_post_L2"]].iloc[-1]
    assert rates.tolist() == pytest.approx([2, 3, 4], abs=0.1)


@long
def test_post_processing_keeps_its_gain_in_time():
    problem = {"exact": f"(1 + t)*{SKEW}", "final_time": 0.02}
    rows = table(problem, method=WITH_POST, n=[4, 8, 16], degree=1, steps=20)
    assert (finest(rows, "method").rate_post_L2 > [2.8, 2.8, 3.8]).all()


@long
def test_errors_are_estimated_without_an_exact_solution():
    given = table({"exact": "sin(pi*x)*sin(pi*y)"}, method=METHODS, n=4, degree=1)
    guessed = table({"source": "2*pi^2*sin(pi*x)*sin(pi*y)"}, method=METHODS, n=4, degree=1)
    np.testing.assert_allclose(errors(guessed), errors(given), rtol=0.05)
    assert verdicts(guessed) <= {"unknown"}


@long
def test_newton_has_the_whole_jacobian_of_a_lifting_whose_weight_depends_on_u():
    problem = {"exact": "1 + x*y/2 + x^3", "diffusion": "1 + u^2", "initial": "1 + x"}
    rows = table(problem, method=["br2", "sipg"], n=2, degree=1)
    assert rows.iterations[0] <= rows.iterations[1] + 1
    assert rows.error_u_H1[0] == pytest.approx(rows.error_u_H1[1], rel=0.2)
