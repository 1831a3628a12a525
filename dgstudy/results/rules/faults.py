"""Rules that decide before the rate is compared with the expected one."""

from dgstudy.finding import Cause
from dgstudy.results.history import (
    FALLING,
    UNRESOLVED,
    FixedError,
    History,
    Verdict,
    both_rates,
    causes_of,
)


def refuted(h: History) -> Verdict | None:
    """An audit or the data refute the claim. Other findings of the same cause add detail."""
    if not (found := h.context.refutations):
        return None
    causes = causes_of(found)
    details = (finding for finding in h.context.known if finding.cause in causes)
    return Verdict("faulty", tuple(dict.fromkeys((*found, *details))), causes)


def data_missed(h: History) -> Verdict | None:
    """Quadrature misses a peak of the data, so the errors are those of another problem."""
    missed = h.context.missed
    return Verdict("slow", (missed,), (missed.cause,)) if missed else None


_MANY_TIMES = 3  # zero has a relative error of 1, and a wave of the wrong phase has 2


def exceeds_solution(h: History) -> Verdict | None:
    """An estimate at round-off is exempt, as the solution itself may be zero."""
    if h.last.relative <= _MANY_TIMES or (h.context.estimated and h.last.error <= h.last.floor):
        return None
    return _diverging(h, f"the error is {h.last.relative:.2g} times the solution")


def another_limit(h: History) -> Verdict | None:
    """The study's other methods converge to another function."""
    found = h.context.disagreement
    return h.explained("slow", found.text, found.cause) if found and h.expected else None


_ON_ITS_LINE = 0.02  # of the floor, which overestimates round-off up to some fifty times
_FLOOR_SCATTER = 100  # a floor is one random sample, and may be this much too low
_STILL_CONVERGING = 0.3  # round-off gives rates near or below zero, which differ by more than this


def at_round_off(h: History) -> bool:
    """The floor is an upper estimate: an error below it that keeps to its line is no round-off."""
    floors = [sample.floor for sample in h.samples]
    highest = min(max(floors), _FLOOR_SCATTER * floors[-1])
    never_above = len(floors) > 1 and not h.clean and h.last.error <= highest
    if not (h.last.error <= h.last.floor * (_ON_ITS_LINE if h.meets else 1) or never_above):
        return False
    if not is_short(h):
        return True
    before, last = h.observed[-2:]
    steady = last > _STILL_CONVERGING > abs(last - before)
    return not (steady and before < h.least - h.allowed)


def is_short(h: History) -> bool:
    return bool(h.expected) and not h.meets and len(h.observed) > 1


def round_off(h: History) -> Verdict | None:
    if not at_round_off(h):
        return None
    earlier = max(both_rates(h.clean), key=lambda found: found[-1:])
    after = f", after a rate of {earlier[-1]:.2f}" if earlier else ""
    return Verdict.of("round-off", f"the error is at round-off{after}")


_GROWTH = 1.1  # an error that levels off from below grows by less, and `stagnates` tells it so
_NOISY_GROWTH = 2  # where the error's constant varies, or two errors may cancel
_UNCLAIMED_GROWTH = 10  # a norm without a guarantee may be infinite, and grow like a small power
_BLOW_UP = 100  # no chance makes an earlier error that much too small
_ZERO = 1e-13  # round-off in numbers near one, which stands for an error of exactly zero


def grows(h: History) -> Verdict | None:
    """The error grows at the last step, or since the first mesh that resolves the solution."""
    rounded = h.context.fixed_error is FixedError.REFERENCE
    if len(h.samples) < 2 or h.last.error <= h.last.floor or rounded:
        return None
    allowed = _NOISY_GROWTH if h.context.irregular or h.context.fixed_error else _GROWTH
    if h.expected <= FALLING:
        allowed = _UNCLAIMED_GROWTH
    if not h.clean:
        allowed = _BLOW_UP
    before = h.samples[-2]
    first = next((s for s in h.clean if (s.best or 0) <= UNRESOLVED), before)
    step, total = (h.last.error / (max(s.error, s.floor) or _ZERO) for s in (before, first))
    if (h.dipped or step <= allowed) and total <= (_BLOW_UP if h.meets else allowed):
        return None
    return _diverging(h, f"the error grows under refinement, by a factor of {max(step, total):.2g}")


def _diverging(h: History, text: str) -> Verdict:
    if found := h.context.time_error:
        return h.explained("slow", f"{text}; {found.text}", found.cause)
    if (h.last.best or 0) > UNRESOLVED:
        return h.explained("slow", f"{text}; the meshes do not resolve the solution", Cause.COARSE)
    return h.explained("slow", text)


def no_rate(h: History) -> Verdict | None:
    """None was observed, or none is guaranteed."""
    if not h.observed and len(h.samples) > 1 and not h.clean:
        return Verdict.of("unknown", "only the last error is above round-off")
    if not h.observed:
        return h.explained("unknown", "a rate needs two meshes or steps of different size")
    return Verdict.of("unknown", "no rate is guaranteed") if h.context.expected is None else None


def need_not_fall(h: History) -> Verdict | None:
    """Next to no rate is guaranteed, and an error that does not fall has not met anything."""
    if h.observed[-1] >= FALLING or h.expected > FALLING:
        return None
    return h.explained("unknown", "the error does not fall, and need not")
