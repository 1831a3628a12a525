"""What a study found, worst first, with each cause said once."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dgstudy.finding import Cause
from dgstudy.report.sweep import Axes, Sweep
from dgstudy.report.wording import count, printable
from dgstudy.results.series import Series

# Every word of judgement, worst first, with the tone in which it is shown.
TONES = {
    **dict.fromkeys(("failed", "faulty", "singular", "slow", "unstable"), "bad"),
    **dict.fromkeys(("note", "pre-asymptotic", "decays", "grows", "negative", "zero"), "doubt"),
    **dict.fromkeys(("unknown", "round-off"), "plain"),
    **dict.fromkeys(("ok", "better", "stable", "bounded"), "good"),
}
ESTIMATED = "estimated against a finer solution, not measured against the exact one"
_RANK = {word: rank for rank, word in enumerate(TONES)}
_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?!\w|\.\d)")
_MEANINGS = {
    "ok": "the error falls at the rate that theory guarantees",
    "better": "the error falls faster than theory guarantees",
    "stable": "the inf-sup condition holds on these meshes",
    "bounded": "stays bounded under refinement",
}


@dataclass(frozen=True)
class Summary:
    """One verdict with one explanation, and the cases that have it."""

    word: str
    amount: str  # such as "3 of 8 series"
    cause: str
    subjects: list[str]


@dataclass(frozen=True)
class _Remark:
    word: str
    cause: str
    axes: Axes
    about: str = ""  # a norm or a constant
    unit: str = "series"


def worst(words: Sequence[str]) -> str:
    return min(words, key=lambda word: _RANK.get(word, 0))


def headline(sweep: Sweep) -> list[str]:
    """The whole outcome in a few sentences."""
    statuses = Counter(entry.row.get("status", "ok") for entry in sweep.entries)
    parts = [f"{n} {'solved' if word == 'ok' else word}" for word, n in statuses.most_common()]
    parts += [f"{sweep.missing} not yet computed"] * bool(sweep.missing)
    total = count(len(sweep.entries) + sweep.missing, "case")
    sentences = [f"{total}: {', '.join(parts)}." if parts else f"{total}."]
    if sweep.refined and sweep.norms:
        words = Counter(_overall(series) for series in sweep.series)
        good = words.pop("ok", 0) + words.pop("better", 0)
        parts = [f"{good} {'meets' if good == 1 else 'meet'} theory"] * bool(good)
        parts += [f"{words[word]} {word}" for word in TONES if word in words]
        sentences.append(f"{len(sweep.series)} series: {', '.join(parts)}.")
    if any(entry.row.get("estimated") for entry in sweep.entries):
        sentences.append(f"Errors marked * are {ESTIMATED}.")
    if sweep.missing:
        sentences.append("Run the study again to finish it; verdicts may change.")
    return sentences


def _overall(series: Series) -> str:
    if series.faults:
        return worst([*series.faults.values()])
    if series.stability and series.stability.name == "unstable":
        return "unstable"
    if (status := series.entries[-1].row.get("status", "ok")) != "ok":
        return status
    words = [verdict.name for verdict in series.verdicts.values()] or ["unknown"]
    # A norm at round-off, such as the divergence of hdiv, takes nothing from the others.
    return worst([word for word in words if word != "round-off"] or words)


def findings(sweep: Sweep) -> list[Summary]:
    alike = defaultdict(list)
    for remark in _remarks(sweep):
        alike[remark.word, remark.unit, *_NUMBER.split(remark.cause)[::2]].append(remark)
    found = [_finding(sweep, remarks) for remarks in alike.values()]
    return sorted(found, key=lambda finding: _RANK.get(finding.word, 0))


def _remarks(sweep: Sweep) -> Iterator[_Remark]:
    for series in sweep.series:
        refuting = {finding.text for finding in series.refutations}  # which the series reports
        for entry in series.entries:
            status, note = entry.row.get("status", "ok"), sweep.own_note(entry)
            if status != "ok" or (note and note not in refuting):
                word = "note" if status == "ok" else status
                yield _Remark(word, note or "no cause was recorded", entry.axes, unit="case")
        unit = "series" if sweep.refined else "case"
        for norm, verdict in series.verdicts.items():
            cause = verdict.note or _MEANINGS.get(verdict.name, "")
            yield _Remark(verdict.name, cause, series.fixed, sweep.norm(norm), unit)
        said = [finding for verdict in series.verdicts.values() for finding in verdict.findings]
        for finding, word in series.faults.items():
            if finding not in said:
                yield _Remark(word, finding.text, series.fixed, unit=unit)
        yield from (_Remark("note", note, series.fixed, unit=unit) for note in series.skipped)
        if series.stability and series.stability.name != "unknown":
            cause = series.stability.note or _MEANINGS["stable"]
            yield _Remark(series.stability.name, cause, series.fixed, unit=unit)
        judged = {"inf_sup"}
        if (coercivity := series.entries[-1].row.get("coercivity")) is not None and coercivity <= 0:
            judged.add("coercivity")
            cause = f"the form is not coercive: coercivity = {coercivity:.3g}"
            if not any(finding.cause is Cause.UNSTABLE for finding in (*said, *series.faults)):
                yield _Remark("note", cause, series.fixed, unit=unit)
        for name, trend in series.trends.items():
            if name not in judged and trend.name != "unknown":
                law = _MEANINGS.get(trend.name) or f"goes like h^{trend.rate or 0:.2f}"
                yield _Remark(trend.name, f"{name} {law}", series.fixed)


def _finding(sweep: Sweep, remarks: list[_Remark]) -> Summary:
    by_case = defaultdict(list)
    for remark in remarks:
        by_case[id(remark.axes)].append(remark)
    by_topic = defaultdict(list)
    for group in by_case.values():
        everything = len(group) == len(sweep.norms) > 1
        topic = "all norms" if everything else ", ".join(remark.about for remark in group)
        by_topic[topic].append(group[0].axes)
    subjects = [
        f"{cases} ({topic})" if cases and topic else cases or topic
        for topic, axes in by_topic.items()
        for cases in sweep.describe(axes) or [""]
    ]
    unit = remarks[0].unit
    total = len(sweep.series if unit == "series" else sweep.entries)
    amount = f"{len(by_case)} of {count(total, unit)}"
    cause = printable(_merged([remark.cause for remark in remarks]))
    return Summary(remarks[0].word, amount, cause, list(filter(None, subjects)))


def _merged(texts: Sequence[str]) -> str:
    """Texts that differ in their numbers alone, as one text with the range of each number."""
    pieces = []
    for variants in zip(*map(_NUMBER.split, set(texts)), strict=True):
        if len(set(variants)) == 1:
            pieces.append(variants[0])
        else:
            pieces.append(f"[{min(variants, key=float)} … {max(variants, key=float)}]")
    return "".join(pieces)
