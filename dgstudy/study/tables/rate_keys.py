"""The keys of [measure] that say how errors are compared. No case depends on them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from dgstudy.errors import StudyError
from dgstudy.study.cases import Case
from dgstudy.study.tables.values import listed, read_choice, read_formula

KEYS = ("rates_against", "worst_over")
_SIZES = ("n", "refine", "h", "dofs", "steps", "dt")


@dataclass(frozen=True)
class RateKeys:
    against: str = ""  # a formula
    names: frozenset[str] = frozenset()  # those in it
    worst_over: tuple[str, ...] = ()

    def resolved(self) -> dict[str, object]:
        values = zip(KEYS, (self.against, list(self.worst_over)), strict=True)
        return {key: value for key, value in values if value}

    def for_cases(self, cases: Sequence[Case]) -> "RateKeys":
        """Checked against the sweep. A series of Shishkin meshes has its own default."""
        counts = {
            axis: len({case.axes[axis] for case in cases if axis in case.axes})
            for axis in ("n", "refine", "file", "steps", "cfl", "degree")
        }
        over_degree = counts.pop("degree") > 1 >= max(counts.values())
        adapted, in_time = cases[0].cycle, cases[0].steps or cases[0].cfl
        for key in self.resolved() if adapted else ():
            raise StudyError(
                f"measure.{key} needs meshes that are known beforehand, and sweep.adapt makes its "
                "own. Remove one of them."
            )
        if self.against and over_degree:
            raise StudyError(
                "measure.rates_against needs a series of meshes or of steps, and this one is over "
                "the degree. Give several values of sweep.n, or remove it."
            )
        known = {"n": counts["n"], "refine": counts["refine"], "steps": in_time, "dt": in_time}
        for name in sorted(self.names & known.keys()):
            if not known[name]:
                raise StudyError(f"measure.rates_against: this study has no {name}. Use h.")
        over_n = counts["n"] >= max(2, *counts.values()) and not adapted
        if not self.against and over_n and all(c.recipe.layer == "shishkin" for c in cases):
            return replace(self, against="log(n)/n")
        return self


def read_rate_keys(table: Mapping[str, object], parameters: Collection[str]) -> RateKeys:
    over = listed(table.get("worst_over"))
    if over and not parameters:
        raise StudyError("measure.worst_over names a parameter. Give its values in [parameters].")
    keys = RateKeys(
        worst_over=tuple(
            dict.fromkeys(read_choice(n, parameters, "measure.worst_over") for n in over)
        )
    )
    if "rates_against" not in table:
        return keys
    names = [*_SIZES, "p", "degree", *parameters]
    formula = read_formula(table["rates_against"], names, "measure.rates_against")
    if not formula.names & {*_SIZES}:
        raise StudyError(f'{formula} must fall under refinement, as "log(n)/n" does.')
    return replace(keys, against=formula.text.strip(), names=frozenset(formula.names))
