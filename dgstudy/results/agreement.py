"""Whether the methods of a study converge to the same function.

Without an exact solution, a method can converge at a good rate to the wrong function. Two Poisson
solves do so for a supported plate with a re-entrant corner, which is Sapondzhyan's paradox. It
shows in a point value, a functional or an eigenvalue that settles apart from the other methods'.
"""

from collections.abc import Sequence
from itertools import pairwise

from dgstudy.finding import Cause, Finding
from dgstudy.results.columns import scalars_in
from dgstudy.results.context import Entry

type Cases = Sequence[Entry]  # of one series, from coarse to fine

# A value that converges at rate 0.1 has six times its last two changes still to go.
_TIMES_THE_CHANGES = 10
_LEAST_GAP = 1e-6  # relative; an iterative solver or a quadrature rule may leave less


def disagreement(own: Cases, study: Sequence[Cases], axis: str) -> Finding | None:
    """Whether a series of the study tends to another limit than the others.

    Built-in methods are believed first, and then the majority. In a tie, both are told.
    """
    last = own[-1]
    peers = [other for other in study if _same_problem(last, other[-1], axis)]
    for name in scalars_in(last.row, last.axes):
        # Constants of the method have no round-off level, and a known error speaks for itself.
        known = f"error_{name}" in last.row or name in last.references
        if known or name not in last.evidence.floors or _spread(own, name) is None:
            continue
        comparable = [other for other in peers if _spread(other, name) is not None]
        apart = [other for other in comparable if _are_apart(own, other, name)]
        alike = [other for other in comparable if not _are_apart(own, other, name)]
        if apart and _weight(apart) >= _weight(alike):
            other = apart[0][-1]
            return Finding(
                Cause.NONE,
                f"the method converges to another function than {other.row['method']}: {name} "
                f"settles at {last.row[name]:.4g}, against {other.row[name]:.4g}. No refinement of "
                "the mesh can help. Check that its spaces and boundary conditions suit the problem",
            )
    return None


def _same_problem(one: Entry, other: Entry, axis: str) -> bool:
    shared = (one.axes.keys() & other.axes.keys()) - {"method", "degree", axis}
    return all(one.axes[name] == other.axes[name] for name in shared)


def _spread(cases: Cases, name: str) -> float | None:
    """How far the value may be from its limit, or None if that cannot be told."""
    values, evidence = [entry.row.get(name) for entry in cases[-3:]], cases[-1].evidence
    # A method that locks, or misses a layer, stands still far from its limit.
    if len(values) < 3 or None in values or evidence.causes or evidence.delays:
        return None
    changes = sum(abs(fine - coarse) for coarse, fine in pairwise(values))  # type: ignore[operator]
    noise = evidence.floors.get(name, 0.0) + _LEAST_GAP * abs(cases[-1].row[name])
    return _TIMES_THE_CHANGES * (changes + noise)


def _are_apart(one: Cases, other: Cases, name: str) -> bool:
    gap = abs(one[-1].row[name] - other[-1].row[name])
    return bool(gap > sum(_spread(cases, name) or 0.0 for cases in (one, other)))


def _weight(group: Sequence[Cases]) -> tuple[bool, int]:
    built_in = any(cases[-1].evidence.built_in for cases in group)
    return built_in, len({cases[-1].row.get("method") for cases in group})
