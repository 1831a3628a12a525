"""Rates and verdicts for cycles of adaptive refinement. A sample's size is dofs^(−1/dim).

One cycle adds few unknowns, and its rate depends on which cells happened to be marked. So each
rate is fitted over the cycles before it, back to a fraction of the unknowns.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import linear_regression

from dgstudy.results.history import (
    LARGE_ERROR,
    UNRESOLVED,
    Context,
    History,
    Sample,
    Verdict,
    fitted_rate,
)
from dgstudy.results.rules import faults
from dgstudy.results.verdicts import FAULTS

_LEAST_CYCLES = 4  # so that each half of a fit has a rate of its own
_KEEPING_UP = 0.7  # of the expected rate, in a fit's later half, which is noisier than the whole
_STALLED = 0.4  # of the expected rate; uniform refinement at a corner keeps more at degree 1
_GAINING = 0.1  # a rate that takes 7% off the error in a halving
_BEYOND_DEGREE = 0.5  # halfway to the rate of the next degree
_ROOT = {1: 2, 2: 3, 3: 5}  # hp's error falls like exp(−b dofs^(1/root)) at corners and edges
_OF_EDGES = "in 3D, a singular edge needs stretched cells, which refinement does not make"


@dataclass(frozen=True)
class CycleHistory(History):
    hp: bool = False

    @cached_property
    def recent(self) -> Sequence[Sample]:
        return latest(self.samples, self.context.dimension)

    @cached_property
    def before(self) -> Sequence[Sample]:
        """The cycles of the fit that ends where the last one starts."""
        earlier = self.samples[: len(self.samples) - len(self.recent) + 1]
        return latest(earlier, self.context.dimension)

    @property
    def rate(self) -> float:
        return fitted_rate(self.recent) or 0.0

    @property
    def late(self) -> float:
        """An error that levels off has a good fit long after its last cycles stopped gaining."""
        return fitted_rate(self.recent[(len(self.recent) - 1) // 2 :]) or 0.0

    @property
    def optimal(self) -> bool:
        return self.rate >= self.least and self.late >= min(self.least, _KEEPING_UP * self.expected)

    @property
    def stalled(self) -> bool:
        return self.late < _STALLED * self.expected


def latest(samples: Sequence[Sample], dim: int) -> Sequence[Sample]:
    """Those that the rate at the last one is fitted to."""
    tails = (samples[first:] for first in reversed(range(len(samples))))
    return next((tail for tail in tails if _is_wide(tail, dim)), samples)


def grows_over_cycles(h: CycleHistory) -> Verdict | None:
    return faults.grows(History(h.recent, replace(h.context, irregular=True)))


def adapted_to_round_off(h: CycleHistory) -> Verdict | None:
    reached = h.last.error <= h.last.floor
    return Verdict.of("round-off", "the error is at round-off") if reached else None


def no_rate_over_cycles(h: CycleHistory) -> Verdict | None:
    if fitted_rate(h.recent) is None:
        return Verdict.of("unknown", "a rate needs two cycles")
    return Verdict.of("unknown", "no rate is guaranteed") if h.context.expected is None else None


def few_cycles(h: CycleHistory) -> Verdict | None:
    if _is_wide(h.recent, dim := h.context.dimension):
        return None
    text = f"a verdict needs {_LEAST_CYCLES} cycles and {_span(dim)} times the unknowns"
    return h.explained("pre-asymptotic", text)


def unresolved_cycles(h: CycleHistory) -> Verdict | None:
    coarse = (h.last.best or 0) > UNRESOLVED or h.last.relative > LARGE_ERROR
    if coarse and (h.rate > h.expected / 2 or not h.context.causes):
        return h.explained("pre-asymptotic", "the meshes do not resolve the solution")
    return None


def hp_decay(h: CycleHistory) -> Verdict | None:
    """Any fixed degree has a fixed rate. That of exponential decay grows without bound."""
    if not (h.hp and h.optimal):
        return None
    root = _ROOT[dim := h.context.dimension]
    b, earlier = (_decay(part, dim) for part in (h.recent, h.before))
    # At a fixed rate b falls to this share. It must stay a third of the way from there to 1.
    algebraic = (_middle(h.recent) / _middle(h.before)) ** (dim / root)
    steady = len(h.before) < _LEAST_CYCLES or b > earlier * (1 + 2 * algebraic) / 3
    if min(h.rate, h.late) > h.expected + _BEYOND_DEGREE and steady:
        return Verdict.of("ok", f"exponential decay, like exp(−{b:.2g} dofs^(1/{root}))")
    text = f"the decay is not yet exponential, but of rate {h.rate:.1f}"
    return h.explained("pre-asymptotic", f"{text}; {_OF_EDGES}" if dim == 3 else text)


def optimal(h: CycleHistory) -> Verdict | None:
    return Verdict("ok") if h.optimal else None


def hidden_over_cycles(h: CycleHistory) -> Verdict | None:
    fixed = h.context.fixed_error
    return fixed and Verdict.of("unknown", f"{fixed.value} hides the rate")


def unsettled_cycles(h: CycleHistory) -> Verdict | None:
    """The shortfall has not lasted for two fits."""
    if h.stalled or h.context.causes:
        return None
    earlier = fitted_rate(h.before) or 0.0
    if h.late >= h.least or max(h.late - h.rate, h.rate - earlier) > h.allowed:
        return h.explained("pre-asymptotic", "the rate is still rising")
    if max(h.rate, earlier) >= h.least:
        return h.explained("pre-asymptotic", "only the last cycles are short of the rate")
    if not _is_wide(h.before, h.context.dimension):
        return h.explained("pre-asymptotic", "the cycles are too few to judge this shortfall")
    return None


def suboptimal(h: CycleHistory) -> Verdict:
    """The note says which causes are left."""
    name, dim = "slow", h.context.dimension
    if h.context.known:
        text = "the optimal rate is not reached"
    elif not h.context.trusted:
        text = "the method may be inconsistent or unstable, or its estimator unreliable"
    elif dim == 3 and h.expected > 1 and not h.stalled:
        text = _OF_EDGES
    elif not _is_wide(h.before, dim) and h.late > _GAINING:
        name, text = "pre-asymptotic", "the first cycles are too coarse for the solution"
    else:
        text = (
            "a layer may still be unresolved, or the data may not belong to a solution of finite "
            "energy"
        )
    return h.explained(name, text)


OVER_CYCLES: tuple[Callable[[CycleHistory], Verdict | None], ...] = (
    *(*FAULTS, grows_over_cycles, adapted_to_round_off, no_rate_over_cycles, few_cycles),
    *(unresolved_cycles, hp_decay, optimal, hidden_over_cycles, unsettled_cycles, suboptimal),
)


def judge_cycles(
    samples: Sequence[Sample], context: Context, hp: bool, aim: float | None = None
) -> Verdict:
    """With hp, the expected rate is that of the first degree, which it must leave behind.

    `aim` is the rate in the energy norm, which refinement aims at. A higher one need not follow.
    """
    history = CycleHistory(samples, context, hp)
    verdict = history.first_verdict(OVER_CYCLES)
    assert verdict
    if verdict.name in ("slow", "pre-asymptotic") and aim and history.expected > aim:
        lower = judge_cycles(samples, replace(context, expected=aim), hp)
        met = f"adapted meshes guarantee only the energy norm's rate {aim:g}, which is met"
        if lower.name == "ok":
            verdict = lower if hp else Verdict.of("unknown", met)
    return replace(verdict, rate=fitted_rate(history.recent), expected=context.expected)


def _decay(samples: Sequence[Sample], dim: int) -> float:
    """The b of the law error = C exp(−b dofs^(1/root)) that fits best."""
    if fitted_rate(samples) is None:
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
