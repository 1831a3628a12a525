"""What is measured with a case, besides its row, for the verdicts to use."""

from collections.abc import Mapping
from dataclasses import MISSING, asdict, dataclass, field, fields

from dgstudy.results import format1


@dataclass(frozen=True)
class Evidence:
    method: str = ""
    built_in: bool = False  # the method is known to be consistent for this equation
    bad_input: bool = False  # is why the case failed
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
    relative: float = 0.0  # the L2 error over the solution's norm, where it was measured
    time_order: int = 0
    causes: tuple[str, ...] = ()  # conditions that are known to cost order
    doubts: tuple[str, ...] = ()  # conditions that void the guarantee but often do no harm
    delays: tuple[str, ...] = ()  # conditions that put the asymptotic rate off to finer meshes
    floors: Mapping[str, float] = field(default_factory=dict)  # round-off levels, by column
    marks: str = ""  # what a cycle of adaptive refinement does with each cell, packed
    uniform: Mapping[str, float] = field(default_factory=dict)  # a row to compare the cycle with

    @classmethod
    def from_json(cls, stored: Mapping[str, object]) -> "Evidence":
        known = {entry.name: stored[entry.name] for entry in fields(cls) if entry.name in stored}
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in known.items()})  # type: ignore[arg-type]

    def to_json(self) -> dict[str, object]:
        """Without the entries that are at their defaults."""
        defaults = {f.name: {} if f.default is MISSING else f.default for f in fields(self)}
        return {name: value for name, value in asdict(self).items() if value != defaults[name]}
