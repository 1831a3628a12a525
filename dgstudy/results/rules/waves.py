"""The rule for time-harmonic waves, whose error has a second term that grows with k."""

from dataclasses import replace

from dgstudy.finding import Cause
from dgstudy.results.history import BETTER_BY, LARGE_ERROR, History, Verdict

# The error of a Galerkin method without pollution is 2 to 3 times that of the L2 projection.
_POLLUTED = 4


def pollution(h: History) -> Verdict | None:
    """The error is far above the best approximation's, and its rate is that of a phase error.

    That falls like h^2p once it is small, which is faster than the guaranteed rate for p > 1. While
    it is of the size of the solution, it falls slowly or not at all.
    """
    found = tuple(delay for delay in h.context.delays if delay.cause is Cause.POLLUTION)
    if not found or h.context.causes or h.context.expected is None:
        return None
    if h.last.best is not None and h.last.relative < _POLLUTED * h.last.best:
        return None
    # A rate that has settled above its guarantee is the method's own, if the best has it too.
    gain = sum(h.rates_of("relative")[-1:]) - sum(h.rates_of("best")[-1:])
    too_fast = -h.shortfall > BETTER_BY and (not h.settled or gain > BETTER_BY)
    saturated = not h.passes and h.context.trusted and h.usable[-2].relative > LARGE_ERROR
    if not (too_fast or saturated):
        return None
    verdict = h.explained("pre-asymptotic", found[0].text, Cause.POLLUTION)
    return replace(verdict, causes=tuple(dict.fromkeys((Cause.POLLUTION, *verdict.causes))))
