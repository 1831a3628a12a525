"""Rules for a series whose rate is short: whether it will stay so, and why."""

from dgstudy.finding import Cause
from dgstudy.results.history import (
    BARELY_RESOLVED,
    BETTER_BY,
    FALLING,
    LARGE_ERROR,
    SMALL_SHARE,
    STEADY,
    UNRESOLVED,
    FixedError,
    History,
    Verdict,
    shares,
)


def order_reduction(h: History) -> Verdict | None:
    """The error is that of the steps, and falls at a rate between stage order and order."""
    found = h.context.time_error
    if not (found and found.cause is Cause.ORDER_REDUCTION):
        return None
    lasting = len(h.observed) > 1 and h.last.relative <= UNRESOLVED
    return Verdict("slow" if lasting else "pre-asymptotic", (found,), (found.cause,))


def in_time_alone(h: History) -> Verdict | None:
    """Far better steps leave little of the error, so that in space does not hide the rate."""
    share = h.context.space_share
    if h.context.fixed_error is not FixedError.SPACE or share is None or share > SMALL_SHARE:
        return None
    text = f"{shares(share)}. The order needs smaller steps, or a solution that is smooth in time"
    return h.explained("pre-asymptotic", text, Cause.TIME_STEP)


_HOLDING = 0.4  # of the expected rate. A defect leaves half of it, and a fixed error ever less.


def time_step(h: History) -> Verdict | None:
    """Other steps on the finest mesh gave another error."""
    if not (found := h.context.time_error):
        return None
    if fixed := h.context.fixed_error:
        lost = fixed is FixedError.TIME and h.observed[-1] < _HOLDING * h.expected
        text = f"{fixed.value} hides the rate: {found.text}"
        return Verdict.of("slow" if lost else "unknown", text, found.cause)
    return Verdict("slow" if h.settled else "pre-asymptotic", (found,), (found.cause,))


def coarse_steps(h: History) -> Verdict | None:
    """In time, the best approximation in space cannot tell whether the steps resolve a solution."""
    if h.context.in_time and h.last.relative > UNRESOLVED and not (h.context.causes or h.settled):
        return h.explained("pre-asymptotic", "the steps or meshes are too coarse", Cause.COARSE)
    return None


def hidden_rate(h: History) -> Verdict | None:
    """A fixed error makes the rate fall away to zero. One that holds has another cause."""
    holds = len(h.observed) > 1 and h.trend > -STEADY and h.observed[-1] > _HOLDING * h.expected
    suspected = h.context.causes or not h.context.built_in
    if (fixed := h.context.fixed_error) and not (holds and suspected):
        share = h.context.space_share if fixed is FixedError.SPACE else None
        measured = "" if share is None else f": {shares(share)}"
        return h.explained("unknown", f"{fixed.value} hides the rate{measured}")
    return None


PERSISTENT = 0.6  # of the shortfall before. One from the error's next term halves at each step.
_FAR_FROM_BEST = 30  # Céa's ratio in L2, which is below 10 for the built-in methods


def known_cause(h: History) -> Verdict | None:
    """Something is known to cost order, and the shortfall is lasting or large."""
    persistent = len(h.observed) > 1 and h.shortfall > PERSISTENT * h.earlier_shortfall
    far = h.last.relative > _FAR_FROM_BEST * (h.last.best or 1)
    if h.context.causes and (persistent or far or h.shortfall > h.expected / 2):
        return h.explained("slow")
    return None


def one_rate(h: History) -> Verdict | None:
    few = len(h.observed) == 1
    return h.explained("pre-asymptotic", "one rate is too few to judge") if few else None


_LEVEL = 0.25  # half of the lowest usual rate. One that halves to below it is on its way to zero.


def stagnates(h: History) -> Verdict | None:
    """Finer cells do not help an error that does not fall, wherever they are put."""
    (before, last), context = h.observed[-2:], h.context
    if last >= _LEVEL or (last >= FALLING and last > before / 2):
        return None
    best = h.rates_of("best")
    coarse = (h.last.best or 0) > BARELY_RESOLVED or (best and best[-1] < _LEVEL)
    early = (context.built_in and len(h.observed) < 3) or (context.delays and context.trusted)
    if coarse or early or h.dipped or (context.irregular and h.overall >= _LEVEL):
        return None
    in_L2 = h.rates_of("relative")
    if in_L2 and in_L2[-1] >= _LEVEL:
        text = "the error does not fall in this norm, in which the solution may be infinite"
    else:
        text = "the error does not fall: the method converges to another function, if to any"
    return h.explained("slow", f"{text}. No refinement of the mesh can help")


_RISE = 0.15  # clearly more than a steady rate changes
_RISE_OF_SHORTFALL = 0.2  # or this share of a small shortfall, which five halvings would make up


def rising(h: History) -> Verdict | None:
    """The rate rises. So does that of an error that levels off from below, but only to zero."""
    hopeful = h.context.trusted or h.observed[-1] > _LEVEL
    stagnant = h.observed[-2] < 0 and (h.context.doubts or not hopeful)
    if stagnant or h.trend <= min(_RISE, _RISE_OF_SHORTFALL * h.earlier_shortfall):
        return None
    coarse = any((sample.best or 0) > BARELY_RESOLVED for sample in h.usable[-3:])
    cause = Cause.COARSE if coarse else Cause.NONE
    return h.explained("pre-asymptotic", "the rate is still rising", cause)


_WIDE = 3  # over this ratio of sizes, 30% in the error's constant is within a rate's tolerance


def close_meshes(h: History) -> Verdict | None:
    """On unrelated meshes of like size, the error's constant varies more than the power of h."""
    if h.context.irregular and h.usable[0].size < _WIDE * h.last.size:
        return h.explained("pre-asymptotic", "the meshes are too close in size")
    return None


_SLIGHT = 2.5  # times the tolerance, which is about the half order that a defect costs


def only_the_last(h: History) -> Verdict | None:
    """One slightly short rate after a good one is no trend."""
    if h.earlier_shortfall < h.allowed / 2 and h.shortfall < _SLIGHT * h.allowed:
        return h.explained("pre-asymptotic", "only the last rate is short")
    return None


_UNDERSHOOT = 0.55  # just over half an order, up to which a sinking rate may yet turn


def unsettled(h: History) -> Verdict | None:
    """Two terms of the error that cancel give a high rate, then a low one."""
    dip = max(h.observed[-3:]) > h.expected + BETTER_BY and h.overall >= h.least
    sinking = h.trend < -STEADY and h.shortfall < min(_UNDERSHOOT, h.expected / 2)
    large = h.context.trusted and h.last.relative > LARGE_ERROR and not h.settled
    if (dip or sinking or large) and not h.context.doubts:
        return Verdict.of("pre-asymptotic", "the rate has not settled")
    return None


def doubted(h: History) -> Verdict | None:
    """With nothing else to explain the shortfall, what voids the guarantee is taken to."""
    return h.explained("slow") if h.context.known else None


def delayed(h: History) -> Verdict | None:
    """The constants of the estimates are so large here that a lower rate may hold for long."""
    if not (h.context.delays and h.context.trusted):
        return None
    own = Verdict.of("pre-asymptotic", "the rate needs finer meshes")
    if h.settled:
        text = "the rate has settled, but the guarantee may need far finer meshes"
        own = Verdict.of("unknown", text)
    return Verdict(own.name, own.findings + h.context.delays)


_MARGINAL = 1.5  # times the tolerance: a shortfall that passes if a third rate shows it fading


def two_rates(h: History) -> Verdict | None:
    """Theory covers a sound method on a smooth solution, so it takes more to doubt it."""
    sound = h.context.built_in or (h.context.audited and abs(h.trend) > STEADY / 2)
    marginal = h.shortfall < _MARGINAL * h.allowed
    if len(h.observed) == 2 and (marginal or (sound and h.context.analytic)):
        return Verdict.of("pre-asymptotic", "two rates are too few to judge this shortfall")
    return None


def unexplained(h: History) -> Verdict:
    """No measurement names a cause, so the note says which are left."""
    if h.context.audited:
        text = "the audits find no fault, so the method may claim more than it gives here"
    elif h.context.built_in and h.context.analytic:
        text = "the solution is smooth, so theory's conditions on the mesh or the domain may fail"
    elif h.context.built_in:
        text = "the solution may have a singularity or an unresolved layer"
    elif h.last.best is None:
        text = "the solution may be singular, or the method inconsistent or unstable"
    else:
        text = "the mesh resolves the solution, so the method may be inconsistent or unstable"
    return Verdict.of("slow", text)
