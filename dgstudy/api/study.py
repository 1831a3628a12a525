"""Studies in Python."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from dgstudy.api.functions import ClaimedRates, FunctionStudy
from dgstudy.api.results import Results, Solution
from dgstudy.errors import CaseError, StorageError, StudyError, suggest
from dgstudy.machine import stack

if TYPE_CHECKING:
    from mpi4py import MPI

    from dgstudy.meshes.grid import Grid
    from dgstudy.results.table import ResultTable
    from dgstudy.study.cases import Case
    from dgstudy.study.catalogue import Source

type StudyTable = Mapping[str, object]


class Study:
    """A problem, its meshes and the methods to compare.

    The first six arguments are the tables of a study file, as dictionaries. The whole study is
    validated here. Under MPI, every rank builds it.

    Args:
        problem: The equation, its data and its boundary conditions. A function of `x` that
            returns a UFL expression may stand in place of any formula.
        mesh: A shape, a file relative to the working directory, or a function of `n` that
            returns a DOLFINx mesh.
        sweep: The methods, mesh sizes, degrees and other axes. The cases are their product.
        parameters: Axes of your own, which any formula may use.
        measure: What to measure besides the usual norms.
        solver: How to solve the linear systems.
        methods: Your own methods, equations and measures, or the Python files that declare them.
        name: The title of the report.
        comm: The ranks that build the study together. Its first rank alone reads and checks the
            mesh files, all raise any one's error, and the study runs on it by default.

    Raises:
        StudyError: The study is not valid.
    """

    def __init__(
        self,
        problem: StudyTable,
        mesh: StudyTable | Callable[..., object],
        sweep: StudyTable,
        parameters: StudyTable | None = None,
        measure: StudyTable | None = None,
        solver: StudyTable | None = None,
        *,
        methods: "Iterable[Source]" = (),
        name: str = "study",
        comm: "MPI.Comm | None" = None,
    ) -> None:
        tables = {"problem": problem, "mesh": mesh, "sweep": sweep}
        tables |= {"parameters": parameters or {}, "measure": measure or {}, "solver": solver or {}}
        self._read(lambda: (tables, ""), methods, name, "", Path(), comm)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        methods: "Iterable[Source]" = (),
        *,
        comm: "MPI.Comm | None" = None,
    ) -> "Study":
        """The study in a TOML file. Its mesh files are relative to that file."""
        from dgstudy.study.tables.text import read_study_file

        path, study = Path(path), cls.__new__(cls)
        name = path.stem.encode(errors="replace").decode()
        study._read(partial(read_study_file, path), methods, name, str(path), path.parent, comm)
        return study

    @staticmethod
    def from_function(
        function: Callable[..., object],
        mesh: str | Callable[..., object],
        sweep: StudyTable,
        *,
        exact: object = None,
        expected: ClaimedRates = None,
    ) -> FunctionStudy:
        """A study of plain DOLFINx code. Its `run(out)` gives rates, verdicts and the report.

        Args:
            function: Takes a mesh, a degree and any further axis by name. It returns forms, which
                are solved and audited, as `(a, L, exact)`, `(a, L, exact, bcs)` or
                `(F, u, exact, bcs)`; or else `(solution, exact)`.
            mesh: A cell's name for the unit box, or a function of `n` that returns a mesh.
            sweep: The values of `n`, `degree` and the function's own axes.
            exact: A function of `x`, or a list with one for each field, if `function` returns none.
            expected: The rates by norm, as in `{"u_L2": 2}`, or a function of the degree that
                gives them. By default, those of the best approximation.
        """
        return FunctionStudy(function, mesh, sweep, exact, expected)

    def _read(
        self,
        content: Callable[[], tuple[StudyTable, str]],
        methods: "Iterable[Source]",
        name: str,
        source: str,
        meshes: "Path | Callable[[str], Grid]",
        comm: "MPI.Comm | None",
    ) -> None:
        """`content` gives the tables and the description.

        `meshes` is the folder that mesh files are relative to, or a function that opens them.
        """
        stack.require_dolfinx()
        from mpi4py import MPI

        from dgstudy.machine.team import Team
        from dgstudy.study.catalogue import load
        from dgstudy.study.plan import make_plan
        from dgstudy.study.tables.mesh_sources import MeshReader, read_mesh_file

        open_mesh = meshes if callable(meshes) else partial(read_mesh_file, meshes)
        with closing(Team(comm or MPI.COMM_SELF)) as team, team.guard() if comm else nullcontext():
            with _naming(source):
                tables, description = content()
            own = list(load(methods))
            with _naming(source):
                reader = MeshReader(open_mesh, team.from_first, stored=callable(meshes))
                self._plan = make_plan(tables, own, reader)
        self._about, self._source = {"name": name, "description": description}, source
        self._comm = comm or MPI.COMM_WORLD

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        comm: "MPI.Comm | None" = None,
        fresh: bool = False,
        report: bool = True,
        parallel: str = "auto",
        progress: bool = True,
    ) -> Results:
        """Compute the cases that the folder `out` lacks, or all of them without one.

        It is collective over `comm`, and every rank gets the results. A case that fails becomes a
        row with its cause, and raises nothing.

        Args:
            out: The folder that keeps each case as it finishes. Without it, nothing is written.
            comm: The ranks that take part, by default the study's own or else all.
            fresh: Discard the results in `out` first.
            report: Write `report.html`, with its figures and tables, into `out`.
            parallel: "together" makes all ranks solve each case, and "apart" gives each rank its
                own cases. "auto" chooses by size.
            progress: Show the progress on stderr.
        """
        folder = None if out is None else Path(out)
        return self._run(comm, folder, fresh, report, parallel, progress)

    def _run(
        self,
        comm: "MPI.Comm | None",
        folder: Path | None,
        fresh: bool,
        report: bool,
        parallel: str,
        progress: bool = True,
        unresponsive: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> Results:
        from dgstudy.report.progress import progress as bar
        from dgstudy.runner.parallel.schedule import MODES
        from dgstudy.runner.run import Options, run

        if parallel not in MODES:
            raise StudyError(f'parallel: "{parallel}" is not known. {suggest(parallel, MODES)}')

        def finish(table: "ResultTable") -> None:
            if folder and report:
                from dgstudy.report.page import write_report

                write_report(table, folder)

        comm = comm or self._comm
        options = Options(
            folder, fresh, parallel, bar if progress else None, self._about, unresponsive
        )
        with _naming(self._source):
            return Results(run(self._plan, comm, options, finish), folder, comm.rank == 0)

    def solve(self, comm: "MPI.Comm | None" = None, **axes: object) -> Solution:
        """The one case that has these axis values, solved by all ranks of `comm` together.

        Name each axis that has several values, as in `study.solve(method="sipg", n=8)`. Write
        `lambda_` for `lambda`.

        Raises:
            CaseError: The case is singular or fails.
        """
        from dgstudy.discrete.spaces.functions import Functions
        from dgstudy.machine.cache import Cache
        from dgstudy.machine.memory import available_memory
        from dgstudy.machine.team import Team
        from dgstudy.measures.fields import picture
        from dgstudy.runner.adapting import Chains
        from dgstudy.runner.case import CaseRunner
        from dgstudy.runner.outputs import Outputs
        from dgstudy.runner.run import jobs_for, refuse_oversized

        case, comm = self._case(axes), comm or self._comm
        plan = replace(
            self._plan,
            cases=self._plan.chain_of(case)[: case.cycle.number + 1] if case.cycle else [case],
        )
        refuse_oversized(jobs_for(plan, plan.cases, comm))
        with closing(Team(comm)) as team, closing(Cache(team)) as cache:
            runner = CaseRunner(plan, cache, Outputs(plan, None))
            if case.cycle:
                runner = Chains(runner, available_memory(comm)).leading_to(case)
            ((_, record),) = runner.records([case])
            if record.failure:
                raise CaseError(f"{case.label}: {record.row['note']}") from record.failure
            system = runner.system(case)
            fields = Functions(system.d).in_cells()
            sample, row = partial(picture, system.d, fields, True), case.axes | record.row
            return Solution.of(fields, system.assembled(), row, case.label, sample)

    def _case(self, axes: StudyTable) -> "Case":
        cases = self._plan.cases
        for written, value in axes.items():
            name, value = written.removesuffix("_"), getattr(value, "name", value)
            if name == "n" and isinstance(value, list | tuple):
                value = "x".join(map(str, value))
            if name not in self._plan.axes:
                raise StudyError(
                    f'solve: "{name}" is not an axis. {suggest(name, self._plan.axes)}'
                )
            values = dict.fromkeys(str(case.axes[name]) for case in cases if name in case.axes)
            if not (cases := [case for case in cases if case.axes.get(name) == value]):
                raise StudyError(f"solve: no case has {name} = {value}. {suggest('', values)}")
        if len(cases) > 1:
            open_axes = [
                name for name in self._plan.axes if len({c.axes.get(name) for c in cases}) > 1
            ]
            raise StudyError(f"solve: {len(cases)} cases match. Also give {', '.join(open_axes)}.")
        return cases[0]


@contextmanager
def _naming(source: str) -> Iterator[None]:
    """Put the file's name before a message, unless the message names a place of its own."""
    try:
        yield
    except StudyError as error:
        if isinstance(error, StorageError) or not source:
            raise
        raise StudyError(f"{source}: {error}") from None
