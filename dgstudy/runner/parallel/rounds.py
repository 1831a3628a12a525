"""From a schedule to records: what the teams do with their tasks."""

import gc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from mpi4py import MPI

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.errors import StudyError
from dgstudy.machine.cache import Cache
from dgstudy.machine.team import Team
from dgstudy.results.evidence import Evidence
from dgstudy.runner.adapting import Chains
from dgstudy.runner.case import CaseRunner
from dgstudy.runner.outputs import Outputs
from dgstudy.runner.parallel.collector import Collector
from dgstudy.runner.parallel.costs import Job, with_room
from dgstudy.runner.parallel.dispatch import Dispatch
from dgstudy.runner.parallel.schedule import JobPiece, Queues, Ranks, Task, schedule
from dgstudy.runner.parallel.sizing import LONG_CALLS, Size
from dgstudy.runner.record import Record
from dgstudy.study.cases import Case
from dgstudy.study.plan import Plan

_GROUPS_PER_COLLECTION = 10


@dataclass(frozen=True)
class Round:
    """One schedule's jobs. Chains of cycles that outgrow their teams are left for another."""

    plan: Plan
    jobs: list[Job]
    cycles: dict[str, Evidence]
    ranks: Ranks
    collector: Collector
    outputs: Outputs
    mode: str
    unresponsive: Callable[[], AbstractContextManager[object]]
    outgrown: dict[int, Size] = field(default_factory=dict)  # by the job's index

    def compute(self, team: Team) -> list[Job]:
        """Collective. It returns the jobs that are left."""
        comm, mode = team.comm, self.mode
        with team.guard():
            planned = None if comm.rank else schedule(self.jobs, self.ranks, mode)
        queues, together = comm.bcast(planned)
        if queues:
            self._in_teams(queues, team)
        with closing(Cache(team)) as cache:
            done = count(1)
            for task in together:
                self._work(done, cache, task)
        with team.guard():
            if self.collector.failure:
                raise self.collector.failure
        return self._left(comm)

    def _in_teams(self, queues: Queues, team: Team) -> None:
        dispatch, failure = Dispatch(queues, self.ranks, team.comm), None
        try:
            dispatch.run(partial(self._work, count(1)))
        except StudyError as error:  # the disk is full
            failure = error
        self.collector.drain(dispatch.answer)
        team.checkpoint()
        dispatch.close()
        with team.guard():
            if failure := failure or self.collector.failure:
                raise failure

    def _work(self, done: Iterator[int], cache: Cache, task: Task) -> None:
        team, unresponsive = cache.team, self.unresponsive
        for part in task.parts:
            job = part.of(self.jobs)
            with unresponsive() if job.size.entries > LONG_CALLS else nullcontext():
                try:
                    for case, record in self._records(part, cache):
                        with team.guard():
                            if team.comm.rank == 0:
                                self.collector.add(case, record.to_json())
                finally:
                    cache.drop(Discretisation)
            # Objects in reference cycles hold communicators, of which MPICH has only 2,048.
            if next(done) % _GROUPS_PER_COLLECTION == 0 or job.size.entries > 2 * LONG_CALLS:
                gc.collect()

    def _records(self, part: JobPiece, cache: Cache) -> Iterator[tuple[Case, Record]]:
        job = part.of(self.jobs)
        runner = CaseRunner(self.plan, cache, self.outputs, on_step=self.collector.step)
        if not job.is_chain:
            return runner.records(job.cases)
        ranks, mode, comm = self.ranks, self.mode, cache.team.comm

        def deferred(size: Size) -> bool:
            outgrown = ranks.for_cycle(size, mode, len(self.jobs)) > comm.size
            if outgrown and comm.rank == 0:
                self.outgrown[part.job] = size
            return outgrown

        # A chain that can move has all the memory to grow into.
        sharing = min(ranks.working, len(self.jobs)) if mode == "apart" else 1
        chains = Chains(runner, ranks.total_memory / sharing, self.cycles, deferred)
        return chains.records(job.cases[0], self.unresponsive)

    def _left(self, comm: MPI.Comm) -> list[Job]:
        keys, cycles, left = self.plan.keys, self.cycles, []
        own = [
            (i, size, {keys[c]: cycles[keys[c]] for c in self.jobs[i].cases if keys[c] in cycles})
            for i, size in self.outgrown.items()
        ]
        for i, size, found in sorted(each for share in comm.allgather(own) for each in share):
            cycles |= found
            cases = [case for case in self.jobs[i].cases if keys[case] not in found]
            left.append(Job(cases, with_room(size)))
        return left
