import pytest
from studies import finest, run, study, table

from dgstudy import StudyError
from dgstudy.testing import assert_converges

PLATE = {"equation": "biharmonic", "exact": "sin(pi*x)*sin(pi*y)"}
BENT = {"equation": "biharmonic", "exact": "sin(2*x + y)*exp(y)"}


@pytest.mark.long
def test_degrees_two_to_four_show_their_rates_until_round_off():
    rows = table(
        PLATE, "quadrilateral", method="c0ip", n=[4, 8, 16, 32], degree=[2, 3, 4], sigma="p*(p + 1)"
    )
    last = finest(rows, "degree")
    assert last.expected_u_L2.tolist() == [2, 4, 5]
    assert last.rate_u_H2.tolist() == pytest.approx([1, 2, 3], abs=0.1)
    assert last.rate_u_H1.tolist() == pytest.approx([2, 3, 4], abs=0.1)
    assert last.rate_u_L2[[2, 3]].tolist() == pytest.approx([2, 4], abs=0.2)
    assert rows.query("degree == 4 and n == 16").rate_u_L2.item() == pytest.approx(5, abs=0.2)
    assert last.verdict_u_L2.tolist() == ["ok", "ok", "round-off"]


@pytest.mark.long_for("boundary1")
@pytest.mark.parametrize("boundary", [{}, {"default": "supported", "xmin": "dirichlet"}])
def test_data_that_are_not_zero_converge_on_triangles_for_each_epsilon(boundary):
    results = run(
        BENT | {"boundary": boundary}, method="c0ip", n=[4, 8, 16], degree=3, epsilon=[-1, 0, 1]
    )
    assert_converges(results)
    assert finest(results.to_pandas(), "epsilon").rate_u_H2.tolist() == pytest.approx(
        [2] * 3, abs=0.1
    )


@pytest.mark.parametrize(
    ("kind", "deflection"), [("dirichlet", 0.00126532), ("supported", 0.00406235)]
)
def test_a_uniformly_loaded_square_plate_deflects_as_the_series_solution_does(kind, deflection):
    plate = {"equation": "biharmonic", "source": 1, "boundary": {"default": kind}}
    measure = {"points": {"centre": [0.5, 0.5]}, "errors": False}
    row = table(plate, "quadrilateral", measure=measure, method="c0ip", n=8, degree=4).iloc[0]
    assert row.centre_u == pytest.approx(deflection, rel=1e-4)


def test_given_slopes_and_moments_have_the_documented_signs():
    # u = x³ + x has ∂u/∂n = −1 at x = 0 and ∂²u/∂n² = 6 at x = 1.
    boundary = {"xmin": {"dirichlet": [0, -1]}, "xmax": {"supported": [2, 6]}}
    measure = {"points": {"a": 0.3}, "errors": False}
    rows = table(
        {"equation": "biharmonic", "boundary": boundary},
        "interval",
        measure=measure,
        method="c0ip",
        n=2,
        degree=3,
    )
    assert rows.a_u[0] == pytest.approx(0.327)


def test_degree_one_is_refused_with_the_reason():
    with pytest.raises(StudyError, match="second derivatives"):
        study(PLATE, method="c0ip", n=4, degree=1)
