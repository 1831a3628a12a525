"""A study's run over the ranks of a communicator."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

from dgstudy.errors import StudyError
from dgstudy.machine import stack
from dgstudy.machine.memory import available_memory
from dgstudy.machine.team import Team
from dgstudy.results import store
from dgstudy.results.table import ResultTable
from dgstudy.runner.outputs import Outputs
from dgstudy.runner.parallel.collector import Collector, Progress
from dgstudy.runner.parallel.costs import Job
from dgstudy.runner.parallel.dispatch import ranks_of
from dgstudy.runner.parallel.rounds import Round
from dgstudy.runner.parallel.sizing import Sizing, grouped, obstacle_to
from dgstudy.runner.run_log import RunLog
from dgstudy.study.cases import Case
from dgstudy.study.plan import Plan


@dataclass(frozen=True)
class Options:
    folder: Path | None = None
    fresh: bool = False
    parallel: str = "auto"
    progress: Progress | None = None
    about: dict[str, str] = field(default_factory=dict)
    # Entered around cases that would keep Python from handling a signal.
    unresponsive: Callable[[], AbstractContextManager[object]] = nullcontext


def jobs_for(plan: Plan, cases: Sequence[Case], comm: MPI.Comm) -> list[tuple[Job, str]]:
    """Each group of cases, with the reason why it cannot run if there is one. Collective."""
    sizing, groups = Sizing(plan), grouped(cases)
    # A user's method might answer differently on each rank, and the schedule must not.
    sizes = comm.bcast([sizing.size(group[0]) for group in groups])
    memory = available_memory(comm)
    return [
        (Job(group, size), obstacle_to(size, memory, comm.size))
        for group, size in zip(groups, sizes, strict=True)
    ]


def refuse_oversized(jobs: Sequence[tuple[Job, str]]) -> None:
    for job, obstacle in jobs:
        if obstacle:
            raise StudyError(
                f"sweep: the case {job.cases[0].label} {obstacle}. Take it out or use more nodes. "
                "DGSTUDY_MEMORY_GB overrides the memory that was found."
            )


def run(
    plan: Plan, comm: MPI.Comm, options: Options, finish: Callable[[ResultTable], None]
) -> store.Json:
    """Collective. Every rank gets the run; the first calls `finish` while it holds the folder."""
    stack.require_one_world()
    # UFL recurses through the derivatives of long formulas.
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 20_000))
    with ExitStack() as exits:
        team = exits.enter_context(closing(Team(comm)))
        run_log = None
        jobs = jobs_for(plan, plan.cases, comm)
        if (
            options.fresh
            or options.folder is None
            or not comm.bcast(comm.rank == 0 and os.path.exists(options.folder))
        ):
            refuse_oversized(jobs)
        with team.guard():
            if comm.rank == 0:
                run_log = exits.enter_context(
                    closing(RunLog(plan, options.folder, options.about, comm.size))
                )
                run_log.open(options.fresh)
        finished = comm.bcast(run_log and run_log.finished())
        cycles = comm.bcast(run_log and run_log.cycles())
        jobs = [
            (Job(missing, job.size), obstacle)
            for job, obstacle in jobs
            if (missing := [case for case in job.cases if plan.keys[case] not in finished])
        ]
        refuse_oversized(jobs)
        with team.guard():
            if run_log:
                run_log.begin()
        try:
            with Collector(plan, comm, run_log, options.folder, options.progress) as collector:
                left, ranks = [job for job, _ in jobs], ranks_of(comm)
                shared = (cycles, ranks, collector, Outputs(plan, options.folder))
                while left:
                    turn = Round(plan, left, *shared, options.parallel, options.unresponsive)
                    left = turn.compute(team)
            audits = _audits(plan, run_log, team)
        except BaseException:
            if run_log:
                with suppress(StudyError):
                    run_log.refresh_table()
            raise
        with team.guard():
            if run_log:
                run_log.run["audits"] |= audits
                run_log.end()
        with team.guard():
            if run_log:
                table = ResultTable(run_log.run, options.folder)
                if options.folder:
                    table._write_table()
                if all(entry.evidence.bad_input for entry in table._entries):
                    raise StudyError(f"{table._rows[0]['note']}.")
                finish(table)
        return comm.bcast(run_log and run_log.run)


def _audits(plan: Plan, run_log: RunLog | None, team: Team) -> store.Json:
    """Those that the finished series call for and do not have."""
    with team.guard():
        series = ResultTable(run_log.run)._series if run_log else []
        tasks = [one for one in series if one.audits is None and one.wanted_audits]
    if not (tasks := team.comm.bcast(tasks)):
        return {}
    from dgstudy.runner.auditing import audit_series  # which most runs do without

    return audit_series(plan, tasks, team)
