"""The audits of a study: which series get them, and which rank carries them out."""

import gc
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby

from mpi4py import MPI

from dgstudy.diagnosis.audits.adjoint import adjoint_consistency
from dgstudy.diagnosis.audits.boxes import Boxes, Style
from dgstudy.diagnosis.audits.consistency import BY_ITS_RATE, consistency
from dgstudy.diagnosis.audits.specimen import Specimen
from dgstudy.diagnosis.audits.stability import stability
from dgstudy.diagnosis.audits.trial import Outcome, Subject
from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.fenicsx.faults import FAULTS, describe_exception
from dgstudy.problems.problem import Problem
from dgstudy.results.evidence import Audit, AuditKind
from dgstudy.results.series import Series, describe
from dgstudy.results.store import Json
from dgstudy.runner import retrial
from dgstudy.runner.cache import Cache
from dgstudy.runner.case import CaseRunner
from dgstudy.runner.measuring import Measuring
from dgstudy.runner.outputs import Outputs
from dgstudy.runner.parallel.team import Team
from dgstudy.study.cases import Case
from dgstudy.study.plan import Plan

OF_THE_METHOD: dict[AuditKind, Callable[[Subject], Outcome]] = {
    AuditKind.CONSISTENCY: consistency,
    AuditKind.ADJOINT: adjoint_consistency,
    AuditKind.STABILITY: stability,
}
_OF_THE_SERIES = {AuditKind.TIME_STEP: retrial.time_step, AuditKind.RESONANCE: retrial.resonance}
_REFINING = ("n", "refine", "file", "steps", "scheme")


def audit_series(plan: Plan, tasks: Sequence[Series], team: Team) -> Json:
    """The audits of each, by its key. Collective."""
    cases = {key: case for case, key in plan.keys.items()}
    found: Json = {}

    def kin(series: Series) -> str:
        return _kin(cases[series.entries[-1].key])

    groups = [list(group) for _, group in groupby(sorted(tasks, key=kin), kin)]
    with team.guard():
        for group in groups[team.comm.rank :: team.comm.size]:
            with closing(_Benches(plan)) as benches:
                for series in group:
                    own = [cases[entry.key] for entry in series.entries]
                    found[series.key] = [*map(asdict, _of_series(benches, series, own))]
    return {key: audits for share in team.comm.allgather(found) for key, audits in share.items()}


def audit_methods(plan: Plan) -> Iterator[tuple[str, list[Audit]]]:
    """Each method of a study, with each value of its axes, on this rank alone."""
    finest = {
        describe({k: v for k, v in case.axes.items() if k not in _REFINING}): case
        for case in plan.cases
        if not (case.cycle and case.cycle.number)
    }
    for _, group in groupby(finest.items(), lambda item: _kin(item[1])):
        with closing(_Benches(plan)) as benches:
            for label, case in group:
                yield label, benches.of(case).tried(case) or benches.audits(case, [*OF_THE_METHOD])


def _of_series(benches: "_Benches", series: Series, cases: Sequence[Case]) -> Iterator[Audit]:
    """Over the degree, a user's method is audited at each until one fails."""
    names = series.wanted_audits
    own = series.against == "degree" and not series.entries[-1].evidence.built_in
    for case in cases if own else cases[-1:]:
        audits = benches.audits(case, [name for name in names if name in OF_THE_METHOD])
        if failed := any(audit.result == "failed" for audit in audits):
            break
    yield from audits
    for name in names if not failed else ():
        if audit := _OF_THE_SERIES.get(name):
            with closing(Cache(Team(MPI.COMM_SELF))) as cache:
                runner = _runner(benches.plan, cache)
                yield Audit(name, *_attempted(name, partial(audit, runner, series, cases)))


def _attempted(name: AuditKind, audit: Callable[[], Outcome]) -> Outcome:
    try:
        return audit()
    except FAULTS as error:
        cause = str(error) if isinstance(error, CaseError) else describe_exception(error)
        return Outcome("skipped", f"the {name} audit could not be carried out: {cause}")


def _kin(case: Case) -> str:
    """Cases of one kin share their boxes and forms."""
    return repr((case.method.name, case.degree, case.structure, case.parameters, case.recipe))


def _runner(plan: Plan, cache: Cache) -> CaseRunner:
    return CaseRunner(plan, cache, Outputs(plan, None))


@dataclass(frozen=True)
class _OnBox(CaseRunner):
    specimen: Specimen = field(kw_only=True)

    def problem(self, case: Case) -> Problem:
        return self.specimen


class _Bench:
    """The boxes of one kin, with the method's forms on each."""

    def __init__(self, plan: Plan, case: Case) -> None:
        self._plan, self._case, self._exits = plan, case, ExitStack()
        self._workshops: dict[Specimen, CaseRunner] = {}
        self._original = _runner(plan, self._cache())

    def close(self) -> None:
        self._exits.close()

    def tried(self, case: Case) -> list[Audit]:
        """What keeps the method from giving forms for the study's own problem, if anything."""
        try:
            with self._original.cache.team.guard():
                d = self._original.system(self._coarse(case)).d
                self._measuring.rates(d, self._scalars(d))
        except CaseError as error:
            return [Audit(AuditKind.FORMS, "failed", str(error))]
        return []

    def subject(self, case: Case) -> Subject:
        return Subject(
            self._boxes,
            lambda specimen: self._system(case, specimen),
            lambda d: self._measuring.columns(d, "norm"),
            lambda d: self._measuring.rates(d, self._scalars(d)),
        )

    @staticmethod
    def _scalars(d: Discretisation) -> list[str]:
        """Any name may stand for one, as the case itself has checked them."""
        rates = d.forms.rates() if callable(d.forms.rates) else d.forms.rates
        return list(rates)

    @property
    def _measuring(self) -> Measuring:
        return Measuring(self._plan, self._original.cache)

    def _cache(self) -> Cache:
        return self._exits.enter_context(closing(Cache(Team(MPI.COMM_SELF))))

    def _coarse(self, case: Case) -> Case:
        plain = {"n": 4, "counts": (), "refine": 0, "grading": 1.0, "perturbation": 0.0}
        return replace(case, recipe=replace(case.recipe, **plain))  # type: ignore[arg-type]

    @cached_property
    def _boxes(self) -> Boxes:
        case, recipe = self._case, self._case.recipe
        counts = () if recipe.given or recipe.partitioned else recipe.per_direction
        style = Style(recipe.diagonal, recipe.perturbation, counts, case.method.barycentric)
        return Boxes(self._original.problem(self._coarse(case)), style, case.degree)

    def _system(self, case: Case, specimen: Specimen) -> System:
        """A formula in n or refine gets the value at which the study has cells of this size."""
        if specimen not in self._workshops:
            outputs = self._original.outputs
            self._workshops[specimen] = _OnBox(
                self._plan, self._cache(), outputs, specimen=specimen
            )
        finer = self._boxes.original.terms.domain.h / specimen.terms.domain.h
        n = finer * (case.names.get("n", 1) if case.recipe.given else 4)
        levels = {"n": max(round(n), 1), "refine": max(round(math.log2(finer)), 0)}
        axes = case.axes | {name: levels[name] for name in levels.keys() & case.axes.keys()}
        return self._workshops[specimen].prepared(replace(case, axes=axes))


class _Benches:
    """Keeps the last bench."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._last: tuple[str, _Bench] | None = None

    def close(self) -> None:
        if self._last:
            self._last[1].close()
            self._last = None
            gc.collect()  # the meshes hold communicators, of which MPICH has only 2,048

    def of(self, case: Case) -> _Bench:
        if not self._last or self._last[0] != _kin(case):
            self.close()
            self._last = _kin(case), _Bench(self.plan, case)
        return self._last[1]

    def audits(self, case: Case, names: Sequence[AuditKind]) -> list[Audit]:
        subjects: list[Subject] = []

        def carried_out(name: AuditKind) -> Outcome:
            subjects[:] = subjects or [self.of(case).subject(case)]
            return OF_THE_METHOD[name](subjects[0])

        outcomes: dict[AuditKind, Outcome] = {}
        failed: set[AuditKind] = set()
        for name in names:
            # The adjoint of an inconsistent form tells nothing new.
            if not (name is AuditKind.ADJOINT and AuditKind.CONSISTENCY in failed):
                outcomes[name] = _attempted(name, partial(carried_out, name))
                failed |= {name} if outcomes[name].result == "failed" else set()
        for subject in subjects:
            subject.close()
        if AuditKind.STABILITY in failed and outcomes.get(AuditKind.CONSISTENCY) is BY_ITS_RATE:
            note = "consistency cannot be judged until the form is stable"
            outcomes[AuditKind.CONSISTENCY] = Outcome("skipped", note)
        return [Audit(name, *outcome) for name, outcome in outcomes.items()]
