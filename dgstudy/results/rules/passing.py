"""Rules for a series whose rate meets the expected one, which may be luck."""

from dgstudy.finding import Cause
from dgstudy.results.history import BETTER_BY, LARGE_ERROR, UNRESOLVED, History, Verdict, both_rates


def unresolved(h: History) -> Verdict | None:
    """The finest space cannot represent the solution, so no rate is asymptotic."""
    if (best := h.last.best or 0) <= UNRESOLVED:
        return None
    # At 1, a layer escapes the quadrature: the true error does not fall at this rate.
    name = "slow" if best >= 1 and h.context.causes else "pre-asymptotic"
    return h.explained(name, "the meshes do not resolve the solution", Cause.COARSE)


def large_error(h: History) -> Verdict | None:
    """The error exceeds the solution, or is large where something is known against the method."""
    name = "slow" if h.context.causes else "pre-asymptotic"
    if h.last.relative <= (LARGE_ERROR if h.context.known else 1):
        text = f"the error of this field is {h.last.outsized:.2g} times the field itself"
        return h.explained(name, text) if h.last.outsized else None
    return h.explained(name, "the error is still of the size of the solution")


_POOR_BY = 0.5  # half an order, the least that a real defect costs
_STALLED = 0.1  # a rate that takes 7% off the error in a halving


def erratic(h: History) -> Verdict | None:
    """A rate that is too good, or that follows a stall, counts only if the fit over all does."""
    if len(h.observed) < 2 or (before := h.observed[-2]) >= h.expected - _POOR_BY:
        return None
    if not (-h.shortfall > BETTER_BY or before < _STALLED):
        return None
    if h.overall >= h.least and (before >= 0 or h.context.irregular):
        return Verdict("ok")
    name = "slow" if h.context.known else "pre-asymptotic"
    return h.explained(name, f"the rate is erratic, {h.overall:.2f} overall")


def better(h: History) -> Verdict | None:
    """The rate is higher by both measures of size, and on unrelated meshes at each step."""
    for observed in both_rates(h.usable):
        if len(observed) < 2:
            return None
        # A fall towards the guaranteed rate halves at each step, so twice the last is the rest.
        limit = observed[-1] + 2 * min(h.trend_of(observed), 0)
        if min(limit, *observed[-2 if h.context.irregular else -1 :]) < h.expected + BETTER_BY:
            return None
    return Verdict("ok", h.context.known) if h.context.causes else Verdict("better")


def met(h: History) -> Verdict:
    varies = h.shortfall > h.allowed and h.context.irregular and h.overall >= h.least
    return Verdict.of("ok", f"the rate varies from mesh to mesh, {h.overall:.2f} overall" * varies)
