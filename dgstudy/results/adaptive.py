"""Rates and verdicts for cycles of adaptive refinement. A sample's size is dofs^(−1/dim).

One cycle adds few unknowns, and its rate depends on which cells happened to be marked. So each
rate is fitted over the cycles before it, back to a fraction of the unknowns.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import linear_regression

from dgstudy.results.course import Context, Course, Sample, Verdict, tolerance
from dgstudy.results.rates import rate
from dgstudy.results.verdicts import (
    UNRESOLVED,
    WORTHLESS,
    data_missed,
    exceeds_solution,
    grows,
    refuted,
    said,
)

_LEAST_CYCLES = 4
_ROOT = {1: 2, 2: 3, 3: 5}  # hp's error falls like exp(−b dofs^(1/root)) at corners and edges
_OF_EDGES = "in 3D, a singular edge needs stretched cells, which refinement does not make"


def latest(samples: Sequence[Sample], dim: int) -> Sequence[Sample]:
    """Those that the rate at the last one is fitted to."""
    tails = (samples[first:] for first in reversed(range(len(samples))))
    return next((tail for tail in tails if _is_wide(tail, dim)), samples)


def judge_cycles(
    samples: Sequence[Sample], context: Context, dim: int, hp: bool, aim: float | None = None
) -> Verdict:
    """With hp, the expected rate is that of the first degree, which it must leave behind.

    `aim` is the rate in the energy norm, which refinement aims at. A higher one need not follow.
    """
    course, observed = Course(samples, context), _rate(latest(samples, dim))
    if decided := (
        refuted(course)
        or data_missed(course)
        or exceeds_solution(course)
        or grows(Course(latest(samples, dim), replace(context, irregular=True)))
    ):
        return replace(decided, rate=observed, expected=context.expected)
    name, note = _decide(samples, context, dim, hp)
    if name in ("slow", "pre-asymptotic") and aim and (context.expected or 0) > aim:
        lower = _decide(samples, replace(context, expected=aim), dim, hp)
        met = f"adapted meshes guarantee only the energy norm's rate {aim:g}, which is met"
        if lower[0] == "ok":
            name, note = lower if hp else ("unknown", met)
    short = name in ("slow", "pre-asymptotic")
    verdict = said(context, name, note) if short else Verdict(name, note)
    return replace(verdict, rate=observed, expected=context.expected)


def _decide(samples: Sequence[Sample], context: Context, dim: int, hp: bool) -> tuple[str, str]:
    last, recent, expected = samples[-1], latest(samples, dim), context.expected
    if last.error <= last.floor:
        return "round-off", "the error is at round-off"
    if (observed := _rate(recent)) is None:
        return "unknown", "a rate needs two cycles"
    if expected is None:
        return "unknown", "no rate is guaranteed"
    if not _is_wide(recent, dim):
        return (
            "pre-asymptotic",
            f"a verdict needs {_LEAST_CYCLES} cycles and {_span(dim)} times the unknowns",
        )
    if (last.best or 0) > UNRESOLVED or last.relative > WORTHLESS:
        coarse = "the meshes do not resolve the solution"
        if observed > expected / 2 or not context.causes:
            return "pre-asymptotic", coarse

    # An error that levels off has a good fit long after its last cycles have stopped gaining.
    late = _rate(recent[(len(recent) - 1) // 2 :]) or 0.0
    least = expected - tolerance(expected)
    if observed >= least and late >= min(least, 0.7 * expected):
        return _exponential(samples, expected, dim) if hp else ("ok", "")
    if context.fixed_error:
        return "unknown", f"{context.fixed_error} hides the rate"
    before = latest(samples[: len(samples) - len(recent) + 1], dim)
    earlier = _rate(before) or 0.0
    stalled = late < 0.4 * expected
    if not stalled and not context.causes:
        if late >= least or max(late - observed, observed - earlier) > tolerance(expected):
            return "pre-asymptotic", "the rate is still rising"
        if observed >= least or earlier >= least:
            return "pre-asymptotic", "only the last cycles are short of the rate"
        if not _is_wide(before, dim):
            return "pre-asymptotic", "the cycles are too few to judge this shortfall"
    if context.causes or context.doubts:
        return "slow", "the optimal rate is not reached"
    if not context.trusted:
        return "slow", "the method may be inconsistent or unstable, or its estimator unreliable"
    if dim == 3 and expected > 1 and not stalled:
        return "slow", _OF_EDGES
    if not _is_wide(before, dim) and late > 0.1:
        return "pre-asymptotic", "the first cycles are too coarse for the solution"
    return "slow", (
        "a layer may still be unresolved, or the data may not belong to a solution of finite energy"
    )


def _exponential(samples: Sequence[Sample], expected: float, dim: int) -> tuple[str, str]:
    """Any fixed degree has a fixed rate. That of exponential decay grows without bound."""
    recent, root = latest(samples, dim), _ROOT[dim]
    observed = _rate(recent) or 0.0
    earlier = latest(samples[: len(samples) - len(recent) + 1], dim)
    b, before = (_decay(part, dim) for part in (recent, earlier))
    # At a fixed rate, b falls like dofs^(−1/root).
    algebraic = (_middle(recent) / _middle(earlier)) ** (dim / root)
    steady = len(earlier) < _LEAST_CYCLES or b > before * (1 + 2 * algebraic) / 3
    late = _rate(recent[(len(recent) - 1) // 2 :]) or 0.0
    if min(observed, late) > expected + 0.5 and steady:
        return "ok", f"exponential decay, like exp(−{b:.2g} dofs^(1/{root}))"
    note = f"the decay is not yet exponential, but of rate {observed:.1f}"
    return "pre-asymptotic", f"{note}; {_OF_EDGES}" if dim == 3 else note


def _decay(samples: Sequence[Sample], dim: int) -> float:
    """The b of the law error = C exp(−b dofs^(1/root)) that fits best."""
    if _rate(samples) is None:
        return 0.0
    roots = [sample.size ** (-dim / _ROOT[dim]) for sample in samples]
    return -linear_regression(roots, [math.log(sample.error) for sample in samples]).slope


def _middle(samples: Sequence[Sample]) -> float:
    return math.sqrt(samples[0].size * samples[-1].size)


def _span(dim: int) -> int:
    """The growth in unknowns that a fit covers: one uniform refinement, and two in 1D."""
    return max(4, 2**dim)


def _is_wide(samples: Sequence[Sample], dim: int) -> bool:
    growth = (samples[0].size / samples[-1].size) ** dim
    return growth >= _span(dim) * (1 - 1e-9) and len(samples) >= _LEAST_CYCLES


def _rate(samples: Sequence[Sample]) -> float | None:
    return rate([sample.size for sample in samples], [sample.error for sample in samples])
