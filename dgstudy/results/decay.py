"""The verdict on a sweep over the degree on one mesh, where theory promises exponential decay."""

import math
from collections.abc import Sequence
from dataclasses import replace

from dgstudy.results.course import Course
from dgstudy.results.rates import decay, rate
from dgstudy.results.verdicts import (
    BARELY_RESOLVED,
    Context,
    Sample,
    Verdict,
    data_missed,
    exceeds_solution,
    grows,
    refuted,
    said,
)

_LEAST_DECAY = math.log(1.5)


def judge_decay(samples: Sequence[Sample], context: Context, smooth: bool) -> Verdict:
    """Each sample's size is its degree. The verdict's rate is b in error = C exp(−b degree)."""
    clean = [sample for sample in samples if sample.error > sample.floor]
    degrees, errors = [s.size for s in clean], [s.error for s in clean]
    b = decay(degrees, errors) if clean else None
    exponential = f"exponential decay in p, by a factor of {math.exp(b or 0):.3g} per degree"
    known = (*context.causes, *context.doubts)

    course = Course(samples, context)
    if decided := refuted(course) or data_missed(course) or exceeds_solution(course):
        return replace(decided, rate=b)
    # Symmetry can make a degree useless, so that the error's constant varies.
    by_size = [replace(sample, size=1 / (1 + sample.size), mean_size=None) for sample in samples]
    if decided := grows(Course(by_size, replace(context, irregular=True))):
        return replace(decided, rate=b)
    if samples[-1].error <= samples[-1].floor:
        after = f", after {exponential}" if b and b > _LEAST_DECAY else ""
        return Verdict("round-off", f"the error is at round-off{after}", b)
    if b is None or len(clean) < 3:
        return Verdict("unknown", "a rate needs two meshes, and a decay in p three degrees", b)

    # Symmetry can make every second degree useless, so the end is judged over two steps.
    late = decay(degrees[-3:], errors[-3:]) or 0.0
    early = decay(degrees[:3], errors[:3]) or 0.0
    if len(clean) > 4:
        steadiness = _steadiness(degrees, errors)
    else:  # too few for that, so a solution that may be singular must not slow down at all
        first, last = (
            decay(degrees[end], errors[end]) or 0.0 for end in (slice(2), slice(-2, None))
        )
        fading = not context.analytic and last < 0.85 * first
        steadiness = float(smooth and late > 0.6 * early and not fading)
    if samples[-1].relative > 1:
        return replace(said(context, "pre-asymptotic", "the error exceeds the solution"), rate=b)
    if late > _LEAST_DECAY and steadiness > 0.5:
        return Verdict("ok", exponential, b)
    if context.fixed_error:
        return Verdict("unknown", f"{context.fixed_error} hides the decay in p", b)
    order = -(rate(degrees[-3:], errors[-3:]) or 0.0)
    algebraic = f"the decay in p is not exponential, but of order {order:.1f}"
    if not smooth:
        return Verdict("unknown", f"{algebraic}, as the solution is not smooth", b)
    if (
        late > 2 * _LEAST_DECAY
        and not known
        and (steadiness > 0.2 or (len(clean) < 5 and context.analytic))
    ):
        return Verdict("ok", f"{exponential}, though slower at the end", b)
    if known and late < _LEAST_DECAY:
        return replace(said(context, "slow", algebraic), rate=b)
    if len(clean) < 5 or (clean[-1].best or 0) > BARELY_RESOLVED or steadiness > 0.2:
        return replace(said(context, "pre-asymptotic", "the decay in p has not set in"), rate=b)
    # For a sound method, it is the solution's smoothness that limits the decay.
    note = algebraic + "; the solution may be singular" * (not known)
    return replace(said(context, "slow", note, "regularity" * context.trusted), rate=b)


def _steadiness(degrees: Sequence[float], errors: Sequence[float]) -> float:
    """1 if the last decay is as fast as an earlier one, and 0 if it has fallen like 1/p.

    The latter is algebraic convergence. The most favourable of the earlier decays counts.
    """
    decays = [decay(degrees[i : i + 3], errors[i : i + 3]) or 0.0 for i in range(len(degrees) - 2)]
    shares = [degree / degrees[-2] for degree in degrees[1:-3]]
    return max(
        (decays[-1] / earlier - share) / (1 - share) if earlier > 0 else 1.0
        for earlier, share in zip(decays, shares, strict=False)
    )
