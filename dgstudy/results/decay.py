"""The verdict on a sweep over the degree on one mesh, where theory promises exponential decay.

Each sample's size is its degree. A decay is the b in error = C exp(−b degree).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from dgstudy.finding import Cause
from dgstudy.results.history import BARELY_RESOLVED, Context, History, Sample, Verdict, fitted_rate
from dgstudy.results.rates import decay
from dgstudy.results.rules import faults
from dgstudy.results.verdicts import FAULTS

_LEAST_DECAY = math.log(1.5)  # p^-2, as at a corner, falls by this much per degree at p = 4
_ENOUGH_DEGREES = 5  # for two decays, each over two steps, that do not overlap
_EXPONENTIAL = 0.5  # a steadiness nearer to exponential decay than to algebraic
_ALGEBRAIC = 0.2  # a steadiness that is that of algebraic decay, but for its next term
# With fewer degrees, the share of an earlier decay that the last must keep.
_KEPT = 0.6  # an algebraic one keeps 2/3 from p = 2 to 3, so this rules out only a collapse
_KEPT_IF_SINGULAR = 0.85  # and this one, from the first step to the last, rules it out


class DegreeHistory(History):
    @cached_property
    def above_floor(self) -> list[Sample]:
        return [sample for sample in self.samples if sample.error > sample.floor]

    def decay(self, start: int | None = None, stop: int | None = None) -> float:
        """That of a slice of the samples above round-off, or 0 if they define none."""
        part = self.above_floor[start:stop]
        return decay([s.size for s in part], [s.error for s in part]) or 0.0

    @property
    def late(self) -> float:
        """Symmetry can make every second degree useless, so the end is judged over two steps."""
        return self.decay(-3)

    @property
    def few(self) -> bool:
        return len(self.above_floor) < _ENOUGH_DEGREES

    @cached_property
    def steadiness(self) -> float:
        """1 if the last decay is as fast as an earlier one, and 0 if it has fallen like 1/p.

        The latter is algebraic convergence. The most favourable of the earlier decays counts.
        """
        if self.few:
            fading = self.decay(-2) < _KEPT_IF_SINGULAR * self.decay(0, 2)
            kept = self.late > _KEPT * self.decay(0, 3) and (self.context.analytic or not fading)
            return float(self.context.smooth and kept)
        degrees = [sample.size for sample in self.above_floor]
        shares = [degree / degrees[-2] for degree in degrees[1:-3]]
        return max(
            (self.late / earlier - share) / (1 - share) if earlier > 0 else 1.0
            for i, share in enumerate(shares)
            for earlier in [self.decay(i, i + 3)]
        )

    @property
    def exponential_text(self) -> str:
        return f"exponential decay in p, by a factor of {math.exp(self.decay()):.3g} per degree"

    @property
    def algebraic_text(self) -> str:
        order = -(fitted_rate(self.above_floor[-3:]) or 0.0)
        return f"the decay in p is not exponential, but of order {order:.1f}"


def grows_with_degree(h: DegreeHistory) -> Verdict | None:
    by_size = [replace(s, size=1 / (1 + s.size), mean_size=None) for s in h.samples]
    return faults.grows(History(by_size, replace(h.context, irregular=True)))


def decayed_to_round_off(h: DegreeHistory) -> Verdict | None:
    if h.last.error > h.last.floor:
        return None
    after = f", after {h.exponential_text}" * (h.decay() > _LEAST_DECAY)
    return Verdict.of("round-off", f"the error is at round-off{after}")


def few_degrees(h: DegreeHistory) -> Verdict | None:
    if len(h.above_floor) < 3:
        return Verdict.of("unknown", "a rate needs two meshes, and a decay in p three degrees")
    return None


def above_solution(h: DegreeHistory) -> Verdict | None:
    large = max(h.last.relative, h.last.outsized) > 1
    return h.explained("pre-asymptotic", "the error exceeds the solution") if large else None


def exponential(h: DegreeHistory) -> Verdict | None:
    steady = h.late > _LEAST_DECAY and h.steadiness > _EXPONENTIAL
    return Verdict.of("ok", h.exponential_text) if steady else None


def hidden_decay(h: DegreeHistory) -> Verdict | None:
    fixed = h.context.fixed_error
    return fixed and Verdict.of("unknown", f"{fixed.value} hides the decay in p")


def not_smooth(h: DegreeHistory) -> Verdict | None:
    text = f"{h.algebraic_text}, as the solution is not smooth"
    return None if h.context.smooth else Verdict.of("unknown", text)


def slower_at_the_end(h: DegreeHistory) -> Verdict | None:
    """A decay that slows, but is still twice the least and not clearly algebraic."""
    plausible = h.steadiness > _ALGEBRAIC or (h.few and h.context.analytic)
    if h.late > 2 * _LEAST_DECAY and plausible and not h.context.known:
        return Verdict.of("ok", f"{h.exponential_text}, though slower at the end")
    return None


def decay_with_known_cause(h: DegreeHistory) -> Verdict | None:
    stalled = h.context.known and h.late < _LEAST_DECAY
    return h.explained("slow", h.algebraic_text) if stalled else None


def not_set_in(h: DegreeHistory) -> Verdict | None:
    if h.few or (h.last.best or 0) > BARELY_RESOLVED or h.steadiness > _ALGEBRAIC:
        return h.explained("pre-asymptotic", "the decay in p has not set in")
    return None


def algebraic(h: DegreeHistory) -> Verdict:
    """For a sound method, it is the solution's smoothness that limits the decay."""
    text = h.algebraic_text + "; the solution may be singular" * (not h.context.known)
    return h.explained("slow", text, Cause.REGULARITY if h.context.trusted else Cause.NONE)


OVER_DEGREES: tuple[Callable[[DegreeHistory], Verdict | None], ...] = (
    *(*FAULTS, grows_with_degree, decayed_to_round_off, few_degrees, above_solution, exponential),
    *(hidden_decay, not_smooth, slower_at_the_end, decay_with_known_cause, not_set_in, algebraic),
)


def judge_decay(samples: Sequence[Sample], context: Context) -> Verdict:
    history = DegreeHistory(samples, context)
    verdict = history.first_verdict(OVER_DEGREES)
    assert verdict
    return replace(verdict, rate=history.decay() if len(history.above_floor) > 1 else None)
