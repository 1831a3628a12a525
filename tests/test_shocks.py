"""Exact solutions, measures, audits and verdicts of conservation laws."""

import math

import numpy as np
import pytest
import ufl
from studies import study, table

import dgstudy
from dgstudy.equations.riemann import Gas, Water, star_state
from dgstudy.errors import StudyError
from dgstudy.formulas.tree import numeric
from dgstudy.testing import assert_sound

BURGERS = {"equation": "conservation-law", "flux": ["u^2/2"]}
LINEAR = {"equation": "conservation-law", "flux": ["u"]}
RING = {"cell": "interval", "periodic": ["x"]}
SOD = {"equation": "euler", "riemann": {"left": [1, 0, 1], "right": [0.125, 0, 0.1]}}
SMOOTH = BURGERS | {"initial": "0.5 + sin(2*pi*x)"}
SINE = SMOOTH | {"exact": "characteristics"}
ONE_CASE = {"method": "dg", "n": 8, "degree": 1, "steps": 8}


def exact(problem, x, mesh="interval"):
    plan = study(problem, mesh, **ONE_CASE)._plan
    data, names = plan.problem(plan.cases[0]).data, {"x": x, "t": problem["final_time"]}
    formulas = (data[key] for key in data if key.startswith("exact"))
    return [numeric((f[0] if isinstance(f, list) else f).tree, names) for f in formulas]


@pytest.mark.parametrize(
    ("left", "right", "star"),
    [  # Toro, table 4.3
        ((1, 0, 1), (0.125, 0, 0.1), (0.30313, 0.92745)),
        ((1, -2, 0.4), (1, 2, 0.4), (0.00189, 0)),
        ((1, 0, 1000), (1, 0, 0.01), (460.894, 19.5975)),
        ((5.99924, 19.5975, 460.894), (5.99242, -6.19633, 46.095), (1691.64, 8.68975)),
    ],
)
def test_the_star_states_are_toros(left, right, star):
    assert star_state(Gas(1.4), left, right) == pytest.approx(star, rel=1e-5, abs=5e-6)


def test_a_dam_break_has_stokers_middle_state_and_on_a_dry_bed_ritters_parabola():
    assert star_state(Water(9.81), (1, 0), (0.5, 0))[0] == pytest.approx(0.7269, abs=1e-4)
    dam = {"equation": "shallow-water", "gravity": 1, "final_time": 0.2}
    x = np.linspace(0, 1, 40)
    height = (2 - np.clip((x - 0.5) / 0.2, -1, 2)) ** 2 / 9
    for sides, wanted in (([1, 0], [0, 0]), height), (([0, 0], [1, 0]), height[::-1]):
        problem = dam | {"riemann": dict(zip(("left", "right"), sides, strict=True))}
        assert exact(problem, x)[0] == pytest.approx(wanted, abs=1e-13)


def test_sods_solution_has_the_published_densities_and_conserves_its_momentum():
    x = (np.arange(200_000) + 0.5) / 200_000
    density, velocity, _ = exact(SOD | {"final_time": 0.2}, x)
    assert density[[120_000, 150_000]] == pytest.approx([0.42632, 0.26557], abs=1e-5)
    assert (density * velocity).mean() == pytest.approx(0.9 * 0.2, abs=1e-5)


def test_a_fan_inverts_the_wave_speed():
    problem = LINEAR | {"flux": ["exp(u)"], "riemann": {"left": -1, "right": 1, "at": 0}}
    x = np.linspace(0.1, 0.5, 9)
    assert exact(problem | {"final_time": 0.2}, x)[0] == pytest.approx(np.log(x / 0.2), abs=1e-12)


def test_burgers_solution_is_constant_along_characteristics():
    u = 0.5 + np.sin(2 * np.pi * (feet := np.linspace(0, 1, 50)))
    assert exact(SINE | {"final_time": 0.15}, feet + 0.15 * u, RING)[0] == pytest.approx(
        u, abs=1e-11
    )


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (SINE, "breaks at t = 0.1592"),
        (SOD | {"riemann": {"left": [1, -9, 1], "right": [1, 9, 1]}}, "vacuum"),
        (SOD | {"boundary": {"default": "slip"}, "final_time": 1}, "reflection"),
        (SOD | {"diffusion": 1}, "no solution with problem.diffusion"),
        (LINEAR | {"flux": ["u^3"], "riemann": {"left": 1, "right": -1}}, "neither convex"),
    ],
)
def test_a_solution_that_would_be_wrong_is_refused(problem, words):
    with pytest.raises(StudyError, match=words):
        study({"final_time": 0.2} | problem, "interval", **ONE_CASE)


def test_the_measures_of_a_projected_jump_have_their_closed_forms():
    """The cell with the jump holds the mean 0.3, which is off by 2·0.3·0.7 h in L1."""
    problem = BURGERS | {"riemann": {"left": 1, "right": 0, "at": 0.5375}, "final_time": 1e-9}
    measure = {"norms": ["u_L1"], "functionals": ["u_TV", "u_min", "u_max", "entropy"]}
    row = table(problem, "interval", measure=measure, **ONE_CASE | {"degree": 0}).iloc[0]
    mean = math.sqrt(16 * row.entropy - 4)
    assert mean == pytest.approx(0.3, abs=0.03)
    assert row.error_u_L1 == pytest.approx((0.3 * (1 - mean) + 0.7 * mean) / 8, rel=1e-3)
    assert (row.u_TV, row.u_min, row.u_max) == pytest.approx((1, 0, 1), abs=1e-7)


def test_conservation_is_round_off_with_an_inflow_and_a_source():
    problem = BURGERS | {"initial": "1 + x", "source": "sin(9*t)*u", "final_time": 0.05}
    problem |= {"boundary": {"xmin": {"dirichlet": "1 + 3*t"}, "xmax": "outflow"}}
    measure = {"functionals": ["u_conservation"], "history": ["u_conservation", "u_TV"]}
    rows = table(problem, "interval", measure=measure | {"errors": False}, **ONE_CASE)
    assert rows.u_conservation[0] < 1e-14


def test_the_frequencies_of_a_wave_on_squares_add_up():
    mesh = {"cell": "quadrilateral", "periodic": ["x", "y"]}
    problem = {"equation": "transport", "advection": [1, 1]}
    row = table(problem, mesh, measure={"wave": [2, 2]}, method="upwind", n=6, degree=1).iloc[0]
    assert (row.frequency, row.damping) == pytest.approx((2 * 12.96148, 2 * 1.273437), rel=1e-5)


def test_sound_at_rest_is_advected_at_its_speed():
    gas = {"equation": "euler", "initial": 1.4, "initial_pressure": 1}
    row = table(gas, RING, measure={"wave": [2]}, method="dg", n=6, degree=1).iloc[0]
    assert (row.frequency, row.damping) == pytest.approx((12.96148, 1.273437), rel=1e-5)


def rusanov(mean=0.5, viscosity=0.5, skew=0.0):
    @dgstudy.flux
    def mine(left, right, n, law):
        speed = ufl.max_value(law.wave_speed(left, n), law.wave_speed(right, n))
        central = mean * (law.flux(left, n) + law.flux(right, n))
        return central - (viscosity + skew * n[0]) * speed * (right - left)

    return mine


def audit(problem, flux):
    problem = problem | {"final_time": 0.1}
    assert_sound(study(problem, "interval", numerical_flux=flux, **ONE_CASE), strict=True)


@pytest.mark.parametrize(
    ("problem", "flux", "words"),
    [
        (SMOOTH, rusanov(mean=0.51), "not consistent: at u = "),
        (SOD, rusanov(skew=0.1), "not conservative: at u⁻ = "),
        (SOD, rusanov(viscosity=-0.5), "amplifies small jumps at u = "),
        (SMOOTH, rusanov(viscosity=0.25), "not monotone: .* at u⁻ = "),
        (SOD, rusanov(viscosity=0.02), "not entropy stable"),
        (SMOOTH | {"wave_speed": 1}, "lax-friedrichs", "speed is 1 at u = 1.[45]"),
    ],
)
def test_a_planted_bug_is_named_with_its_state(problem, flux, words):
    with pytest.raises(AssertionError, match=words):
        audit(problem, flux)


@pytest.mark.parametrize(
    "problem",
    [SMOOTH, SOD, {"equation": "shallow-water", "riemann": {"left": [1, 0], "right": [0, 0]}}],
)
def test_sound_and_known_fluxes_raise_no_alarm(problem):
    audit(problem, [rusanov(), "central", "lax-friedrichs", "hll", "roe", "entropy-conservative"])


def test_a_faulty_flux_reaches_the_verdict():
    problem = LINEAR | {"exact": "sin(2*pi*(x - t))", "final_time": 0.05}
    sweep = ONE_CASE | {"n": [8, 16], "numerical_flux": rusanov(mean=0.51)}
    last = table(problem, RING, **sweep).iloc[-1]
    assert (last.verdict_u_L2, last.cause) == ("faulty", "inconsistent")


WAVE = LINEAR | {"exact": "sin(2*pi*(x - t))"}


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "mesh", "axes", "outcome"),
    [
        (
            BURGERS | {"riemann": {"left": 1, "right": 0}},
            "interval",
            {"limiter": "minmod"},
            "ok shock",
        ),
        (WAVE, RING, {"numerical_flux": "central"}, "ok odd degrees"),
        (WAVE, RING, {"limiter": "minmod", "degree": 2}, "slow clip smooth extrema"),
    ],
)
def test_a_verdict_names_what_limits_the_rate(problem, mesh, axes, outcome):
    sweep = ONE_CASE | {"n": [20, 40, 80], "steps": "n"} | axes
    last = table(problem | {"final_time": 0.1}, mesh, measure={"norms": ["u_L1"]}, **sweep).iloc[-1]
    verdict, _, words = outcome.partition(" ")
    assert last.verdict_u_L1 == verdict and words in last.note


def test_a_run_that_aliasing_ends_says_so():
    sweep = ONE_CASE | {"n": 20, "steps": 20, "degree": 2, "quadrature": 1}
    row = table(SMOOTH | {"final_time": 0.1}, RING, measure={"errors": False}, **sweep).iloc[0]
    assert row.status == "failed" and "aliasing" in row.note
