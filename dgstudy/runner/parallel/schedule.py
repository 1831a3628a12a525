"""How many ranks each group of cases gets, and in which order the groups are taken. No MPI.

Tasks wait in one queue for each width of team. An idle team takes from the widest queue that it
can serve, and divides if it is wider than that. So teams never wait for each other to merge.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from dgstudy.runner.parallel.costs import WORTH_A_RANK, Job
from dgstudy.runner.parallel.sizing import Size, obstacle_to

MODES = ("auto", "together", "apart")
_GRAIN = 1 / 16  # of a rank's share of the work: a task this short cannot hold up the rest
_FILLED = 0.5  # of a team's memory, by an estimate that may be low


@dataclass(frozen=True)
class Ranks:
    count: int
    memory: float = math.inf  # bytes for the one that has least, as any may get any task
    total_memory: float = math.inf
    spared: bool = False  # the first one hands out the tasks, and takes none

    @property
    def working(self) -> int:
        return self.count - self.spared

    @cached_property
    def widths(self) -> list[int]:
        """Those of teams, by halving, so that few ranks are left over when a team divides."""
        return sorted({self.count, *(self.working >> k for k in range(self.working.bit_length()))})

    def fitting(self, size: Size, mode: str) -> list[int]:
        """From the narrowest team that can hold a case to the widest that gains on it."""
        if mode != "auto":
            return [1 if mode == "apart" else self.count]
        enough = (w for w in self.widths if not obstacle_to(size, _FILLED * self.memory * w, w))
        least = next(enough, self.count)
        return [least, *(w for w in self.widths if least < w < size.unknowns / WORTH_A_RANK)]

    def for_cycle(self, size: Size, mode: str, chains: int) -> int:
        """What later cycles cost is not known, so each chain may have an equal share."""
        least, *wider = self.fitting(size, mode)
        return max([least, *(width for width in wider if width * chains <= self.count)])


class JobPiece(NamedTuple):
    """One of the pieces of a job, which is given by its index."""

    job: int
    piece: int
    pieces: int

    def of(self, jobs: Sequence[Job]) -> Job:
        return jobs[self.job].piece(self.piece, self.pieces)


class Task(NamedTuple):
    parts: tuple[JobPiece, ...]  # on one mesh
    seconds: float


type Queues = dict[int, list[Task]]  # by the width of the team, the widest first
# From a queue's width and a number of tasks, the position of the first. No other team gets them.
type Take = Callable[[int, int], int]


class Schedule(NamedTuple):
    queues: Queues
    together: list[Task]  # for all ranks, once the queues are empty


class _Shape(NamedTuple):
    pieces: int
    width: int
    seconds: float  # of one piece


def schedule(jobs: Sequence[Job], ranks: Ranks, mode: str) -> Schedule:
    """Divide the jobs more and more finely, and keep the schedule that is expected to end first."""
    shapes = [_shapes(job, ranks, mode, len(jobs)) for job in jobs]
    share = sum(job.cost for job in jobs) / ranks.count

    def candidates() -> Iterator[Schedule]:
        limit, last = max(each[0].seconds for each in shapes), None
        while last is None or limit > 2 * _GRAIN * share:
            if (chosen := [_within(limit, each) for each in shapes]) != last:
                yield _arranged(jobs, chosen, ranks, _GRAIN * share)
            limit, last = limit / 2**0.5, chosen

    return min(candidates(), key=partial(_expected_end, ranks))


def _shapes(job: Job, ranks: Ranks, mode: str, jobs: int) -> list[_Shape]:
    """The ways to run a job, by the time that they take of all ranks."""
    widths = ranks.fitting(job.size, mode)
    if job.is_chain:
        widths = [ranks.for_cycle(job.size, mode, jobs)]
    most, counts = job.most_pieces, {*ranks.widths, *(2**k for k in range(len(ranks.widths)))}
    shapes = [
        _Shape(pieces, width, job.piece(pieces - 1, pieces).seconds(width))
        for pieces in sorted({min(count, most) for count in counts})
        for width in widths
        if pieces == 1 or pieces * width <= ranks.working
    ]
    return sorted(shapes, key=math.prod)


def _within(limit: float, shapes: Sequence[_Shape]) -> _Shape:
    """The cheapest that takes no longer, or else the quickest."""
    return min(shapes, key=lambda shape: max(shape.seconds, limit))


def _arranged(
    jobs: Sequence[Job], shapes: Sequence[_Shape], ranks: Ranks, grain: float
) -> Schedule:
    recipes = dict.fromkeys(job.cases[0].recipe for job in jobs)
    meshes = {recipe: i for i, recipe in enumerate(sorted(recipes, key=lambda r: r.cells))}
    mesh = [meshes[job.cases[0].recipe] for job in jobs]
    queues: Queues = {width: [] for width in reversed(ranks.widths)}
    for i in sorted(range(len(jobs)), key=lambda i: (mesh[i], jobs[i].size.entries)):
        pieces, width, seconds = shapes[i]
        tasks = queues[width]
        for piece in range(pieces):
            task = Task((JobPiece(i, piece, pieces),), seconds)
            shared = tasks and mesh[tasks[-1].parts[0].job] == mesh[i] and not jobs[i].is_chain
            if shared and tasks[-1].seconds + seconds <= grain:
                last = tasks.pop()
                task = Task(last.parts + task.parts, last.seconds + seconds)
            tasks.append(task)

    def urgency(task: Task) -> tuple[float, ...]:
        """Long tasks first. Among those within a factor of 2, each mesh's are in a row."""
        band = math.ceil(math.log2(max(task.seconds / grain, 1)))
        return band, mesh[task.parts[0].job], task.seconds

    # Here the order costs no time, and with coarse meshes first mistakes show early.
    together = queues.pop(ranks.count)
    ordered = {w: sorted(tasks, key=urgency, reverse=True) for w, tasks in queues.items() if tasks}
    return Schedule(ordered, together)


def _expected_end(ranks: Ranks, plan: Schedule) -> float:
    """Estimates err, and the more teams there are, the later the last long task ends."""
    times = [task.seconds for tasks in plan.queues.values() for task in tasks] or [0.0]
    delay = 0.1 * math.log2(min(len(times), ranks.count)) * max(times)
    return replay(plan.queues, ranks).end + delay + sum(task.seconds for task in plan.together)


def next_tasks(queues: Queues, size: int, take: Take) -> tuple[int, list[Task]]:
    """For an idle team: a width, and a task for each team of that width that it is to form.

    They are formed from its last rank down, since the first also reports. The rest stay a team.
    """
    for width, tasks in queues.items():
        if count := size // width:
            first = take(width, count)
            if taken := tasks[first : first + count]:
                return width, taken
    return 0, []


class Tally:
    """How far the queues have been taken."""

    def __init__(self) -> None:
        self._taken: Counter[int] = Counter()

    def take(self, width: int, count: int) -> int:
        self._taken[width] += count
        return self._taken[width] - count


class Replay(NamedTuple):
    end: float
    positions: dict[int, list[int]]  # that each rank was given, as the first of its team


def replay(
    queues: Queues,
    ranks: Ranks,
    seconds: Callable[[Task, int], float] = lambda task, width: task.seconds,
) -> Replay:
    """The course that the queues take if a task lasts so long on a team of a given width."""
    tally, positions, now = Tally(), defaultdict[int, list[int]](list), 0.0

    def take(rank: int, width: int, count: int) -> int:
        positions[rank].append(tally.take(width, count))
        return positions[rank][-1]

    teams = [(now, ranks.count - ranks.working, ranks.working)]
    while teams:
        now, first, size = heapq.heappop(teams)
        width, tasks = next_tasks(queues, size, partial(take, first))
        for task in tasks:
            size -= width
            heapq.heappush(teams, (now + seconds(task, width), first + size, width))
        if tasks and size:
            heapq.heappush(teams, (now, first, size))
    return Replay(now, positions)
