"""A chain of cycles: solve, estimate, mark, refine. All collective over the team.

Each record holds what its cycle marked, so the meshes of stored cycles follow without a solve.
"""

import gc
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

from mpi4py import MPI

import numpy as np

from dgstudy.diagnosis.measuring import Measuring
from dgstudy.discrete.spaces.functions import Functions
from dgstudy.errors import CaseError
from dgstudy.measures.estimators.smoothness import decay_ratios
from dgstudy.meshes.adaptive import marking
from dgstudy.meshes.adaptive.mesh import AdaptedMesh
from dgstudy.meshes.distributed.domain import Domain
from dgstudy.meshes.partitions import true_cells
from dgstudy.results.columns import SKIPPED
from dgstudy.results.evidence import Evidence
from dgstudy.runner.case import CaseRunner
from dgstudy.runner.outputs import Outputs
from dgstudy.runner.parallel.sizing import LONG_CALLS, Size, Sizing, obstacle_to
from dgstudy.runner.record import Piece, Record, gathered
from dgstudy.study.cases import Case

# The decay from one degree to the next below which a higher degree gains more than a split.
# At r^(2/3) it is passed from degree 3 or 4 on, and a cell's width away from there it is not.
_SMOOTH = 0.25
_HIGHEST_DEGREE = {1: 14, 2: 9, 3: 5}  # every cell is assembled at the highest degree
_ABOVE_ROUND_OFF = 30


@dataclass(frozen=True)
class Chains:
    runner: CaseRunner
    memory: float
    # By key, the evidence of finished cycles. It grows with those that are computed here.
    known: dict[str, Evidence] = field(default_factory=dict)
    # Whether a cycle is left, with the rest of its chain, for all ranks together.
    deferred: Callable[[Size], bool] = lambda size: False

    def records(
        self, case: Case, unresponsive: Callable[[], AbstractContextManager[object]] = nullcontext
    ) -> Iterator[tuple[Case, Record]]:
        """For the cycles of this case's chain that are not known."""
        plan, team = self.runner.plan, self.runner.cache.team
        cases, meshes = plan.chain_of(case), _Meshes(case)
        for number, case in enumerate(cases):
            if plan.keys[case] in self.known:
                continue
            start, history = time.perf_counter(), [self.known[plan.keys[c]] for c in cases[:number]]
            record = gathered(_blank(case, "ok"), meshes.following(history), team)
            if not record.failure and not record.row.get("note"):
                # A user's method might answer differently on each rank.
                size = team.comm.bcast(self._sizing.size(case, meshes.last.grid))
                if self.deferred(size):
                    return
                if number and (obstacle := obstacle_to(size, self.memory, team.comm.size)):
                    record = record.with_piece(f"the series ends here: cycle {number} {obstacle}")
                else:
                    with unresponsive() if size.entries > LONG_CALLS else nullcontext():
                        record = self._solved(case, meshes, history, time.perf_counter() - start)
                    self.runner.cache.drop(Domain)
                    # Objects in reference cycles hold memory, and communicators.
                    if number % 8 == 7 or size.entries > LONG_CALLS:
                        gc.collect()
            if "h" not in record.row and not record.failure:
                record = record.with_piece({"status": SKIPPED})
            self.known[plan.keys[case]] = record.evidence
            yield case, record
            if record.row["status"] != "ok":
                for later in cases[number + 1 :]:
                    self.known[plan.keys[later]] = Evidence()
                    yield later, _blank(later, SKIPPED)
                return

    def on(self, mesh: AdaptedMesh) -> CaseRunner:
        return replace(self.runner, adapted=mesh.grid)

    def leading_to(self, case: Case) -> CaseRunner:
        """Solve the cycles before this one, and give the runner on its mesh."""
        assert case.cycle
        history, meshes = [], _Meshes(case)
        for earlier, record in islice(self.records(case), case.cycle.number):
            if record.row["status"] != "ok":
                raise CaseError(f"{earlier.label}: {record.row['note']}") from record.failure
            history.append(record.evidence)
        for note in meshes.following(history):
            raise CaseError(f"{case.label}: {note}")
        size = self._sizing.size(case, meshes.last.grid)
        if obstacle := obstacle_to(size, self.memory, self.runner.cache.team.comm.size):
            raise CaseError(f"{case.label}: {obstacle}")
        return self.on(meshes.last)

    @cached_property
    def _sizing(self) -> Sizing:
        return Sizing(self.runner.plan)

    def _solved(
        self, case: Case, meshes: "_Meshes", history: Sequence[Evidence], seconds: float
    ) -> Record:
        mesh, team = meshes.last, self.runner.cache.team
        ((_, record),) = self.on(mesh).records([case])
        start = time.perf_counter()
        if not record.failure:
            record = gathered(record, self._marked(case, mesh, record), team)
        seconds += record.row["seconds"] + time.perf_counter() - start
        counts = {"cells": len(mesh)}
        if mesh.extra is not None:
            counts["max_degree"] = case.degree + int(mesh.extra.max())
        record = record.with_piece({n: v for n, v in counts.items() if n not in case.axes})
        record = record.with_piece({"seconds": seconds})
        if not record.failure and self.runner.outputs.shows_adaptation(case):
            record = gathered(record, self._for_report(case, meshes, history, record), team)
        return record

    def _marked(self, case: Case, mesh: AdaptedMesh, record: Record) -> Iterator[Piece]:
        floor = record.evidence.floors.get("estimator", 0.0)
        if record.row["estimator"] > _ABOVE_ROUND_OFF * floor:
            yield replace(record.evidence, marks=marking.packed(marks(case, mesh, self.on(mesh))))

    def _for_report(
        self, case: Case, meshes: "_Meshes", history: Sequence[Evidence], record: Record
    ) -> Iterator[Piece]:
        """The mesh, and the next uniform refinement once that has no more unknowns than it."""
        plan, cache, grid = self.runner.plan, self.runner.cache, meshes.last.grid
        if cache.team.comm.rank == 0:
            self.runner.outputs.write_mesh(case, grid)
        cache.team.checkpoint()
        done = [evidence.uniform for evidence in history if evidence.uniform]
        row = record.row
        if history:
            if done and done[-1].get("dofs", math.inf) * 2**grid.dim > row["dofs"]:
                return
            plain = replace(plan, measure=replace(plan.measure, constants=()))
            runner = CaseRunner(plain, cache, Outputs(plain, None), meshes.uniform(len(done)).grid)
            ((_, uniform),) = runner.records([case])
            row = {} if uniform.failure else uniform.row
        kept = {
            n: v for n, v in row.items() if n in ("dofs", "estimator") or n.startswith("error_")
        }
        yield replace(record.evidence, uniform={"level": len(done), **kept})


def marks(case: Case, mesh: AdaptedMesh, runner: CaseRunner) -> np.ndarray:
    """What is to become of each true cell, after the runner has solved the case."""
    assert case.cycle
    d, cache, grid = runner.system(case).d, runner.cache, mesh.grid
    domain = d.problem.terms.domain
    owners = true_cells.parents_of(grid)[domain.numbers // (domain.pieces // len(grid.cells))]

    def summed(values: np.ndarray) -> np.ndarray:
        totals = np.bincount(owners, values, len(mesh)).astype(float)
        cache.team.checkpoint()
        cache.team.comm.Allreduce(MPI.IN_PLACE, totals)
        return totals

    indicators = summed(Measuring(runner.plan, cache).indicators(d))
    found = np.where(marking.bulk(indicators, case.cycle.theta), marking.SPLIT, marking.KEEP)
    if case.cycle.strategy == "hp":
        assert mesh.extra is not None
        fields = cache.get(Functions, (d,), lambda: Functions(d)).in_cells()
        ratios = [decay_ratios(fields[n]) for n in runner.plan.equation.primal if n in fields]
        ratio = summed(np.max(ratios, axis=0)) / summed(np.ones(len(owners)))
        highest = min(_HIGHEST_DEGREE[grid.dim], case.method.degrees_on(case.recipe.cell)[-1])
        smooth = (ratio < _SMOOTH * (1 + 1e-4)) & (case.degree + mesh.extra < highest)
        found[smooth & (found == marking.SPLIT)] = marking.RAISE
    return found


class _Meshes:
    """Those of one chain."""

    last: AdaptedMesh

    def __init__(self, case: Case) -> None:
        self._case, self._cycle = case, 0

    @cached_property
    def _first(self) -> AdaptedMesh:
        assert self._case.cycle
        return AdaptedMesh.of(self._case.recipe.build(), self._case.cycle.strategy == "hp")

    def following(self, history: Sequence[Evidence]) -> Iterator[str]:
        """Make `last` the mesh after these cycles, or say why there is none."""
        if not self._cycle:
            self.last = self._first
        for evidence in history[self._cycle :]:
            if not evidence.marks:
                solved = "estimator" in evidence.floors
                yield _ENDS + ("the estimate is at round-off" if solved else "it has no solution")
                return
            found = marking.unpacked(evidence.marks)
            if len(found) != len(self.last):
                raise CaseError("the stored marks do not fit the mesh. Start again with --fresh")
            if self.last.too_fine(found):
                yield _ENDS + "the smallest cells have reached the precision of their coordinates"
                return
            self.last, self._cycle = self.last.refined(found), self._cycle + 1

    def uniform(self, level: int) -> AdaptedMesh:
        mesh = self._first
        for _ in range(level):
            mesh = mesh.refined(np.full(len(mesh), marking.SPLIT))
        return mesh


_ENDS = "the series ends here: "


def _blank(case: Case, status: str) -> Record:
    return Record({"method": case.method.name, "status": status}, Evidence())
