"""Ranks that solve a case together, and fail together.

A rank that raises joins the others' next checkpoint with the news, and all of them raise there.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from dgstudy.errors import CaseError, StudyError
from dgstudy.fenicsx import rendezvous
from dgstudy.fenicsx.faults import FAULTS, describe_exception


class Team:
    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        # A channel of its own, so that a checkpoint is never mistaken for another collective call.
        self._channel = comm.Dup() if comm.size > 1 else None

    def close(self) -> None:
        if self._channel:
            self._channel.Free()

    def checkpoint(self) -> None:
        self._meet(None, float("inf"))

    @contextmanager
    def guard(self) -> Iterator[None]:
        """If the block raises on any rank, it raises a CaseError or StudyError on all."""
        start = time.monotonic()
        try:
            yield
            self.checkpoint()
        except FAULTS as error:
            if self._has_shared(error):
                raise
            if isinstance(error, CaseError | StudyError):
                own = error
            else:
                own = CaseError(describe_exception(error))
                own.__cause__ = error
            now = time.monotonic()
            self._meet(own, now + rendezvous.PATIENCE + 2 * (now - start))

    def from_first[T](self, make: Callable[[], T]) -> T:
        """What the first rank makes, while the others sleep. Its error is raised on all."""
        if not self._channel:
            return make()
        self.checkpoint()
        with self.guard():
            made = make() if self.comm.rank == 0 else None
        # This sends arrays of any size, and without a copy.
        return pkl5.Intracomm(self._channel).bcast(made)

    def _has_shared(self, error: BaseException) -> bool:
        """Whether the ranks have met over it, or over an earlier one that `raise from` rewords."""
        if getattr(error, "shared_by", None) == id(self):
            return True
        earlier = error.__context__
        return earlier is not None and error.__suppress_context__ and self._has_shared(earlier)

    def _meet(self, error: Exception | None, deadline: float) -> None:
        if self._channel:
            failures = np.array([error is not None], dtype="i")
            if not rendezvous.wait(self._channel.Iallreduce(MPI.IN_PLACE, failures), deadline):
                rendezvous.abort(self.comm, error)
            if failures[0]:
                reports = self._channel.allgather(error and (type(error), str(error)))
                kind, message = next(report for report in reports if report)
                error = error if error and str(error) == message else kind(message)
        if error:
            vars(error)["shared_by"] = id(self)
            raise error
