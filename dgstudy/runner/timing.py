"""The time that a case took, and the time that it would take if it shared nothing."""

from dataclasses import replace

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.machine.cache import Cache, clock
from dgstudy.meshes.distributed.domain import Domain
from dgstudy.problems.problem import Problem
from dgstudy.runner.record import Record
from dgstudy.study.cases import Case


class Stopwatch:
    """Times a group's cases. Work that they share is charged to the first that needs it."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._of_first: dict[object, float] = {}
        self.begin_batch()

    def begin_batch(self) -> None:
        """The cases with the next values of the parameters begin."""
        self._made_before = dict(self._cache.seconds)
        self._inherited = self._set_up = self._shared = 0.0
        self.restart()

    def restart(self) -> None:
        self._start = clock()

    def end_set_up(self) -> None:
        """The batch's mesh, problem and space are ready, of which earlier cases made some."""
        now, kinds = self._cache.seconds, (Domain, Problem, Discretisation)
        reused = (k for k in kinds if k in now and now[k] == self._made_before.get(k))
        self._inherited, self._set_up = sum(now[k] for k in reused), clock() - self._start

    def timed(self, case: Case, record: Record) -> Record:
        """The record with the times of its case, which has just ended."""
        seconds = clock() - self._start
        alone, self._shared = seconds + self._inherited + self._shared, self._set_up
        if case.cycle is None and not record.failure:
            # The first case that is solved in the same way loads the forms for this one,
            # and the first with the same parameters also assembles and factorises for it.
            way = case.method.name, record.row.get("solver"), record.row.get("iterations")
            for like in way, tuple(case.parameters.values()):
                key = like, case.scheme, record.row.get("steps")
                alone = max(alone, self._of_first.setdefault(key, alone))
            record = record.with_piece(replace(record.evidence, seconds_alone=alone))
        return record.with_piece({"seconds": seconds})
