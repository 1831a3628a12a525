"""Limiters, and the check of each stage."""

import numpy as np
import pandas as pd
import pytest
from studies import study, table

import dgstudy

RING = {"cell": "interval", "periodic": ["x"]}
ADVECTION = {"equation": "conservation-law", "flux": "u", "final_time": 0.5}
SQUARE = ADVECTION | {"initial": "where(x < 0.3, 1, 0)"}
SINE = ADVECTION | {"exact": "sin(2*pi*(x - t) + 0.3)"}
# Two rarefactions that leave a near vacuum between them (Einfeldt et al. 1991).
APART = {
    "equation": "euler",
    "initial_density": 1,
    "initial_velocity": "where(x < 0.5, -3, 3)",
    "initial_pressure": 0.4,
    "final_time": 0.05,
    "boundary": {"default": "outflow"},
}
ON_RANKS = """
import sys, dgstudy
bump = "where(abs(x - 0.15) + abs(y - 0.85) < 0.3, 1, 0)"
problem = {"equation": "conservation-law", "flux": ["u^2/2", "u"], "final_time": 0.1}
dgstudy.Study(
    problem | {"initial": bump},
    {"cell": sys.argv[2], "periodic": ["x", "y"], "perturbation": 0.2},
    {"method": "dg", "n": 8, "degree": 2, "steps": 16, "limiter": ["minmod", "bounds"]},
    measure={"points": {"a": [0.03, 0.97], "b": [0.31, 0.02], "c": [0.44, 0.9]}},
).run(sys.argv[1], parallel="together", report=False)
"""


def values_of(problem, mesh, **sweep):
    return study(problem, mesh, method="dg", **sweep).solve().u.x.array


def test_limiters_keep_a_square_wave_within_its_bounds_and_keep_its_mass():
    free, *limited = (
        values_of(SQUARE, RING, n=20, degree=1, steps=40, limiter=limiter)
        for limiter in ("none", "minmod", "bounds")
    )
    assert free.max() > 1.02
    for u in limited:
        assert u.min() > -1e-14 and 0.9 < u.max() < 1 + 1e-14
        assert u.mean() == pytest.approx(0.3, abs=1e-13)


def test_minmod_clips_a_smooth_extremum_unless_the_tvb_constant_covers_it():
    sweep = {"n": 20, "degree": 1, "steps": 40, "limiter": ["none", "minmod"], "tvb": [0, 40]}
    errors = table(SINE, RING, method="dg", **sweep).set_index(["limiter", "tvb"]).error_u_L2
    assert errors["minmod", 0] > 3 * errors["none", 0]
    assert errors["minmod", 40] == pytest.approx(errors["none", 0], rel=1e-12)


@pytest.mark.long
def test_bounds_keep_the_order_at_a_smooth_extremum():
    rows = table(SINE, RING, method="dg", n=[10, 20, 40], degree=2, steps="10*n", limiter="bounds")
    assert rows.rate_u_L2.iloc[-1] > 2.8


def test_a_users_limiter_that_flattens_each_cell_gives_degree_0():
    @dgstudy.limiter
    def flat(u, cells):
        return 0 * u + cells.mean(u)[:, None]

    flattened = values_of(SQUARE, RING, n=10, degree=1, steps=20, limiter=flat)
    plain = values_of(SQUARE, RING, n=10, degree=0, steps=20)
    np.testing.assert_allclose(np.sort(flattened)[::2], np.sort(plain), atol=1e-14)


def test_an_overflow_ends_its_case_with_the_time_and_the_place():
    problem = ADVECTION | {"initial": 1, "source": "where(x > 0.9 and t > 0.2, exp(600*u), 0)"}
    rows = table(problem, RING, None, {"errors": False}, method="dg", n=10, degree=0, steps=50)
    assert rows.note.str.contains(r"NaN or infinite at t = 0\.2\d* near \(0\.9")[0], rows.note[0]


@pytest.mark.long
def test_a_negative_pressure_ends_its_case_and_bounds_prevent_it():
    limiters = ["none", "bounds", "minmod-bounds"]
    rows = table(APART, "interval", method="dg", n=20, degree=2, steps=80, limiter=limiters)
    assert list(rows.status) == ["failed", "ok", "ok"], list(rows.note)
    assert rows.note.str.contains(r'is negative .* at t = 0\.\d+ and x = \(0\.[45].*"bounds"')[0]


@pytest.mark.long
def test_a_dam_breaks_onto_a_dry_bed_as_in_ritters_solution():
    fan = "min(max((x - 0.4)/(t + 1e-30), -1), 2)"
    problem = {
        "equation": "shallow-water",
        "gravity": 1,
        "exact_height": f"(2 - {fan})^2/9",
        "exact_velocity": f"2*(1 + {fan})/3",
        "source_height": 0,
        "source_discharge": 0,
        "final_time": 0.2,
        "boundary": {"default": "outflow"},
    }
    limiters = ["bounds", "minmod-bounds"]
    rows = table(problem, "interval", method="dg", n=50, degree=1, steps=150, limiter=limiters)
    assert set(rows.status) == {"ok"} and rows.error_height_L2.max() < 0.02, list(rows.note)


@pytest.mark.long
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_limiters_give_the_same_on_three_ranks_and_across_seams(cell, python, tmp_path):
    found = []
    for ranks in (1, 3):
        python("-c", ON_RANKS, tmp_path / f"{ranks}", cell, ranks=ranks)
        rows = pd.read_csv(tmp_path / f"{ranks}" / "results.csv")
        assert set(rows.status) == {"ok"}, list(rows.note)
        found.append(rows.filter(regex="^(u_[abc]|[abc]_u|[abc])$").to_numpy())
    assert found[0].size == 6 and found[0].max() > 0.5
    np.testing.assert_allclose(*found, atol=1e-9)
