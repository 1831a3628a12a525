"""The axes `adapt`, `theta` and `strategy`, which make a chain of cycles of each case."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

from dgstudy import limits
from dgstudy.errors import StudyError
from dgstudy.problems.data import ProblemTable
from dgstudy.study.cases import Case, Cycle
from dgstudy.study.tables.values import is_list, read_choice, read_integer, read_number, read_values

# A user's parameter or method axis of one of these names keeps its meaning.
AXES = ("adapt", "theta", "strategy")
DEFAULTS = {"theta": 0.5, "strategy": "h"}


@dataclass(frozen=True)
class Adaptation:
    shown: list[int]  # the cycles that get a row
    thetas: list[float]
    strategies: list[str]
    resolved: dict[str, object]  # the axes that get a column, as run.json stores them

    def chains(self, cases: Sequence[Case]) -> list[Case]:
        """Each case as its cycles, one after the other."""
        cycles = range(self.shown[-1] + 1)
        starts = list(product(cases, self.strategies, self.thetas))
        if (count := len(starts) * len(cycles)) > limits.CASES:
            raise StudyError(
                f"sweep: {count:,} cycles are past the limit of {limits.CASES:,}. Split the study."
            )
        found = []
        for (chain, (case, strategy, theta)), number in product(enumerate(starts), cycles):
            own = {"strategy": strategy, "theta": theta, "adapt": number}
            axes = case.axes | {name: v for name, v in own.items() if name in self.resolved}
            cycle = Cycle(number, theta, strategy, chain, number in self.shown)
            found.append(replace(case, axes=axes, cycle=cycle))
        return found


def read_adaptation(given: Mapping[str, object], taken: Collection[str]) -> Adaptation | None:
    """`taken` holds the names of the study's parameters and of its methods' axes."""
    for name in given.keys() & taken:
        raise StudyError(
            f"{name} is in both [sweep] and [parameters]. In [sweep] it steers adaptive "
            "refinement, so rename the parameter."
        )
    if "adapt" not in given:
        for name in given:
            raise StudyError(
                f"sweep.{name} steers adaptive refinement, and needs sweep.adapt. Add that, as in "
                "adapt = 10, or move it to [parameters] if formulas are to use it."
            )
        return None
    listed = read_values(given["adapt"], "sweep.adapt")
    shown = sorted({read_integer(n, "sweep.adapt", 0, limits.CYCLES) for n in listed})
    several = is_list(given["adapt"]) or isinstance(given["adapt"], Mapping)
    listed = read_values(given.get("theta", DEFAULTS["theta"]), "sweep.theta")
    thetas = list(dict.fromkeys(read_number(theta, "sweep.theta") for theta in listed))
    for theta in thetas:
        if not 0 < theta <= 1:
            raise StudyError(
                f"sweep.theta is the share of the squared estimate that is refined, so it must be "
                f"above 0 and at most 1, not {theta:g}."
            )
    listed = read_values(given.get("strategy", DEFAULTS["strategy"]), "sweep.strategy")
    strategies = list(dict.fromkeys(read_choice(s, ("h", "hp"), "sweep.strategy") for s in listed))
    resolved = {"strategy": strategies, "theta": thetas, "adapt": shown if several else shown[0]}
    return Adaptation(
        shown if several else list(range(shown[0] + 1)),
        thetas,
        strategies,
        {name: values for name, values in resolved.items() if name not in taken},
    )


def without_regularity(table: ProblemTable) -> ProblemTable:
    """Adapted meshes are to reach the rates of a smooth solution."""
    return replace(table, numbers={k: v for k, v in table.numbers.items() if k != "regularity"})
