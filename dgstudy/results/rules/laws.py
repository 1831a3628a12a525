"""Rules for conservation laws, whose rates depend on the solution's jumps and the method's axes."""

from dgstudy.finding import Cause
from dgstudy.results.history import BETTER_BY, LARGE_ERROR, History, Verdict


def _at_a_jump(h: History, cause: Cause) -> Verdict | None:
    """The error varies with the jump's place in its cell, so the fit over all counts too."""
    found = h.context.barrier
    if not (found and found.cause is cause) or h.last.relative > LARGE_ERROR:
        return None
    return Verdict("ok", (found,), (cause,)) if h.passes or h.overall >= h.least else None


def shock(h: History) -> Verdict | None:
    return _at_a_jump(h, Cause.SHOCK)


def contact(h: History) -> Verdict | None:
    return _at_a_jump(h, Cause.CONTACT)


def central_flux(h: History) -> Verdict | None:
    """The rate p is met, and it is one less than another flux would give."""
    found = h.context.barrier
    if not (found and found.cause is Cause.CENTRAL_FLUX) or -h.shortfall > BETTER_BY:
        return None
    return Verdict("ok", (found,), (found.cause,))


def _blamed(h: History, cause: Cause) -> Verdict | None:
    """Such a rate wanders, so that the rules for one that has yet to settle would excuse it."""
    found = tuple(doubt for doubt in h.context.doubts if doubt.cause is cause)
    if found and len(h.observed) > 1 and h.overall < h.least and h.last.relative <= LARGE_ERROR:
        return Verdict("slow", found, (cause,))
    return None


def aliasing(h: History) -> Verdict | None:
    return _blamed(h, Cause.ALIASING)


def clipped_extremum(h: History) -> Verdict | None:
    return _blamed(h, Cause.LIMITER)
