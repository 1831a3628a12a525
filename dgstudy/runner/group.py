"""The computation of the cases that share a mesh and a space."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.steady import solving_order
from dgstudy.errors import CaseError, DataError, SingularError, StorageError, StudyError
from dgstudy.fenicsx import compiling
from dgstudy.formulas.parser import Formula
from dgstudy.measures.errors import ErrorNorms
from dgstudy.measures.points import locate, point_values
from dgstudy.measures.reduced import ReducedNorms
from dgstudy.meshes.domain import Domain, distribute
from dgstudy.problems.terms import Terms
from dgstudy.runner import diagnosis
from dgstudy.runner.estimate import Estimate
from dgstudy.runner.outputs import Outputs
from dgstudy.runner.solving import Solving
from dgstudy.runner.team import Team
from dgstudy.solvers.system import Solved
from dgstudy.study.cases import Case
from dgstudy.study.mesh_table import Recipe
from dgstudy.study.plan import Plan


@dataclass
class Record:
    row: dict[str, Any] = field(default_factory=dict)
    evidence: dict[str, Any] = field(default_factory=dict)

    def note(self, *notes: str) -> None:
        if any(notes):
            self.row["note"] = "; ".join(
                dict.fromkeys(filter(None, (self.row.get("note"), *notes)))
            )

    def fail(self, error: Exception) -> None:
        self.row["status"] = "singular" if isinstance(error, SingularError) else "failed"
        self.evidence["bad_input"] = isinstance(error, DataError | StudyError)
        self.note(str(error).rstrip("."))


def _clock() -> float:
    """Stands still during compilation, which says nothing about a case."""
    return time.perf_counter() - compiling.seconds_spent


class Meshes:
    """Keeps the last mesh, which the next group often needs too."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self._last: tuple[Recipe, Domain] | None = None

    def domain(self, recipe: Recipe) -> Domain:
        if self._last is None or self._last[0] != recipe:
            self._last = None
            grid = recipe.build()
            self.team.checkpoint()
            self._last = recipe, distribute(grid, self.team.comm)
        return self._last[1]


class Group:
    """Collective over the team."""

    def __init__(self, plan: Plan, cases: Sequence[Case], meshes: Meshes, outputs: Outputs) -> None:
        self._plan, self._cases, self._meshes, self._outputs = plan, cases, meshes, outputs
        self._team = meshes.team
        self._problem: Any = None
        self.d: Any = None
        self._solving: Solving | None = None
        self._norms: ErrorNorms | None = None
        self._reduced: ReducedNorms | None = None
        self._estimate: Estimate | None = None
        self._stability: Any = None
        self._sizes: dict[Any, float] = {}  # of the true solution
        self.failure: Exception | None = None  # the last one

    def records(self) -> Iterator[tuple[Case, Record]]:
        batches: dict[Any, list[Case]] = {}
        for case in self._cases:
            batches.setdefault(tuple(case.parameters.values()), []).append(case)
        try:
            for batch in batches.values():
                yield from self._batch(batch)
        finally:
            self._stop_solving()

    def _batch(self, cases: list[Case]) -> Iterator[tuple[Case, Record]]:
        """Cases with the same parameters."""
        start = _clock()
        common = Record({"ranks": self._team.comm.size})
        prepared = self._attempt(common, self._prepare, cases, common)
        for case in cases:
            record = Record(dict(common.row), dict(common.evidence))
            record.row |= {"steps": case.steps} if case.steps else {}
            record.row |= {
                name: None for name, v in case.arguments.items() if isinstance(v, Formula)
            }
            if prepared:
                self._attempt(record, self._compute, case, record)
            # What cases share is charged to the first that needs it.
            record.row["seconds"] = _clock() - start
            yield case, record
            start = _clock()

    def _attempt(self, record: Record, step: Any, *arguments: Any) -> bool:
        try:
            with self._team.guard():
                step(*arguments)
        except StorageError:
            raise
        except (CaseError, StudyError) as error:
            record.fail(error)
            self.failure = error if len(self._plan.cases) == 1 else None
            return False
        return True

    def _prepare(self, cases: list[Case], common: Record) -> None:
        self._stop_solving()
        first = cases[0]
        if self._problem is None:
            table = self._plan.problem(first)
            self._problem = table.equation(
                Terms(self._meshes.domain(first.recipe), table, first.parameters)
            )
        problem = self._problem
        problem.terms.set(first.parameters)
        common.row["h"] = problem.terms.domain.h
        self._points = {}
        for name, formulas in self._plan.measure.points.items():
            point = np.array([formula.value(first.parameters) for formula in formulas])
            self._points[name] = point, locate(problem.mesh, name, point)
        if self.d is None or self.d.stale:
            self._discretise(first, first.arguments)
        common.row["dofs"] = self.d.dofs
        self._findings = diagnosis.inspect(self.d)
        self.d.bind(self._findings)
        common.evidence |= diagnosis.evidence(self.d, bool(first.recipe.perturbation))
        common.note(*self._findings.notes)
        values = {}
        for case in cases:
            # A failure is reported when that case's turn comes.
            with suppress(CaseError), self._team.guard():
                values[case] = self._values(case)
        peers = list(values.values())
        cases.sort(key=lambda case: solving_order(values.get(case, {}), peers))
        self._peers = [values[case] for case in cases if case in values]

    def _discretise(self, case: Case, arguments: dict[str, Any]) -> None:
        self._stop_solving()
        self.d = d = Discretisation(
            self._problem, case.method, case.degree, arguments, self._team.checkpoint
        )
        self._norms = self._reduced = self._estimate = self._stability = None
        if d.problem.exact and self._plan.measure.errors:
            self._norms = ErrorNorms(d, d.problem.exact)
        if self._team.comm.size > 1:  # so that each rank compiles another
            forms = [
                d.a,
                d.L,
                self._norms and self._norms.form,
                d.setting.penalised and d.trace.form,
            ]
            compiling.precompile([form for form in forms if form], d.mesh.comm)

    def _values(self, case: Case) -> dict[str, float]:
        """The method's constants. Those that σ may depend on come first."""
        names = case.names | {"h": self._problem.terms.domain.h}
        values = {name: float(knob) for name, knob in self.d.knobs.items()}
        for name in sorted(values, key=lambda name: name == "sigma"):
            value = case.arguments[name]
            if isinstance(value, Formula):
                names["epsilon"] = values.get("epsilon", -1.0)
                if "auto" in value.names:
                    names["auto"] = self.d.trace.auto(names["epsilon"])
                if "sigma_min" in value.names:
                    self._set(case, values)
                    names |= self._measure("sigma_min")
                value = value.value(names)
                if not math.isfinite(value) or (name == "sigma" and value < 0):
                    raise DataError(
                        f"{case.arguments[name]} gives {value:g}, which {name} cannot be"
                    )
            values[name] = float(value)
        return values

    def _set(self, case: Case, values: dict[str, float]) -> None:
        self.d.set(values)
        if self.d.stale:
            self._discretise(case, case.arguments | values)
            self.d.bind(self._findings)

    def _measure(self, constant: str) -> dict[str, float]:
        from dgstudy.measures.stability import Stability

        self._stability = self._stability or Stability(self.d)
        try:
            return self._stability.measure(constant)
        except CaseError as error:
            raise CaseError(f"{constant} could not be measured: {error}") from None

    def _compute(self, case: Case, record: Record) -> None:
        values = self._values(case)
        record.row |= values | {"status": "ok"}
        self._set(case, values)
        d = self.d
        record.row["dofs"] = d.dofs
        if case.steps:
            record.row["dt"] = d.problem.terms.number("final_time") / case.steps
        asked = [name for name in self._plan.measure.constants if name != "cea_ratio"]
        if "sigma_min" in getattr(case.arguments.get("sigma"), "names", ()):
            asked.append("sigma_min")
        for name in asked:
            self._attempt(record, lambda name=name: record.row.update(self._measure(name)))
        record.evidence |= diagnosis.explanations(d, record.row, record.evidence, case.scheme)

        self._solving = self._solving or Solving(d, self._plan.solver, self._peers)
        try:
            solved = self._solving.solve(case.scheme, case.steps)
        except SingularError as error:
            causes = [*record.evidence["causes"], *record.evidence["doubts"]]
            raise SingularError(
                "; ".join([str(error), *(causes or [diagnosis.no_cause(d)])])
            ) from None
        record.row |= {name: getattr(solved, name) for name in ("solver", "iterations", "residual")}
        record.row |= self._solving.quantities
        record.note(solved.note)
        if self._points:
            record.row |= point_values(d.functions(), self._points)
        if self._plan.measure.errors and d.problem.terms.table.loaded:
            self._errors(case, solved, record)
        self._outputs.write(case, d, self._norms, record.row, self._team)

    def _errors(self, case: Case, solved: Solved, record: Record) -> None:
        inherited: dict[str, float] = {}
        if self.d.problem.exact is None:
            name = self._problem.reference_method(self.d.element, self.d.mixed)
            if self._estimate is None or self._estimate.name != name:
                self._estimate = Estimate(self.d, name, self._team.checkpoint)
            self._estimate.update(case)
            self._norms, inherited = self._estimate.norms, self._estimate.floors
            record.row["estimated"] = True
        assert self._norms
        if solved.span and ReducedNorms.suit(self.d, solved.span):
            self._reduced = self._reduced or ReducedNorms(self.d, self._norms)
            errors = self._reduced.errors(solved.span)
        else:
            errors = self._norms.errors()
        floors, rates = self._norms.floors(solved), self.d.rates()
        record.row |= {f"error_{norm}": error for norm, error in errors.items()}
        record.row |= {f"expected_{norm}": rates[norm] for norm in errors if norm in rates}
        floors = {norm: floor + inherited.get(norm, 0.0) for norm, floor in floors.items()}
        record.evidence["floors"] = floors
        if case.steps or record.evidence["causes"] or record.evidence["doubts"]:
            key = (*case.parameters.values(), case.steps)
            if key not in self._sizes:
                self._sizes[key] = self._norms.sizes()["u_L2"]
            if self._sizes[key]:
                record.evidence["relative"] = errors["u_L2"] / self._sizes[key]
        if "cea_ratio" in self._plan.measure.constants:
            if errors["u_H1"] > floors["u_H1"]:
                self._attempt(record, lambda: record.row.update(self._measure("cea_ratio")))
            else:
                record.note("cea_ratio has no value, as the error is at round-off")

    def _stop_solving(self) -> None:
        if self._solving:
            self._solving.close()
        self._solving = None
