"""Rules that find the solution or its data too rough for the expected rate."""

from itertools import pairwise

from dgstudy.finding import Cause
from dgstudy.results.history import (
    BARELY_RESOLVED,
    FALLING,
    LARGE_ERROR,
    STEADY,
    UNRESOLVED,
    History,
    Verdict,
    causes_of,
)
from dgstudy.results.rules.short import PERSISTENT, only_the_last

_GRADE = "Grade the mesh towards it"
_GRADE_OR_DECLARE = f"{_GRADE}, or declare problem.regularity"


def _cure(h: History, grading: str = _GRADE_OR_DECLARE) -> str:
    falls = h.observed[-1] >= FALLING
    return grading if falls else "The error does not fall, so the method may have another limit"


def _kind_of_roughness(h: History) -> Cause:
    return Cause.INTERFACE if Cause.INTERFACE in causes_of(h.context.doubts) else Cause.REGULARITY


_SWING = 0.3  # of a fit over four meshes, by the break's changing place in its cell


def rough_data(h: History) -> Verdict | None:
    """Where the data break within cells, single rates swing, so the fit over all decides."""
    rough = {Cause.INTERFACE, Cause.REGULARITY} & {*causes_of(h.context.doubts)}
    recent = h.observed[-3:]
    if not rough or len(recent) < 2 or h.overall >= h.expected - max(h.allowed, _SWING):
        return None
    rising = all(a < b for a, b in pairwise(recent))
    closing = rising and h.shortfall < PERSISTENT * h.earlier_shortfall
    if closing or max(sample.best or 0 for sample in h.usable[-3:]) > UNRESOLVED:
        return None
    return h.explained("slow", "the rate is short overall", _kind_of_roughness(h))


_STILL_TO_RISE = 3  # times its last rise, if the rises shrink by a quarter at each halving


def singular_cell(h: History) -> Verdict | None:
    """The error is no less than its share in one cell, whose rate it must take in the end."""
    if not h.gathers or h.context.irregular or h.last.relative > LARGE_ERROR:
        return None
    local = h.rates_of("peak")
    change = h.trend_of(local)
    if abs(change) > STEADY or local[-1] + _STILL_TO_RISE * max(change, 0) >= h.least:
        return None
    text = f"the solution has a singularity: in one cell the error has rate {local[-1]:z.2f} only"
    cure = "" if h.context.causes else f". {_cure(h)}"
    return h.explained("slow", text + cure, _kind_of_roughness(h))


_IN_THE_SPACE = 1e-12  # a best approximation this good is round-off, and has no rate
_FULL_WITHIN = 0.25  # the largest tolerance of any rate; twice that for the mesh before
_GLARING = 0.8  # nearly a whole order, which coarse meshes do not cost once the best rate is full
_PLUNGE = 0.5  # a best rate that falls by more in one step has only begun to see a feature
_LAYER = 0.6  # of the full rate; an unresolved layer gives 1/2, and a smooth wave soon more


def best_approximation(h: History) -> Verdict | None:
    """If it converges slowly too, the solution is to blame, or the meshes for missing it."""
    own, full, context = h.rates_of("best"), h.context.best_rate, h.context
    if not own or full is None or (h.last.best or 0) < _IN_THE_SPACE:
        return None
    first, middle, last = (sample.best or 0 for sample in h.usable[-3:])
    too_coarse = "the meshes are too coarse for the solution"
    coarse = h.explained("pre-asymptotic", too_coarse, Cause.COARSE)
    if own[-1] > full - _FULL_WITHIN:
        resolved = first < UNRESOLVED and own[-2] > full - 2 * _FULL_WITHIN
        glaring = h.shortfall > min(_GLARING, h.expected / 2) and middle <= UNRESOLVED
        return None if resolved or glaring or h.settled else coarse
    resolved = first <= UNRESOLVED and last <= BARELY_RESOLVED
    steady = resolved and -_PLUNGE < own[-1] - own[-2] < STEADY
    if context.analytic and not (steady and context.localised and own[-1] <= _LAYER * full):
        text = f"the best approximation in L2 has rate {own[-1]:.2f} only, on these meshes"
        return h.explained("pre-asymptotic", text, Cause.COARSE) if h.settled else coarse
    if not (steady or (h.settled and context.localised)):
        return coarse
    if only_the_last(h):
        return None
    flaw, cause, cure = "a singularity", _kind_of_roughness(h), _cure(h)
    if context.analytic:
        flaw, cause, cure = "an unresolved layer", Cause.COARSE, _cure(h, _GRADE)
    text = f"the solution has {flaw}: its best approximation in L2 has rate {own[-1]:.2f}. {cure}"
    return h.explained("slow", text, cause)


def gathers(h: History) -> Verdict | None:
    """The error sits in few cells, though its rate there has not settled."""
    if not h.gathers:
        return None
    text = f"the error gathers in few cells, as at a singularity. {_cure(h)}"
    return Verdict.of("slow", text, Cause.REGULARITY)
