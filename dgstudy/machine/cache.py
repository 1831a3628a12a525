"""What cases share: a mesh, a problem, a space with its forms, a factorisation."""

import time
from collections.abc import Callable
from typing import cast

from dgstudy.fenicsx import compiling
from dgstudy.machine.team import Team


def clock() -> float:
    """Stands still during compilation, which says nothing about a case."""
    return time.perf_counter() - compiling.seconds_spent


class Cache:
    """Keeps the last value of each type, with what it depends on. Collective over the team.

    A value that gives way takes those with it that depend on it. All are closed, if they can be.
    """

    def __init__(self, team: Team) -> None:
        self.team = team
        self._slots: dict[type, tuple[tuple[object, ...], object]] = {}
        self.seconds: dict[type, float] = {}  # that it took to make the last value of each type

    def get[T](self, kind: type[T], needs: tuple[object, ...], make: Callable[[], T]) -> T:
        if kind not in self._slots or self._slots[kind][0] != needs:
            # The ranks agree before and after, so that their caches do, whichever of them fails.
            self.team.checkpoint()
            self.drop(kind)
            start = clock()
            with self.team.guard():
                value = make()
            self.seconds[kind] = clock() - start
            self._slots[kind] = needs, value
        return cast(T, self._slots[kind][1])

    def drop(self, kind: type) -> None:
        if kind not in self._slots:
            return
        _, value = self._slots.pop(kind)
        for other, (needs, _) in reversed(list(self._slots.items())):
            if any(need is value for need in needs):
                self.drop(other)
        getattr(value, "close", lambda: None)()

    def close(self) -> None:
        for kind in reversed(list(self._slots)):
            self.drop(kind)
