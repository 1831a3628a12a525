"""What a conservation law's solution has gained, beyond its boundary fluxes and its sources."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.solving.cases import Moment
from dgstudy.errors import DataError
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Form
from dgstudy.problems.expressions import components
from dgstudy.solvers.problem import DiscreteProblem, Wrapper
from dgstudy.solvers.time.explicit import Explicit
from dgstudy.solvers.time.schemes import Scheme


class _Watched(Wrapper):
    """Notes what enters the domain at each stage."""

    def __init__(self, inner: DiscreteProblem, budget: "Budget") -> None:
        super().__init__(inner)
        self._budget = budget
        self.rates: list[np.ndarray] = []

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.rates.append(self._budget.supply(x))
        return self.inner.residual(x)

    def stage(self, x: np.ndarray) -> None:
        """Generated kernels would take the stages unseen."""


class Budget:
    """Follows the steps of one case. Collective.

    The balance holds to round-off only with the scheme's own weights and stages. So unless nothing
    can enter, the steps are taken a second time.
    """

    def __init__(self, d: Discretisation, scheme: Scheme) -> None:
        self._d, self._scheme, p = d, scheme, d.problem
        self._weights = [Scalar(p.mesh) for _ in components(p.state)]
        self._closed = not (p.boundaries or p.exact or p.has_given_load)
        if not (self._closed or isinstance(scheme, Explicit)):
            raise DataError(
                "measure: with boundaries or a source, conservation needs the stages of an "
                f"explicit Runge–Kutta scheme, and {scheme.name} is none. Take ssprk3 or rk4"
            )
        self.defects: dict[str, float] = {}  # by field, the largest among its components

    def __call__(self, moment: Moment) -> None:
        p, scheme = self._d.problem, self._scheme
        dt = (p.terms.number("final_time") or 0.0) / moment.steps
        moment.solution()
        total = self._integrals(self._content)
        if moment.step == 0:
            self._expected, self._watched = total, _Watched(moment.problem, self)
            self._again = scheme.states(self._watched, moment.y.copy(), dt, moment.steps)
        elif isinstance(scheme, Explicit) and not self._closed:
            next(self._again)
            rates = self._watched.rates[-len(scheme.tableau.b) :]
            self._expected = self._expected + dt * scheme.tableau.b @ rates
            self._watched.rates.clear()
        if moment.step == moment.steps:
            self._again.close()
        ends = np.cumsum([int(np.prod(p.shapes[name])) for name in p.equation.primal])
        parts = np.split(np.abs(total - self._expected), ends[:-1])
        self.defects = {n: float(own.max()) for n, own in zip(p.shapes, parts, strict=True)}

    def supply(self, x: np.ndarray) -> np.ndarray:
        """By component: the source less the flux out, at these unknowns."""
        self._d.store(x)
        return self._integrals(self._supply)

    def _integrals(self, form: Form) -> np.ndarray:
        found = []
        for weight in self._weights:
            weight.value = 1
            found.append(fem.assemble_scalar(self._d.compiled(form)))
            weight.value = 0
        return self._d.space.mesh.comm.allreduce(np.array(found))

    @cached_property
    def _constant(self) -> ufl.core.expr.Expr:
        p = self._d.problem
        weights = ufl.as_vector(self._weights) if p.shape else self._weights[0]
        return weights + p.terms.zeros(p.shape) * p.x[0]  # which UFL can differentiate

    @cached_property
    def _content(self) -> Form:
        d = self._d
        return d.complete(ufl.inner(d.problem.u(d.fields), self._constant) * d.setting.dx)

    @cached_property
    def _supply(self) -> Form:
        """The method's own terms in cells and on the boundary, tested with a constant."""
        d = self._d
        whole = d.L if d.nonlinear else d.L - ufl.action(d.a, d.solution)
        outer = [i for i in whole.integrals() if i.integral_type() != "interior_facet"]
        return ufl.replace(ufl.Form(outer), {whole.arguments()[0]: self._constant})
