"""From a case to its record: problem, discretisation, solution, measurements. All collective."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np

from dgstudy.diagnosis import explanations, shocks
from dgstudy.diagnosis.axis_values import AxisValues, axis_values, growth
from dgstudy.diagnosis.measuring import Measuring
from dgstudy.diagnosis.recording import Recorder
from dgstudy.diagnosis.time_step import with_step_limit
from dgstudy.discrete.discretisation import Discretisation, discretise
from dgstudy.discrete.solving.cases import CaseSolution, Observer, Solving
from dgstudy.discrete.solving.families import Values, solving_order
from dgstudy.discrete.system import System, bind
from dgstudy.errors import CaseError, SingularError
from dgstudy.finding import Cause
from dgstudy.formulas.parser import Formula
from dgstudy.machine.cache import Cache
from dgstudy.measures.dispersion import dispersion
from dgstudy.meshes.distributed.domain import Domain, connect
from dgstudy.meshes.distributed.share import bisect, cut
from dgstudy.meshes.grid import Grid
from dgstudy.problems.problem import Problem
from dgstudy.problems.terms import Terms
from dgstudy.results.columns import SIZES, STEP_LIMIT
from dgstudy.results.evidence import Evidence
from dgstudy.results.time_series import StepCount
from dgstudy.runner.outputs import Outputs, ParaviewOutput
from dgstudy.runner.record import Piece, Record, gathered
from dgstudy.runner.timing import Stopwatch
from dgstudy.runner.unread import unread
from dgstudy.study.cases import Case
from dgstudy.study.plan import Plan


@dataclass(frozen=True)
class CaseRunner:
    """Takes cases through their steps, and keeps what they share in the cache."""

    plan: Plan
    cache: Cache
    outputs: Outputs
    adapted: Grid | None = None  # the mesh of a cycle, in place of the recipe's
    on_step: Callable[[Case, StepCount], None] | None = None  # called on the team's first rank

    def records(self, cases: Sequence[Case]) -> Iterator[tuple[Case, Record]]:
        """Yield each case with its record. They share a mesh and a space, and may be reordered."""
        batches: dict[object, list[Case]] = {}
        for case in cases:
            batches.setdefault(tuple(case.parameters.values()), []).append(case)
        team, stopwatch = self.cache.team, Stopwatch(self.cache)
        for batch in batches.values():
            stopwatch.begin_batch()
            first = Record({"ranks": team.comm.size}, Evidence())
            common = gathered(first, self._common(batch[0]), team)
            values = {} if common.failure else self._all_values(batch)
            batch = [*values, *(case for case in batch if case not in values)]
            peers = list(values.values())
            stopwatch.end_set_up()
            for case in batch:
                record = common.with_piece(_unresolved(case))
                if not common.failure:
                    record = gathered(record, self._compute(case, peers, common.evidence), team)
                yield case, stopwatch.timed(case, record)
                stopwatch.restart()
            self.cache.drop(Solving)

    def _common(self, case: Case) -> Iterator[Piece]:
        """What holds for all cases with this one's parameters."""
        problem = self.problem(case)
        yield {"h": problem.terms.domain.h}
        self._measuring.points(case, problem)
        system = self.system(case)
        yield {"dofs": system.d.dofs}
        evidence, notes = explanations.examine(system, case.recipe, self.plan.measure.errors)
        yield evidence
        yield from (*case.recipe.notes, *notes, *unread(self.plan, system.d))

    def _compute(self, case: Case, peers: Sequence[Values], common: Evidence) -> Iterator[Piece]:
        values = self._values(case)
        # A parameter with the name of an axis keeps its column.
        yield {name: values[name] for name in values if name not in case.parameters}
        yield {"status": "ok"}
        for name, value in values.items():
            if value == 0 and (least := case.thresholds(name)):
                yield f"{name} is 0. Where {least[0]} is 0, give a positive number, not a multiple"
        system = self._at_values(case, values)
        yield {"dofs": system.d.dofs}
        solving = self.cache.get(
            Solving, (system,), lambda: Solving(system, self.plan.solver, peers)
        )
        stepped = case  # with its number of steps; outputs go by the case that the plan lists
        if STEP_LIMIT in self.plan.measure.constants:
            stepped = yield from with_step_limit(case, system, values, solving, self.cache)
        if stepped.steps:
            final = system.d.problem.terms.number("final_time") or 0
            yield {"steps": stepped.steps, "dt": final / stepped.steps}

        common = shocks.with_choices(common, system.d, {**case.arguments, **values})
        # Aliasing may end the run, and then no verdict would name it.
        yield from (doubt.text for doubt in common.doubts if doubt.cause is Cause.ALIASING)
        constants = yield from self._measuring.constants(case, system)
        evidence = explanations.explained(system, values | constants, common, case.scheme)
        yield evidence
        evidence = yield from self._measuring.eigenvalues(system, evidence)

        if periods := self.plan.measure.wave:
            yield dispersion(system, solving.problem, periods)

        if case.scheme and not stepped.steps:
            yield "nothing is solved without final_time" * system.d.problem.terms.table.loaded
            return
        with closing(self.outputs.paraview(case, system.d, self._measuring)) as paraview:
            recorder = Recorder(self._measuring, case, system.d)
            try:
                solution = yield from self._solve(
                    case, stepped.steps or 0, solving, recorder, paraview
                )
            except SingularError as error:
                if self.plan.measure.only_eigenvalues and not system.d.problem.terms.table.loaded:
                    return  # a singular matrix then only says that 0 is an eigenvalue
                raise SingularError(explanations.why_singular(error, system, evidence)) from None
            yield from _how_solved(solution)
            yield recorder.conservation()
            in_time = recorder.errors()
            norms = yield from self._measuring.solution(
                stepped, values, solution, evidence, in_time
            )
            if system.d.matrix_free:
                yield system.d.matrix_free.note()
            self.outputs.write_picture(case, system.d, bool(norms), self.cache)
            yield paraview.finish(norms)

    def _solve(
        self,
        case: Case,
        steps: int,
        solving: Solving,
        recorder: Recorder,
        paraview: ParaviewOutput,
    ) -> Generator[Piece, None, CaseSolution]:
        """Yield the histories, also those of a case that fails on its way."""
        team = self.cache.team

        def progress(step: int) -> None:
            if self.on_step and team.comm.rank == 0:
                self.on_step(case, StepCount(step, steps))

        observers: list[Observer] = [each for each in (recorder, paraview) if each.observes]
        try:
            solution = solving.solve(case.scheme, steps, observers, progress)
        except CaseError:
            yield self.outputs.kept(case, recorder.history(), team)
            raise
        with team.guard():
            history = self.outputs.kept(case, recorder.history(), team)
        yield history
        return solution

    @property
    def _measuring(self) -> Measuring:
        return Measuring(self.plan, self.cache)

    def problem(self, case: Case) -> Problem:
        """The case's problem on its mesh, set to the case's parameters."""
        cache, team, table = self.cache, self.cache.team, self.plan.problem(case)

        def owners(grid: Grid, ranks: int) -> np.ndarray:
            return team.from_first(lambda: bisect(grid, ranks))

        def distributed() -> Domain:
            rank, ranks = team.comm.rank, team.comm.size
            if self.adapted:
                share = cut(self.adapted, owners(self.adapted, ranks), rank)
            else:
                share = case.recipe.share(rank, ranks, owners)
            share = share.split() if case.method.barycentric else share
            team.checkpoint()
            return connect(share, team.comm)

        needs = (case.recipe, self.adapted, case.method.barycentric)
        domain = cache.get(Domain, needs, distributed)
        problem = cache.get(
            Problem, (domain, table), lambda: Problem(Terms(domain, table, case.parameters))
        )
        if not case.parameters.items() <= problem.terms.values.items():
            problem.terms.set(case.parameters)
            if problem.stale:
                cache.drop(Problem)
                return self.problem(case)
        return problem

    def system(self, case: Case, values: Mapping[str, float] | None = None) -> System:
        """The case's discrete system, with these values of the method's constants if given."""
        cache, problem = self.cache, self.problem(case)

        def discretised() -> Discretisation:
            arguments = {**case.arguments, **(values or {})}
            checkpoint, cases = cache.team.checkpoint, self.plan.family_size(case)
            d = discretise(problem, case.method, case.degree, arguments, checkpoint, cases)
            self._measuring.precompile(d)
            return d

        needs = (problem, case.method.function, case.degree, case.structure)
        d = cache.get(Discretisation, needs, discretised)
        if values is not None:
            d.set(values)
        if d.stale:
            cache.drop(Discretisation)
            d = cache.get(Discretisation, needs, discretised)
        return cache.get(System, (d, case.parameters), lambda: bind(d))

    def prepared(self, case: Case) -> System:
        """The case's discrete system, with the case's own values of the method's constants."""
        return self._at_values(case, self._values(case))

    def _at_values(self, case: Case, values: Mapping[str, float]) -> System:
        system = self.system(case, values)
        for name, constant in system.d.axis_constants.items():
            h = system.d.problem.terms.domain.h
            system.d.setting.growths[id(constant)] = growth(name, case, values, h)
        return system

    def _all_values(self, cases: Sequence[Case]) -> dict[Case, dict[str, float]]:
        """The method's constants for each case, in the order that lets the cases share most."""
        values = {}
        for case in cases:
            # A failure is reported when that case's turn comes.
            with suppress(CaseError), self.cache.team.guard():
                d, values[case] = self.system(case).d, self._values(case)
        found = list(values.items())
        return dict(found[i] for i in solving_order(d, [*values.values()])) if found else {}

    def _values(self, case: Case) -> AxisValues:
        def measured(name: str, values: AxisValues) -> Mapping[str, float]:
            return self._measuring.constant(name, self.system(case, values))

        return axis_values(case, self.system(case).d, measured)


def _how_solved(solution: CaseSolution) -> Iterator[Piece]:
    solved = solution.solved
    yield {"solver": solved.solver, "iterations": solved.iterations, "residual": solved.residual}
    if solved.size:
        yield dict(zip(SIZES, solved.size, strict=True))
    yield solution.quantities
    yield solved.note


def _unresolved(case: Case) -> Piece:
    """A formula stands in no row, not even where it gave no number."""
    formulas = [name for name, value in case.arguments.items() if isinstance(value, Formula)]
    formulas = [name for name in formulas if name not in case.parameters]
    steps = {"steps": case.steps} if case.steps else {}
    return {"method": case.method.name, **steps, **dict.fromkeys(formulas)}
