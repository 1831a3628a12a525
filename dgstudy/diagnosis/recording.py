"""What is measured at each time step: the norms in time, and the histories."""

import math
from array import array
from dataclasses import replace

import numpy as np

from dgstudy.diagnosis.measuring import Measuring, Numbers
from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.solving.cases import CaseSolution, Moment
from dgstudy.measures.errors.error_norms import ErrorNorms
from dgstudy.measures.in_time import BUILT_IN, Balances, norms_in_time
from dgstudy.measures.quantities.conservation import Budget
from dgstudy.results.time_series import TimeSeries
from dgstudy.study.cases import Case

_ROUND_OFF_SAMPLES = 8  # steps at which it is estimated, as that costs a solve


class _NormsAtSteps(ErrorNorms):
    """Only those that are wanted at each step, which the cache keeps beside the others."""


class Recorder:
    """Observes the steps of one case. It keeps no solution. Collective."""

    def __init__(self, measuring: Measuring, case: Case, d: Discretisation) -> None:
        self._measuring, self._case, self._d = measuring, case, d
        table = measuring.plan.measure
        columns = {c.name: c for kind in ("norm", "maximum") for c in measuring.columns(d, kind)}
        self.norms = norms_in_time(table.norms, columns)
        # The energy norm of a system's error is called energy too. A user's own keeps the name.
        own = {name for name, c in columns.items() if not c.measure.built_in}
        self._built_in = [name for name in table.history if name in BUILT_IN and name not in own]
        self._asked = [name for name in table.history if name not in self._built_in]
        wanted = {name.removeprefix("error_") for name in self._asked}
        self._of_scalars = bool(wanted - {*columns, "estimator"})
        wanted |= {norm.in_space for norm in self.norms}
        self._columns = [column for name, column in columns.items() if name in wanted]
        self._recorded: dict[str, array[float]] = {}
        self._floors: Numbers = {}
        asked = measuring.of_variation(d).items()
        self._conserved = {name: field for name, (field, kind) in asked if kind == "conservation"}
        self._budget = Budget(d, case.scheme) if self._conserved and case.scheme else None

    def conservation(self) -> Numbers:
        """What each field has gained or lost so far, beyond its fluxes and sources."""
        defects = self._budget.defects if self._budget else {}
        return {name: defects[field] for name, field in self._conserved.items() if defects}

    @property
    def observes(self) -> bool:
        return bool(self.norms or self._asked or self._built_in or self._budget)

    def __call__(self, moment: Moment) -> None:
        if self._budget:
            self._budget(moment)
        errors, scalars = self._initial(moment) if moment.step == 0 else self._measured(moment)
        for norm in self.norms:
            norm.add(moment.t, errors[norm.in_space])
        if self._asked or self._built_in:
            for name, value in {"t": moment.t, **scalars}.items():
                self._recorded.setdefault(name, array("d")).append(value)
        every = math.ceil(moment.steps / _ROUND_OFF_SAMPLES)
        if self.norms and (moment.step % every == 0 or moment.step == moment.steps):
            for name, floor in self._round_off(moment.solution()).items():
                self._floors[name] = max(floor, self._floors.get(name, 0.0))

    def history(self) -> TimeSeries | None:
        """As far as the case has come."""
        return TimeSeries(self._recorded) if self._recorded else None

    def errors(self) -> tuple[Numbers, Numbers]:
        """The norms in time, and their round-off levels."""
        floors = {norm.name: norm.of_constant(self._floors[norm.in_space]) for norm in self.norms}
        return {norm.name: norm.value for norm in self.norms}, floors

    def _initial(self, moment: Moment) -> list[Numbers]:
        """NaN for all that depends on unknowns which have no initial value, as a pressure does."""
        found, unknowns, lacking = self._measured(moment), moment.problem.unknowns, moment.lacking()
        if not unknowns.any(lacking):
            return found
        change = lacking * unknowns.random(1)[0] * (unknowns.norm(moment.y[0]) + 1)
        others = self._measured(replace(moment, y=moment.y + change))
        return [
            {n: v if math.isclose(v, other[n], abs_tol=1e-14) else math.nan for n, v in own.items()}
            for own, other in zip(found, others, strict=True)
        ]

    def _measured(self, moment: Moment) -> list[Numbers]:
        """The errors in space, and the scalars of the history."""
        measuring, d, solution = self._measuring, self._d, moment.solution()
        errors = norms.errors() if (norms := self._norms()) else {}
        for column in self._columns:
            if column.measure.kind == "maximum" and d.problem.exact:
                errors[column.name] = measuring.largest(d, column, d.problem.exact)
        known = errors | {f"error_{name}": error for name, error in errors.items()}
        known |= solution.quantities | self.conservation()
        if self._of_scalars:  # whose round-off is not wanted here, which spares a solve
            quiet = replace(solution.solved, noise=lambda: np.zeros(d.owned))
            for scalar in measuring.scalars(self._case, replace(solution, solved=quiet)):
                known[scalar.name] = scalar.value
                error = math.nan if scalar.exact is None else abs(scalar.value - scalar.exact)
                known[f"error_{scalar.name}"] = error
        if "estimator" in self._asked:
            known["estimator"] = measuring.estimator(d).total()
        scalars = {name: known[name] for name in self._asked if name in known}
        if "mass" in self._built_in:
            scalars |= self._balances().masses()
        if "energy" in self._built_in:  # with a bound, it is that of the column
            energy = solution.quantities.get("energy") if len(moment.y) == 1 else None
            scalars["energy"] = self._balances().energy(moment) if energy is None else energy
        return [errors, scalars]

    def _round_off(self, solution: CaseSolution) -> Numbers:
        floors = norms.floors(solution) if (norms := self._norms()) else {}
        maxima = (column for column in self._columns if column.measure.kind == "maximum")
        return floors | {c.name: self._measuring.largest_noise(solution, c) for c in maxima}

    def _norms(self) -> ErrorNorms | None:
        d, columns = self._d, [c for c in self._columns if c.measure.kind == "norm"]
        if not (columns and (exact := d.problem.exact)):
            return None
        cache = self._measuring.cache
        return cache.get(_NormsAtSteps, (d,), lambda: _NormsAtSteps(d, exact, columns))

    def _balances(self) -> Balances:
        d, needs = self._d, (self._d, self._case.parameters)
        return self._measuring.cache.get(Balances, needs, lambda: Balances(d))
