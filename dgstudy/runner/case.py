"""From a case to its record: problem, discretisation, solution, measurements. All collective."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dgstudy.diagnosis import explanations
from dgstudy.discrete.discretisation import Discretisation, discretise
from dgstudy.discrete.solving.cases import Solving
from dgstudy.discrete.solving.families import Values, solving_order
from dgstudy.discrete.system import System, bind
from dgstudy.errors import CaseError, DataError, SingularError
from dgstudy.formulas.parser import Formula
from dgstudy.meshes.distributed.domain import Domain, connect
from dgstudy.meshes.distributed.share import bisect, cut
from dgstudy.meshes.grid import Grid
from dgstudy.problems.problem import Problem
from dgstudy.problems.terms import Terms
from dgstudy.results.columns import SIZES
from dgstudy.results.evidence import Evidence
from dgstudy.runner.cache import Cache, clock
from dgstudy.runner.measuring import Measuring
from dgstudy.runner.outputs import Outputs
from dgstudy.runner.record import Piece, Record, gathered
from dgstudy.runner.unread import unread
from dgstudy.solvers.time.schemes import SCHEMES
from dgstudy.study.cases import Case
from dgstudy.study.plan import Plan


@dataclass(frozen=True)
class CaseRunner:
    plan: Plan
    cache: Cache
    outputs: Outputs
    adapted: Grid | None = None  # the mesh of a cycle, in place of the recipe's

    def records(self, cases: Sequence[Case]) -> Iterator[tuple[Case, Record]]:
        """For cases that share a mesh and a space, in the order that lets them share most."""
        batches: dict[object, list[Case]] = {}
        for case in cases:
            batches.setdefault(tuple(case.parameters.values()), []).append(case)
        team, of_first = self.cache.team, dict[object, float]()
        for parameters, batch in batches.items():
            start, made_before = clock(), dict(self.cache.seconds)
            first = Record({"ranks": team.comm.size}, Evidence())
            common = gathered(first, self._common(batch[0]), team)
            values = {} if common.failure else self._all_values(batch)
            batch = [*values, *(case for case in batch if case not in values)]
            peers = list(values.values())
            inherited, set_up = self._inherited(made_before), clock() - start
            for case in batch:
                record = common.with_piece(_unresolved(case))
                if not common.failure:
                    record = gathered(record, self._compute(case, peers, common.evidence), team)
                # What cases share is charged to the first that needs it.
                seconds = clock() - start
                if not (case.cycle is not None or record.failure):
                    alone = seconds + inherited + set_up * (case is not batch[0])
                    # The first case that is solved in the same way loads the forms for this one,
                    # and the first with the same parameters also assembles and factorises for it.
                    way = case.method.name, record.row["solver"], record.row["iterations"]
                    for like in way, parameters:
                        key = like, case.scheme, case.steps
                        alone = max(alone, of_first.setdefault(key, alone))
                    record = record.with_piece(replace(record.evidence, seconds_alone=alone))
                yield case, record.with_piece({"seconds": seconds})
                start = clock()
            self.cache.drop(Solving)

    def _inherited(self, made_before: Mapping[type, float]) -> float:
        """The time that earlier cases took to make the mesh, problem and space that are in use."""
        kinds, now = (Domain, Problem, Discretisation), self.cache.seconds
        return sum(
            now[kind] for kind in kinds if kind in now and now[kind] == made_before.get(kind)
        )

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
        if case.steps:
            yield {"dt": (system.d.problem.terms.number("final_time") or 0) / case.steps}

        constants = yield from self._measuring.constants(case, system)
        evidence = explanations.explained(system, values | constants, common, case.scheme)
        yield evidence
        evidence = yield from self._measuring.eigenvalues(system, evidence)

        solving = self.cache.get(
            Solving, (system,), lambda: Solving(system, self.plan.solver, peers)
        )
        try:
            solution = solving.solve(SCHEMES.get(case.scheme or ""), case.steps or 0)
        except SingularError as error:
            if self.plan.measure.only_eigenvalues and not system.d.problem.terms.table.loaded:
                return  # a singular matrix then only says that 0 is an eigenvalue
            raise SingularError(explanations.why_singular(error, system, evidence)) from None
        solved = solution.solved
        yield {
            "solver": solved.solver,
            "iterations": solved.iterations,
            "residual": solved.residual,
        }
        if solved.size:
            yield dict(zip(SIZES, solved.size, strict=True))
        yield solution.quantities
        yield solved.note

        norms = yield from self._measuring.solution(case, values, solution, evidence)
        if system.d.matrix_free:
            yield system.d.matrix_free.note()
        yield self.outputs.write(case, system.d, norms, self.cache)

    @property
    def _measuring(self) -> Measuring:
        return Measuring(self.plan, self.cache)

    def problem(self, case: Case) -> Problem:
        """At the case's parameters, unless it is there already."""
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
        """At the case's parameters and, if they are given, at these of the method's constants."""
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
        """At the case's parameters and at its own values of the method's constants."""
        return self._at_values(case, self._values(case))

    def _at_values(self, case: Case, values: Mapping[str, float]) -> System:
        system = self.system(case, values)
        for name, constant in system.d.axis_constants.items():
            growth = _growth(case.arguments[name], case, values, system.d.problem.terms.domain.h)
            system.d.setting.growths[id(constant)] = growth
        return system

    def _all_values(self, cases: Sequence[Case]) -> dict[Case, dict[str, float]]:
        """Those of the cases that have them, in the order that lets the cases share most."""
        values = {}
        for case in cases:
            # A failure is reported when that case's turn comes.
            with suppress(CaseError), self.cache.team.guard():
                d, values[case] = self.system(case).d, self._values(case)
        found = list(values.items())
        return dict(found[i] for i in solving_order(d, [*values.values()])) if found else {}

    def _values(self, case: Case) -> dict[str, float]:
        """The method's constants. Those that σ may depend on come first."""
        d = self.system(case).d
        names = case.names | {"h": d.problem.terms.domain.h}
        values = {name: float(constant) for name, constant in d.axis_constants.items()}
        for name in sorted(values, key=lambda name: (bool(case.thresholds(name)), name == "sigma")):
            given = case.arguments[name]
            if isinstance(given, Formula):
                names["epsilon"] = values.get("epsilon", -1.0)
                if "auto" in given.names:
                    own = case.method.auto.get(name)
                    names["auto"] = own(d.setting) if own else d.trace.auto(names["epsilon"])
                for least in case.thresholds(name):
                    names |= self._measuring.constant(least, self.system(case, values))
                    if least not in names:
                        raise DataError(f"{given}: {least} has no meaning for {case.method.name}")
                values[name] = given.value(names)
                if not math.isfinite(values[name]) or (name == "sigma" and values[name] < 0):
                    raise DataError(f"{given} gives {values[name]:g}, which {name} cannot be")
            else:
                assert isinstance(given, int | float)
                values[name] = float(given)
        return values


def _growth(given: object, case: Case, values: Mapping[str, float], h: float) -> float:
    """The power of 1/h that an axis's formula grows like on fine meshes."""
    if not isinstance(given, Formula) or not given.names & {"h", "n", "refine"}:
        return 0.0
    names = dict.fromkeys(given.names, 1.0) | {**values, **case.names}

    def after(halvings: int) -> float:
        n, refine = names.get("n", 1) * 2**halvings, names.get("refine", 0) + halvings
        return abs(given.value(names | {"h": h / 2**halvings, "n": n, "refine": refine}))

    coarse, fine = after(30), after(31)
    return round(math.log2(fine / coarse), 2) if 0 < coarse < math.inf > fine > 0 else 0.0


def _unresolved(case: Case) -> Piece:
    """A formula stands in no row, not even where it gave no number."""
    formulas = [name for name, value in case.arguments.items() if isinstance(value, Formula)]
    formulas = [name for name in formulas if name not in case.parameters]
    steps = {"steps": case.steps} if case.steps else {}
    return {"method": case.method.name, **steps, **dict.fromkeys(formulas)}
