"""Which ranks compute which cases. Every rank works out the same schedule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dgstudy.runner.sizing import Size
from dgstudy.study.cases import Case

MODES = ("auto", "together", "apart")
_LARGE = 8_000_000  # matrix entries from which a group is never left to one rank
_WORTH_A_RANK = 8_000  # unknowns
_WORTH_A_SHARE = 8  # cases
_IMBALANCE = 1.3


@dataclass(frozen=True)
class Job:
    cases: Sequence[Case]
    size: Size

    @property
    def cost(self) -> float:
        """Roughly in seconds. A case that only changes σ or ε reuses most of another's work."""
        if self.cases[0].cycle:  # each on a mesh of its own, with about half as many cells again
            cycles = (min(case.cycle.number, 20) for case in self.cases if case.cycle)
            return sum(0.1 + 3e-7 * self.size.entries * 1.5**number for number in cycles)
        solves = len({tuple(case.parameters.values()) for case in self.cases})
        repeats = sum(case.steps or 1 for case in self.cases)
        work = 3e-7 * self.size.entries + 1e-5 * self.size.unknowns
        return 0.06 + solves * (0.01 + work) + repeats * (0.004 + work / 20)


@dataclass(frozen=True)
class Schedule:
    apart: list[list[Job]]  # for each rank
    together: list[Job]


def schedule(jobs: Sequence[Job], ranks: int, mode: str, memory: float = math.inf) -> Schedule:
    """`memory` is that of all ranks. A group that needs more than one's share is divided."""
    fair = _IMBALANCE * sum(job.cost for job in jobs) / ranks
    together, single = [], []
    for job in jobs:
        holds_up = job.cost > fair and not job.cases[0].cycle  # a chain moves as it grows
        # A factorisation gains less from a second rank than a share of the cases does.
        pieces = max(min(ranks, len(job.cases) // _WORTH_A_SHARE), 1) if holds_up else 1
        divisible = holds_up and pieces < ranks and job.size.unknowns > _WORTH_A_RANK * ranks
        large = job.size.entries > _LARGE or job.size.memory > memory / ranks
        if ranks > 1 and mode != "apart" and (mode == "together" or large or divisible):
            together.append(job)
        else:
            cases, length = sorted(job.cases, key=_kinship), -(-len(job.cases) // pieces)
            single += [Job(cases[i : i + length], job.size) for i in range(0, len(cases), length)]

    apart: list[list[Job]] = [[] for _ in range(ranks)]
    loads = [0.0] * ranks
    for job in sorted(single, key=lambda job: -job.cost):
        # Among equals the last rank, since the first also reports.
        rank = min(reversed(range(ranks)), key=loads.__getitem__)
        apart[rank].append(job)
        loads[rank] += job.cost
    return Schedule([_by_mesh(share) for share in apart], _by_mesh(together))


def outgrows(size: Size, ranks: int, busy: int, memory: float) -> bool:
    """Whether a chain of cycles should leave its one rank for all. `busy` ranks have a chain."""
    idle = 2 * busy <= ranks and size.unknowns > _WORTH_A_RANK * ranks
    return ranks > 1 and (idle or size.entries > _LARGE or size.memory > memory / busy)


def _kinship(case: Case) -> tuple[object, ...]:
    """Neighbours in this order share the most work."""
    return *case.parameters.values(), str(case.arguments.get("epsilon"))


def _by_mesh(jobs: list[Job]) -> list[Job]:
    """Coarse meshes first, so that mistakes show early, and each mesh's groups in a row."""
    order = {
        recipe: (recipe.cells, i)
        for i, recipe in enumerate(dict.fromkeys(job.cases[0].recipe for job in jobs))
    }
    return sorted(jobs, key=lambda job: (order[job.cases[0].recipe], job.size.entries))
