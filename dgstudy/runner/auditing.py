"""The audits of a study: which series get them, and which rank carries them out."""

import gc
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import groupby

from mpi4py import MPI

from dgstudy.diagnosis.audits.adjoint import adjoint_consistency
from dgstudy.diagnosis.audits.boxes import AuditBoxes, MeshStyle
from dgstudy.diagnosis.audits.consistency import BY_ITS_RATE
from dgstudy.diagnosis.audits.estimator import estimator
from dgstudy.diagnosis.audits.fluxes import SampledFlux, SampledLaw, wave_speed
from dgstudy.diagnosis.audits.manufactured import ManufacturedProblem
from dgstudy.diagnosis.audits.own_mesh import consistency, straightened
from dgstudy.diagnosis.audits.spectrum import spectrum
from dgstudy.diagnosis.audits.stability import stability
from dgstudy.diagnosis.audits.systems import AuditedMethod, AuditOutcome
from dgstudy.diagnosis.measuring import Measuring
from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.fenicsx.faults import FAULTS, describe_exception
from dgstudy.machine.cache import Cache
from dgstudy.machine.team import Team
from dgstudy.meshes.grid import Grid
from dgstudy.methods.conservation.interface import NumericalFlux
from dgstudy.problems.interface import LAW
from dgstudy.problems.problem import Problem
from dgstudy.results.evidence import Audit, AuditKind
from dgstudy.results.series import Series, describe
from dgstudy.results.store import Json
from dgstudy.runner import series_audits
from dgstudy.runner.case import CaseRunner
from dgstudy.runner.outputs import Outputs
from dgstudy.study.cases import Case
from dgstudy.study.catalogue import known_consistent
from dgstudy.study.plan import Plan

OF_THE_METHOD: dict[AuditKind, Callable[[AuditedMethod], AuditOutcome | None]] = {
    AuditKind.CONSISTENCY: consistency,
    AuditKind.ADJOINT: adjoint_consistency,
    AuditKind.STABILITY: stability,
    AuditKind.SPECTRUM: spectrum,
    AuditKind.ESTIMATOR: estimator,
}
_OF_THE_FLUX = {
    AuditKind.FLUX_CONSISTENCY: SampledFlux.consistency,
    AuditKind.FLUX_CONSERVATION: SampledFlux.conservation,
    AuditKind.FLUX_DISSIPATION: SampledFlux.dissipation,
}
_OF_THE_SERIES = {
    AuditKind.TIME_STEP: series_audits.time_step,
    AuditKind.RESONANCE: series_audits.resonance,
}
_MOST_NODES = 20_000  # in the cells of a mesh of the study, for an audit on it
_REFINING = ("n", "refine", "file", "steps", "scheme")


def audit_series(plan: Plan, tasks: Sequence[Series], team: Team) -> Json:
    """The audits of each series, by its key. The ranks share them out. Collective."""
    cases = {key: case for case, key in plan.keys.items()}
    found: Json = {}

    def forms_key(series: Series) -> str:
        return _forms_key(cases[series.entries[-1].key])

    groups = [list(group) for _, group in groupby(sorted(tasks, key=forms_key), forms_key)]
    with team.guard():
        for group in groups[team.comm.rank :: team.comm.size]:
            with closing(_Auditor(plan)) as auditor:
                for series in group:
                    own = [cases[entry.key] for entry in series.entries]
                    found[series.key] = [*map(asdict, _of_series(auditor, series, own))]
    return {key: audits for share in team.comm.allgather(found) for key, audits in share.items()}


def audit_methods(plan: Plan) -> Iterator[tuple[str, list[Audit]]]:
    """Each method of a study, with each value of its axes, on this rank alone."""
    finest = {
        describe(
            {
                k: v
                for k, v in case.axes.items()
                if k not in _REFINING and not (k == "cfl" and case.cfl)
            }
        ): case
        for case in plan.cases
        if not (case.cycle and case.cycle.number)
    }
    names = [n for n in OF_THE_METHOD if n is not AuditKind.SPECTRUM or plan.measure.eigenvalues]
    for _, group in groupby(finest.items(), lambda item: _forms_key(item[1])):
        with closing(_Auditor(plan)) as auditor:
            for label, case in group:
                yield label, auditor.of(case).check_forms(case) or auditor.audits(case, names)


def _of_series(auditor: "_Auditor", series: Series, cases: Sequence[Case]) -> Iterator[Audit]:
    """Over the degree, a user's method is audited at each until one fails."""
    names = series.wanted_audits
    own = series.against == "degree" and not series.entries[-1].evidence.built_in
    for case in cases if own else cases[-1:]:
        audits = auditor.audits(case, [name for name in names if name in OF_THE_METHOD])
        if failed := any(audit.result == "failed" for audit in audits):
            break
    yield from audits
    for name in names if not failed else ():
        if audit := _OF_THE_SERIES.get(name):
            with closing(Cache(Team(MPI.COMM_SELF))) as cache:
                runner = _runner(auditor.plan, cache)
                yield Audit(name, *_attempted(name, partial(audit, runner, series, cases)))


def _attempted[T](name: AuditKind, audit: Callable[[], T]) -> T | AuditOutcome:
    try:
        return audit()
    except FAULTS as error:
        cause = str(error) if isinstance(error, CaseError) else describe_exception(error)
        return AuditOutcome("skipped", f"the {name} audit could not be carried out: {cause}")


def _forms_key(case: Case) -> str:
    """Cases with the same key share their boxes and compiled forms."""
    return repr((case.method.name, case.degree, case.structure, case.parameters, case.recipe))


def _runner(plan: Plan, cache: Cache) -> CaseRunner:
    return CaseRunner(plan, cache, Outputs(plan, None))


@dataclass(frozen=True)
class _OnBox(CaseRunner):
    manufactured: ManufacturedProblem = field(kw_only=True)

    def problem(self, case: Case) -> Problem:
        return self.manufactured


class _BoxForms:
    """The boxes of cases with one `_forms_key`, and the method's compiled forms on each."""

    def __init__(self, plan: Plan, case: Case) -> None:
        self._plan, self._case, self._exits = plan, case, ExitStack()
        self._runners: dict[ManufacturedProblem, CaseRunner] = {}
        self._original = _runner(plan, self._cache())

    def close(self) -> None:
        self._exits.close()

    def check_forms(self, case: Case) -> list[Audit]:
        """What keeps the method from giving forms for the study's own problem, if anything."""
        try:
            with self._original.cache.team.guard():
                d = self._original.system(self._coarse(case)).d
                self._measuring.rates(d, self._scalars(d))
        except CaseError as error:
            return [Audit(AuditKind.FORMS, "failed", str(error))]
        return []

    def of_law(self, case: Case) -> Iterator[Audit]:
        """Those of a conservation law and of the numerical fluxes among the method's axes."""

        @lru_cache
        def states() -> SampledLaw:
            return SampledLaw(self._original.problem(self._coarse(case)))

        def of_flux(name: AuditKind, flux: NumericalFlux) -> AuditOutcome:
            return _OF_THE_FLUX[name](SampledFlux(states(), flux))

        name = AuditKind.WAVE_SPEED
        yield Audit(name, *_attempted(name, lambda: wave_speed(states())))
        for flux in (v for v in case.arguments.values() if isinstance(v, NumericalFlux)):
            for name in _OF_THE_FLUX:
                yield (audit := Audit(name, *_attempted(name, partial(of_flux, name, flux))))
                if audit.result == "failed":  # and the others would only repeat it
                    break

    def method(self, case: Case) -> AuditedMethod:
        return AuditedMethod(
            self._boxes,
            lambda manufactured: self._system(case, manufactured),
            lambda d: self._measuring.columns(d, "norm"),
            lambda d: self._measuring.rates(d, self._scalars(d)),
        )

    @staticmethod
    def _scalars(d: Discretisation) -> list[str]:
        """The names that the method claims rates for, which the case itself has checked."""
        rates = d.forms.rates() if callable(d.forms.rates) else d.forms.rates
        return list(rates)

    @property
    def _measuring(self) -> Measuring:
        return Measuring(self._plan, self._original.cache)

    def _cache(self) -> Cache:
        return self._exits.enter_context(closing(Cache(Team(MPI.COMM_SELF))))

    def _coarse(self, case: Case) -> Case:
        if case.recipe.regions:  # whose borders may cut other cells than the case's own
            return case
        plain = {"n": 4, "counts": (), "refine": 0, "grading": 1.0, "perturbation": 0.0}
        plain |= {"layer": "", "layer_widths": ()}
        return replace(case, recipe=replace(case.recipe, **plain))  # type: ignore[arg-type]

    @cached_property
    def _boxes(self) -> AuditBoxes:
        case, recipe = self._case, self._case.recipe
        counts = () if recipe.given or recipe.partitioned else recipe.per_direction
        plain = bool(counts) and recipe.grading == 1 and not recipe.layer
        style = MeshStyle(
            recipe.diagonal,
            recipe.perturbation,
            counts,
            case.method.barycentric,
            plain,
            self._own_mesh,
        )
        return AuditBoxes(self._original.problem(self._coarse(case)), style, case.degree)

    def _own_mesh(self, levels: int) -> Grid:
        """The coarsest mesh of the case's series, refined."""
        case = self._case
        fixed = {k: v for k, v in case.axes.items() if k not in _REFINING and k != "adapt"}
        recipes = [c.recipe for c in self._plan.cases if fixed.items() <= c.axes.items()]
        recipe = min(recipes or [case.recipe], key=lambda recipe: recipe.cells)
        if recipe.partitioned:
            raise CaseError("its cells are made of pieces")
        nodes = (case.degree + 1) ** len(recipe.per_direction)
        while recipe.cells * nodes > _MOST_NODES:
            if recipe.given or recipe.counts or recipe.n % 2:
                raise CaseError("the study's coarsest mesh is too large")
            recipe = replace(recipe, n=recipe.n // 2)
        given = recipe.given and straightened(recipe.given)
        return replace(recipe, given=given, refine=recipe.refine + levels).build()

    def _system(self, case: Case, manufactured: ManufacturedProblem) -> System:
        """A formula in n or refine gets the value at which the study has cells of this size."""
        if manufactured not in self._runners:
            outputs = self._original.outputs
            self._runners[manufactured] = _OnBox(
                self._plan, self._cache(), outputs, manufactured=manufactured
            )
        finer = self._boxes.original.terms.domain.h / manufactured.terms.domain.h
        coarse = self._coarse(self._case).recipe
        n = finer * (case.names.get("n", 1) if case.recipe.given else coarse.n)
        levels = {"n": max(round(n), 1), "refine": max(round(math.log2(finer)), 0)}
        axes = case.axes | {name: levels[name] for name in levels.keys() & case.axes.keys()}
        return self._runners[manufactured].prepared(replace(case, axes=axes))


class _Auditor:
    """Carries out the audits of methods, and keeps the boxes and forms of the last case."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._last: tuple[str, _BoxForms] | None = None

    def close(self) -> None:
        if self._last:
            self._last[1].close()
            self._last = None
            gc.collect()  # the meshes hold communicators, of which MPICH has only 2,048

    def of(self, case: Case) -> _BoxForms:
        if not self._last or self._last[0] != _forms_key(case):
            self.close()
            self._last = _forms_key(case), _BoxForms(self.plan, case)
        return self._last[1]

    def audits(self, case: Case, names: Sequence[AuditKind]) -> list[Audit]:
        methods: list[AuditedMethod] = []

        def carried_out(name: AuditKind) -> AuditOutcome | None:
            methods[:] = methods or [self.of(case).method(case)]
            return OF_THE_METHOD[name](methods[0])

        found: list[Audit] = []
        if self.plan.equation.extends == LAW:
            found = list(self.of(case).of_law(case))
            # A law has no adjoint to be consistent with, and no coercive form.
            own = not known_consistent(case.method, self.plan.equation) and not case.method.built_in
            sound = all(audit.result != "failed" for audit in found)
            names = [name for name in names if name is AuditKind.CONSISTENCY and own and sound]
        outcomes: dict[AuditKind, AuditOutcome] = {}
        failed: set[AuditKind] = set()
        for name in names:
            # The adjoint of an inconsistent form tells nothing new.
            if name is AuditKind.ADJOINT and AuditKind.CONSISTENCY in failed:
                continue
            if outcome := _attempted(name, partial(carried_out, name)):
                outcomes[name] = outcome
                failed |= {name} if outcome.result == "failed" else set()
        for method in methods:
            method.close()
        judged = outcomes.get(AuditKind.CONSISTENCY)
        if AuditKind.STABILITY in failed and judged and judged.note.startswith(BY_ITS_RATE.note):
            note = "consistency cannot be judged until the form is stable"
            outcomes[AuditKind.CONSISTENCY] = AuditOutcome("skipped", note)
        return found + [Audit(name, *outcome) for name, outcome in outcomes.items()]
