"""The convergence history of one series in one norm, what else is known about it, and its verdict.

A rule is a function from a `History` to a `Verdict`, or to None if it does not apply.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Self

from dgstudy.finding import Cause, Finding
from dgstudy.results.rates import rate, rates

type Rule = Callable[["History"], "Verdict | None"]

FAILING = ("faulty", "slow")
UNDECIDED = ("pre-asymptotic", "unknown")

# The thresholds that several rules share. A rate's change is per halving of h.
STEADY = 0.1  # a next term of relative size h changes a rate by less once it is under 15%
FALLING = 0.05  # a lower rate takes 3% off the error in a halving, which is no convergence
BETTER_BY = 0.4  # just under half an order, the least gain that theory knows
UNRESOLVED = 0.15  # the best approximation misses this much of a sine with 3 linear cells a wave
BARELY_RESOLVED = 0.05  # and this much with 6, where rates are still off by tenths
LARGE_ERROR = 0.3  # of the solution; such an error is not yet ruled by its leading term
SMALL_SHARE = 0.15  # of an error. One of fixed size then takes at most 0.2 off a rate.
_FADING = 0.7  # a shortfall from a term of half an order more shrinks by this in a halving
_NEARLY = 1.5  # times the tolerance, from which one such halving leads back to about it
_SETTLED_RANGE = 0.2  # of three rates: two steady changes
_GATHERED = 0.35  # times d. An even error gains d/2 in rate in each cell, and a singular one 0.


@dataclass(frozen=True)
class Sample:
    """One case of a series, in one norm."""

    size: float
    error: float
    floor: float = 0.0  # an upper estimate of what round-off contributes to the error
    mean_size: float | None = None  # of the cells, which is steadier than h on unrelated meshes
    best: float | None = None  # relative L2 error of the solution's best approximation
    relative: float = 0.0  # the L2 error over the solution's norm, where it was measured
    peak: float | None = None  # the largest error in one cell
    outsized: float = 0.0  # `relative` for the norm's own field, if a further one's exceeds 1


class FixedError(Enum):
    """A second source of error, which the series does not refine."""

    SPACE = "the error in space, which needs a finer mesh,"
    TIME = "the error in time, which needs more steps,"
    REFERENCE = "the rounding of the reference, which needs more digits,"


@dataclass(frozen=True)
class Context:
    """What is known about a series besides its errors."""

    expected: float | None
    refutations: tuple[Finding, ...] = ()  # of the expected rate, by audits or by the data
    causes: tuple[Finding, ...] = ()  # conditions of the finest case that are known to cost order
    doubts: tuple[Finding, ...] = ()  # conditions that void the guarantee but often do no harm
    delays: tuple[Finding, ...] = ()  # conditions that put the asymptotic rate off to finer meshes
    missed: Finding | None = None  # data fall between the quadrature points
    barrier: Finding | None = None  # why the expected rate is lower than the degree would give
    space_share: float | None = None  # of the finest error; the rest is the error in time
    time_error: Finding | None = None  # other time steps give another error
    disagreement: Finding | None = None  # the study's other methods have another limit
    fixed_error: FixedError | None = None
    built_in: bool = False  # the method is known to be consistent
    audited: bool = False  # or else it has passed the audits
    smooth: bool = True  # no lower regularity is declared or known
    analytic: bool = False  # the exact solution's formula has nothing that could be singular
    localised: bool = True  # the best approximation's error may sit in few cells
    estimated: bool = False  # the errors are against a finer solution
    in_time: bool = False
    irregular: bool = False  # the error's constant varies from mesh to mesh
    dimension: int = 1
    best_rate: float | None = None  # at which `Sample.best` should fall

    @property
    def trusted(self) -> bool:
        return self.built_in or self.audited

    @property
    def known(self) -> tuple[Finding, ...]:
        """All that may explain a poor rate."""
        return (*self.causes, *self.doubts)


@dataclass(frozen=True)
class Verdict:
    name: str
    findings: tuple[Finding, ...] = ()
    causes: tuple[Cause, ...] = ()  # the main one first
    rate: float | None = None
    expected: float | None = None
    rule: str = ""  # the name of the one that gave it

    @classmethod
    def of(cls, name: str, text: str = "", cause: Cause = Cause.NONE) -> "Verdict":
        """With one finding, which the rule itself has made."""
        return cls(name, (Finding(cause, text),) * bool(text), (cause,) * bool(cause))

    @property
    def note(self) -> str:
        return "; ".join(finding.text for finding in self.findings)


def causes_of(findings: Iterable[Finding]) -> tuple[Cause, ...]:
    return tuple(dict.fromkeys(finding.cause for finding in findings if finding.cause))


def shares(in_space: float) -> str:
    """The words for a case of whose error far better steps leave this share."""
    percent = round(100 * min(in_space, 1))
    return f"about {percent}% of the error is in space, and {100 - percent}% in time"


def tolerance(expected: float) -> float:
    """How far an observed rate may fall short.

    Higher rates are reached later, so it grows with them. It stays well below 1/2, so that half an
    order lost shows, and below a third of a small rate.
    """
    return min(0.1 + 0.05 * expected, 0.25, 0.3 * expected)


@dataclass(frozen=True)
class History:
    """`samples` run from coarse to fine. What needs a rate is only asked where there is one."""

    samples: Sequence[Sample]
    context: Context

    def first_verdict(self, rules: Iterable[Callable[[Self], Verdict | None]]) -> Verdict | None:
        """That of the first rule that applies."""
        for rule in rules:
            if verdict := rule(self):
                return replace(verdict, rule=rule.__name__)
        return None

    def explained(self, name: str, text: str = "", cause: Cause = Cause.NONE) -> Verdict:
        """A verdict with the rule's own finding, and with all that may explain a poor rate."""
        own, context = Finding(cause, text), self.context
        ranked = causes_of((*context.causes, own, *context.doubts))
        return Verdict(name, (own,) * bool(text) + context.known, ranked)

    @property
    def last(self) -> Sample:
        return self.samples[-1]

    @property
    def expected(self) -> float:
        return self.context.expected or 0.0

    @property
    def allowed(self) -> float:
        return tolerance(self.expected)

    @property
    def least(self) -> float:
        """The lowest rate that meets the expected one."""
        return self.expected - self.allowed

    @cached_property
    def clean(self) -> list[Sample]:
        """The last run of samples before the finest that round-off has not touched."""
        tail: list[Sample] = []
        for sample in reversed(self.samples[:-1]):
            if sample.error > sample.floor:
                tail.insert(0, sample)
            elif tail:
                break
        return tail

    @cached_property
    def usable(self) -> list[Sample]:
        return [*self.clean, self.last]

    @cached_property
    def observed(self) -> list[float]:
        """Rates against h, or against the mean cell size if that gives the higher final rate."""
        return max(both_rates(self.usable), key=lambda found: found[-1:])

    @property
    def shortfall(self) -> float:
        return self.expected - self.observed[-1]

    @property
    def earlier_shortfall(self) -> float:
        """That of one halving ago."""
        return self.shortfall + self.trend

    @cached_property
    def trend(self) -> float:
        return self.trend_of(self.observed)

    def trend_of(self, observed: Sequence[float]) -> float:
        """The change of the rate per halving of the size."""
        if len(observed) < 2:
            return 0.0
        halvings = math.log2(self.usable[-3].size / self.last.size) / 2
        return (observed[-1] - observed[-2]) / min(max(halvings, 0.25), 1.0)

    @cached_property
    def overall(self) -> float:
        """The fit over the last four meshes."""
        return fitted_rate(self.usable[-4:]) or 0.0

    @property
    def settled(self) -> bool:
        """Three rates agree, and the last two closely. Two alone may be the turn of a dip."""
        recent = self.observed[-3:]
        close = len(recent) == 3 and max(recent) - min(recent) < _SETTLED_RANGE
        return close and abs(self.trend) < STEADY / 2

    @property
    def meets(self) -> bool:
        known = bool(self.observed) and self.context.expected is not None
        return known and self.shortfall <= self.allowed

    @property
    def passes(self) -> bool:
        """The rate is met, or nearly so and closing in, or on average over unrelated meshes."""
        if self.meets or len(self.observed) < 2 or self.observed[-1] < FALLING:
            return self.meets
        fading = self.shortfall <= min(_NEARLY * self.allowed, _FADING * self.earlier_shortfall)
        return fading or (self.context.irregular and self.overall >= self.least)

    @property
    def dipped(self) -> bool:
        """Two terms of the error cancelled on the mesh before, and it is back on its line."""
        over_two = fitted_rate(self.usable[-3::2]) if len(self.usable) > 2 else None
        return (over_two or 0.0) >= max(self.least, FALLING)

    @property
    def gathers(self) -> bool:
        """Whether the error of a sound method gathers in few cells."""
        local, above = self.rates_of("peak"), (self.last.peak or 0) > self.last.floor
        known = self.context.trusted and above and bool(local)
        return known and local[-1] - self.observed[-1] < _GATHERED * self.context.dimension

    def rates_of(self, name: str) -> list[float]:
        """Those of `best`, `peak` or `relative` on the last meshes; none unless there are two."""
        recent = self.usable[-4:]
        values = [getattr(sample, name) or 0.0 for sample in recent]
        found = rates([sample.size for sample in recent], values)
        return [r for r in found if r is not None] if found[1:] and None not in found[-2:] else []


def fitted_rate(samples: Sequence[Sample]) -> float | None:
    return rate([sample.size for sample in samples], [sample.error for sample in samples])


def both_rates(samples: Sequence[Sample]) -> list[list[float]]:
    """Against h, and against the mean cell size."""
    errors = [sample.error for sample in samples]
    return [
        [r for r in rates(sizes, errors) if r is not None]
        for sizes in ([s.size for s in samples], [s.mean_size or s.size for s in samples])
    ]
