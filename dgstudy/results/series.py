"""Cases sorted into series, each with its rates and verdicts."""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import pairwise

from dgstudy.finding import Cause, Finding
from dgstudy.results import adaptive
from dgstudy.results.agreement import disagreement
from dgstudy.results.columns import AGAINST, CAUSE, LIMITS, Row, error_column, norms_in, scalars_in
from dgstudy.results.context import Adapted as Adapted
from dgstudy.results.context import Entry as Entry
from dgstudy.results.context import ReferenceValue as ReferenceValue
from dgstudy.results.context import (
    causes_of_failure,
    context_of,
    has_passed,
    refutations,
    sample_of,
)
from dgstudy.results.decay import judge_decay
from dgstudy.results.evidence import Audit, AuditKind
from dgstudy.results.history import FAILING, UNDECIDED, Context, Verdict, causes_of
from dgstudy.results.limits import Limit, limit
from dgstudy.results.rates import decay, rate
from dgstudy.results.store import Json
from dgstudy.results.trends import judge_stability, judge_trend
from dgstudy.results.verdicts import judge

_REFINED_AGAINST = {"n": "h", "refine": "h", "file": "h", "steps": "dt", "cfl": "dt"}


@dataclass(frozen=True)
class Series:
    """The cases that differ in one axis alone, from coarse to fine."""

    axis: str
    against: str  # the column that rates are taken against: h, dt, degree or dofs
    fixed: Row
    entries: list[Entry]
    audits: list[Audit] | None = None  # unless none were carried out
    verdicts: dict[str, Verdict] = field(default_factory=dict)  # by norm
    trends: dict[str, Verdict] = field(default_factory=dict)  # by constant
    stability: Verdict | None = None
    limits: dict[str, Limit] = field(default_factory=dict)  # by scalar
    disagreement: Finding | None = None  # with the limit of the study's other methods
    uniform: list[Mapping[str, float]] = field(default_factory=list)  # to compare cycles with

    @property
    def label(self) -> str:
        return describe(self.fixed)

    @property
    def key(self) -> str:
        """The key under which run.json stores its audits."""
        own = self.entries[-1:] if self.against == "dofs" else self.entries  # not all cycles show
        return hashlib.sha256(" ".join(entry.key for entry in own).encode()).hexdigest()[:20]

    @property
    def refutations(self) -> tuple[Finding, ...]:
        """What makes it faulty, even if it has no errors to judge."""
        return refutations(self.entries, self.audits or [])

    @property
    def faults(self) -> dict[Finding, str]:
        """What fails the series as a whole, each with its verdict."""
        other_limit = {self.disagreement: "slow"} if self.disagreement else {}
        return dict.fromkeys(self.refutations, "faulty") | other_limit

    @property
    def skipped(self) -> list[str]:
        """Why audits of a user's method could not be carried out."""
        own = not self.entries[-1].evidence.built_in
        return [audit.note for audit in self.audits or () if own and audit.result == "skipped"]

    def fails(self, strict: bool = False) -> bool:
        """Whether it fails `--check`, or `--strict`."""
        words = FAILING + UNDECIDED * strict
        # A norm without a guarantee has nothing to decide, unless no norm has one.
        claimed = [v for v in self.verdicts.values() if v.expected is not None or v.name in FAILING]
        unsolved = any(entry.row["status"] != "ok" for entry in self.entries)
        judged = claimed or self.verdicts.values()
        return unsolved or bool(self.faults) or any(v.name in words for v in judged)

    @property
    def wanted_audits(self) -> list[AuditKind]:
        """A user's method gets its audits in any case, and a built-in one if there is a reason."""
        tried = [entry for entry in self.entries if entry.row["status"] != "failed"]
        always = [kind for kind in AuditKind if kind in self.entries[-1].evidence.audits]
        if not tried or self.entries[-1] is not tried[-1]:
            return always
        evidence, causes = tried[-1].evidence, causes_of(tried[-1].evidence.findings)
        open_ = [v for v in self.verdicts.values() if v.name in ("slow", *UNDECIDED)]
        short = [v for v in open_ if v.rate is not None and v.rate < (v.expected or 0)]
        singular = any(entry.row["status"] == "singular" for entry in tried)
        slow = any(v.name == "slow" for v in open_) or (short and len(tried) > 2)
        doubted = (Cause.UNSTABLE in causes and len(tried) > 1) or singular
        method = slow or not evidence.built_in
        in_space = self.against == "h" and len(tried) == len(self.entries)
        stepped = self.against in ("h", "dt") and all(
            e.row["status"] == "ok" for e in self.entries[-2:]
        )
        wanted = {
            AuditKind.CONSISTENCY: method,
            AuditKind.ADJOINT: method,
            AuditKind.STABILITY: (method or doubted) and not evidence.unstable,
            AuditKind.SPECTRUM: not evidence.built_in and "eigenvalue_1" in tried[-1].row,
            AuditKind.ESTIMATOR: not evidence.built_in and "estimator" in tried[-1].row,
            AuditKind.TIME_STEP: short and stepped and evidence.time_order and not singular,
            AuditKind.RESONANCE: (short or singular) and in_space and Cause.RESONANCE in causes,
        }
        return always + [name for name, needed in wanted.items() if needed]

    @property
    def measured(self) -> list[str]:
        """The norms and the scalars that have errors."""
        names = (n for entry in self.entries for n in entry.row if n not in entry.axes)
        return list(dict.fromkeys(sorted(norms_in(names), key="estimator".__eq__)))


def describe(axes: Row) -> str:
    """Axis values as a short text, such as `sipg, degree=2, sigma=auto`."""
    texts = {name: f"{v:.8g}" if isinstance(v, float) else str(v) for name, v in axes.items()}
    return ", ".join(text if name == "method" else f"{name}={text}" for name, text in texts.items())


def series_of(
    entries: Sequence[Entry], constants: Sequence[str], audits: Mapping[str, list[Json]]
) -> list[Series]:
    """Sort entries into series, and write the rates and verdicts into their rows."""
    axis = _refined_axis(entries)
    against = _REFINED_AGAINST.get(axis, "degree")
    if any(entry.adapted for entry in entries):
        axis, against = "adapt", "dofs"
    members = defaultdict(list)
    for entry in entries:
        fixed = {name: value for name, value in entry.axes.items() if name != axis}
        members[json.dumps(fixed)].append(entry)
    found = []
    for text, group in members.items():
        series = Series(axis, against, json.loads(text), _in_order(group, axis))
        if series.key in audits:
            series = replace(series, audits=[Audit(**audit) for audit in audits[series.key]])
        found.append(series)
    if against == "h":
        study = [series.entries for series in found]
        found = [replace(s, disagreement=disagreement(s.entries, study, axis)) for s in found]
    return [_judged(series, constants) for series in found]


def _refined_axis(entries: Sequence[Entry]) -> str:
    """The axis with the most values among those that refine; failing that, the degree."""
    counts = {
        axis: len({entry.axes[axis] for entry in entries if axis in entry.axes})
        for axis in (*_REFINED_AGAINST, "degree")
    }
    if any(isinstance(entry.axes.get("steps"), str) for entry in entries):
        counts["steps"] = 0  # formulas tie the step to the mesh
    if not any("dt" in entry.row and "steps" not in entry.axes for entry in entries):
        counts["cfl"] = 0  # it is a user's own
    axis = max(_REFINED_AGAINST, key=counts.__getitem__)
    return "degree" if counts[axis] < 2 <= counts["degree"] else axis


def _in_order(entries: list[Entry], axis: str) -> list[Entry]:
    if axis == "file":
        return sorted(entries, key=lambda entry: entry.evidence.cells)
    if axis == "cfl":
        return sorted(entries, key=lambda entry: -entry.axes[axis])
    # Cells per direction are a text such as 8x2.
    return sorted(entries, key=lambda e: math.prod(map(float, str(e.row.get(axis, 0)).split("x"))))


def _judged(series: Series, constants: Sequence[str]) -> Series:
    last = series.entries[-1]
    trends = {name: trend for name in constants if (trend := _trend(series, name))}
    stability = None
    if "inf_sup" in trends:
        stability = judge_stability(trends["inf_sup"], last.row.get("spurious_modes", 0))
        passed = has_passed(series.audits or (), AuditKind.STABILITY)
        if stability.name == "unstable" and passed and not last.evidence.built_in:
            stability = Verdict("stable", rate=stability.rate)  # by the method's stabilisation
        last.row["verdict_inf_sup"] = stability.name
    measured = stability.findings if stability else ()

    for entry in series.entries:
        for name in filter(entry.row.__contains__, entry.references):
            entry.row[f"error_{name}"] = abs(entry.row[name] - entry.references[name].value)
    scalars = dict.fromkeys(
        n for entry in series.entries for n in scalars_in(entry.row, entry.axes)
    )
    norms = series.measured
    verdicts = {norm: verdict_of(series, norm, measured) for norm in norms}
    verdicts = _claimed(series, verdicts, scalars)
    last.row.update({f"verdict_{norm}": verdict.name for norm, verdict in verdicts.items()})
    _write_causes(series, verdicts, measured)
    if note := _note(series, verdicts, measured):
        last.row["note"] = note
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


def _write_causes(
    series: Series, verdicts: dict[str, Verdict], measured: Sequence[Finding]
) -> None:
    last, order = series.entries[-1], (*FAILING, *UNDECIDED)
    ranked = [v for name in order for v in verdicts.values() if v.name == name]
    # What only delays another norm is no cause of a failure.
    ranked = [v for v in ranked if v.name in FAILING] or ranked
    for entry in series.entries:
        causes = causes_of_failure(entry, series.audits or [])
        if entry is last:
            judged = (cause for verdict in ranked for cause in verdict.causes)
            causes = (*causes_of(series.refutations), *causes, *judged, *causes_of(measured))
        if causes and CAUSE not in entry.axes:
            entry.row[CAUSE] = " ".join(dict.fromkeys(causes))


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
    """A scalar's limit, which also goes into the last row unless a user's column has its name."""
    entries = [entry for entry in series.entries if name in entry.row]
    last = series.entries[-1]
    if series.against in ("degree", "dofs") or entries[-1] is not last:
        return None
    by_cells = series.against == "h" and all(entry.evidence.mean_size for entry in entries)
    sizes = [e.evidence.mean_size or 0.0 if by_cells else e.row[series.against] for e in entries]
    sizes = [entry.row.get(AGAINST, size) for entry, size in zip(entries, sizes, strict=True)]
    floor = max(entry.evidence.floors.get(name, 0.0) for entry in entries[-2:])
    if found := limit(sizes, [entry.row[name] for entry in entries], floor):
        for prefix, value in zip(LIMITS, astuple(found), strict=True):
            last.row.setdefault(prefix + name, value)
    return found


def _note(series: Series, verdicts: dict[str, Verdict], measured: Sequence[Finding]) -> str:
    """That of the last row: its own, then the verdicts', then what they leave unsaid."""
    norms_by_note = defaultdict(list)
    for norm, verdict in verdicts.items():
        if verdict.note:
            norms_by_note[verdict.note].append(norm)
    judged = [f"{', '.join(norms)}: {note}" for note, norms in norms_by_note.items()]
    others = [finding.text for finding in (*measured, *series.faults)]
    own = series.entries[-1].row.get("note", "")
    return ". ".join(_each_once([own, *judged, *others, *series.skipped]))


def _each_once(texts: Sequence[str]) -> list[str]:
    """Without those that a longer one quotes."""
    unique = list(dict.fromkeys(filter(None, texts)))
    return [text for text in unique if sum(text in other for other in unique) == 1]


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
    if name == "coercivity" and rows[-1][name] <= 0:  # that it stays bounded is no comfort
        trend = Verdict("negative" if rows[-1][name] else "zero")
    series.entries[-1].row[f"trend_{name}"] = trend.name
    return trend


def verdict_of(series: Series, norm: str, measured: Sequence[Finding]) -> Verdict:
    solved = [entry for entry in series.entries if error_column(norm, entry.row) in entry.row]
    samples = [sample_of(entry, norm, series.against) for entry in solved]
    context = context_of(solved, series.audits or [], norm, series.against, measured)
    context = replace(context, irregular=context.irregular or series.axis == "file")
    context = replace(context, disagreement=series.disagreement)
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
        return replace(
            Verdict.of("unknown", "the finest case has no error"), expected=context.expected
        )
    if in_degree:
        verdict = judge_decay(samples, context)
    elif adapted:
        aim = last.row.get("expected_estimator")
        context = replace(context, dimension=adapted.dim)
        verdict = adaptive.judge_cycles(samples, context, adapted.strategy == "hp", aim)
    else:
        verdict = judge(samples, context)
    if last.evidence.unstable:
        spoilt = norm.partition("_L2")[0] in last.evidence.multipliers
        return _without_guarantee(verdict, spoilt, context)
    return verdict


def _without_guarantee(verdict: Verdict, spoilt: bool, context: Context) -> Verdict:
    """An unstable pair may converge by luck, and is never passed for it."""
    if verdict.name in FAILING:
        return verdict
    name = "slow" if spoilt else "unknown"
    findings = (Finding(Cause.NONE, "no rate is guaranteed"), *context.causes)
    return replace(verdict, name=name, findings=findings, causes=causes_of(findings))
