"""A posteriori estimates of the error in the energy norm, cell by cell."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import ufl
from dolfinx import fem, la

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.integrals import of_error
from dgstudy.errors import CaseError
from dgstudy.fenicsx.faults import placed
from dgstudy.fenicsx.types import Form, Integral
from dgstudy.measures.errors.error_norms import weighted
from dgstudy.measures.estimators.residuals import Weights, residual_terms
from dgstudy.methods.interface import Forms
from dgstudy.methods.layout import Layout, Unknown
from dgstudy.quadrature.sampling import cells_of


class Estimator:
    """The method's own, or the equation's own, or else the residual estimator. Collective."""

    def __init__(self, d: Discretisation) -> None:
        if reason := why_no_estimator(d.forms, d.layout):
            raise CaseError(f"{d.method.name} has no error estimator here, as {reason}")
        self._d, self._weights = d, None
        if d.forms.estimator is not None or d.problem.model.estimator is not None:
            terms = [own_integrals(d)]
        else:
            self._weights = Weights(d)
            # Of the trial function, a term gets the quadrature that its data need, and no more.
            u = d.solution if d.nonlinear else ufl.TrialFunction(d.space)
            forms = residual_terms(d, self._weights, u)
            forms_at = (d.complete(d.at_solution(f) if d.nonlinear else f) for f in forms)
            terms = [*(list(d.at_solution(f).integrals()) for f in forms_at), _penalty(d)]
        self._space = fem.functionspace(d.space.mesh, ("DG", 0, (3,)))
        self._vector = la.vector(self._space.dofmap.index_map, 3)
        self.form = d.complete(weighted(terms, list(ufl.TestFunction(self._space))))

    def notes(self) -> Iterator[str]:
        """What η leaves out."""
        if self._weights and self._d.problem.in_time:
            yield (
                "the estimator is of the error in space at the final time: the time step's error "
                "is not estimated, nor what earlier times pass on"
            )

    def by_piece(self) -> np.ndarray:
        """η² on each owned cell, at the current solution. A true cell's is its pieces' sum."""
        d, vector = self._d, self._vector
        if self._weights:
            self._weights.update()
        vector.array[:] = 0
        fem.assemble_vector(vector.array, d.compiled(self.form))
        vector.scatter_reverse(la.InsertMode.add)
        nodes = self._space.dofmap.list[cells_of(d.space.mesh), 0]
        residuals, jumps, penalty = vector.array.reshape(-1, 3)[nodes].T
        if self._weights and d.lifted and d.lifted.of_jumps:
            penalty = penalty + d.lifted.energies()
        # The penalty is part of the energy error, but a small one does not bound the jumps' share.
        squares = residuals + np.maximum(jumps, penalty)
        total, size = d.space.mesh.comm.allreduce(np.array([squares.sum(), abs(squares).sum()]))
        if not math.isfinite(size) or total < (1 - 1e-6) * size * (not self._weights):
            cause = "negative on some cell" if math.isfinite(size) else "not finite"
            raise CaseError(f"the estimator is {cause}. It must be a sum of finite squares")
        return np.maximum(squares, 0)

    def total(self) -> float:
        return math.sqrt(self._d.space.mesh.comm.allreduce(float(self.by_piece().sum())))


def why_no_estimator(forms: Forms, layout: Layout) -> str:
    """The cause with its cure, if there is one."""
    problem, model = layout.problem, layout.problem.model
    if forms.estimator is not None or model.estimator is not None:
        return ""
    equation = problem.equation
    unsolved = set(equation.multipliers) - {*layout.multipliers, *model.exact}
    special = [
        b.kind
        for b in problem.boundaries
        if b.kind in model.natural or b.value.ufl_shape != problem.shape
    ]
    primal = [u for u in layout.unknowns if u.essential and not u.on_facets]
    further = [u.names[0] for u in layout.unknowns if u.counterpart and not u.on_facets]
    continuous = all(element in ufl.H1 for unknown in primal for element in unknown.elements)
    of_equation = {
        "the equation holds only off the contact set": model.lower_bound is not None,
        "the equation is not of second order with a flux": equation.order > 1 or model.flux is None,
        "the flux defines no energy norm": not problem.pairing.positive,
        "the residual of a point source has no L2 norm": bool(problem.terms.table.point_sources),
        f"the data of the kind {' and '.join(special)} are not fluxes": bool(special),
    }
    of_method = {
        f"it solves for {' and '.join(further)} beside a continuous solution, which has no jumps "
        "to bound that field's error": bool(further) and continuous,
        f"it does not solve for {' and '.join(sorted(unsolved))}": bool(unsolved),
        "piecewise constants have no flux": not all(_degree([unknown]) for unknown in primal),
        "its trace has a lower degree than the solution": any(
            _degree([trace]) < _degree(primal) for trace in layout.traces
        ),
    }
    for causes, cure in (
        (of_equation, "An equation of your own may bring one, as Model(..., estimator=...)"),
        (of_method, "Choose another method, or give yours one, as Forms(..., estimator=...)"),
    ):
        for cause in filter(causes.get, causes):
            return f"{cause}. {cure}"
    return ""


def _degree(unknowns: Iterable[Unknown]) -> int:
    return max(e.embedded_superdegree for unknown in unknowns for e in unknown.elements)


def own_integrals(d: Discretisation) -> list[Integral]:
    given: object
    given, label = d.forms.estimator, f"{d.method.label}: Forms.estimator"
    if given is None:
        given, label = d.problem.model.estimator, f"{d.problem.equation.label}: Model.estimator"
    if callable(given) and not isinstance(given, ufl.Form):
        with placed():
            given = given(d.setting)
    form: Form | None = d.at_solution(given) if isinstance(given, ufl.Form) else None
    if form is None or form.arguments() or not form.integrals():
        raise CaseError(
            f"{label} must be an integral of the solution, without a test function, such as "
            "h**2 * residual**2 * s.dx"
        )
    return list(form.integrals())


def _penalty(d: Discretisation) -> list[Integral]:
    """The method's penalty on the error, which needs no more than the Dirichlet data."""
    if (penalty := d.forms.penalty) is None:
        return []
    data = {
        part.ds.subdomain_id(): d.layout.whole(d.problem.named(value))
        for part, value in d.problem.weak_data()
    }
    if d.on_facets:  # the exact solution equals its trace, so zero can stand for both
        data[d.setting.cell_boundaries().measure.subdomain_id()] = 0 * d.solution
    found = []
    for integral in penalty.integrals():
        inside = integral.integral_type() == "interior_facet"
        if inside or (
            integral.integral_type() == "exterior_facet" and integral.subdomain_id() in data
        ):
            given = d.solution if inside else data[integral.subdomain_id()]
            form = ufl.Form([integral])
            form = form if d.nonlinear else d.complete(form)
            found += of_error(form, penalty.arguments(), given, d.solution)
    return list(d.at_solution(ufl.Form(found)).integrals()) if d.nonlinear else found
