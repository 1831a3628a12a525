"""Consistency on the study's own mesh, with its cell shapes, regions and tags."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.diagnosis.audits import consistency as on_boxes
from dgstudy.diagnosis.audits.boxes import AuditBox
from dgstudy.diagnosis.audits.locating import continuous_bump
from dgstudy.diagnosis.audits.systems import AuditedMethod, AuditOutcome, BoxSystem, rates_of
from dgstudy.errors import CaseError
from dgstudy.fenicsx.faults import FAULTS, describe_exception
from dgstudy.finding import Cause
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.grid import Grid
from dgstudy.problems.problem import Problem

_CONTINUOUS = 1e-16  # a squared jump, against the squared mean
_SAME_SOURCE = 1e-6  # the relative difference of two loads, above which it must fall with h

_NEARLY = AuditOutcome(
    "passed",
    "the form is consistent on a uniform box but not on the study's own mesh, where the error from "
    "that falls at the claimed rates. Check any term that takes the cells for equal",
)
_ANOTHER_SOURCE = AuditOutcome(
    "failed",
    "the form is not consistent in the cells: the source that the method writes out is not the "
    "study's. Take it from s.problem.source",
    Cause.INCONSISTENT,
)


def consistency(method: AuditedMethod) -> AuditOutcome:
    """On the boxes, and then wherever the study has something that they lack."""
    boxes = method.boxes
    if own := on_boxes.own_data(method):
        if own is on_boxes.OWN_SOURCE and not boxes.original.exact and _has_another_source(method):
            return _ANOTHER_SOURCE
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
            if outcome is on_boxes.EXACTLY and found is _NEARLY:
                outcome = found
        except FAULTS as error:
            cause = str(error) if isinstance(error, CaseError) else describe_exception(error)
            omitted.append(f". It was not audited {place}, as {cause}")
    return outcome._replace(note=outcome.note + "".join(omitted)) if omitted else outcome


def straightened(grid: Grid) -> Grid:
    """With straight cells between the same vertices, as curved ones cannot be refined."""
    if grid.order == 1:
        return grid
    used, cells = np.unique(grid.cells[:, : CELLS[grid.cell].size], return_inverse=True)
    return replace(
        grid,
        order=1,
        points=grid.points[used],
        cells=cells.reshape(len(grid.cells), -1),
        boundaries={name: np.searchsorted(used, own) for name, own in grid.boundaries.items()},
        periods=tuple(replace(p, facets=np.searchsorted(used, p.facets)) for p in grid.periods),
    )


def _on(method: AuditedMethod, box: AuditBox, before: AuditOutcome) -> AuditOutcome:
    """`before` is the outcome on the plain boxes."""
    if box.own_solution:
        _require_solution(method, method.series(box))
    outcome = on_boxes.on(method, box, roughly=before is on_boxes.BY_ITS_RATE)
    if outcome is on_boxes.BY_ITS_RATE and box.own_mesh and not box.own_solution:
        exact_on_boxes = before is on_boxes.EXACTLY
        if exact_on_boxes and not on_boxes.is_quadrature_error(next(method.series(box))):
            return _NEARLY
    if outcome.result == "failed" and box.interface:
        _require_solution(method, method.series(box))
    if outcome.result == "failed" and box.own_mesh:
        *_, finest = method.series(box)
        if on_boxes.is_quadrature_error(finest):
            raise CaseError("quadrature does not resolve the study's data on its coarser meshes")
    return outcome


def _has_another_source(method: AuditedMethod) -> bool:
    """Whether the load in the cells tends to another than that of the study's source."""
    original = method.boxes.original
    if original.nonlinear or original.impulse or not original.terms.table.loaded:
        return False
    sizes, gaps = [], []
    for discrete in method.series(method.boxes.resolved()[0]):
        sizes.append(discrete.h)
        gaps.append(_source_gap(discrete, original))
        if not gaps[-1] > _SAME_SOURCE:
            return False
    return bool(np.all(np.abs(rates_of(sizes, gaps)[-2:]) < 0.25))


def _source_gap(discrete: BoxSystem, original: Problem) -> float:
    """The relative difference between the two loads, as a bump inside the box sees them."""
    d, problem, data = discrete.d, discrete.problem, original.terms.table.data
    keys = {name: problem.equation.key("source", name) for name in problem.equation.primal}
    stated = problem.named(problem.terms.zeros(problem.shape))
    stated |= {n: problem.terms.expression(data[key]) for n, key in keys.items() if key in data}
    v = problem.u(d.layout.fields(ufl.TestFunction(d.space)))
    bump = continuous_bump(discrete, 0.26) * discrete.primal * discrete.free
    derived, given = (
        d.vector(d.complete(ufl.inner(f, v) * d.setting.dx)) * bump
        for f in (problem.source, problem.u(stated))
    )
    form = on_boxes.residual_form(discrete, own_quadrature=True)
    problem.amplitude.value = 0
    own = -d.vector(form) * bump
    problem.amplitude.value = 1
    # The method may have multiplied its equation by a number, which the polynomial shows.
    given *= (d.vector(form) @ bump + own.sum()) / derived.sum()
    size = np.abs(own).sum() + np.abs(given).sum()
    return float(abs(own.sum() - given.sum()) / size) if size else 0.0


def _require_solution(method: AuditedMethod, series: Iterator[BoxSystem]) -> None:
    """The solution must meet the interface conditions, also on a mesh that misses a curve."""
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
