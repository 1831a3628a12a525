"""The command `dgstudy run`, and how it stops on a signal."""

import argparse
import gc
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING

from dgstudy.api.results import Results
from dgstudy.api.study import Study
from dgstudy.errors import StudyError
from dgstudy.machine import stack

if TYPE_CHECKING:
    from mpi4py import MPI

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def run(arguments: argparse.Namespace) -> int:
    gc.set_threshold(100_000)  # imports and UFL make many objects, and hardly any garbage
    stack.require_dolfinx()
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    study = Study.from_file(arguments.study, arguments.methods, comm=comm)
    if arguments.dry_run:
        return _dry_run(study, comm)
    gc.freeze()  # what is loaded by now stays, and collections need not look at it
    folder = arguments.out or Path("out") / arguments.study.stem
    report = not arguments.no_report
    with _handled_by(lambda number, _: _stop(folder, number, comm.rank)):
        results = study._run(
            comm, folder, arguments.fresh, report, arguments.parallel, unresponsive=_dying_at_once
        )
    results.show()
    if comm.rank == 0:
        written = [folder / "results.csv", *[folder / "report.html"] * report]
        print(
            f"\nWritten: {', '.join(map(str, written))}".encode(errors="replace").decode(),
            flush=True,
        )
        if not report and (folder / "report.html").exists():
            print(f"The report is from an earlier run; `dgstudy report {folder}` renews it.")
    comm.Barrier()  # a launcher may kill the rest when one rank exits with a failure
    if arguments.check or arguments.strict:
        return int(any(series.fails(arguments.strict) for series in results._series))
    return int(any(row["status"] == "failed" for row in results._rows))


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], object] | int) -> Iterator[None]:
    before = [signal.signal(number, handler) for number in _SIGNALS]
    try:
        yield
    finally:
        for number, previous in zip(_SIGNALS, before, strict=True):
            signal.signal(number, previous)


def _dying_at_once() -> AbstractContextManager[None]:
    """A context in which a signal ends the process at once.

    Python cannot handle a signal during a long call into PETSc or MPI. No finished case is lost,
    because the journal has them.
    """
    return _handled_by(signal.SIG_DFL)


def _stop(folder: Path, number: int, rank: int) -> None:
    """Write results.csv and exit after a signal, without waiting for other ranks.

    The second rank writes the table too, because the first may be busy in a long call.
    """
    for each in _SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    if rank < 2:
        with suppress(StudyError):
            Results.load(folder)._write_table()
    if rank == 0:
        message = f"\ndgstudy: stopped. {folder} keeps the finished cases; run again to resume.\n"
        os.write(2, message.encode(errors="replace") + b"\x1b[?25h" * sys.stderr.isatty())
    else:
        time.sleep(0.5 if rank == 1 else 3)  # the launcher kills the rest once a rank exits
    os._exit(128 + number)


def _dry_run(study: Study, comm: "MPI.Comm") -> int:
    from dgstudy.runner.run import jobs_for, refuse_oversized

    plan = study._plan
    jobs = jobs_for(plan, plan.cases, comm)
    if comm.rank == 0:
        sizes = {case: (job.size, obstacle) for job, obstacle in jobs for case in job.cases}
        print(f"{'unknowns':>15}  {'memory':>12}  case")
        for case in plan.cases:
            size, obstacle = sizes[case]
            if case.cycle and case.cycle.number:
                if case is plan.chain_of(case)[-1]:
                    print(f"{'?':>15}  {'?':>12}  {case.label}  (sized as it is reached)")
                continue
            memory = (
                f"{size.memory / 1e9:,.1f} GB"
                if size.memory > 1e9
                else f"{size.memory / 1e6:,.1f} MB"
            )
            mark = "  (too large)" if obstacle else ""
            print(f"{size.unknowns:>15,}  {memory:>12}  {case.label}{mark}")
        print(
            f"{len(plan.cases):,} cases in {len(jobs):,} groups. "
            "Memory is an estimate, on top of 0.2 GB per rank.",
            flush=True,
        )
    try:
        refuse_oversized(jobs)
    except StudyError as error:
        raise StudyError(f"{study._source}: {error}") from None
    return 0
