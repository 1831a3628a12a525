"""From the evidence of a series' cases and from its audits to what the rules ask about."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dgstudy.results.columns import Row, error_column
from dgstudy.results.course import Context, Sample
from dgstudy.results.evidence import Audit, Evidence
from dgstudy.results.rates import rate

_MOVING = (
    "the boundary moves with h, as its data come closer to problem.exact: the cells only "
    "approximate it. Use curved cells of the method's degree"
)


class Reference(NamedTuple):
    value: float
    rounding: float  # half a unit of its last digit


class Adapted(NamedTuple):
    """Of a cycle of adaptive refinement."""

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
    references: dict[str, Reference] = field(default_factory=dict)  # by column
    adapted: Adapted | None = None
    ending: str = ""  # its note, if that tells why no more cycles follow


def sample_of(entry: Entry, norm: str, against: str) -> Sample:
    evidence = entry.evidence
    in_space = against != "dt"
    return Sample(
        size=(against == "h" and evidence.by_count and evidence.mean_size) or entry.row[against],
        error=entry.row[error_column(norm, entry.row)],
        floor=evidence.floors.get(norm, 0.0),
        mean_size=evidence.mean_size if in_space else None,
        best=evidence.best if in_space else None,
        relative=evidence.relative,
        peak=evidence.peaks.get(norm) if in_space else None,
    )


def refutations(
    entries: Sequence[Entry], audits: Sequence[Audit], norm: str | None = None
) -> dict[str, str]:
    """Each with its word: those of the norm's rate, or of any."""
    found = {a.note: a.cause for a in audits if a.result == "failed" and a.concerns(norm)}
    if (contradiction := entries[-1].evidence.contradiction) and not _boundary_moves(entries):
        return {contradiction: "data"} | found
    return found


def _boundary_moves(entries: Sequence[Entry]) -> bool:
    """A slip in the data stays as the mesh is refined, and the error of a polygon falls."""
    recent = entries[-2:]
    gaps = [entry.evidence.gap for entry in recent]
    return all(gaps) and (rate([entry.row["h"] for entry in recent], gaps) or 0) > 0.5


def cause_of(entry: Entry, audits: Sequence[Audit]) -> list[str]:
    """The words for a case that has no solution."""
    evidence = entry.evidence
    if entry.row["status"] != "singular":
        return ["data"] * (evidence.bad_input and "problem." in entry.row.get("note", ""))
    known = (evidence.words.get(reason) for reason in (*evidence.causes, *evidence.doubts))
    found = (audit.cause for audit in audits if audit.result != "skipped")
    word = "inf-sup" if "inf-sup" in entry.row.get("note", "") else "unstable"
    word = "resonance" if "resonance" in evidence.words.values() else word
    return list(filter(None, (*found, *known))) or [word]


def context_of(
    solved: Sequence[Entry],
    audits: Sequence[Audit],
    norm: str,
    against: str,
    measured: Sequence[str],
) -> Context:
    """`measured` says how the inf-sup condition was found to fail."""
    evidence = solved[-1].evidence
    expected, fixed_error = _expectation(solved, audits, norm, against)
    refuting = refutations(solved, audits, norm)
    found = {
        result: [a.note for a in audits if a.result == result and a.concerns(norm)]
        for result in ("explains", "suspect")
    }
    words = {**evidence.words, **dict.fromkeys(measured, "inf-sup"), **refuting}
    words |= {_MOVING: "geometry"} | {audit.note: audit.cause for audit in audits}
    stepping = next((note for note in found["explains"] if words[note] == "time-step"), "")
    causes = [*(note for note in found["explains"] if note != stepping), *evidence.causes]
    if _boundary_moves(solved):
        causes = [_MOVING, *(cause for cause in causes if words.get(cause) != "data")]
    # A fault in another norm's rate accounts for a short one here too.
    causes = [*(a.note for a in audits if a.result == "failed"), *causes, *measured]
    results = {audit.name: audit.result for audit in audits}
    return Context(
        expected=expected,
        refutations=tuple(refuting),
        missed=evidence.missed,
        causes=tuple(causes),
        doubts=(*found["suspect"], *evidence.doubts),
        delays=evidence.delays,
        stepping=stepping,
        words=words,
        built_in=evidence.built_in,
        audited=not evidence.built_in and results.get("consistency") == "passed",
        analytic=evidence.analytic,
        localised=evidence.localised,
        evolves=bool(evidence.time_order),
        dimension=evidence.dimension,
        best_rate=evidence.best_rate,
        fixed_error=fixed_error,
        irregular=evidence.irregular,
        estimated=bool(solved[-1].row.get("estimated")),
        rounded=_is_rounded(solved[-1], norm),
    )


def _expectation(
    solved: Sequence[Entry], audits: Sequence[Audit], norm: str, against: str
) -> tuple[float | None, str | None]:
    """The rate to expect, and a second source of error that may hide it."""
    row, order = solved[-1].row, solved[-1].evidence.time_order
    expected, fixed_error = row.get(f"expected_{norm}"), None
    if order:
        recent = [entry.row for entry in solved[-2:]]
        # The step goes like h to this power.
        power = rate([r["h"] for r in recent], [r["dt"] for r in recent]) or 0.0
        cleared = any(
            a.name == "time step" and (a.result == "passed" or not a.concerns(norm)) for a in audits
        )
        if against == "dt":
            fixed_error = "the error in space, which needs a finer mesh,"
            expected = None if expected is None and norm in row else float(order)
        elif power < 0.05:
            fixed_error = None if cleared else "the error in time, which needs more steps,"
        elif expected is not None:
            expected = min(expected, round(order * power, 2))
    if _is_rounded(solved[-1], norm):
        fixed_error = "the rounding of the reference, which needs more digits,"
    return expected, fixed_error


def _is_rounded(entry: Entry, norm: str) -> bool:
    reference = entry.references.get(norm)
    return reference is not None and entry.row[f"error_{norm}"] < 4 * reference.rounding
