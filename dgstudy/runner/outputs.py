"""The files that single cases add to a results folder."""

import re
from pathlib import Path

from dgstudy.diagnosis.measuring import Measuring, Piece
from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.solving.cases import Moment
from dgstudy.discrete.spaces.functions import Functions
from dgstudy.machine.cache import Cache
from dgstudy.machine.team import Team
from dgstudy.measures import fields
from dgstudy.measures.errors.error_norms import ErrorNorms
from dgstudy.meshes.adaptive import drawing
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import true_cells
from dgstudy.results import store, time_series
from dgstudy.study.cases import Case
from dgstudy.study.plan import Plan
from dgstudy.study.recipe import DIMENSIONS

_PICTURES, _COMPARED = 4, 8
_BEST_CELLS, _MOST_CELLS = 2500, 40_000


class Outputs:
    def __init__(self, plan: Plan, folder: Path | None) -> None:
        self._plan, self._folder = plan, folder
        self._pictured = _pictured(plan) if folder else set()
        self._compared = _compared(plan)

    def shows_adaptation(self, case: Case) -> bool:
        """Whether the report draws this cycle's chain, beside uniform refinement."""
        return bool(self._folder and case.cycle and case.cycle.chain in self._compared)

    def write_mesh(self, case: Case, grid: Grid) -> None:
        if self._folder and true_cells.count(grid) <= _MOST_CELLS:
            path = self._folder / "pictures" / f"mesh-{self._plan.keys[case]}.npz"
            store.replace_file(store.claim_apart(path), drawing.archive(grid, case.degree))

    def write_picture(self, case: Case, d: Discretisation, error: bool, cache: Cache) -> None:
        """Collective."""
        if self._folder and case in self._pictured and d.problem.terms.domain.cells <= _MOST_CELLS:
            functions = cache.get(Functions, (d,), lambda: Functions(d))
            if archive := fields.picture(d, functions.in_cells(d.problem.equation.fields), error):
                path = self._folder / "pictures" / f"{self._plan.keys[case]}.npz"
                store.replace_file(store.claim_apart(path), archive)
            cache.team.checkpoint()

    def kept(self, case: Case, history: time_series.TimeSeries | None, team: Team) -> Piece:
        """Write the case's histories before its record is. Without a folder, that holds them."""
        if not (history and self._folder):
            return history or ""
        if team.comm.rank == 0:
            path = self._folder / time_series.FOLDER / f"{_stem(case)}-{self._plan.keys[case]}.csv"
            store.replace_file(store.claim_apart(path), history.to_csv())
        return ""

    def paraview(self, case: Case, d: Discretisation, measuring: Measuring) -> "ParaviewOutput":
        path = None
        if self._folder and self._plan.measure.paraview:
            path = self._folder / "paraview" / f"{_stem(case)}-{self._plan.keys[case][:6]}.pvd"
        return ParaviewOutput(path, d, measuring)


def _stem(case: Case) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", case.label)[:100].strip("-")


class ParaviewOutput:
    """One case's .pvd file, with a frame for each time that is written. Collective."""

    def __init__(self, path: Path | None, d: Discretisation, measuring: Measuring) -> None:
        self._path, self._d, self._measuring = path, d, measuring
        self._table, self._file = measuring.plan.measure, fields.ParaviewFile(d)

    def close(self) -> None:
        self._file.close()

    @property
    def observes(self) -> bool:
        return self._path is not None

    def __call__(self, moment: Moment) -> None:
        """Write a step before the last, unless some field has no value in it."""
        if not self._path or moment.step % self._table.paraview or moment.step == moment.steps:
            return
        if not moment.problem.unknowns.any(moment.lacking()):
            moment.solution()
            exact = self._table.errors and self._d.problem.exact
            self._write(self._path, self._measuring.exact_norms(self._d) if exact else None)

    def finish(self, norms: ErrorNorms | None) -> Piece:
        """Write the final solution. It returns the column that names the file, or a note."""
        if not self._path:
            asked = bool(self._table.paraview)
            return "measure.paraview has no effect without a folder for the results" * asked
        self._write(self._path, norms)
        self.close()
        if self._d.space.mesh.comm.rank == 0:
            _require_whole(self._path)
        return {"paraview": f"paraview/{self._path.name}"}

    def _write(self, path: Path, norms: ErrorNorms | None) -> None:
        d, cache, frame = self._d, self._measuring.cache, self._file.frames
        comm, functions = cache.team.comm, cache.get(Functions, (d,), lambda: Functions(d))
        with cache.team.guard():
            if comm.rank == 0:
                parts = (
                    part for r in range(comm.size) for part in fields.companions(path, r, frame)
                )
                for part in {*[path] * (frame == 0), *parts}:
                    store.claim_apart(part)
        self._file.write(path, functions.in_cells(), norms)
        index, piece = fields.companions(path, comm.rank, frame)
        with cache.team.guard():
            for part in [piece, *[index] * (comm.rank == 0)]:
                _require_whole(part)


def _require_whole(part: Path) -> None:
    """DOLFINx does not report a write that fails."""
    with store.writing(part), open(part, "rb") as written:
        written.seek(max(0, part.stat().st_size - 32))
        if b"</VTKFile>" not in written.read():
            raise OSError("it was cut short")


def _compared(plan: Plan) -> set[int]:
    """A few chains, with every method, degree and strategy before any of them twice."""
    kinds: dict[object, list[int]] = {}
    for case in plan.cases:
        if case.cycle and not case.cycle.number:
            kind = case.method.name, case.degree, case.cycle.strategy
            kinds.setdefault(kind, []).append(case.cycle.chain)
    turns = sorted((turn, c) for chains in kinds.values() for turn, c in enumerate(chains))
    return {chain for _, chain in turns[:_COMPARED]}


def _pictured(plan: Plan) -> set[Case]:
    """For each of the first methods, a case on the finest mesh whose cells one can still see."""
    if not plan.problem(plan.cases[0]).loaded:
        return set()
    cells = {recipe: recipe.cells for recipe in {case.recipe for case in plan.cases}}
    by_method: dict[str, list[Case]] = {}
    for case in plan.cases:
        flat = DIMENSIONS[case.recipe.cell] < 3 and not case.recipe.is_surface
        if flat and cells[case.recipe] <= _MOST_CELLS:
            by_method.setdefault(case.method.name, []).append(case)

    def merit(case: Case) -> tuple[int, ...]:
        count = cells[case.recipe]
        late = case.cycle.number if case.cycle else case.steps or 0
        return count if count <= _BEST_CELLS else -count, min(case.degree, 3), late

    return {max(cases, key=merit) for cases in list(by_method.values())[:_PICTURES]}
