"""The dual-weighted estimate of a goal's error."""

import tomllib
from pathlib import Path

import pytest
from studies import SMOOTH, study, table

import dgstudy
from dgstudy import StudyError

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "goal.toml"
CUBIC = "1 + x - 2*y + x*y^2 - 3*x^3"
SCALARS = {"points": {"tip": [0.3, 0.41]}, "fluxes": ["xmin"]}
MERGED = {"cell": "triangle", "agglomerate": 3}


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@dgstudy.measure("u", kind="functional")
def square(s, u):
    return u**2 * s.dx


@pytest.mark.parametrize(
    ("method", "mesh", "goal"),
    [
        ("sipg", "triangle", "tip_u"),
        ("cg", "triangle", "xmin_flux"),
        long("cg", "quadrilateral", "tip_u"),
        long("nipg", "triangle", "xmin_flux"),
        long("br2", "triangle", "tip_u"),
        long("hdg", MERGED, "xmin_flux"),
        long("hdg", "triangle", "tip_fluxy"),
        long("sipg", {"cell": "triangle", "extra_degree": "where(x < 0.5, 1, 0)"}, "tip_u"),
    ],
    ids=str,
)
def test_the_estimate_is_the_error_if_two_more_degrees_hold_the_solution(method, mesh, goal):
    problem = {"exact": CUBIC, "advection": [1, 2], "boundary": {"ymax": "neumann"}}
    rows = table(problem, mesh, measure=SCALARS | {"goal": goal}, method=method, n=4, degree=1)
    assert rows.status[0] == "ok", rows.note[0]
    assert abs(rows.goal_estimate[0]) == pytest.approx(rows[f"error_{goal}"][0], rel=1e-6)
    assert rows.goal_effectivity[0] == pytest.approx(1, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_a_nonlinear_problem_and_goal_leave_a_remainder_of_higher_order(method):
    problem = {"exact": SMOOTH, "diffusion": "1 + u^2"}
    measure = {"functionals": [square], "goal": square}
    rows = table(problem, measure=measure, method=method, n=[8, 16], degree=1)
    assert list(rows.goal_effectivity) == pytest.approx([1, 1], abs=0.03), list(rows.note)
    assert abs(rows.goal_effectivity[1] - 1) < abs(rows.goal_effectivity[0] - 1) / 2


@pytest.mark.long
def test_the_effectivity_is_taken_against_a_reference():
    """−u″ = 1 with zero at both ends has the solution x(1 − x)/2."""
    measure = {"points": {"tip": [0.3]}, "goal": "tip_u", "references": {"tip_u": "21/200"}}
    rows = table({"source": 1}, "interval", measure=measure, method="cg", n=4, degree=1)
    assert rows.goal_effectivity[0] == pytest.approx(1)


@pytest.mark.long
def test_the_example_has_twice_the_energy_rate_and_an_effectivity_near_one():
    last = (
        dgstudy.Study(**tomllib.loads(EXAMPLE.read_text())).run(progress=False).to_pandas().iloc[-1]
    )
    assert last.rate_tip_u == pytest.approx(2, abs=0.2) and last.verdict_tip_u == "ok"
    assert last.goal_effectivity == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ({"goal": "tip_v"}, 'measure.goal: "tip_v" is no column .* "tip_u"'),
        ({"goal": ["tip_u", "xmin_flux"]}, "measure.goal takes one column"),
    ],
)
def test_a_goal_is_one_of_the_scalar_columns(measure, message):
    with pytest.raises(StudyError, match=message):
        study({"exact": SMOOTH}, measure=SCALARS | measure, method="sipg", n=2, degree=1)


ON_RANKS = """
import dgstudy
from mpi4py import MPI
rows = dgstudy.Study(
    problem={"equation": "elliptic", "exact": "exp(x)*sin(3*y)", "boundary": {"xmax": "neumann"}},
    mesh=MESH,
    sweep={"method": METHOD, "n": 16, "degree": 1},
    measure={"points": {"tip": [0.5, 0.5]}, "fluxes": ["xmin"], "goal": GOAL},
).run(progress=False, parallel="together").to_pandas()
if MPI.COMM_WORLD.rank == 0:
    print(*rows[["ranks", "dofs", "error_u_L2", "xmin_flux", "goal_estimate", "estimator"]].iloc[0])
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "mesh", "goal"),
    [
        ("hdg", MERGED | {"agglomerate": 8, "extra_degree": "where(x < 0.5, 1, 0)"}, "tip_u"),
        ("cg", {"cell": "triangle"}, "xmin_flux"),
    ],
    ids=["hdg", "cg"],
)
def test_three_ranks_agree_with_one(python, method, mesh, goal):
    script = f"METHOD, MESH, GOAL = {(method, mesh, goal)}{ON_RANKS}"
    one, three = ([*map(float, python("-c", script, ranks=n).stdout.split())] for n in (1, 3))
    assert three[0] == 3 and three[1:] == pytest.approx(one[1:], rel=1e-6)
