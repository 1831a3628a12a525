"""An error that grows, exceeds the solution or does not fall is told so, and never passes."""

import pytest
from studies import run

import dgstudy
from dgstudy.testing import assert_converges, convergence

SPLIT = """
from ufl import div, dot, grad
import dgstudy

@dgstudy.method("biharmonic", degrees=[2])
def split(s):
    (u, w), (v, z) = s.arguments("Lagrange", w=("Lagrange", lambda u: -div(grad(u))))
    a = (dot(grad(w), grad(v)) + dot(grad(u), grad(z)) - w * z) * s.dx
    essential = [(F, "w", 0) for F in s.boundary("supported")]
    rates = {"u_L2": 2, "u_H1": 1}
    return dgstudy.Forms(a, s.problem.source * v * s.dx, rates, essential=essential)
"""
PLATE = """
problem = { equation = "biharmonic", source = 1, boundary = { default = "supported" } }
mesh = { cell = "triangle", shape = "l-shape" }
sweep = { method = ["c0ip", "split"], n = [4, 8, 16, 32], degree = 2 }
measure = { points = { a = [-0.5, 0.5] }, errors = %s }
"""


def halving(errors, expected=2, **options):
    levels = range(len(errors))
    return convergence(lambda level: (0.5**level, errors[level]), levels, expected, **options)


@pytest.mark.parametrize("expected", [2, {}])
@pytest.mark.parametrize(
    "errors",
    [
        (0.1, 1e12),
        (0.1, 0.025, 1e12),
        (1e3, 1e9, 1e12),
        (0.1, 1e13, 1e12),
        (0.1, 1e14, 1e13, 1e12),
        (0.0, 0.0, 1e12),
    ],
)
def test_an_error_that_blows_up_fails_even_a_lenient_check(errors, expected):
    with pytest.raises(AssertionError, match=r"u is slow.*the error grows"):
        assert_converges(halving(errors, expected), strict=False)


@pytest.mark.parametrize("errors", [(0.27, 0.37), (0.27, 0.37, 1.45), (0.1, 0.5, 0.3)])
def test_an_error_that_grows_moderately_fails_too(errors):
    with pytest.raises(AssertionError, match="the error grows"):
        assert_converges(halving(errors), strict=False)


@pytest.mark.parametrize("errors", [(0.16, 1e-4, 0.01), (1e-3, 0.04, 0.01, 0.0025)])
def test_an_error_that_was_once_small_by_cancellation_does_not_grow(errors):
    assert_converges(halving(errors), strict=False)


@pytest.mark.parametrize("errors", [(1e12,), (16e12, 4e12, 1e12)])
def test_an_error_of_many_times_the_solution_fails_at_any_rate(errors):
    assert_converges(halving(errors, solution_norm=1e15), strict=False)
    with pytest.raises(AssertionError, match=r"1e\+12 times the solution"):
        assert_converges(halving(errors, solution_norm=1, round_off=1e13), strict=False)


def test_a_solution_that_is_zero_at_the_final_time_does_not_make_the_error_large():
    problem = {"exact": "sin(pi*x)*cos(pi*t/2)", "final_time": 1}
    assert_converges(run(problem, "interval", method="cg", n=[16, 32, 64], steps="n"), "u_L2")


def test_an_error_that_levels_off_is_told_so():
    with pytest.raises(AssertionError, match="does not fall: the method converges to another"):
        assert_converges(halving((0.4, 0.175, 0.119, 0.105)), strict=False)


@pytest.mark.long
@pytest.mark.parametrize(("errors", "ranks"), [("true", 1), ("true", 3), ("false", 1)])
def test_two_poisson_solves_converge_to_another_plate(errors, ranks, tmp_path, python):
    """Sapondzhyan's paradox: at a re-entrant corner their limit is not in H²."""
    (tmp_path / "split.py").write_text(SPLIT)
    (tmp_path / "plate.toml").write_text(PLATE % errors)
    flags = ["--methods", "split.py", "--out", "out", "--no-report", "--check"]
    done = python("-m", "dgstudy", "run", "plate.toml", *flags, ranks=ranks, status=1, cwd=tmp_path)
    rows = dgstudy.Results.load(tmp_path / "out").to_pandas().query("n == 32").set_index("method")
    assert "converges to another function than c0ip" in " ".join(done.stdout.split())
    assert "Grade" not in rows.note["split"]
    assert "another function" not in str(rows.note["c0ip"])
