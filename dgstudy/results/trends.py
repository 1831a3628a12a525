"""Whether a constant of the theory stays bounded as the mesh is refined."""

import math
from collections.abc import Sequence
from dataclasses import replace

from dgstudy.finding import Cause
from dgstudy.results.history import Verdict
from dgstudy.results.rates import rates

_POWER = 0.25  # a constant that goes like a smaller power of h counts as bounded
_ONSET = 1.5  # a small rate that doubles at each step, or nearly, is the onset of a power law
# A constant on its way to a limit has rates that halve at each step. The higher the rate, the
# closer to a half its share of the one before must be: by the highest rate, the highest share.
_LEVELLING = {0.5: 0.75, 0.9: 0.6}


def judge_trend(sizes: Sequence[float], values: Sequence[float]) -> Verdict:
    """`bounded`, `decays`, `grows` or `unknown`, with the r in |value| = C h^r."""
    observed = rates(sizes, [abs(value) for value in values])
    if not observed or not all(map(math.isfinite, values[-2:])):
        return Verdict("unknown")
    if values[-1] == values[-2]:
        return Verdict("bounded", rate=0.0)
    last = observed[-1]
    if last is None or values[-1] * values[-2] < 0:
        return Verdict("unknown")
    before = observed[-2] if len(observed) > 1 else None
    if abs(last) < _POWER:
        onset = before is not None and abs(last) > max(_POWER / 2, _ONSET * abs(before))
        return Verdict("unknown" if onset else "bounded", rate=last)
    if before:
        unclear = any(abs(last) < r and abs(last / before) < s for r, s in _LEVELLING.items())
    else:
        unclear = abs(last) < min(_LEVELLING)
    if unclear:
        return Verdict("unknown", rate=last)
    return Verdict("decays" if last > 0 else "grows", rate=last)


def judge_stability(trend: Verdict, spurious_modes: int) -> Verdict:
    """`stable`, `unstable` or `unknown`, for a velocity–pressure pair."""
    causes = []
    if spurious_modes:
        causes.append(f"there are {spurious_modes} spurious pressure modes")
    if trend.name == "decays":
        causes.append(f"inf_sup decays like h^{trend.rate:.2f}")
    if causes:
        text = f"the inf-sup condition fails: {' and '.join(causes)}"
        return replace(Verdict.of("unstable", text, Cause.INF_SUP), rate=trend.rate)
    return Verdict("unknown" if trend.name == "unknown" else "stable", rate=trend.rate)
