"""Verdicts on synthetic errors."""

import math
from dataclasses import replace
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgstudy.finding import Cause, Finding
from dgstudy.formulas.bounds import bounds
from dgstudy.formulas.parser import parse
from dgstudy.formulas.tree import numeric
from dgstudy.results.decay import judge_decay
from dgstudy.results.history import Context, Sample
from dgstudy.results.rates import decay, rate, rates
from dgstudy.results.trends import judge_trend
from dgstudy.results.verdicts import judge
from dgstudy.testing import assert_converges, convergence


def series(*observed, floor=0.0, best=()):
    """Samples on halved meshes that show these rates."""
    errors = accumulate(observed, lambda error, r: error / 2**r, initial=1.0)
    return [
        Sample(0.25 / 2**i, error, floor, best=best[i] if best else None)
        for i, error in enumerate(errors)
    ]


@given(
    st.floats(-3, 12),
    st.floats(1e-30, 1e30),
    st.lists(st.floats(1.05, 4), min_size=1, max_size=6),
)
def test_rates_are_recovered_from_power_laws(order, constant, ratios):
    sizes = list(accumulate(ratios, lambda h, ratio: h / ratio, initial=0.5))
    errors = [constant * h**order for h in sizes]
    assert [rate(sizes, errors), *rates(sizes, errors)] == pytest.approx(
        [order] * len(sizes), abs=1e-9
    )


@given(
    st.lists(st.integers(-20, 60).map(lambda k: k / 10 + 0.0123), min_size=1, max_size=5),
    st.sampled_from([0, 1e-12, 1.1e-3]),
    st.integers(-200, 200),
)
def test_verdicts_do_not_change_when_errors_and_solution_are_scaled(observed, floor, power):
    samples = series(*observed, floor=floor)
    scaled = [replace(s, error=s.error * 2.0**power, floor=s.floor * 2.0**power) for s in samples]
    assert judge(scaled, Context(2.007)).name == judge(samples, Context(2.007)).name


@pytest.mark.parametrize(
    ("observed", "expected", "name"),
    [
        ((1.7, 1.9, 1.97), 2, "ok"),
        ((2.9, 2.6, 2.3), 2, "ok"),
        ((1.95, 1.99), 1, "better"),
        ((1.95,), 1, "ok"),
        ((), 2, "unknown"),
        ((1.2,), 2, "pre-asymptotic"),
        ((0.3, 0.9, 1.5), 2, "pre-asymptotic"),
        ((2.7, 0.6), 1, "pre-asymptotic"),
        ((1.0, 1.0), 2, "slow"),
        ((1.5, 1.5), 2, "slow"),
        ((2.0, 1.3, 0.2), 2, "slow"),
        ((0.0, 0.0), 1, "slow"),
        ((0.4, -0.39, -0.1), 2, "slow"),
        ((0.0, 0.0, 2.0), 2, "pre-asymptotic"),
        ((2.0, 2.0), None, "unknown"),
    ],
)
def test_the_verdict_follows_the_rates(observed, expected, name):
    assert judge(series(*observed), Context(expected)).name == name


def test_errors_that_reach_the_floor_are_round_off():
    verdict = judge(series(8, 8, -1, floor=2.0**-14.5), Context(8))
    assert (verdict.name, verdict.note) == (
        "round-off",
        "the error is at round-off, after a rate of 8.00",
    )
    assert judge([Sample(0.5, 0.0), Sample(0.25, 0.0)], Context(2)).name == "round-off"


def test_the_best_approximation_tells_coarse_from_singular_from_wrong():
    def verdict(*best):
        return judge(series(1.3, 1.3, best=best), Context(2, best_rate=2))

    assert verdict(0.9, 0.5, 0.2).name == "pre-asymptotic"
    assert "singularity" in verdict(0.03, 0.01, 0.0033).note
    assert "inconsistent" in verdict(0.04, 0.01, 0.0025).note


def test_a_known_cause_is_in_the_note_of_a_slow_series_only():
    context = Context(2, causes=(Finding(Cause.LOCKING, "locking"),))
    assert judge(series(0.1, 0.3), context).note == "locking"
    assert (judge(series(2, 2), context).name, judge(series(2, 2), context).note) == ("ok", "")


def test_exponential_decay_in_p_is_told_from_algebraic():
    degrees = range(1, 9)
    assert decay(degrees, [5 * math.exp(-2 * p) for p in degrees]) == pytest.approx(2)
    exponential, algebraic = (
        [Sample(p, law(p)) for p in degrees] for law in (lambda p: 7.0**-p, lambda p: p**-1.5)
    )
    assert judge_decay(exponential, Context(None)).note.endswith("7 per degree")
    assert judge_decay(algebraic, Context(None)).name == "slow"
    assert judge_decay(algebraic, Context(None, smooth=False)).name == "unknown"


@pytest.mark.parametrize(
    ("law", "name"),
    [
        (lambda h: 0.3 + h, "bounded"),
        (lambda h: h, "decays"),
        (lambda h: h**-2, "grows"),
        (lambda h: 0.0, "bounded"),
    ],
)
def test_trends_of_constants(law, name):
    sizes = [1 / 8, 1 / 16, 1 / 32]
    assert judge_trend(sizes, list(map(law, sizes))).name == name


def test_a_solver_of_ones_own_gets_rates_and_a_check():
    def solve(n):
        return 1 / n, {"L2": 3 / n**2, "max": 1 / n}

    results = convergence(solve, [4, 8, 16], {"L2": 2, "max": 2})
    assert results.to_pandas().rate_L2.tolist()[1:] == pytest.approx([2, 2])
    assert_converges(results, "L2")
    with pytest.raises(
        AssertionError, match=r"(?s)max is slow \(rate 1.00, expected 2\).*6\.25e-02"
    ):
        assert_converges(results)


def test_a_check_never_passes_for_lack_of_evidence():
    one_mesh = convergence(lambda n: (1 / n, 1 / n), [4], 1)
    assert_converges(one_mesh, strict=False)
    for results in (
        one_mesh,
        convergence(lambda n: (1 / n, math.nan), [4, 8], 1),
        convergence(lambda n: (1 / n, 1 / n), [4, 8], {}),
    ):
        with pytest.raises(AssertionError):
            assert_converges(results)


def test_an_error_that_keeps_to_its_line_below_the_floor_is_not_round_off():
    samples = series(1.4, 1.4, 1.35)
    samples[-1] = replace(samples[-1], floor=1.0)
    assert judge(samples, Context(3)).name == "slow"


def test_an_error_that_does_not_fall_or_exceeds_the_solution_is_not_passed():
    assert judge(series(0.001, 0.001), Context(0.001)).name == "unknown"
    assert judge(series(4, 4, -0.1), Context(2, irregular=True)).name not in ("ok", "better")
    large = [replace(sample, relative=2.0) for sample in series(2, 2)]
    assert judge(large, Context(2)).name == "pre-asymptotic"


def test_a_settled_rate_is_not_called_too_coarse():
    flat = [replace(sample, relative=0.9) for sample in series(0, 0, 0)]
    assert judge(flat, Context(2, in_time=True)).name == "slow"
    assert (
        judge(
            series(1, 1, 1), Context(2, built_in=True, delays=(Finding(Cause.NONE, "stretch"),))
        ).name
        == "unknown"
    )


def test_noise_in_the_largest_cell_does_not_make_a_rate_better():
    sizes = zip(series(3.5, 3.5), (1, 0.48, 0.22), strict=True)
    samples = [replace(sample, mean_size=size) for sample, size in sizes]
    assert judge(samples, Context(3, irregular=True)).name == "ok"


@given(
    st.sampled_from(
        [
            "sin(7*x)*cos(3*x) - x^2",
            "where(x < 0.3 and not x > 1, exp(x), abs(x - 1))",
            "max(0, 1 - abs(x))/(2 + tanh(x)) + cosh(x)^-2",
            "sqrt(x + 3) - tan(x/2)*(x - 1)^3",
        ]
    ),
    st.floats(-2, 2),
    st.floats(0, 1),
)
def test_the_bounds_of_a_formula_hold_its_values(text, start, width):
    tree, x = parse(text, ["x"], "").tree, np.linspace(start, start + width, 50)
    (low, high), values = bounds(tree, {"x": (x[0], x[-1])}), numeric(tree, {"x": x})
    assert low - 1e-9 <= values.min() <= values.max() <= high + 1e-9
