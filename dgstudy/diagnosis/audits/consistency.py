"""Whether the solution of the equation solves the method's equations too.

With a polynomial u in place of the trial function, r = a(u, ·) − L is the consistency error, and
A⁻¹r is what it adds to the method's error. A sound method makes that zero, or lets it fall at the
rates that it claims. So each term counts by its effect, however large the others are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.diagnosis.audits import places
from dgstudy.diagnosis.audits.boxes import Box
from dgstudy.diagnosis.audits.trial import Outcome, Subject, Trial, falls_short, rates_of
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
_HARMLESS = 1e-4  # of the solution, on the audit's finest mesh

BY_ITS_RATE = Outcome("passed", "the consistency error falls at the claimed rates")


@dataclass(frozen=True, eq=False)
class Effect:
    """The consistency error on one mesh."""

    trial: Trial
    residual: np.ndarray  # on strong data, their distance from the polynomial
    error: np.ndarray
    noise: np.ndarray  # the share of round-off in `error`

    @property
    def size(self) -> float:
        """The largest in any field, relative to the polynomial; 0 within round-off."""
        low, high = self.trial.problem.terms.domain.bounds
        least = 1e-10 + 1e-13 * np.abs([low, high]).max() / (high - low).min()
        sizes = [0.0]
        for _, parts in self.trial.d.layout.parts():
            own = np.concatenate([self.trial.parts[part] for part in parts])
            error, noise, whole = (
                np.abs(v[own]).max() for v in (self.error, self.noise, self.trial.interpolant)
            )
            if whole and error > _ABOVE_NOISE * noise + least * whole:
                sizes.append(error / whole)
        return max(sizes)


def consistency(subject: Subject) -> Outcome:
    for anchor in subject.boxes.anchors:
        box, _ = subject.boxes.resolved(anchor)
        first = next(subject.series(box))
        _require_shared_data(subject, first)
        outcome = _on(subject, box)
        if outcome.result == "failed" and (silent := _silent(subject, first)):
            box = replace(box, silent=silent)
            if (outcome := _on(subject, box)).result == "passed":
                note = "for the study's boundary data, which are zero, but not for others"
                outcome = Outcome("passed", f"the form is consistent {note}")
        if outcome.result == "failed" and _is_harmless(subject, box):
            return Outcome("passed", "the form is consistent but for a term too small to matter")
        if outcome.result != "passed":
            break
    return outcome


def _on(subject: Subject, box: Box) -> Outcome:
    effects: list[Effect] = []
    for trial in subject.series(box):
        effects.append(last := _effect(trial))
        lifted = trial.d.forms.lifting is not None
        if not last.size and not lifted:
            return Outcome("passed", "the form is consistent")
        if len(effects) == 1:
            continue
        # Some forms mean nothing for a smooth function, as a two-point flux does. The error of the
        # method itself is then smaller than its supposed part, and takes that part's place.
        own, part = (np.abs(v * trial.primal).max() for v in (trial.error, last.error))
        whole = lifted or own < 0.3 * part
        rates = _rates(subject, effects, whole)
        claims = subject.claims(trial.d) or {f"{trial.problem.equation.primal[0]}_L2": 0.5}
        least = {n: r - min(_ALLOWED, r / 2) for n, r in claims.items() if n in rates and r > 0}
        # What a smooth test function sees of the residual tends to zero, or the limit is wrong.
        seen = rates_of([e.trial.h for e in effects], [_smooth_part(e) for e in effects])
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
    if _has_own_quadrature(trial) and _effect(trial, own_quadrature=False).size < last.size / 20:
        note = f"the method's quadrature is too coarse: {cost}. Raise its degree, or leave it out"
        return Outcome("failed", note, Cause.QUADRATURE, norms)
    where = "" if whole else f" {places.of(subject.boxes, trial, last.residual)}"
    note = f"the form is not consistent{where}: {cost}. Check those terms of a and L"
    return Outcome("failed", note, Cause.INCONSISTENT, norms)


def _require_shared_data(subject: Subject, trial: Trial) -> None:
    """A method with data of its own solves the study's problem and no other."""
    d, original = trial.d, subject.boxes.original
    load = d.forms.L or ufl.Form([])
    if not trial.problem.uses("source", list(d.L.constants())):
        written = any(integral.integral_type() == "cell" for integral in load.integrals())
        size = checks.magnitude(original, original.u(original.exact)) if original.exact else 0.0
        absent = checks.magnitude(original, original.typically(original.source)) <= 1e-10 * size
        if written or (absent and original.terms.table.loaded):
            raise CaseError("the method does not take its source from s.problem")
    if trial.problem.own_terms.named_parts and not all(
        trial.problem.uses(b.kind, list(d.L.constants()))
        for b in trial.problem.boundaries
        if b.kind not in original.equation.essential or not d.essential.bcs
    ):
        raise CaseError("the method does not take its boundary data from s.problem")


def _silent(subject: Subject, trial: Trial) -> tuple[tuple[int, int], ...]:
    """A method need not have terms for data that are zero in the study."""
    boxes, constants = subject.boxes, list(trial.d.L.constants())
    return tuple(
        (side, boxes.order(side))
        for side in boxes.without_data
        if boxes.kind(side) in boxes.original.equation.essential
        or not trial.problem.uses(boxes.kind(side), constants)
    )


def _is_harmless(subject: Subject, box: Box) -> bool:
    """A method for strong advection may drop a term that is small until h resolves the layers."""
    if box.scale == 1 or subject.boxes.original.model.wind is None:
        return False
    small, large = ([*map(_effect, subject.series(b))] for b in (box, replace(box, scale=1.0)))
    falling = rates_of([e.trial.h for e in small], [e.size for e in small])[-1] > 0.5
    return bool(falling) and large[-1].size < _HARMLESS


def _whole_form(trial: Trial) -> Form:
    forms = trial.d.forms
    whole = forms.residual or forms.a
    assert whole is not None
    return whole if forms.L is None else whole - forms.L


def _has_own_quadrature(trial: Trial) -> bool:
    return any(integral.metadata() for integral in _whole_form(trial).integrals())


def _residual_form(trial: Trial, own_quadrature: bool) -> Form:
    d, problem = trial.d, trial.problem
    assert problem.exact
    exact, unknown = d.layout.extended(problem.exact), ufl.TrialFunction(d.space)
    solved_for = {name: exact[name] for name in d.layout.names}
    form = replaced(_whole_form(trial), {unknown: d.layout.whole(solved_for)})
    if problem.in_time:
        test = d.forms.test
        test = problem.u(d.layout.fields(ufl.TestFunction(d.space))) if test is None else test
        form += ufl.inner(problem.stored(problem.pace * problem.u(exact)), test) * d.setting.dx
    form = problem.at(form, solved_for)
    if not own_quadrature:
        form = ufl.Form([integral.reconstruct(metadata={}) for integral in form.integrals()])
    return d.complete(form)


def _effect(trial: Trial, own_quadrature: bool = True) -> Effect:
    d, amplitude = trial.d, trial.problem.amplitude
    form = trial.once(f"residual {own_quadrature}", lambda: _residual_form(trial, own_quadrature))
    amplitude.value = 1 + 3.1e-13  # which rounds each term anew
    again = d.vector(form)
    amplitude.value = 1
    trial.reset()
    residual, gaps = d.vector(form), np.zeros(d.owned)
    noise = trial.solve(again - residual)
    if d.essential.patches:
        exact, right = d.layout.extended(trial.problem.exact or {}), fem.Function(d.space)
        values = d.layout.by_part(exact)
        known = [patch for patch in d.essential.patches if patch.part in values]
        interpolate(right, [replace(p, data=Sampler(values[p.part])) for p in known])
        gaps = right.x.array - trial.system.boundary
        d.essential.values.x.array[:] = gaps
    error = trial.solve(residual + d.vector(None, lifting=True)) + gaps
    trial.reset()
    if not np.isfinite(error).all():
        raise CaseError("the forms are not finite for a polynomial")
    gaps *= np.abs(gaps) > 1e-10 * np.abs(trial.interpolant).max()
    return Effect(trial, np.where(trial.free, residual, gaps), error, noise)


def _smooth_part(effect: Effect) -> float:
    """NaN within round-off."""
    trial = effect.trial
    test = trial.once("smooth", lambda: places.continuous(trial)) * trial.primal * trial.free
    noise = trial.unshifted @ effect.noise
    least = _ABOVE_NOISE * np.abs(noise) @ np.abs(test) + 1e-7 * abs(effect.residual) @ abs(test)
    return seen if (seen := abs(float(effect.residual @ test))) > least else np.nan


def _rates(subject: Subject, effects: list[Effect], whole: bool) -> dict[str, np.ndarray]:
    """In each norm that the error shows in."""
    errors, shown = [], {}
    for effect in effects:
        norms = _norms(subject, effect.trial)
        errors.append(norms(effect.trial.error if whole else effect.error))
        noise, size = norms(effect.noise), norms(effect.trial.interpolant)
        largest = max(size.values())
        shown = {
            name: error
            for name, error in errors[-1].items()
            if error > _ABOVE_NOISE * noise[name] + 1e-10 * size[name] + 1e-13 * largest
        }
    sizes = [effect.trial.h for effect in effects]
    return {name: rates_of(sizes, [error[name] for error in errors]) for name in shown}


def _norms(subject: Subject, trial: Trial) -> Callable[[np.ndarray], dict[str, float]]:
    d = trial.d
    # A lifting's energy holds the boundary data, so it is no norm of a difference.
    fields = [*d.layout.names, *[None] * (d.forms.lifting is None)]
    columns = [column for column in subject.norms(d) if column.field in fields]
    norms = trial.once("norms", lambda: ErrorNorms(d, {}, columns))

    def of(x: np.ndarray) -> dict[str, float]:
        d.store(x)
        return norms.errors()

    return of
