"""How the error of one series runs in one norm, and what else is known about it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from dgstudy.results.rates import rate, rates

STEADY = 0.1  # change of a rate per halving of h
FALLING = 0.05  # the least rate of an error that falls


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


@dataclass(frozen=True)
class Context:
    """What is known about a series besides its errors."""

    expected: float | None
    refutations: tuple[str, ...] = ()  # of the expected rate, by audits or by the data
    missed: str = ""  # data that fall between the quadrature points
    causes: tuple[str, ...] = ()  # conditions of the finest case that are known to cost order
    doubts: tuple[str, ...] = ()  # conditions that void the guarantee but often do no harm
    delays: tuple[str, ...] = ()  # conditions that put the asymptotic rate off to finer meshes
    stepping: str = ""  # the time scheme's share of the error, if it was found to be large
    words: Mapping[str, str] = field(default_factory=dict)  # of the column `cause`, for all those
    built_in: bool = False  # the method is known to be consistent
    audited: bool = False  # or else it has passed the audits
    analytic: bool = False  # the exact solution's formula has nothing that could be singular
    localised: bool = True  # the best approximation's error may sit in few cells
    evolves: bool = False
    dimension: int = 1
    best_rate: float | None = None  # at which `Sample.best` should fall
    fixed_error: str | None = None  # a second source of error, which the series does not refine
    irregular: bool = False  # the error's constant varies from mesh to mesh
    estimated: bool = False  # the errors are against a finer solution
    rounded: bool = False  # the error is within the rounding of a reference value
    disagreement: str = ""  # with the limit of the study's other methods

    @property
    def trusted(self) -> bool:
        return self.built_in or self.audited

    def words_of(self, *reasons: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(filter(None, map(self.words.get, reasons))))


@dataclass(frozen=True)
class Verdict:
    name: str
    note: str = ""
    rate: float | None = None
    expected: float | None = None
    cause: tuple[str, ...] = ()  # the main word first


def tolerance(expected: float) -> float:
    """How far an observed rate may fall short. Below 1/2, so that half an order lost shows."""
    return min(0.1 + 0.05 * expected, 0.25, 0.3 * expected)


@dataclass(frozen=True)
class Course:
    """`samples` run from coarse to fine. What needs a rate is only asked where there is one."""

    samples: Sequence[Sample]
    context: Context

    @property
    def last(self) -> Sample:
        return self.samples[-1]

    @property
    def expected(self) -> float:
        return self.context.expected or 0.0

    @property
    def allowed(self) -> float:
        return tolerance(self.expected)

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
    def deficit(self) -> float:
        return self.expected - self.observed[-1]

    @property
    def earlier(self) -> float:
        """The deficit one halving ago."""
        return self.deficit + self.trend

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
        recent = self.usable[-4:]
        return rate([s.size for s in recent], [s.error for s in recent]) or 0.0

    @property
    def settled(self) -> bool:
        """Three rates agree, and the last two closely. Two alone may be the turn of a dip."""
        recent = self.observed[-3:]
        return len(recent) == 3 and abs(self.trend) < STEADY / 2 and max(recent) - min(recent) < 0.2

    @property
    def meets(self) -> bool:
        known = bool(self.observed) and self.context.expected is not None
        return known and self.deficit <= self.allowed

    @property
    def passes(self) -> bool:
        """The rate is met, or nearly so and closing in, or on average over unrelated meshes."""
        if self.meets or len(self.observed) < 2 or self.observed[-1] < FALLING:
            return self.meets
        fading = self.deficit <= min(1.5 * self.allowed, 0.7 * self.earlier)
        return fading or (self.context.irregular and self.overall >= self.expected - self.allowed)

    @property
    def dipped(self) -> bool:
        """Two terms of the error cancelled on the mesh before, and it is back on its line."""
        ends = self.usable[-3::2] if len(self.usable) > 2 else []
        over_two = rate([s.size for s in ends], [s.error for s in ends]) or 0.0
        return over_two >= max(self.expected - self.allowed, FALLING)

    @property
    def gathers(self) -> bool:
        """In few cells, for a sound method. Spread evenly, each cell's share gains d/2 in rate."""
        local, above = self.rates_of("peak"), (self.last.peak or 0) > self.last.floor
        known = self.context.trusted and above and bool(local)
        return known and local[-1] - self.observed[-1] < 0.35 * self.context.dimension

    def rates_of(self, name: str) -> list[float]:
        """Those of `best` or of `peak` on the last meshes; none unless there are two."""
        recent = self.usable[-4:]
        values = [getattr(sample, name) or 0.0 for sample in recent]
        found = rates([sample.size for sample in recent], values)
        return [r for r in found if r is not None] if found[1:] and None not in found[-2:] else []


def both_rates(samples: Sequence[Sample]) -> list[list[float]]:
    """Against h, and against the mean cell size."""
    errors = [sample.error for sample in samples]
    return [
        [r for r in rates(sizes, errors) if r is not None]
        for sizes in ([s.size for s in samples], [s.mean_size or s.size for s in samples])
    ]
