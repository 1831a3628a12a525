"""The rule for time-harmonic waves, whose error has a second term that grows with k."""

from dataclasses import replace

from dgstudy.finding import Cause
from dgstudy.results.history import BETTER_BY, LARGE_ERROR, STEADY, History, Verdict
from dgstudy.results.rates import rate

# The error of a Galerkin method without pollution is 2 to 3 times that of the L2 projection.
_POLLUTED = 4
# The rate at which the ratio of the two falls. It is 0 for a resolved wave, up to the steady change
# of each error's rate, and p − 1 for a phase error alone.
_FADING = 2 * STEADY


def pollution(h: History) -> Verdict | None:
    """The error is far above the best approximation's, and its rate is that of a phase error.

    That falls like h^2p once it is small, which is faster than the guaranteed rate for p > 1. While
    it is of the size of the solution, it falls slowly or not at all.
    """
    found = tuple(delay for delay in h.context.delays if delay.cause is Cause.POLLUTION)
    if not found or h.context.causes or h.context.expected is None:
        return None
    recent = h.usable[-3:]  # the meshes from which a rate is called better
    ratios = [sample.relative / sample.best for sample in recent if sample.best]
    if len(ratios) == len(recent):
        # A high rate is the method's own if the error keeps its ratio to the best one.
        fall = rate([sample.size for sample in recent[-2:]], ratios[-2:]) or 0.0
        fading, polluted = fall > _FADING and max(ratios) >= _POLLUTED, ratios[-1] >= _POLLUTED
    else:
        fading, polluted = not h.settled, True
    too_fast = fading and -h.shortfall > BETTER_BY
    saturated = not h.passes and h.context.trusted and h.usable[-2].relative > LARGE_ERROR
    if not (too_fast or (polluted and saturated)):
        return None
    verdict = h.explained("pre-asymptotic", found[0].text, Cause.POLLUTION)
    return replace(verdict, causes=tuple(dict.fromkeys((Cause.POLLUTION, *verdict.causes))))
