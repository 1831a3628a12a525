"""The way of each finished case to the disk and to the first rank."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

from mpi4py import MPI

from dgstudy.errors import StudyError
from dgstudy.fenicsx.rendezvous import wait
from dgstudy.results import store
from dgstudy.results.columns import Row
from dgstudy.results.time_series import StepCount
from dgstudy.runner.run_log import RunLog
from dgstudy.study.cases import Case
from dgstudy.study.plan import Plan

# What hears of a case's label, with its steps while it runs and with its row when it has finished.
type Advance = Callable[[str, Row | StepCount], None]
# From the numbers of all and of finished cases.
type Progress = Callable[[int, int], AbstractContextManager[Advance]]

_BETWEEN_STEPS = 0.25  # seconds from one report of a rank's steps to the next


class Collector:
    """Journals each record on the rank that made it, and passes it to the first rank."""

    def __init__(
        self,
        plan: Plan,
        comm: MPI.Comm,
        run_log: RunLog | None,
        folder: Path | None,
        progress: Progress | None,
    ) -> None:
        self._plan, self._comm, self._run_log, self._progress = plan, comm.Dup(), run_log, progress
        self._journal = store.Journal(folder) if folder else None
        self._sending: list[MPI.Request] = []
        self._working = comm.size - 1
        self._held: list[tuple[str, Row]] | None = []
        self._exits = ExitStack()
        self._advance: Advance = lambda label, row: None
        self._next_step = 0.0
        self.failure: StudyError | None = None

    def __enter__(self) -> "Collector":
        if self._run_log and (progress := self._progress):
            finished = self._run_log.finished()
            done = sum(key in finished for key in self._plan.keys.values())
            self._advance = self._exits.enter_context(progress(len(self._plan.cases), done))
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()
        self._comm.Free()

    def add(self, case: Case, record: store.Json) -> None:
        key = self._plan.keys[case]
        if self._journal:
            self._journal.append(key, record)
        if self._run_log:
            self._take((key, case.label, record))
            while self._receive():
                pass
        else:
            self._sending = [request for request in self._sending if not request.Test()]
            self._sending.append(self._comm.isend((key, case.label, record), 0))

    def step(self, case: Case, count: StepCount) -> None:
        """Pass on how far a case has come, now and then, and never pile messages up."""
        if not self._progress or time.monotonic() < self._next_step:
            return
        self._next_step = time.monotonic() + _BETWEEN_STEPS
        if self._run_log:
            while self._receive():
                pass
            self._advance(case.label, count)
        elif all(request.Test() for request in self._sending):
            self._sending = [self._comm.issend((case.label, count), 0)]

    def drain(self, meanwhile: Callable[[], None]) -> None:
        """Wait until the first rank has every record. That one keeps calling `meanwhile`."""
        if self._run_log:
            while self._working:
                meanwhile()
                if not self._receive():
                    time.sleep(0.002)
            self._working = self._comm.size - 1
        else:
            for request in (*self._sending, self._comm.isend(None, 0)):
                wait(request)

    def _receive(self) -> bool:
        """One message, if there is one."""
        if not (message := self._comm.improbe()):
            return False
        if (content := message.recv()) is None:
            self._working -= 1
        elif isinstance(content[1], StepCount):
            self._advance(*content)
        else:
            self._take(content)
        return True

    def _take(self, content: tuple[str, str, store.Json]) -> None:
        key, label, record = content
        assert self._run_log
        try:
            self._run_log.add(key, record)
        except StudyError as error:
            self.failure = error
        # If every case has bad input, one message says so. Until that is ruled out, keep quiet.
        if self._held is not None and record["evidence"].get("bad_input"):
            self._held.append((label, record["row"]))
            return
        for line in (*(self._held or ()), (label, record["row"])):
            self._advance(*line)
        self._held = None
