"""The measurements that a study asks of each case. All collective."""

import math
from collections.abc import Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dgstudy.diagnosis.goal import Scalars, adapted_rates, estimate_goal
from dgstudy.diagnosis.relative_errors import SolutionNorms, outsized_errors, solution_norms
from dgstudy.diagnosis.shocks import barrier
from dgstudy.diagnosis.stand_in import estimate, why_no_estimate
from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.solving.cases import CaseSolution
from dgstudy.discrete.spaces.functions import Functions
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.fenicsx import compiling
from dgstudy.machine.cache import Cache
from dgstudy.measures.columns import Column, chosen, possible
from dgstudy.measures.errors.error_norms import ErrorNorms, holding, noise, perturbed
from dgstudy.measures.errors.maximum import maximum
from dgstudy.measures.errors.reduced import ReducedNorms
from dgstudy.measures.estimators.estimator import Estimator
from dgstudy.measures.in_time import norms_in_time
from dgstudy.measures.quantities.fluxes import Fluxes
from dgstudy.measures.quantities.points import point_values
from dgstudy.measures.quantities.scalars import Functionals, Quantity, flux_columns
from dgstudy.measures.quantities.variation import Variation, names_of
from dgstudy.methods.calling import checked_rates
from dgstudy.problems import point_sources
from dgstudy.problems.interface import Fields
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.location import locate
from dgstudy.quadrature.sampling import Points
from dgstudy.results import format1
from dgstudy.results.columns import STEP_LIMIT, Row
from dgstudy.results.evidence import Evidence
from dgstudy.results.time_series import TimeSeries
from dgstudy.study.cases import Case
from dgstudy.study.plan import Plan

# What a step adds to a case's record: columns, a note, all the evidence so far, the histories, or
# a failure after which the case goes on.
type Piece = Row | str | Evidence | TimeSeries | CaseError
type Numbers = dict[str, float]

_SURELY_RESOLVED = 30_000  # unknowns, past which one more pass over the mesh needs a reason


class _Places(dict[str, list[Points]]):
    """The study's points, each in the cells that hold it."""


@dataclass(frozen=True, eq=False)
class _Indicators:
    squares: np.ndarray


@dataclass(frozen=True)
class Measuring:
    """Takes the measurements, and yields them as the pieces of a case's record."""

    plan: Plan
    cache: Cache

    def points(self, case: Case, problem: Problem) -> _Places:
        def located() -> _Places:
            return _Places(
                (
                    name,
                    locate(
                        problem.terms.domain,
                        f"measure.points.{name}",
                        np.array([f.value(case.parameters) for f in point]),
                    ),
                )
                for name, point in self.plan.measure.points.items()
            )

        return self.cache.get(_Places, (problem, case.parameters), located)

    def precompile(self, d: Discretisation) -> None:
        """Compile the case's forms ahead of their use, each on another rank."""
        if (comm := self.cache.team.comm).size > 1 and not d.matrix_free:
            forms = [d.a, d.L, *([d.trace.form] if d.forms.penalised else [])]
            if d.problem.model.law:  # whose explicit steps need no Jacobian
                forms = [d.L, d.mass]
            if d.problem.exact and self.plan.measure.errors:
                forms.append(self.exact_norms(d).form)
            with suppress(CaseError):  # it comes again, with its place, when the form is used
                compiling.precompile(forms, comm)

    def constants(self, case: Case, system: System) -> Generator[Piece, None, Numbers]:
        """The constants that need no solution. The case is solved even if one of them fails."""
        asked = [
            name for name in self.plan.measure.constants if name not in ("cea_ratio", STEP_LIMIT)
        ]
        asked += [name for axis in case.arguments for name in case.thresholds(axis)]
        found: Numbers = {}
        for name in asked:
            yield (piece := self._attempted(name, system))
            found |= piece if isinstance(piece, dict) else {}
        return found

    def constant(self, name: str, system: System) -> Numbers:
        from dgstudy.measures.constants.stability import Stability  # which needs SLEPc

        stability = self.cache.get(Stability, (system.d,), lambda: Stability(system.d))
        try:
            return stability.measure(name, system)
        except CaseError as error:
            raise CaseError(f"{name} could not be measured: {error}") from None

    def eigenvalues(self, system: System, evidence: Evidence) -> Generator[Piece, None, Evidence]:
        """Yield the eigenvalues, and return the evidence with their round-off levels added."""
        if not (table := self.plan.measure).eigenvalues:
            return evidence
        from dgstudy.measures.constants.eigenvalues import (  # which need SLEPc
            guaranteed_rate,
            spectrum,
        )

        try:
            with self.cache.team.guard():
                found = spectrum(system, table.eigenvalues, table.above)
        except CaseError as error:
            yield CaseError(f"the eigenvalues could not be measured: {error}")
            return evidence
        names = dict(enumerate(table.eigenvalue_columns, 1))
        yield {names[number]: value for number, value in found.values.items()}
        yield from found.notes
        claimed = checked_rates(system.d.forms, None)
        if rate := guaranteed_rate(system.d, claimed, found.symmetric):
            rate = min(rate, system.d.problem.terms.embedding.highest_rate("eigenvalue"))
            yield {f"expected_{names[number]}": rate for number in found.values}
        floors = {names[number]: floor for number, floor in found.floors.items()}
        yield (evidence := replace(evidence, floors={**evidence.floors, **floors}))
        return evidence

    def solution(
        self,
        case: Case,
        values: Mapping[str, float],
        solution: CaseSolution,
        evidence: Evidence,
        in_time: tuple[Numbers, Numbers],
    ) -> Generator[Piece, None, ErrorNorms | None]:
        """Yield all that is measured of the solution, and return the error norms, if any.

        `in_time` holds the norms in time, and their round-off levels.
        """
        d, table = solution.system.d, self.plan.measure
        scalars = list(self.scalars(case, solution))
        yield {scalar.name: scalar.value for scalar in scalars}
        norms = None
        errors: Numbers = {}
        floors: Numbers = {}
        if table.errors and (reason := why_no_estimate(d)):
            yield reason
        elif table.errors and d.problem.terms.table.loaded:
            norms, errors, floors = yield from self._errors(case, values, solution)
            errors, floors = errors | in_time[0], floors | in_time[1]
            errors |= {s.name: abs(s.value - s.exact) for s in scalars if s.exact is not None}
        floors |= {s.name: s.floor + 10 * floors.get(f"{s.field}_L2", 0.0) for s in scalars}
        yield {f"error_{name}": error for name, error in errors.items()}
        if table.estimator:
            yield from self.estimated(solution, [s.name for s in scalars], errors, floors)
        if table.goal:
            yield from self._of_goal(case, values, d, scalars, floors)
        if errors or table.references or table.goal:
            rates = self.rates(d, [scalar.name for scalar in scalars])
            if table.goal and case.cycle:
                rates = adapted_rates(rates, self.plan.equation, table.goal)
            names = (*errors, *(s.name for s in scalars), *["estimator"] * bool(table.goal))
            judged = [name for name in names if name in rates]
            yield {f"expected_{name}": rates[name] for name in judged}
        yield (evidence := replace(evidence, floors={**evidence.floors, **floors}))
        if norms and not evidence.analytic:  # a singularity shows first in the cell that holds it
            own = [cells.max(initial=0) for cells in norms.by_cell().values()]
            peaks = np.max(self.cache.team.comm.allgather(own), axis=0).tolist()
            yield (evidence := replace(evidence, peaks=dict(zip(norms.names, peaks, strict=True))))
        suspect = case.steps or evidence.causes or evidence.doubts or not evidence.built_in
        if norms and (suspect or d.dofs < _SURELY_RESOLVED):
            name, needs = norms.names[0], (norms, case.parameters, case.steps)
            sizes = self.cache.get(SolutionNorms, needs, lambda: solution_norms(d, norms))
            relative = errors[name] / sizes[name] if sizes[name] else 0.0
            outsized = outsized_errors(norms, errors, floors, sizes)
            yield replace(evidence, relative=relative, outsized=outsized)
        if norms and "cea_ratio" in table.constants:
            gradients = [name for name in errors if name.endswith("_H1")] or norms.names[:1]
            if any(errors[name] > floors[name] for name in gradients):
                yield self._attempted("cea_ratio", solution.system)
            else:
                yield "cea_ratio has no value, as the error is at round-off"
        return norms

    def estimator(self, d: Discretisation) -> Estimator:
        return self.cache.get(Estimator, (d,), lambda: Estimator(d))

    def indicators(self, d: Discretisation) -> np.ndarray:
        """η² on each owned piece, for the solution that was last measured."""
        found = self.cache.get(_Indicators, (d,), lambda: _Indicators(self.estimator(d).by_piece()))
        return found.squares

    def _of_goal(
        self,
        case: Case,
        values: Mapping[str, float],
        d: Discretisation,
        scalars: list[Quantity],
        floors: Numbers,
    ) -> Iterator[Piece]:
        """The goal's columns. Its indicators take the place of η², and their floor is added."""
        name = self.plan.measure.goal
        if (quantity := {scalar.name: scalar for scalar in scalars}.get(name)) is None:
            raise CaseError(f"measure.goal: {d.method.name} has no column {name}. Take another")
        functionals = partial(self.columns, kind="functional")
        sources = Scalars(self.points(case, d.problem), self._parts(case, d), functionals)
        found = estimate_goal(case, values, d, quantity, sources, self.cache)
        self.cache.drop(_Indicators)
        self.cache.get(_Indicators, (d,), lambda: _Indicators(found.indicators))
        floors["estimator"] = found.floor
        total = self.cache.team.comm.allreduce(float(found.indicators.sum()))
        yield {"estimator": total, "goal_estimate": found.estimate}
        true, floor = quantity.exact, floors[name] + found.floor
        if reference := self.plan.measure.references_at(case.parameters).get(name):
            true, floor = reference.value, floor + 10 * reference.rounding
        if true is not None and abs(true - quantity.value) > floor:
            yield {"goal_effectivity": found.estimate / (true - quantity.value)}

    def _parts(self, case: Case, d: Discretisation) -> dict[str, np.ndarray]:
        """The facets of each flux."""
        fluxes, domain = self.plan.measure.fluxes, d.problem.terms.domain
        names = case.recipe.coarsest().numbers.get("boundaries", {}) if fluxes else {}
        return {part: domain.facets(names.get(part, part)) for part in fluxes}

    def estimated(
        self, solution: CaseSolution, scalars: list[str], errors: Numbers, floors: Numbers
    ) -> Iterator[Piece]:
        """The estimator's columns. Its round-off level is added to the floors."""
        d, name = solution.system.d, self.plan.equation.energy_name
        estimator = self.estimator(d)
        yield from estimator.notes()
        self.cache.drop(_Indicators)
        total = math.sqrt(self.cache.team.comm.allreduce(float(self.indicators(d).sum())))
        yield {"estimator": total}
        if errors.get(name, 0.0) > floors.get(name, 0.0):
            yield {"effectivity": total / errors[name]}
        if (rate := self.rates(d, scalars).get(name)) is not None:
            yield {"expected_estimator": rate}
        # Far above the error's round-off, the estimator's own is not worth another pass.
        if name not in floors or total < 1e4 * floors[name]:
            with perturbed(solution, noise(solution) * solution.solved.noise_factor):
                floors["estimator"] = abs(estimator.total() - total)

    def _attempted(self, name: str, system: System) -> Numbers | CaseError:
        try:
            with self.cache.team.guard():
                return self.constant(name, system)
        except CaseError as error:
            return error

    def columns(self, d: Discretisation, kind: str) -> list[Column]:
        known = possible(self.plan.equation, d.fields, self.plan.catalogue.measures)
        asked = self.plan.measure.measures
        return [column for column in chosen(d, known, asked) if column.measure.kind == kind]

    def exact_norms(self, d: Discretisation) -> ErrorNorms:
        exact = d.problem.exact
        assert exact
        return self.cache.get(
            ErrorNorms, (d,), lambda: ErrorNorms(d, exact, self.columns(d, "norm"))
        )

    def scalars(self, case: Case, solution: CaseSolution) -> Iterator[Quantity]:
        d, cache, table = solution.system.d, self.cache, self.plan.measure
        exact = d.problem.exact
        if table.points:
            functions = self._functions(d).in_cells()
            yield from point_values(
                d.problem.equation,
                functions,
                exact and d.counterparts(exact),
                self.points(case, d.problem),
                d.lives_on,
            )
        functionals = cache.get(
            Functionals, (d,), lambda: Functionals(d, self.columns(d, "functional"))
        )
        yield from functionals.values(solution)
        if asked := self.of_variation(d):
            for name, value in (
                cache.get(Variation, (d,), lambda: Variation(d, asked)).values().items()
            ):
                yield Quantity(name, value, None, 1e-13 * abs(value))
        if table.fluxes:
            parts = self._parts(case, d)
            yield from cache.get(Fluxes, (d,), lambda: Fluxes(d, parts)).values(solution)

    def of_variation(self, d: Discretisation) -> dict[str, tuple[str, str]]:
        """The extrema and the like that are asked for. A user's own measure keeps its name."""
        table = self.plan.measure
        asked = {*table.functionals, *table.history}
        asked -= possible(self.plan.equation, d.fields, self.plan.catalogue.measures).keys()
        return {name: kind for name, kind in names_of(d.problem).items() if name in asked}

    def _errors(
        self, case: Case, values: Mapping[str, float], solution: CaseSolution
    ) -> Generator[Piece, None, tuple[ErrorNorms, Numbers, Numbers]]:
        system, d, span = solution.system, solution.system.d, solution.solved.span
        inherited: Numbers = {}
        if d.problem.exact:
            norms = self.exact_norms(d)
        else:
            columns = self.columns(d, "norm")
            stand_in, inherited = estimate(case, values, d, columns, self.cache)
            norms = stand_in.norms
            yield {"estimated": True}
        if span and ReducedNorms.suit(system, norms, span):
            reduced = self.cache.get(
                ReducedNorms, (system, norms), lambda: ReducedNorms(system, norms)
            )
            errors = reduced.errors(span)
        else:
            errors = norms.errors()
        if norms.inexact and not d.problem.impulse:  # a point source has its own note
            yield (
                f"the error in {' and '.join(norms.inexact)} could not be integrated to 0.1%: "
                "the exact solution may have no finite norm, or jump within many cells"
            )
        floors = {
            name: floor + inherited.get(name, 0.0) for name, floor in norms.floors(solution).items()
        }
        system.require_finite(np.array([*errors.values(), *floors.values()]))
        for column in self.columns(d, "maximum"):
            truth = d.problem.exact or stand_in.functions.nodal()
            errors[column.name] = self.largest(d, column, truth)
            floors[column.name] = self.largest_noise(solution, column)
        return norms, errors, floors

    def largest(self, d: Discretisation, column: Column, truth: Fields) -> float:
        """The error in a measure of the kind "maximum"."""
        true, computed = d.counterparts(truth), self._functions(d).nodal()
        return maximum(d, column, {name: true[name] - f for name, f in computed.items()})

    def largest_noise(self, solution: CaseSolution, column: Column) -> float:
        """Its round-off level."""
        d = solution.system.d
        with holding(solution, noise(solution) * solution.solved.noise_factor):
            return maximum(d, column, self._functions(d).nodal(), roughly=True)

    def _functions(self, d: Discretisation) -> Functions:
        return self.cache.get(Functions, (d,), lambda: Functions(d))

    def rates(self, d: Discretisation, scalars: list[str]) -> Numbers:
        """The method's claims, and for the rest the measures' own."""
        equation, degree = self.plan.equation, d.setting.degree
        known = possible(equation, [*equation.fields, *d.fields], self.plan.catalogue.measures)
        claimed = checked_rates(
            d.forms, dict.fromkeys([*known, *scalars, *format1.NORMS, "eigenvalue"])
        )
        if d.problem.model.lower_bound is not None and equation.name not in d.method.equations:
            # A method's claims for the equation without the bound know no free boundary.
            most = d.problem.rates(degree, 0)[equation.energy_name]
            claimed = {name: min(rate, most) for name, rate in claimed.items() if most}
        own = {name: float(c.measure.rate(degree)) for name, c in known.items() if c.measure.rate}
        for name in known.keys() & {*own, *claimed}:
            halves = known[name].by_part(d.problem.equation)
            own |= {half.name: (own | claimed)[name] for half in halves}
        if (energy := claimed.get(equation.energy_name)) is not None:  # which bounds a flux's error
            fluxes = (flux_columns(d.problem, part) for part in self.plan.measure.fluxes)
            own |= {name: energy for names in fluxes for name in names}
        rates = point_sources.limited(d.problem, degree, own | claimed)
        jump = barrier(d.problem, degree)
        for field in (field for field in d.fields if f"{field}_L2" in rates):
            if known[f"{field}_L1"].measure.built_in:  # which the L2 norm bounds
                rates.setdefault(f"{field}_L1", rates[f"{field}_L2"])
            if jump:
                rates |= {f"{field}_L1": jump.rate, f"{field}_L2": jump.rate / 2}
        geometric = d.problem.terms.embedding.highest_rate
        rates = {name: min(rate, geometric(name)) for name, rate in rates.items()}
        in_time = norms_in_time(self.plan.measure.norms, known)
        return {n.name: rates[n.in_space] for n in in_time if n.in_space in rates} | rates
