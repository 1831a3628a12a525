"""dt_max, the axis cfl, and runs that blow up."""

import json
from math import ceil, cos, pi, sqrt

import pytest
from studies import study, table

from dgstudy import StudyError

LIMIT = {"constants": ["dt_max"]}
RING = {"cell": "interval", "periodic": ["x"]}
WIND = {"equation": "transport", "advection": [1]}
TRAVELLING = WIND | {"exact": "sin(2*pi*(x - t))", "final_time": 1}
HEAT = {"exact": "exp(-t)*sin(pi*x)", "final_time": 0.1}
long = pytest.mark.long


def largest(n):
    """The largest eigenvalue of −u'' with linear elements, between fixed ends."""
    return 6 * n**2 * (1 + cos(pi / n)) / (2 - cos(pi / n))


@pytest.mark.parametrize("n", [32, pytest.param(400, marks=long)])
def test_upwinding_has_the_cfl_numbers_of_cockburn_and_shu(n):
    sweep = {"method": "upwind", "n": n, "degree": [1, 2, 3], "scheme": ["ssprk3", "rk4"]}
    rows = table(WIND, RING, measure=LIMIT, **sweep).sort_values(["scheme", "degree"])
    assert list(n * rows.dt_max) == pytest.approx([0.464, 0.235, 0.145, 0.41, 0.21, 0.13], abs=5e-4)
    assert set(rows.status) == {"ok"} and "error_u_L2" not in rows


@pytest.mark.parametrize("n", [8, 800])
def test_linear_elements_have_the_limits_in_closed_form(n):
    def limits(problem, *schemes):
        return list(
            table(problem, "interval", None, LIMIT, method="cg", n=n, scheme=schemes).dt_max
        )

    assert limits({}, "forward-euler") == pytest.approx([2 / largest(n)], rel=1e-7)
    on_the_axis = [reach / sqrt(largest(n)) for reach in (2, sqrt(3), sqrt(8), 0)]
    waves = limits({"time_derivative": 2}, "leapfrog", "ssprk3", "rk4", "ssprk2")
    assert waves == pytest.approx(on_the_axis, rel=1e-7)


def test_a_nonlinear_problem_is_linearised_at_its_initial_value():
    problem = {"diffusion": "1 + u^2", "initial": 2, "boundary": {"default": {"dirichlet": 2}}}
    rows = table(problem, "interval", None, LIMIT, method="cg", n=8, scheme="forward-euler")
    assert rows.dt_max[0] == pytest.approx(2 / (5 * largest(8)))


def test_an_a_stable_scheme_has_no_limit_and_takes_no_cfl():
    rows = table({}, "interval", None, LIMIT, method="cg", n=8, scheme="radau3")
    assert rows.dt_max.isna().all() and "every step is stable" in rows.note[0]
    with pytest.raises(StudyError, match=r"sweep\.cfl .* bdf2 is A-stable"):
        study(HEAT, "interval", method="cg", n=8, cfl=0.5)


def test_cfl_sets_the_steps_and_gives_series_in_time_and_in_space():
    exact_in_space = {"exact": "sin(3*t)*(1 + x)", "final_time": 0.1}
    sweep = {"method": "cg", "n": 8, "scheme": "forward-euler", "cfl": [0.2, 0.4, 0.8]}
    rows = table(exact_in_space, "interval", **sweep)
    assert list(rows.steps) == [ceil(0.1 * largest(8) / 2 / cfl) for cfl in (0.8, 0.4, 0.2)]
    assert rows.rate_u_L2.iloc[-1] == pytest.approx(1, abs=0.05)
    rows = table(TRAVELLING, RING, method="upwind", n=[32, 64], degree=1, scheme="ssprk3", cfl=0.9)
    assert rows.rate_u_L2.iloc[-1] == pytest.approx(2, abs=0.1)


def test_parameters_called_cfl_and_dt_max_keep_their_meaning():
    parameters = {"cfl": [1, 2], "dt_max": 0.5}
    rows = table(HEAT, "interval", parameters, method="cg", n=[4, 8], steps="n/(cfl*dt_max)")
    assert (list(rows.steps), set(rows.dt_max)) == ([8, 16, 4, 8], {0.5})
    assert "trend_dt_max" not in rows


def test_a_run_above_the_limit_fails_with_the_ratio_and_the_sweep_goes_on():
    least = 2 * largest(8) / 2
    sweep = {"method": "cg", "n": 8, "scheme": "forward-euler"}
    steps = [100, int(least), int(least) + 1]
    rows = table(HEAT | {"final_time": 2}, "interval", steps=steps, **sweep)
    assert list(rows.status) == ["failed", "failed", "ok"]
    assert list(rows.cause[:2]) == ["time-step"] * 2
    assert f"{least / 100:.3g} times the limit" in rows.note[0]
    assert "stopped at t = 0." in rows.note[0] and f"at least {steps[2]} steps" in rows.note[1]


def test_a_solution_that_truly_grows_is_not_stopped():
    growing = {"exact": "exp(30*t)*(1 + x)", "reaction": -30, "final_time": 1}
    rows = table(growing, "interval", method="cg", n=4, scheme=["rk4", "imex3"], steps=400)
    assert set(rows.status) == {"ok"} and rows.error_u_L2.max() < 1e-2 * 1e13


def test_a_limit_that_shrinks_during_the_run_is_noticed():
    problem = HEAT | {"diffusion": "1 + 10*t"}
    rows = table(problem, "interval", method="cg", n=8, scheme="forward-euler", cfl=0.9)
    assert rows.status[0] == "failed" and "of forward-euler at t = " in rows.note[0]


def test_growth_that_the_eigenvalues_miss_is_noticed_with_an_inflow():
    # The limit of a ring, 0.41/n, holds here too, though the eigenvalues allow 0.94/n.
    problem = WIND | {"exact": "sin(x - t)", "final_time": 1}
    rows = table(
        problem, "interval", method="upwind", n=8, degree=1, scheme="ssprk3", steps=[10, 20]
    )
    assert list(rows.status) == ["failed", "ok"] and "before they decay" in rows.note[0]


def test_an_imex_run_that_blows_up_is_stopped():
    problem = {"exact": "sin(2*pi*(x - t))", "advection": [1], "diffusion": 1e-5, "final_time": 10}
    rows = table(problem, RING, method="sipg", n=16, scheme="imex2", steps=100)
    assert rows.status[0] == "failed" and "blew up" in rows.note[0]


@pytest.mark.parametrize(
    ("problem", "sweep", "message"),
    [
        (HEAT, {"cfl": 0.5, "steps": 4}, "Keep one"),
        (HEAT, {"cfl": 0}, "must be positive"),
        ({"exact": "x"}, {"cfl": 0.5}, "needs problem.final_time"),
        (HEAT, {"steps": 4, "method": "ldg"}, "an explicit scheme inverts the mass matrix"),
    ],
)
def test_what_has_no_meaning_is_refused(problem, sweep, message):
    with pytest.raises(StudyError, match=message):
        study(problem, "interval", **{"method": "cg", "n": 4, "scheme": "rk4"} | sweep)


def shared_out():
    """Values that must not depend on the ranks: limits by both eigensolvers, and errors."""
    plane = {"exact": "sin(3*t + x)*cos(y)", "advection": [1, 0.5], "diffusion": 0.1}
    plane |= {"final_time": 0.002}
    common = {"method": ["cg", "sipg"], "degree": 1, "steps": 20}
    studies = [
        study(plane, measure=LIMIT, n=[4, 12], scheme="ssprk3", **common),
        study(plane, n=4, scheme=["radau5", "gauss4"], **common),
    ]
    rows = [s.run(progress=False, parallel="together").to_pandas() for s in studies]
    return [*rows[0].dt_max, *rows[0].error_u_L2, *rows[1].error_u_L2]


@long
def test_three_ranks_agree_with_one(python):
    found = json.loads(python(__file__, ranks=3).stdout.splitlines()[-1])
    assert found == pytest.approx(shared_out(), rel=1e-7)


if __name__ == "__main__":
    from mpi4py import MPI

    values = shared_out()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(values))
