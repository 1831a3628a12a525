"""What is measured with a case or a series, besides the rows, for the verdicts to use."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, field, fields
from enum import StrEnum
from typing import Any, Literal

from dgstudy.finding import Cause, Finding
from dgstudy.results import format1

REVISION = 2  # of what is measured. format1.py completes the evidence of earlier ones.
_LISTS, _SINGLE = ("causes", "doubts", "delays"), ("contradiction", "missed", "barrier")


@dataclass(frozen=True)
class Evidence:
    revision: int = 0
    method: str = ""
    built_in: bool = False  # the method is known to be consistent for this equation
    bad_input: bool = False  # is why the case failed
    bad_data: bool = False  # and it lies in [problem]
    mixed: bool = False  # the method has a multiplier, so it needs the inf-sup condition
    dimension: int = 1
    cells: int = 0
    mean_size: float | None = None  # of the cells
    by_count: bool = False  # rates are against that, as the largest cell is so by chance
    smooth: bool = True  # no lower regularity is declared or known
    analytic: bool = False  # the exact solution's formula has nothing that could be singular
    irregular: bool = False  # the error's constant varies from mesh to mesh
    unstable: bool = False  # the pair fails the inf-sup condition
    multipliers: tuple[str, ...] = format1.MULTIPLIERS  # the fields that this would spoil
    best: float | None = None  # the relative L2 error of the best approximation
    best_rate: float | None = None  # at which it should fall
    localised: bool = True  # that error may sit in few cells
    relative: float = 0.0  # the L2 error over the solution's norm, where it was measured
    time_order: int = 0
    stage_order: int = 0  # of the scheme, or 0 if an earlier release, whose schemes lose no order
    multiplier_order: int = 0  # in time, likewise
    long_step: bool = False  # the case failed, as its step is above the limit
    contradiction: Finding | None = None  # between the data and the exact solution
    gap: float = 0.0  # its size, if it lies on a boundary that may stand for a curve
    missed: Finding | None = None  # data that fall between the quadrature points
    barrier: Finding | None = None  # why the expected rate is lower than the degree would give
    audits: tuple[str, ...] = ()  # those that its series gets, whatever its rates
    causes: tuple[Finding, ...] = ()  # conditions that are known to cost order
    doubts: tuple[Finding, ...] = ()  # conditions that void the guarantee but often do no harm
    delays: tuple[Finding, ...] = ()  # conditions that put the asymptotic rate off to finer meshes
    floors: Mapping[str, float] = field(default_factory=dict)  # round-off levels, by column
    marks: str = ""  # what a cycle of adaptive refinement does with each cell, packed
    uniform: Mapping[str, float] = field(default_factory=dict)  # a row to compare the cycle with
    outsized: Mapping[str, float] = field(default_factory=dict)  # `relative` of further fields
    peaks: Mapping[str, float] = field(default_factory=dict)  # the largest error in one cell
    seconds_alone: float | None = None  # the case's time with all the work that it shares

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Evidence":
        """A finding is stored as its text, and `words` gives the cause of each text."""
        stored = format1.completed(record)
        words = stored.get("words", {})

        def finding(text: str) -> Finding:
            return Finding(Cause(words.get(text, "")), text)

        known = {entry.name: stored[entry.name] for entry in fields(cls) if entry.name in stored}
        known |= {name: [*map(finding, stored.get(name, ()))] for name in _LISTS}
        known |= {name: finding(stored[name]) if stored.get(name) else None for name in _SINGLE}
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in known.items()})  # type: ignore[arg-type]

    def to_json(self) -> dict[str, object]:
        """Without the entries that are at their defaults."""
        stored = asdict(self)
        stored |= {name: tuple(f.text for f in getattr(self, name)) for name in _LISTS}
        stored |= {name: found.text for name in _SINGLE if (found := getattr(self, name))}
        defaults = {f.name: {} if f.default is MISSING else f.default for f in fields(self)}
        stored = {name: value for name, value in stored.items() if value != defaults[name]}
        words = {found.text: found.cause for found in self.findings if found.cause}
        return stored | {"words": words} if words else stored

    def order_in_time(self, norm: str) -> int:
        """A multiplier, such as a pressure, has its own. A flux follows the solution's."""
        of_multiplier = any(f"_{name}_" in f"_{norm}_" for name in self.multipliers)
        return (of_multiplier and self.multiplier_order) or self.time_order

    @property
    def findings(self) -> list[Finding]:
        single = filter(None, (self.contradiction, self.missed, self.barrier))
        return [*self.causes, *self.doubts, *self.delays, *single]


class AuditKind(StrEnum):
    FORMS = "forms"  # whether the method gives any
    CONSISTENCY = "consistency"
    ADJOINT = "adjoint consistency"
    STABILITY = "stability"
    SPECTRUM = "spectrum"
    ESTIMATOR = "estimator"
    TIME_STEP = "time step"
    RESONANCE = "resonance"
    WAVE_SPEED = "wave speed"
    FLUX_CONSISTENCY = "flux consistency"
    FLUX_CONSERVATION = "flux conservation"
    FLUX_DISSIPATION = "flux dissipation"


OF_A_LAW = (
    *(AuditKind.WAVE_SPEED, AuditKind.FLUX_CONSISTENCY),
    *(AuditKind.FLUX_CONSERVATION, AuditKind.FLUX_DISSIPATION),
)


@dataclass(frozen=True)
class Audit:
    """One audit of a series. If it has `failed`, it refutes the claimed rates; if it `explains`,
    it accounts for a short one; and what is `suspect` was found but may not hold for the study."""

    name: str  # an AuditKind, unless a later release stored it
    result: Literal["passed", "failed", "explains", "suspect", "skipped"]
    note: str
    cause: str = ""
    norms: Sequence[str] = ()  # that it concerns, or none for all
    in_space: Mapping[str, float] = field(default_factory=dict)  # the share of each norm's error

    @property
    def finding(self) -> Finding:
        return Finding(Cause(self.cause), self.note)

    def concerns(self, norm: str | None) -> bool:
        """A norm in time, such as u_L2_max, is concerned if its norm in space is."""
        return not (self.norms and norm) or bool({norm, norm.rpartition("_")[0]} & {*self.norms})
