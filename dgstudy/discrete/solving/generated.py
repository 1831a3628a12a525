"""A problem whose residual and explicit stages come from generated code."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem, la

from dgstudy.discrete.generated.operator import GeneratedOperator
from dgstudy.discrete.matrix_free.reference import NotCovered
from dgstudy.discrete.system import System
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.types import Form
from dgstudy.problems.expressions import replaced
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.problem import DiscreteProblem, Stage, Update, Wrapper

_NOISE = 0.01  # of the state that is compared, so that it jumps at every facet
_TOLERANCE = 1e-9  # of the largest entry, which is far smaller than the terms that make it up
_WHEN = 0.382  # of the final time; no data are likely to vanish then


class Generated(Wrapper):
    """The forms remain the definition: they give the Jacobians, and take over if the code fails.

    The code is built and checked when it is first given a state. Collective.
    """

    def __init__(self, inner: DiscreteProblem, system: System) -> None:
        super().__init__(inner)
        self._system, self._tried = system, False
        self._force: GeneratedOperator | None = None  # −R
        self._note = ""

    def residual(self, x: np.ndarray) -> np.ndarray:
        if (force := self._operator(x)) is None:
            return self.inner.residual(x)
        return np.negative(values := force(x), out=values)

    def stage(self, x: np.ndarray) -> Stage | None:
        if (force := self._operator(x)) is None or not force.inverts_mass:
            return None

        def stage(t: float, x: np.ndarray, updates: Sequence[Update]) -> None:
            self.set_time(t)
            force.update(x.ravel(), updates)

        return stage

    def described(self, solved: Solved) -> Solved:
        """With the name of the solver, or with the reason why the plain forms were taken."""
        name = solved.solver + "+generated" * (self._force is not None)
        return replace(solved, solver=name).noting(self._note)

    def _operator(self, x: np.ndarray) -> GeneratedOperator | None:
        if not self._tried:
            self._tried, now = True, self._system.d.problem.terms.values["t"]
            try:
                self._require_agreement(force := self._built(), x)
                self._force = force
            except NotCovered as cause:
                self._note = f"the steps took the plain forms, which are slower, as {cause}"
            self.set_time(now)
        return self._force

    def _built(self) -> GeneratedOperator:
        d = self._system.d
        terms = d.problem.terms
        for obstacle, present in (
            ("the mesh is a partition", not d.subspace.whole),
            ("the mesh is a surface", terms.mesh.topology.dim < d.problem.dimension),
            ("the method has a lifting", d.lifted),
            ("the problem has point sources", terms.table.point_sources),
            ("the method prescribes some unknowns", self.unknowns.any(self.unknowns.constrained)),
        ):
            if present:
                raise NotCovered(obstacle)
        force = [*d.L.integrals(), *(() if d.nonlinear else (-d.a).integrals())]
        varying = [terms.t, *d.axis_constants.values()]
        mass = d.mass if len(self.masses) == 1 else None
        return GeneratedOperator(terms, force, d.solution, varying, mass)

    def _require_agreement(self, force: GeneratedOperator, x: np.ndarray) -> None:
        """On all cells and facets, which costs as much as one stage with the plain forms."""
        d, comm = self._system.d, self.unknowns.comm
        self.set_time(_WHEN * (d.problem.terms.number("final_time") or 0.0))
        size = max(comm.allgather(np.abs(x).max(initial=0))) or 1.0
        noise = np.random.default_rng(comm.rank).random(len(x))
        noise *= _NOISE * (np.abs(x) + _NOISE * size)
        x = np.add(x, noise, out=noise)
        d.store(x)
        plain = self._plain(d.L)
        if not d.nonlinear:
            plain -= self._plain(d.a)
        self._compare(force(x), plain, "form")
        if force.inverts_mass:
            force.update(x, [Update(x, x, 0.0, 0.0, 1.0)])
            d.store(x)
            self._compare(self._plain(d.mass), plain, "mass matrix")

    def _plain(self, form: Form) -> np.ndarray:
        """Its vector, with the solution in place of any trial function. Nothing is kept."""
        d = self._system.d
        for trial in form.arguments()[1:]:
            form = replaced(form, {trial: d.solution})
        vector = fem.assemble_vector(compile_form(form))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: d.owned]

    def _compare(self, ours: np.ndarray, plain: np.ndarray, name: str) -> None:
        comm, defined = self.unknowns.comm, np.isfinite(plain)
        largest = max(comm.allgather(np.abs(plain).max(where=defined, initial=0)))
        with np.errstate(invalid="ignore"):
            gaps = np.abs(np.subtract(ours, plain, out=ours), out=ours)
        gap = np.max(comm.allgather(gaps.max(where=defined, initial=0)))
        if not self.unknowns.any(defined):
            raise NotCovered("the form is not defined near the initial value")
        if not gap <= _TOLERANCE * largest:
            raise NotCovered(f"the generated code differs from the {name} by {gap / largest:.0e}")
