"""Builds the samples and the `Context` that the rules judge, from stored cases and audits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dgstudy.finding import Cause, Finding
from dgstudy.results.columns import AGAINST, Row, error_column
from dgstudy.results.evidence import Audit, AuditKind, Evidence
from dgstudy.results.history import FALLING, Context, FixedError, Sample, causes_of
from dgstudy.results.rates import rate

_CLOSING = 0.5  # a rate of the gap between that of a slip, 0, and that of a polygon's normal, 1
_WITHIN_ROUNDING = 4  # times a reference's rounding, which may then change a rate by 0.3 or more
_OF_TIME = (Cause.TIME_STEP, Cause.ORDER_REDUCTION)
_MOVING = Finding(
    Cause.GEOMETRY,
    "the boundary moves with h, as its data come closer to problem.exact: the cells only "
    "approximate it. Use curved cells of the method's degree",
)


class ReferenceValue(NamedTuple):
    value: float
    rounding: float  # half a unit of its last digit


class Adapted(NamedTuple):
    """What marks a case as a cycle of adaptive refinement."""

    dim: int
    strategy: str
    shown: bool  # or else it only leads to later ones, and counts in their rates


@dataclass(frozen=True)
class Entry:
    """A finished case."""

    key: str
    axes: Row  # as the user wrote them: sigma may be "auto"
    row: Row  # its line of results.csv, less the empty cells
    evidence: Evidence
    references: dict[str, ReferenceValue] = field(default_factory=dict)  # by column
    adapted: Adapted | None = None
    ending: str = ""  # its note, if that tells why no more cycles follow


def cells_per_side(row: Row) -> int:
    """The n of a formula: of cells per direction, such as 8x2, the largest."""
    return max(map(int, str(row["n"]).split("x")))


def sample_of(entry: Entry, norm: str, against: str) -> Sample:
    evidence, stated = entry.evidence, entry.row.get(AGAINST)
    if stated:  # the study's own measure of size stands for both of the usual ones
        evidence = replace(evidence, mean_size=stated)
    in_space = against != "dt"
    return Sample(
        size=stated
        or (against == "h" and evidence.by_count and evidence.mean_size)
        or entry.row[against],
        error=entry.row[error_column(norm, entry.row)],
        floor=evidence.floors.get(norm, 0.0),
        mean_size=evidence.mean_size if in_space else None,
        best=evidence.best if in_space else None,
        relative=evidence.relative,
        outsized=evidence.outsized.get(norm, 0.0),
        peak=evidence.peaks.get(norm) if in_space else None,
    )


def refutations(
    entries: Sequence[Entry], audits: Sequence[Audit], norm: str | None = None
) -> tuple[Finding, ...]:
    """The findings that refute the rate of this norm, or without one, of any."""
    found = _findings(audits, "failed", norm)
    if (contradiction := entries[-1].evidence.contradiction) and not _boundary_moves(entries):
        return (contradiction, *found)
    return found


def _findings(audits: Sequence[Audit], result: str, norm: str | None) -> tuple[Finding, ...]:
    return tuple(a.finding for a in audits if a.result == result and a.concerns(norm))


def has_passed(audits: Sequence[Audit], kind: AuditKind) -> bool:
    return any(audit.name == kind and audit.result == "passed" for audit in audits)


def _boundary_moves(entries: Sequence[Entry]) -> bool:
    """A slip in the data stays as the mesh is refined, and the error of a polygon falls."""
    recent = entries[-2:]
    gaps = [entry.evidence.gap for entry in recent]
    return all(gaps) and (rate([entry.row["h"] for entry in recent], gaps) or 0) > _CLOSING


def causes_of_failure(entry: Entry, audits: Sequence[Audit]) -> tuple[Cause, ...]:
    """Why a case has no solution, as far as that is known."""
    evidence = entry.evidence
    if entry.row["status"] != "singular":
        return (Cause.DATA,) * evidence.bad_data + (Cause.TIME_STEP,) * evidence.long_step
    guess = Cause.INF_SUP if evidence.mixed else Cause.UNSTABLE
    if Cause.RESONANCE in causes_of(evidence.findings):
        guess = Cause.RESONANCE
    found = (audit.finding for audit in audits)
    return causes_of((*found, *evidence.causes, *evidence.doubts)) or (guess,)


def context_of(
    solved: Sequence[Entry],
    audits: Sequence[Audit],
    norm: str,
    against: str,
    measured: Sequence[Finding],
) -> Context:
    """`measured` says how the inf-sup condition was found to fail."""
    evidence = solved[-1].evidence
    expected, fixed_error = _expectation(solved, audits, norm, against)
    explaining = _findings(audits, "explains", norm)
    time_error = next((found for found in explaining if found.cause in _OF_TIME), None)
    causes = [*(found for found in explaining if found is not time_error), *evidence.causes]
    if _boundary_moves(solved):
        causes = [_MOVING, *(found for found in causes if found.cause is not Cause.DATA)]
    return Context(
        expected=expected,
        refutations=refutations(solved, audits, norm),
        # A fault in another norm's rate accounts for a short one here too.
        causes=(*_findings(audits, "failed", None), *causes, *measured),
        doubts=(*_findings(audits, "suspect", norm), *evidence.doubts),
        delays=evidence.delays,
        missed=evidence.missed,
        barrier=evidence.barrier if against == "h" else None,
        time_error=time_error,
        space_share=next((a.in_space[norm] for a in audits if norm in a.in_space), None),
        fixed_error=fixed_error,
        built_in=evidence.built_in,
        audited=not evidence.built_in and has_passed(audits, AuditKind.CONSISTENCY),
        smooth=evidence.smooth,
        analytic=evidence.analytic,
        localised=evidence.localised,
        estimated=bool(solved[-1].row.get("estimated")),
        in_time=bool(evidence.time_order),
        irregular=evidence.irregular,
        dimension=evidence.dimension,
        # That the best approximation misses a formula's rate too does not excuse the formula.
        best_rate=None if AGAINST in solved[-1].row else evidence.best_rate,
    )


def _expectation(
    solved: Sequence[Entry], audits: Sequence[Audit], norm: str, against: str
) -> tuple[float | None, FixedError | None]:
    """The rate to expect, and a second source of error that may hide it."""
    row, order = solved[-1].row, solved[-1].evidence.order_in_time(norm)
    expected, fixed_error = row.get(f"expected_{norm}"), None
    if order:
        recent = [entry.row for entry in solved[-2:]]
        # The step goes like h to this power.
        power = rate([r.get(AGAINST) or r["h"] for r in recent], [r["dt"] for r in recent]) or 0.0
        of_steps = (audit for audit in audits if audit.name == AuditKind.TIME_STEP)
        cleared = any(a.result == "passed" or not a.concerns(norm) for a in of_steps)
        if against == "dt":
            fixed_error = FixedError.SPACE
            expected = None if expected is None and norm in row else float(order)
        elif power < FALLING:
            fixed_error = None if cleared else FixedError.TIME
        elif expected is not None:
            expected = min(expected, round(order * power, 2))
    reference = solved[-1].references.get(norm)
    if reference and row[f"error_{norm}"] < _WITHIN_ROUNDING * reference.rounding:
        fixed_error = FixedError.REFERENCE
    return expected, fixed_error
