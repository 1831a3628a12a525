"""What is measured with a case or a series, besides the rows, for the verdicts to use."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, field, fields
from typing import Literal

from dgstudy.results import format1

REVISION = 1  # of what is measured; the first release's evidence has none


@dataclass(frozen=True)
class Evidence:
    revision: int = 0
    method: str = ""
    built_in: bool = False  # the method is known to be consistent for this equation
    bad_input: bool = False  # is why the case failed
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
    contradiction: str = ""  # between the data and the exact solution
    gap: float = 0.0  # its size, if it lies on a boundary that may stand for a curve
    missed: str = ""  # data that fall between the quadrature points
    causes: tuple[str, ...] = ()  # conditions that are known to cost order
    doubts: tuple[str, ...] = ()  # conditions that void the guarantee but often do no harm
    delays: tuple[str, ...] = ()  # conditions that put the asymptotic rate off to finer meshes
    words: Mapping[str, str] = field(default_factory=dict)  # of the column `cause`, by condition
    floors: Mapping[str, float] = field(default_factory=dict)  # round-off levels, by column
    marks: str = ""  # what a cycle of adaptive refinement does with each cell, packed
    uniform: Mapping[str, float] = field(default_factory=dict)  # a row to compare the cycle with
    peaks: Mapping[str, float] = field(default_factory=dict)  # the largest error in one cell
    seconds_alone: float | None = None  # the case's time with all the work that it shares

    @classmethod
    def from_json(cls, stored: Mapping[str, object]) -> "Evidence":
        stored = stored if "revision" in stored else format1.completed(stored)
        known = {entry.name: stored[entry.name] for entry in fields(cls) if entry.name in stored}
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in known.items()})  # type: ignore[arg-type]

    def to_json(self) -> dict[str, object]:
        """Without the entries that are at their defaults."""
        defaults = {f.name: {} if f.default is MISSING else f.default for f in fields(self)}
        return {name: value for name, value in asdict(self).items() if value != defaults[name]}


@dataclass(frozen=True)
class Audit:
    """One audit of a series. If it has `failed`, it refutes the claimed rates; if it `explains`,
    it accounts for a short one; and what is `suspect` was found but may not hold for the study."""

    name: str
    result: Literal["passed", "failed", "explains", "suspect", "skipped"]
    note: str
    cause: str = ""
    norms: Sequence[str] = ()  # that it concerns, or none for all

    def concerns(self, norm: str | None) -> bool:
        return not (self.norms and norm) or norm in self.norms
