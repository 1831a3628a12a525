"""Consistency on the study's own mesh, with its cell shapes, regions and tags."""

from collections.abc import Callable, Iterator

import ufl
from dolfinx import fem

from dgstudy.diagnosis.audits import consistency as on_boxes
from dgstudy.diagnosis.audits.boxes import AuditBox
from dgstudy.diagnosis.audits.systems import AuditedMethod, AuditOutcome, BoxSystem
from dgstudy.errors import CaseError
from dgstudy.fenicsx.faults import FAULTS, describe_exception

_CONTINUOUS = 1e-16  # a squared jump, against the squared mean


def consistency(method: AuditedMethod) -> AuditOutcome:
    """On the boxes, and then wherever the study has something that they lack."""
    boxes = method.boxes
    if own := on_boxes.own_data(method):
        try:
            return _on(method, AuditBox(own_mesh=True, own_solution=True), on_boxes.EXACTLY)
        except CaseError as error:
            raise CaseError(f"{own}, and {error}") from None
    outcome = on_boxes.consistency(method)
    if outcome.result != "passed" or outcome is on_boxes.HARMLESS:
        return outcome
    # The polynomial has boundary data everywhere, and meets no interface condition.
    general = outcome in (on_boxes.EXACTLY, on_boxes.BY_ITS_RATE)
    own_mesh = AuditBox(own_mesh=True, own_solution=boxes.original.has_interface or not general)
    tagged = next(method.series(boxes.resolved()[0])).problem.own_terms.named_parts
    further: dict[str, Callable[[], AuditOutcome]] = {}
    if tagged or boxes.original.has_interface or not boxes.style.plain:
        further["on the study's own mesh"] = lambda: _on(method, own_mesh, outcome)
    if boxes.original.has_interface and general:
        further["across an interface"] = lambda: _on(method, boxes.across_interface(), outcome)
    omitted = []
    for place, audit in further.items():
        try:
            if (found := audit()).result == "failed":
                return found
        except FAULTS as error:
            cause = str(error) if isinstance(error, CaseError) else describe_exception(error)
            omitted.append(f". It was not audited {place}, as {cause}")
    return outcome._replace(note=outcome.note + "".join(omitted)) if omitted else outcome


def _on(method: AuditedMethod, box: AuditBox, before: AuditOutcome) -> AuditOutcome:
    """`before` is the outcome on the plain boxes."""
    if box.own_solution:
        _require_solution(method, method.series(box))
    outcome = on_boxes.on(method, box, roughly=before is on_boxes.BY_ITS_RATE)
    if outcome.result == "failed" and box.own_mesh:
        *_, finest = method.series(box)
        if on_boxes.is_quadrature_error(finest):
            raise CaseError("quadrature does not resolve the study's data on its coarser meshes")
    return outcome


def _require_solution(method: AuditedMethod, series: Iterator[BoxSystem]) -> None:
    """The study's exact solution must solve the problem on the mesh, which may miss a curve."""
    discrete = next(series)
    d, problem, original = discrete.d, discrete.problem, method.boxes.original
    if problem.in_time and d.forms.lifting is not None:
        raise CaseError("a lifting in time needs a polynomial solution")
    if on_boxes.own_data(method):
        method.boxes.require_fitting_data(problem.terms.domain)
    if not any(map(original.terms.kinked, original.terms.table.data.values())):
        return
    assert problem.exact
    u, flux = problem.u(problem.exact), problem.flux(problem.exact)
    pairs = [(u("+"), u("-"))]
    if flux is not None:
        pairs.append((ufl.dot(flux, problem.n)("+"), -ufl.dot(flux, problem.n)("-")))
    dS = d.setting.dS(degree=2)
    for plus, minus in pairs:
        jump, mean = (
            abs(fem.assemble_scalar(d.compiled(d.complete(ufl.inner(w, w) * dS))))
            for w in (plus - minus, plus + minus)
        )
        if not jump <= _CONTINUOUS * mean:
            raise CaseError("the exact solution or its flux jumps across the mesh's facets")
