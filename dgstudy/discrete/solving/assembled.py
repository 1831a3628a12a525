"""A method's forms as a problem for the solvers, with matrices that DOLFINx assembles."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
from ufl.algorithms.analysis import extract_constants

from dgstudy.discrete.inertia import Inertia
from dgstudy.discrete.solving.bounds import nodal_bound
from dgstudy.discrete.solving.load import LoadInTime
from dgstudy.discrete.solving.structure import interior_slots, is_surely_regular
from dgstudy.discrete.spaces.essential import prescribed
from dgstudy.discrete.spaces.interpolation import cell_unknowns, part_of
from dgstudy.discrete.splitting import Splitting, splitting
from dgstudy.discrete.system import System
from dgstudy.errors import DataError
from dgstudy.fenicsx.types import Form
from dgstudy.problems import checks
from dgstudy.problems.data import formulas_in
from dgstudy.solvers.choice import SolverSettings, Strategy
from dgstudy.solvers.direct.factorisation import Analysis
from dgstudy.solvers.linear import Iterative, LinearSolver
from dgstudy.solvers.matrix import Matrix
from dgstudy.solvers.problem import Constraints, DiscreteProblem


class Assembled(DiscreteProblem):
    """At the present values of the method's constants. Collective."""

    def __init__(self, system: System, strategy: Strategy, settings: SolverSettings) -> None:
        d, self._strategy, self._options = system.d, strategy, settings.options
        if strategy.condense:
            cells = None if d.subspace.whole else d.subspace.blocks
            unknowns = replace(system.unknowns, interior=interior_slots(d), true_cells=cells)
            system = replace(system, unknowns=unknowns)
        self.system, self.unknowns, self.linear = system, system.unknowns, not d.nonlinear
        self.bounded = d.problem.model.lower_bound is not None
        inertias = d.inertias if d.problem.in_time else []
        self._masses = [_Mass(system, inertia) if inertia else None for inertia in inertias]
        self.masses = self._masses
        forms = [d.a, *(d.lifted.forms if d.lifted else ())]
        self._changes = any(map(system.holds_time, forms))
        self._stiffness = _Kept(lambda: system.unconstrained(d.a))
        self._data_at: Hashable = None
        self._data_change = bool(self.masses) and (self.bounded or _has_data_in_time(system))
        self._corrected = system.findings.enclosed_flux is not None and bool(d.essential.bcs)
        steps = self.masses and self.linear and not self._corrected
        self._in_time = LoadInTime(system) if steps else None
        self._last: Matrix | None = None
        self._settings = settings
        self._implicit: Assembled | None = None

    def close(self) -> None:
        for item in (self._stiffness, *self._masses, self._last, self._implicit):
            if item:
                item.close()
        self._last = None

    def set_time(self, t: float) -> None:
        terms = self.system.d.problem.terms
        if t != terms.values["t"]:
            terms.set(terms.values, t)

    def constraints(self) -> Constraints:
        system, d = self.system, self.system.d
        now = d.problem.terms.values["t"] * self._data_change, *d.values().values()
        if self._data_at != now:
            self._load: np.ndarray | None = None
            _check_inflow(system)
            if not self._corrected:
                d.essential.update()
            else:  # `load` corrects the values, by the constraint's residual at zero
                d.store(np.zeros(d.owned))
                self._load = system.load()
            system.require_finite(system.boundary)
            self._constraints = Constraints(system.boundary.copy(), nodal_bound(system))
            self._data_at = now
        return self._constraints

    def residual(self, x: np.ndarray) -> np.ndarray:
        system, d = self.system, self.system.d
        if not self.linear:
            d.store(x)
            return -d.vector(d.L)
        if self._in_time:
            if not self.unknowns.any(x):
                return -self._in_time()
            return self._stiffness.at(self.version()) @ x - self._in_time()
        change = x - self.constraints().values
        if self._load is None:
            self._load = system.load()
        if not self.unknowns.any(change):  # which spares a steady solve a second matrix
            return -self._load
        return self._stiffness.at(self.version()) @ change - self._load

    def jacobian(self, x: np.ndarray) -> Matrix:
        system, d = self.system, self.system.d
        if self._stiffness.matrix:
            return self._stiffness.at(self.version()).copy()
        if self.linear:
            as_it_is = not (self.masses or self.bounded)
            blocked = self._strategy.inversion == "multigrid" and as_it_is
            return system.unconstrained(d.a, blocked=blocked)
        d.store(x)
        matrix = system.unconstrained(d.a, like=self._last)
        self._last = self._last or matrix.copy()  # whose pattern the later ones take
        return matrix

    def version(self) -> Hashable:
        d = self.system.d
        changes = self._changes or not all(mass.constant for mass in self.masses if mass)
        return d.problem.terms.values["t"] * changes, *d.values().values()

    def linear_solver(self, matrix: Matrix, analysis: Analysis | None = None) -> LinearSolver:
        system, d, request = self.system, self.system.d, None
        if self._strategy.inversion in ("multigrid", "options"):
            # Interior penalty terms vanish on continuous functions, which spares a sparse product.
            as_assembled = d.forms.penalised and not (self.masses or self.bounded)
            form = d.compiled(d.a) if as_assembled else None
            regular = is_surely_regular(system)
            request = Iterative(form, lambda: d.compiled(system.schur), regular, self._options)
        constant = self.linear and not (self.bounded or self._changes)
        often = constant and bool(self.masses) and all(m.constant for m in self.masses if m)
        return LinearSolver(matrix, request, analysis=analysis, often=often)

    def fields(self) -> np.ndarray:
        """The equation's own fields. The others follow from these."""
        d, marks = self.system.d, []
        for name in d.problem.equation.primal:
            unknown, parts = d.layout.find(name)
            sizes = [math.prod(d.problem.shapes[other]) for other in unknown.names]
            first, last = np.cumsum([0, *sizes])[unknown.names.index(name) :][:2]
            row = np.zeros(len(d.solution.x.array))
            for part in parts:
                row[cell_unknowns(part_of(d.space, part))[..., first:last]] = 1
            marks.append(d.subspace.marked(row))
        return np.array(marks, float)

    def split(self) -> tuple[DiscreteProblem, Callable[[np.ndarray], np.ndarray] | None]:
        d = self.system.d
        if (parts := self._splitting) is None:
            return self, None

        def explicit(x: np.ndarray) -> np.ndarray:
            d.store(x)
            return d.vector(parts.explicit)

        probe = np.random.default_rng(0).uniform(0.5, 1, d.owned)
        massless = np.all([mass.times(probe, probe) == 0 for mass in self.masses if mass], axis=0)
        if self.unknowns.any(explicit(probe)[massless & ~self.unknowns.constrained]):
            if self.system.findings.stiff:  # where the capacity vanishes, all terms are stiff
                return self, None
            raise DataError(
                "sweep.scheme: an explicit term stands in an equation without a time derivative, "
                "which must hold in each stage. Take its mark away, or take an implicit scheme"
            )
        if self._implicit is None:
            system = replace(self.system, d=parts.implicit)
            self._implicit = Assembled(system, self._strategy, self._settings)
        return self._implicit, explicit

    @cached_property
    def _splitting(self) -> Splitting | None:
        return splitting(self.system.d)

    def require_finite(self, values: np.ndarray) -> None:
        self.system.require_finite(values)


class _Kept:
    """A matrix that is assembled again only when its version changes."""

    def __init__(self, assemble: Callable[[], Matrix]) -> None:
        self._assemble = assemble
        self.matrix: Matrix | None = None
        self._version: Hashable = None

    def at(self, version: Hashable) -> Matrix:
        if self.matrix is None or version != self._version:
            self.close()
            self.matrix, self._version = self._assemble(), version
        return self.matrix

    def close(self) -> None:
        if self.matrix:
            self.matrix.close()
        self.matrix = None


class _Mass:
    def __init__(self, system: System, inertia: Inertia) -> None:
        self._system, self._inertia = system, inertia
        self._changes = system.holds_time(inertia.mass)
        self.constant = not (self._changes or inertia.nonlinear)
        self._kept = _Kept(lambda: system.unconstrained(inertia.mass))

    def close(self) -> None:
        self._kept.close()

    def times(self, x: np.ndarray, rate: np.ndarray) -> np.ndarray:
        if not self._inertia.nonlinear:
            return self.matrix(x) @ rate
        return self._system.d.vector(self._at(x, rate, self._inertia.action))

    def matrix(self, x: np.ndarray) -> Matrix:
        d = self._system.d
        if self._inertia.nonlinear:
            d.store(x)
            self.close()
        return self._kept.at((d.problem.terms.values["t"] * self._changes, *d.values().values()))

    def derivative(self, x: np.ndarray, rate: np.ndarray) -> Matrix | None:
        if not self._inertia.nonlinear:
            return None
        return self._system.unconstrained(self._at(x, rate, self._inertia.derivative))

    def _at(self, x: np.ndarray, rate: np.ndarray, form: Form) -> Form:
        self._system.d.store(x)
        self._system.d.store(rate, self._inertia.rate)
        return form


def _has_data_in_time(system: System) -> bool:
    """Whether the prescribed values, or the net flux that has to be checked, may depend on t."""
    d, t = system.d, system.d.problem.terms.t
    constants = (c for *_, value in prescribed(d.layout, d.forms) for c in extract_constants(value))
    return system.findings.enclosed_flux is not None or any(c is t for c in constants)


def _check_inflow(system: System) -> None:
    """Boundary data that change in time must leave an incompressible fluid's volume as it is."""
    problem = system.d.problem
    formulas = (f for part in problem.terms.parts for f in formulas_in(part.condition.value))
    enclosed = system.findings.floating and system.findings.enclosed_flux is not None
    if enclosed and problem.terms.values["t"] and any("t" in f.names for f in formulas):
        checks.boundary_flux(problem, incompressible=True)
