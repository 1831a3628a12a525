"""Cases sorted into series, each with its rates and verdicts."""

import json
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

from dgstudy.results import adaptive
from dgstudy.results.columns import LIMITS, Row, error_column, norms_in, scalars_in
from dgstudy.results.decay import judge_decay
from dgstudy.results.evidence import Evidence
from dgstudy.results.limits import Limit, limit
from dgstudy.results.rates import decay, rate
from dgstudy.results.trends import judge_stability, judge_trend
from dgstudy.results.verdicts import Context, Sample, Verdict, judge

_REFINED_AGAINST = {"n": "h", "refine": "h", "file": "h", "steps": "dt"}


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


@dataclass(frozen=True)
class Series:
    """The cases that differ in one axis alone, from coarse to fine."""

    axis: str
    against: str  # the column that rates are taken against: h, dt, degree or dofs
    fixed: Row
    entries: list[Entry]
    verdicts: dict[str, Verdict] = field(default_factory=dict)  # by norm
    trends: dict[str, Verdict] = field(default_factory=dict)  # by constant
    stability: Verdict | None = None
    limits: dict[str, Limit] = field(default_factory=dict)  # by scalar
    uniform: list[Mapping[str, float]] = field(default_factory=list)  # to compare cycles with

    @property
    def label(self) -> str:
        return describe(self.fixed)

    @property
    def measured(self) -> list[str]:
        """The norms and the scalars that have errors."""
        names = (n for entry in self.entries for n in entry.row if n not in entry.axes)
        return list(dict.fromkeys(sorted(norms_in(names), key="estimator".__eq__)))


def describe(axes: Row) -> str:
    """Axis values as a short text, such as `sipg, degree=2, sigma=auto`."""
    texts = {name: f"{v:.8g}" if isinstance(v, float) else str(v) for name, v in axes.items()}
    return ", ".join(text if name == "method" else f"{name}={text}" for name, text in texts.items())


def series_of(entries: Sequence[Entry], constants: Sequence[str]) -> list[Series]:
    """Sort entries into series, and write the rates and verdicts into their rows."""
    axis = _refined_axis(entries)
    against = _REFINED_AGAINST.get(axis, "degree")
    if any(entry.adapted for entry in entries):
        axis, against = "adapt", "dofs"
    members = defaultdict(list)
    for entry in entries:
        fixed = {name: value for name, value in entry.axes.items() if name != axis}
        members[json.dumps(fixed)].append(entry)
    return [
        _judged(Series(axis, against, json.loads(fixed), _in_order(group, axis)), constants)
        for fixed, group in members.items()
    ]


def _refined_axis(entries: Sequence[Entry]) -> str:
    """The axis with the most values among those that refine; failing that, the degree."""
    counts = {
        axis: len({entry.axes[axis] for entry in entries if axis in entry.axes})
        for axis in (*_REFINED_AGAINST, "degree")
    }
    if any(isinstance(entry.axes.get("steps"), str) for entry in entries):
        counts["steps"] = 0  # formulas tie the step to the mesh
    axis = max(_REFINED_AGAINST, key=counts.__getitem__)
    return "degree" if counts[axis] < 2 <= counts["degree"] else axis


def _in_order(entries: list[Entry], axis: str) -> list[Entry]:
    if axis == "file":
        return sorted(entries, key=lambda entry: entry.evidence.cells)
    # Cells per direction are a text such as 8x2.
    return sorted(entries, key=lambda e: math.prod(map(float, str(e.row.get(axis, 0)).split("x"))))


def _judged(series: Series, constants: Sequence[str]) -> Series:
    last = series.entries[-1]
    trends = {name: trend for name in constants if (trend := _trend(series, name))}
    stability = None
    if "inf_sup" in trends:
        stability = judge_stability(trends["inf_sup"], last.row.get("spurious_modes", 0))
        last.row["verdict_inf_sup"] = stability.name
    measured = (stability.note,) if stability and stability.note else ()

    for entry in series.entries:
        for name in entry.references.keys() & entry.row.keys():
            entry.row[f"error_{name}"] = abs(entry.row[name] - entry.references[name].value)
    scalars = dict.fromkeys(
        n for entry in series.entries for n in scalars_in(entry.row, entry.axes)
    )
    norms = series.measured
    verdicts = {norm: _verdict(series, norm, measured) for norm in norms}
    verdicts = _claimed(series, verdicts, scalars)
    last.row.update({f"verdict_{norm}": verdict.name for norm, verdict in verdicts.items()})
    notes = [last.row.get("note", ""), *_notes(verdicts), *measured]
    notes = [n for n in notes if n and not any(n in other and n != other for other in notes)]
    if notes:
        last.row["note"] = ". ".join(notes)
    limits = {
        name: found for name in scalars if name not in norms and (found := _limit(series, name))
    }
    uniform = [entry.evidence.uniform for entry in series.entries if entry.evidence.uniform]
    return replace(
        series,
        uniform=uniform,
        verdicts=verdicts,
        trends=trends,
        stability=stability,
        limits=limits,
    )


def _claimed(
    series: Series, verdicts: dict[str, Verdict], scalars: Collection[str]
) -> dict[str, Verdict]:
    """Without a rate to expect there is nothing to judge, unless that holds for every norm."""
    rows = [entry.row for entry in series.entries]
    claimed = [
        name for name in verdicts if any(row.get(f"expected_{name}") is not None for row in rows)
    ]
    return {
        name: verdict
        for name, verdict in verdicts.items()
        if name in claimed or (name not in scalars and (verdict.name != "unknown" or not claimed))
    }


def _limit(series: Series, name: str) -> Limit | None:
    """It is written into the last row, except over a column of the user's."""
    entries = [entry for entry in series.entries if name in entry.row]
    last = series.entries[-1]
    if series.against in ("degree", "dofs") or entries[-1] is not last:
        return None
    by_cells = series.against == "h" and all(entry.evidence.mean_size for entry in entries)
    sizes = [e.evidence.mean_size or 0.0 if by_cells else e.row[series.against] for e in entries]
    floor = max(entry.evidence.floors.get(name, 0.0) for entry in entries[-2:])
    if found := limit(sizes, [entry.row[name] for entry in entries], floor):
        for prefix, value in zip(LIMITS, astuple(found), strict=True):
            last.row.setdefault(prefix + name, value)
    return found


def _notes(verdicts: dict[str, Verdict]) -> list[str]:
    norms_by_note = defaultdict(list)
    for norm, verdict in verdicts.items():
        if verdict.note:
            norms_by_note[verdict.note].append(norm)
    return [f"{', '.join(norms)}: {note}" for note, norms in norms_by_note.items()]


def _trend(series: Series, name: str) -> Verdict | None:
    rows = [entry.row for entry in series.entries if name in entry.row]
    if not rows:
        return None
    trend = Verdict("unknown")
    if series.against == "h":
        for coarse, fine in pairwise(rows):
            values = [abs(coarse[name]), abs(fine[name])]
            fine[f"rate_{name}"] = rate([coarse["h"], fine["h"]], values)
        trend = judge_trend([row["h"] for row in rows], [row[name] for row in rows])
    series.entries[-1].row[f"trend_{name}"] = trend.name
    return trend


def _verdict(series: Series, norm: str, measured: tuple[str, ...]) -> Verdict:
    solved = [entry for entry in series.entries if error_column(norm, entry.row) in entry.row]
    samples = [_sample(entry, norm, series.against) for entry in solved]
    context = _context(series, solved, norm, measured)
    in_degree, adapted = series.against == "degree", solved[0].adapted
    if adapted:
        samples = [replace(sample, size=sample.size ** (-1 / adapted.dim)) for sample in samples]
    for count, entry in enumerate(solved[1:], 2):
        law, column = (decay, "decay") if in_degree else (rate, "rate")
        used = (
            adaptive.latest(samples[:count], adapted.dim) if adapted else samples[count - 2 : count]
        )
        entry.row[f"{column}_{norm}"] = law([s.size for s in used], [s.error for s in used])
    if solved[0].evidence.time_order and not in_degree:
        for entry in solved:
            entry.row[f"expected_{norm}"] = context.expected

    last = series.entries[-1]
    if last is not solved[-1]:
        return Verdict("unknown", "the finest case has no error", None, context.expected)
    if in_degree:
        verdict = judge_decay(samples, context, last.evidence.smooth)
    elif adapted:
        aim = last.row.get("expected_estimator")
        verdict = adaptive.judge_cycles(
            samples, context, adapted.dim, adapted.strategy == "hp", aim
        )
    else:
        verdict = judge(samples, context)
    if last.evidence.unstable:
        spoilt = norm.removesuffix("_L2") in last.evidence.multipliers
        return _without_guarantee(verdict, spoilt, context)
    return verdict


def _without_guarantee(verdict: Verdict, spoilt: bool, context: Context) -> Verdict:
    """An unstable pair may converge by luck, and is never passed for it."""
    if verdict.name == "slow":
        return verdict
    name = "slow" if spoilt else "unknown"
    return replace(verdict, name=name, note="; ".join(("no rate is guaranteed", *context.causes)))


def _sample(entry: Entry, norm: str, against: str) -> Sample:
    evidence = entry.evidence
    in_space = against != "dt"
    return Sample(
        error=entry.row[error_column(norm, entry.row)],
        size=(against == "h" and evidence.by_count and evidence.mean_size) or entry.row[against],
        floor=evidence.floors.get(norm, 0.0),
        mean_size=evidence.mean_size if in_space else None,
        best=evidence.best if in_space else None,
        relative=evidence.relative,
    )


def _context(series: Series, solved: list[Entry], norm: str, measured: tuple[str, ...]) -> Context:
    row, evidence = solved[-1].row, solved[-1].evidence
    expected, fixed_error = row.get(f"expected_{norm}"), None
    if order := evidence.time_order:
        recent = [entry.row for entry in solved[-2:]]
        # The step goes like h to this power.
        power = rate([r["h"] for r in recent], [r["dt"] for r in recent]) or 0.0
        if series.against == "dt":
            fixed_error = "the error in space, which needs a finer mesh,"
            expected = None if expected is None and norm in row else float(order)
        elif power < 0.05:
            fixed_error = "the error in time, which needs more steps,"
        elif expected is not None:
            expected = min(expected, round(order * power, 2))
    reference = solved[-1].references.get(norm)
    if reference and row[f"error_{norm}"] < 4 * reference.rounding:
        fixed_error = "the rounding of the reference, which needs more digits,"
    return Context(
        expected=expected,
        causes=(*evidence.causes, *measured),
        doubts=evidence.doubts,
        delays=evidence.delays,
        built_in=evidence.built_in,
        analytic=evidence.analytic,
        evolves=bool(order),
        best_rate=evidence.best_rate,
        fixed_error=fixed_error,
        irregular=evidence.irregular or series.axis == "file",
    )
