"""The axes `adapt`, `theta` and `strategy`, which make a chain of cycles of each case."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

from dgstudy import limits
from dgstudy.errors import StudyError
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.partitions import solids
from dgstudy.problems.data import ProblemTable
from dgstudy.study.cases import Case, Cycle
from dgstudy.study.estimable import require_estimator
from dgstudy.study.probe import Probe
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


def check_adaptable(cases: Sequence[Case], probe: Probe, spaces: Collection[object]) -> None:
    """`spaces` are the values that the study gives to the key `space`."""
    starts = [case for case in cases if case.cycle and not case.cycle.number]
    if not probe.tables[starts[0].variant].loaded:
        raise StudyError(
            "sweep.adapt: the problem has no data, so there is no error to refine for. Give exact, "
            "source or boundary values."
        )
    for case in {case.recipe: case for case in starts}.values():
        if reason := _why_not_refinable(case, spaces):
            raise StudyError(f"sweep.adapt: {reason}.")
    require_estimator(starts, probe, "sweep.adapt")
    for case in {(c.method, c.structure, c.variant, _is_hp(c)): c for c in starts}.values():
        name, cell = case.method.name, case.recipe.cell
        if CELLS[cell].simplex and not _is_hp(case):
            continue
        if reason := probe.why_not_on_partitions(case):
            raise StudyError(
                f'sweep.strategy: "hp" gives each cell its own degree, which {name} cannot have, '
                f'because {reason}. Take a DG method such as sipg, or strategy = "h".'
                if CELLS[cell].simplex
                else f"sweep.adapt: {cell} cells are refined with hanging nodes, where {name} "
                f"cannot run, because {reason}. Take simplices, or a DG method such as sipg."
            )


def _is_hp(case: Case) -> bool:
    return case.cycle is not None and case.cycle.strategy == "hp"


def _why_not_refinable(case: Case, spaces: Collection[object]) -> str:
    recipe, given = case.recipe, case.recipe.given
    if given and given.order > 1:
        return (
            "curved cells cannot be refined, because the file does not hold the true boundary. "
            "Save the mesh with order 1"
        )
    if "Q" in spaces and not CELLS[recipe.cell].simplex:
        return 'cells with hanging nodes carry polynomials of total degree. Remove space = "Q"'
    if CELLS[recipe.cell].dim == 3 and (
        recipe.agglomerate or (given and given.parents is not None)
    ):
        return "in 3D the first mesh must be conforming, without agglomerates or hanging nodes"
    if recipe.cell == "hexahedron":
        if recipe.periodic:
            return "periodic hexahedra cannot have hanging nodes. Take tetrahedra"
        try:
            solids.require_flat(given or recipe.coarsest())
        except StudyError:
            return _WARPED
        return _WARPED * bool(recipe.perturbation)
    return ""


_WARPED = "hanging nodes need flat faces, and those of these hexahedra are warped. Take tetrahedra"
