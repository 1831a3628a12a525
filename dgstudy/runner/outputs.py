"""The files that single cases add to a results folder."""

import re
from pathlib import Path

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.functions import Functions
from dgstudy.machine.cache import Cache
from dgstudy.measures import fields
from dgstudy.measures.errors.error_norms import ErrorNorms
from dgstudy.meshes.adaptive import drawing
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import true_cells
from dgstudy.results import store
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

    def write(
        self, case: Case, d: Discretisation, norms: ErrorNorms | None, cache: Cache
    ) -> dict[str, str] | str:
        """Collective. It returns the columns that name files, or a note."""
        paraview, team = self._plan.measure.paraview, cache.team
        pictured = case in self._pictured and d.problem.terms.domain.cells <= _MOST_CELLS
        if self._folder is None or not (paraview or pictured):
            return "measure.paraview has no effect without a folder for the results" * paraview
        key, functions = (
            self._plan.keys[case],
            cache.get(Functions, (d,), lambda: Functions(d)).in_cells(
                None if paraview else d.problem.equation.fields
            ),
        )
        if pictured and (archive := fields.picture(d, functions, bool(norms))):
            store.replace_file(store.claim_apart(self._folder / "pictures" / f"{key}.npz"), archive)
        team.checkpoint()
        if not paraview:
            return {}
        name = re.sub(r"[^A-Za-z0-9]+", "-", case.label)[:100].strip("-")
        path = self._folder / "paraview" / f"{name}-{key[:6]}.pvd"
        if team.comm.rank == 0:
            others = (part for r in range(team.comm.size) for part in fields.companions(path, r))
            for part in {path, *others}:
                store.claim_apart(part)
        team.checkpoint()
        fields.write_paraview(d, functions, norms, path)
        _require_whole(path, team.comm.rank)
        return {"paraview": f"paraview/{path.name}"}


def _require_whole(path: Path, rank: int) -> None:
    """DOLFINx does not report a write that fails."""
    index, piece = fields.companions(path, rank)
    for part in [piece, *[index, path] * (rank == 0)]:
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
        if DIMENSIONS[case.recipe.cell] < 3 and cells[case.recipe] <= _MOST_CELLS:
            by_method.setdefault(case.method.name, []).append(case)

    def merit(case: Case) -> tuple[int, ...]:
        count = cells[case.recipe]
        late = case.cycle.number if case.cycle else case.steps or 0
        return count if count <= _BEST_CELLS else -count, min(case.degree, 3), late

    return {max(cases, key=merit) for cases in list(by_method.values())[:_PICTURES]}
