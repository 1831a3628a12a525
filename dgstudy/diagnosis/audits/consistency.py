"""Whether the solution of the equation solves the method's equations too.

With a polynomial u in place of the trial function, r = a(u, ·) − L is the consistency error, and
A⁻¹r is what it adds to the method's error. A sound method makes that zero, or lets it fall at the
rates that it claims. So each term counts by its effect, however large the others are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.diagnosis.audits import locating
from dgstudy.diagnosis.audits.boxes import AuditBox
from dgstudy.diagnosis.audits.systems import (
    AuditedMethod,
    AuditOutcome,
    BoxSystem,
    falls_short,
    rates_of,
)
from dgstudy.diagnosis.terms.fitting import Repair, Residual
from dgstudy.diagnosis.terms.notation import Notation
from dgstudy.diagnosis.terms.splitting import TermVectors, is_trial, leaves_of, terms_of
from dgstudy.discrete.spaces.interpolation import interpolate
from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Form
from dgstudy.finding import Cause
from dgstudy.measures.errors.error_norms import ErrorNorms
from dgstudy.problems import checks
from dgstudy.problems.expressions import replaced
from dgstudy.quadrature.sampling import Sampler

_ALLOWED = 0.4  # below 1/2, the least that a wrong term costs
_ABOVE_NOISE = 300
_QUADRATURE = 0.05  # the share of a residual by which a finer rule may change it
_HARMLESS = 1e-4  # of the solution, on the audit's finest mesh

OWN_SOURCE = "the method does not take its source from s.problem"
EXACTLY = AuditOutcome("passed", "the form is consistent")
HARMLESS = AuditOutcome("passed", "the form is consistent but for a term too small to matter")
BY_ITS_RATE = AuditOutcome("passed", "the consistency error falls at the claimed rates")


@dataclass(frozen=True, eq=False)
class ConsistencyResidual:
    """The consistency error on one mesh."""

    discrete: BoxSystem
    residual: np.ndarray  # on strong data, their distance from the polynomial
    error: np.ndarray
    noise: np.ndarray  # the share of round-off in `error`

    @property
    def size(self) -> float:
        """The largest error in any field, relative to the polynomial; 0 within round-off."""
        low, high = self.discrete.problem.terms.domain.bounds
        least = 1e-10 + 1e-13 * np.abs([low, high]).max() / (high - low).min()
        sizes = [0.0]
        for _, parts in self.discrete.d.layout.parts():
            own = np.concatenate([self.discrete.parts[part] for part in parts])
            error, noise, whole = (
                np.abs(v[own]).max() for v in (self.error, self.noise, self.discrete.interpolant)
            )
            if whole and error > _ABOVE_NOISE * noise + least * whole:
                sizes.append(error / whole)
        return max(sizes)


def consistency(method: AuditedMethod) -> AuditOutcome:
    for anchor in method.boxes.anchors:
        box, _ = method.boxes.resolved(anchor)
        first = next(method.series(box))
        outcome = on(method, box)
        if outcome.result == "failed" and (homogeneous := _homogeneous_sides(method, first)):
            box = replace(box, homogeneous=homogeneous)
            if (outcome := on(method, box)).result == "passed":
                note = "for the study's boundary data, which are zero, but not for others"
                outcome = AuditOutcome("passed", f"the form is consistent {note}")
        if outcome.result == "failed" and _is_harmless(method, box):
            return HARMLESS
        if outcome.result != "passed":
            break
    return outcome


def on(method: AuditedMethod, box: AuditBox, roughly: bool = False) -> AuditOutcome:
    """`roughly` asks for half of each rate, where the meshes may not be in the asymptotic range."""
    residuals: list[ConsistencyResidual] = []
    for discrete in method.series(box):
        residuals.append(last := _residual(discrete))
        lifted = discrete.d.forms.lifting is not None
        if not last.size and not lifted:
            return EXACTLY
        if len(residuals) == 1:
            continue
        # Some forms mean nothing for a smooth function, as a two-point flux does. The error of the
        # method itself is then smaller than its supposed part, and takes that part's place.
        own, part = (np.abs(v * discrete.primal).max() for v in (discrete.error, last.error))
        whole = lifted or own < 0.3 * part
        rates = _rates(method, residuals, whole)
        claims = method.claims(discrete.d) or {f"{discrete.problem.equation.primal[0]}_L2": 0.5}
        allowed = np.inf if roughly or (whole and box.own_mesh) else _ALLOWED
        least = {n: r - min(allowed, r / 2) for n, r in claims.items() if n in rates and r > 0}
        # What a smooth test function sees of the residual tends to zero, or the limit is wrong.
        seen = rates_of([e.discrete.h for e in residuals], [_smooth_part(e) for e in residuals])
        wrong_limit = not whole and bool(np.all(np.abs(seen[-2:]) < 0.25))
        if not wrong_limit and not any(rates[n][-1] < least[n] for n in least):
            return BY_ITS_RATE
    short = [name for name in least if falls_short(rates[name], least[name])]
    if not (short or wrong_limit):
        raise CaseError("the rate of the consistency error does not settle")
    worst = max(short, key=lambda name: claims[name] - rates[name][-1], default="")
    cost = "the error from that does not fall with h"
    if not wrong_limit and rates[worst][-1] > 0.25:
        cost = f"that allows rate {rates[worst][-1]:.1f} in {worst}, not {claims[worst]:g}"
    norms = () if wrong_limit else tuple(short)
    if (
        _has_own_quadrature(discrete)
        and _residual(discrete, own_quadrature=False).size < last.size / 20
    ):
        note = f"the method's quadrature is too coarse: {cost}. Raise its degree, or leave it out"
        return AuditOutcome("failed", note, Cause.QUADRATURE, norms)
    where, cure = "", "Check those terms of a and L"
    if not whole:
        repair = _repair(method, discrete)
        if box.own_mesh or box.interface:
            where = f" {locating.named_place(discrete, last.residual, repair)}"
        else:
            where = f" {locating.place_of(method.boxes, discrete, last.residual, repair)}"
        cure = f"T{repair.text[1:]}" if repair else cure
    note = f"the form is not consistent{where}: {cost}. {cure}"
    return AuditOutcome("failed", note, Cause.INCONSISTENT, norms)


def is_quadrature_error(discrete: BoxSystem) -> bool:
    """Whether a finer rule changes the residual, where the method has left the rule to dgstudy."""
    if _has_own_quadrature(discrete):
        return False
    form = residual_form(discrete, own_quadrature=True)
    finer = []
    for integral in form.integrals():
        degree = cast(int, integral.metadata().get("quadrature_degree", 8))
        finer.append(integral.reconstruct(metadata={"quadrature_degree": degree + 5}))
    discrete.reset()
    usual, better = (discrete.d.vector(f) * discrete.free for f in (form, ufl.Form(finer)))
    return bool(np.linalg.norm(usual - better) > _QUADRATURE * np.linalg.norm(usual))


def own_data(method: AuditedMethod) -> str:
    """Which data the method writes out, if any, so that it cannot solve a manufactured problem."""
    discrete = next(method.series(method.boxes.resolved()[0]))
    d, original = discrete.d, method.boxes.original
    load = d.forms.L or ufl.Form([])
    if not discrete.problem.uses("source", list(d.L.constants())):
        written = any(integral.integral_type() == "cell" for integral in load.integrals())
        size = checks.magnitude(original, original.u(original.exact)) if original.exact else 0.0
        absent = checks.magnitude(original, original.typically(original.source)) <= 1e-10 * size
        if written or (absent and original.terms.table.loaded):
            return OWN_SOURCE
    if discrete.problem.own_terms.named_parts and not all(
        discrete.problem.uses(b.kind, list(d.L.constants()))
        for b in discrete.problem.boundaries
        if b.kind not in original.equation.essential or not d.essential.bcs
    ):
        return "the method does not take its boundary data from s.problem"
    return ""


def _homogeneous_sides(method: AuditedMethod, discrete: BoxSystem) -> tuple[tuple[int, int], ...]:
    """A method need not have terms for data that are zero in the study."""
    boxes, constants = method.boxes, list(discrete.d.L.constants())
    return tuple(
        (side, boxes.order(side))
        for side in boxes.without_data
        if boxes.kind(side) in boxes.original.equation.essential
        or not discrete.problem.uses(boxes.kind(side), constants)
    )


def _is_harmless(method: AuditedMethod, box: AuditBox) -> bool:
    """A method for strong advection may drop a term that is small until h resolves the layers."""
    if box.scale == 1 or method.boxes.original.model.wind is None:
        return False
    small, large = ([*map(_residual, method.series(b))] for b in (box, replace(box, scale=1.0)))
    falling = rates_of([e.discrete.h for e in small], [e.size for e in small])[-1] > 0.5
    return bool(falling) and large[-1].size < _HARMLESS


def _whole_form(discrete: BoxSystem) -> Form:
    forms = discrete.d.forms
    whole = forms.residual or forms.a
    assert whole is not None
    return whole if forms.L is None else whole - forms.L


def _has_own_quadrature(discrete: BoxSystem) -> bool:
    return any(integral.metadata() for integral in _whole_form(discrete).integrals())


def _at_polynomial(discrete: BoxSystem, form: Form) -> Form:
    d, problem = discrete.d, discrete.problem
    assert problem.exact
    exact, unknown = d.layout.extended(problem.exact), ufl.TrialFunction(d.space)
    solved_for = {name: exact[name] for name in d.layout.names}
    return problem.at(replaced(form, {unknown: d.layout.whole(solved_for)}), solved_for)


def _time_derivative(discrete: BoxSystem) -> Form:
    d = discrete.d
    return sum(d.time_terms.values() if d.problem.in_time else (), ufl.Form([]))


def residual_form(discrete: BoxSystem, own_quadrature: bool) -> Form:
    form = _at_polynomial(discrete, _whole_form(discrete) + _time_derivative(discrete))
    if not own_quadrature:
        form = ufl.Form([integral.reconstruct(metadata={}) for integral in form.integrals()])
    return discrete.d.complete(form)


def _repair(method: AuditedMethod, discrete: BoxSystem) -> Repair | None:
    """The change to one of the method's terms that makes it consistent, if there is one."""
    d, forms = discrete.d, discrete.d.forms

    def assembler(form: Form) -> Callable[[str], np.ndarray]:
        completed = d.complete(_at_polynomial(discrete, form))
        return lambda _: d.vector(completed)

    notation = Notation(method.origins, d.axis_constants)
    sides = ("a", forms.a), ("F", forms.residual), ("L", forms.L), ("a", _time_derivative(discrete))
    terms = [t for side, form in sides if form for t in terms_of(form, side, notation.names)]
    discrete.reset()
    vectors = TermVectors([leaf.in_residual for leaf in leaves_of(terms)], assembler).each()
    size, whole = (np.abs(v * discrete.free).max() for v in (vectors.sum(axis=0), vectors))
    if size <= 1e-11 * whole:  # the fault lies in the strong data
        return None
    noise = np.where(discrete.free, 1e-5 * size + 1e-13 * whole, np.inf)
    comm = d.space.mesh.comm
    return Residual(terms, vectors, noise, assembler, notation, comm, is_trial, {}).repair()


def _residual(discrete: BoxSystem, own_quadrature: bool = True) -> ConsistencyResidual:
    d, amplitude = discrete.d, discrete.problem.amplitude
    form = discrete.cached(
        f"residual {own_quadrature}", lambda: residual_form(discrete, own_quadrature)
    )
    amplitude.value = 1 + 3.1e-13  # which rounds each term anew
    again = d.vector(form)
    amplitude.value = 1
    discrete.reset()
    residual, gaps = d.vector(form), np.zeros(d.owned)
    noise = discrete.solve(again - residual)
    if d.essential.patches:
        exact, right = d.layout.extended(discrete.problem.exact or {}), fem.Function(d.space)
        values = d.layout.by_part(exact)
        known = [patch for patch in d.essential.patches if patch.part in values]
        interpolate(right, [replace(p, data=Sampler(values[p.part])) for p in known])
        gaps = right.x.array - discrete.system.boundary
        d.essential.values.x.array[:] = gaps
    error = discrete.solve(residual + d.vector(None, lifting=True)) + gaps
    discrete.reset()
    if not np.isfinite(error).all():
        raise CaseError("the forms are not finite for a polynomial")
    gaps *= np.abs(gaps) > 1e-10 * np.abs(discrete.interpolant).max()
    return ConsistencyResidual(discrete, np.where(discrete.free, residual, gaps), error, noise)


def _smooth_part(found: ConsistencyResidual) -> float:
    """The residual tested with a smooth function, or NaN if that is round-off."""
    discrete = found.discrete
    test = (
        discrete.cached("smooth", lambda: locating.continuous_bump(discrete))
        * discrete.primal
        * discrete.free
    )
    noise = discrete.unshifted @ found.noise
    least = _ABOVE_NOISE * np.abs(noise) @ np.abs(test) + 1e-7 * abs(found.residual) @ abs(test)
    return seen if (seen := abs(float(found.residual @ test))) > least else np.nan


def _rates(
    method: AuditedMethod, residuals: list[ConsistencyResidual], whole: bool
) -> dict[str, np.ndarray]:
    """The consistency error's rates, or the `whole` error's, in each norm above round-off."""
    errors, shown = [], {}
    for found in residuals:
        norms = _norms(method, found.discrete)
        errors.append(norms(found.discrete.error if whole else found.error))
        noise, size = norms(found.noise), norms(found.discrete.interpolant)
        largest = max(size.values())
        shown = {
            name: error
            for name, error in errors[-1].items()
            if error > _ABOVE_NOISE * noise[name] + 1e-10 * size[name] + 1e-13 * largest
        }
    sizes = [found.discrete.h for found in residuals]
    return {name: rates_of(sizes, [error[name] for error in errors]) for name in shown}


def _norms(method: AuditedMethod, discrete: BoxSystem) -> Callable[[np.ndarray], dict[str, float]]:
    d = discrete.d
    # A lifting's energy holds the boundary data, so it is no norm of a difference.
    fields = [*d.layout.names, *[None] * (d.forms.lifting is None)]
    columns = [column for column in method.norms(d) if column.field in fields]
    norms = discrete.cached("norms", lambda: ErrorNorms(d, {}, columns))

    def of(x: np.ndarray) -> dict[str, float]:
        d.store(x)
        return norms.errors()

    return of
