import math

import pytest
from studies import finest, run

from dgstudy import StudyError
from dgstudy.results.rates import rate
from dgstudy.testing import assert_converges

RADIAL = {
    "equation": "obstacle",
    "exact": "where(x^2 + y^2 > 1, (x^2 + y^2 - log(x^2 + y^2) - 1)/2, 0)",
    "source": -2,
    "obstacle": 0,
}
SQUARE = {"cell": "triangle", "box": [[-1.5, 1.5]] * 2}


@pytest.mark.long
def test_the_radial_problem_converges_at_one_and_three_halves():
    results = run(RADIAL, SQUARE, method="cg", degree=[1, 2], n=[8, 16, 32, 64])
    assert_converges(results)
    rows = results.to_pandas()
    overall = [
        rate(series.h.tolist(), series.error_u_H1.tolist()) for _, series in rows.groupby("degree")
    ]
    assert overall == pytest.approx([1, 1.5], abs=0.1)
    assert finest(rows, "degree").contact_area.tolist() == pytest.approx([math.pi] * 2, rel=0.04)
    assert rows.complementarity.max() < 1e-13


def test_a_string_over_a_parabola_has_its_closed_form_energy():
    # It touches ψ = 3/4 − x² for |x| < 1/2 and runs along the tangents, of slope 1, to (±1, 0).
    string = {"equation": "obstacle", "obstacle": "0.75 - x^2"}
    mesh = {"cell": "interval", "box": [[-1, 1]]}
    row = (
        run(string, mesh, measure={"errors": False}, method="cg", degree=2, n=64)
        .to_pandas()
        .iloc[0]
    )
    assert row.energy == pytest.approx((1 + 1 / 3) / 2, rel=1e-10)
    assert row.contact_area == pytest.approx(1, abs=row.h)
    assert row.iterations < row.dofs / 2  # each frees a node or more


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": -1}, "source does not agree with problem.exact"),
        ({"obstacle": 0.5}, "boundary data lie below the obstacle"),
        ({"obstacle": "where(x < 0, 0.5, -1e20)"}, "boundary data lie below the obstacle"),
        ({"obstacle": "0.1 - x^2 - y^2"}, "exact lies below the obstacle"),
        ({"obstacle": None}, "problem.obstacle is missing"),
    ],
)
def test_contradictory_data_are_a_clear_error(change, message):
    with pytest.raises(StudyError, match=message):
        run(RADIAL | change, SQUARE, method="cg", n=8)
