"""Teams on communicators of their own, each of which takes its next task when it is idle.

All that they share is how far each queue has been taken. A rank that computes may not call MPI, or
let another thread run, for an hour, so that count is never kept where it needs such a rank's help.
"""

from collections.abc import Callable
from contextlib import closing

from mpi4py import MPI

import numpy as np

from dgstudy.fenicsx.rendezvous import wait
from dgstudy.machine.cache import Cache
from dgstudy.machine.memory import memory_of_each
from dgstudy.machine.team import Team
from dgstudy.runner.parallel.schedule import Queues, Ranks, Tally, Task, next_tasks, replay

_SPARED_FROM = 8  # ranks on several nodes


class Dispatch:
    """Collective. It is closed only once all ranks are done, since closing waits for them."""

    def __init__(self, queues: Queues, ranks: Ranks, comm: MPI.Comm) -> None:
        self._queues, self._ranks, self._comm = queues, ranks, comm
        self._count: _Count
        if ranks.spared:
            self._count = _AtTheFirstRank(comm)
        elif _on_one_node(comm):
            self._count = _InSharedMemory(list(queues), comm)
        else:
            self._count = _Foreseen(comm.scatter(_positions(queues, ranks, comm.rank)))
        self.answer, self.close = self._count.answer, self._count.close

    def run(self, work: Callable[[Cache, Task], None]) -> None:
        """Until the queues hold nothing for this rank's team."""
        spared = self._ranks.spared and self._comm.rank == 0
        members, task = self._comm.Split(spared), None
        try:
            while not spared:
                width, tasks = self._as_a_team(members, task, work)
                if not tasks:
                    break
                place = min((members.size - 1 - members.rank) // width, len(tasks))
                whole, members, task = members, members.Split(place), [*tasks, None][place]
                whole.Free()
        finally:
            members.Free()

    def _as_a_team(
        self, members: MPI.Comm, task: Task | None, work: Callable[[Cache, Task], None]
    ) -> tuple[int, list[Task]]:
        """Take tasks of its own width, and return those that it has to divide for."""
        with closing(Team(members)) as team, closing(Cache(team)) as cache:
            while True:
                if task:
                    work(cache, task)
                taken = members.rank or next_tasks(self._queues, members.size, self._count.take)
                width, tasks = members.bcast(taken)
                if width != members.size:
                    return width, tasks
                (task,) = tasks


def ranks_of(comm: MPI.Comm) -> Ranks:
    """The ranks that a schedule has to work with, and their memory. Collective."""
    spared = comm.size >= _SPARED_FROM and not _on_one_node(comm)
    memory = memory_of_each(comm)
    return Ranks(comm.size, min(memory), sum(memory), spared)


def _on_one_node(comm: MPI.Comm) -> bool:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    return size == comm.size


def _positions(queues: Queues, ranks: Ranks, rank: int) -> list[list[int]] | None:
    if rank:
        return None
    positions = replay(queues, ranks).positions
    return [positions[each] for each in range(ranks.count)]


class _Count:
    def take(self, width: int, count: int) -> int:
        raise NotImplementedError

    def answer(self) -> None:
        """What the first rank does while it waits."""

    def close(self) -> None:
        pass


class _InSharedMemory(_Count):
    """On one node, where a rank adds to it by itself."""

    def __init__(self, widths: list[int], comm: MPI.Comm) -> None:
        assert isinstance(comm, MPI.Intracomm)
        self._widths, zeros = widths, np.zeros(len(widths) * (comm.rank == 0), np.int64)
        self._window = MPI.Win.Allocate_shared(zeros.nbytes, zeros.itemsize, comm=comm)
        self._window.Lock_all(MPI.MODE_NOCHECK)
        if comm.rank == 0:
            self._window.Put(zeros, 0)
            self._window.Flush(0)
        comm.Barrier()

    def take(self, width: int, count: int) -> int:
        added, before = np.array([count], np.int64), np.zeros(1, np.int64)
        self._window.Fetch_and_op(added, before, 0, self._widths.index(width))
        self._window.Flush(0)
        return int(before[0])

    def close(self) -> None:
        self._window.Unlock_all()
        self._window.Free()


class _AtTheFirstRank(_Count):
    """Across a network, where even one-sided calls may wait for their target to call MPI."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._tally = comm.Dup(), Tally()

    def take(self, width: int, count: int) -> int:
        position = np.zeros(1, np.int64)
        answered = self._comm.Irecv(position, 0)
        wait(self._comm.isend((self._comm.rank, width, count), 0))
        wait(answered)
        return int(position[0])

    def answer(self) -> None:
        while message := self._comm.improbe():
            rank, width, count = message.recv()
            self._comm.Send(np.array([self._tally.take(width, count)], np.int64), rank)

    def close(self) -> None:
        self._comm.Free()


class _Foreseen(_Count):
    """Across a network with too few ranks to spare one: as if the estimates were right."""

    def __init__(self, positions: list[int]) -> None:
        self._positions = iter(positions)

    def take(self, width: int, count: int) -> int:
        return next(self._positions)
