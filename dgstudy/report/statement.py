"""The problem, the methods and the provenance of a study, in words."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from dgstudy.report import mathematics
from dgstudy.report.sweep import Sweep
from dgstudy.report.wording import count, is_finite, printable, setting
from dgstudy.results import format1
from dgstudy.results.store import Json


class Fact(NamedTuple):
    name: str
    text: str
    mathml: str = ""  # the same typeset, which the page prefers


def statement(sweep: Sweep) -> list[tuple[str, list[Fact]]]:
    """The sections of the study file, without the settings that are at their defaults."""
    study = dict(sweep.run["study"])
    if not study.get("sweep"):
        study["sweep"] = sweep.values
    defaults = format1.DEFAULTS | sweep.run.get("defaults", {})
    sections = []
    for title, section in study.items():
        if not isinstance(section, dict):
            continue
        given = {
            name: value
            for name, value in _flattened(section).items()
            if value != defaults.get(f"{title}.{name}")
        }
        if title == "problem":
            facts = list(_problem(sweep, given))
        else:
            written = _values if title in ("sweep", "parameters") else partial(setting, digits=17)
            facts = [Fact(printable(name), written(value)) for name, value in given.items()]
        if facts:
            sections.append((title.capitalize(), facts))
    return sections


def _problem(sweep: Sweep, given: Json) -> Iterator[Fact]:
    name = str(given.get("equation"))
    # Of a standard equation the report knows the symbols. Older folders fingerprint all others.
    label = f"the equation {name}"
    standard = label in sweep.run.get("originals", {}) or label not in sweep.run.get("identity", {})
    for key, value in given.items():
        if key == "equation":
            yield from _equation(sweep, name, given, standard)
        else:
            # A kind of boundary or a choice is a word, where a formula could be a name.
            is_word = key == "stress" or (key.startswith("boundary.") and key.count(".") == 1)
            is_word |= value in ("exact", "characteristics") or key == "point_sources"
            mathml = "" if is_word else mathematics.datum(key, value, standard)
            yield Fact(printable(key), setting(value, 17), mathml)


def _equation(sweep: Sweep, name: str, given: Json, standard: bool) -> Iterator[Fact]:
    stated = _summary(sweep, "equation", name) or format1.EQUATIONS.get(name, "")
    if stated and standard:
        keys = {key.partition(".")[0]: value for key, value in given.items()}
        stated = mathematics.specialised(stated, keys)
    yield Fact("equation", printable(name))
    if stated:
        steady = "its steady part" if "final_time" in given and not standard else ""
        yield Fact(steady, stated, mathematics.equation(stated))


def _summary(sweep: Sweep, noun: str, name: str) -> str:
    """The description of an equation or a method, which the run took from its docstring."""
    return printable(sweep.run.get("summaries", {}).get(f"the {noun} {name}", ""))


def _flattened(section: Json, prefix: str = "") -> Json:
    """The entries that hold something, by their dotted names."""
    entries: Json = {}
    for name, value in section.items():
        if isinstance(value, dict):
            entries |= _flattened(value, f"{prefix}{name}.")
        elif value is not None and value != []:
            entries[f"{prefix}{name}"] = value
    return entries


def _values(values: object) -> str:
    texts = [setting(value) for value in (values if isinstance(values, list) else [values])]
    if len(texts) > 12:
        return f"{', '.join(texts[:4])}, …, {', '.join(texts[-2:])} ({len(texts)} values)"
    return ", ".join(texts)


def methods(sweep: Sweep) -> list[Fact]:
    originals = sweep.run.get("originals", {})
    return [
        Fact(sweep.text("method", name), text)
        for name in sweep.values.get("method", ())
        if (
            text := format1.METHODS.get(originals.get(f"the method {name}", name))
            or _summary(sweep, "method", name)
        )
    ]


def provenance(sweep: Sweep) -> list[Fact]:
    run = sweep.run
    facts = [("Versions", _versions(run["versions"]))] if run.get("versions") else []
    sessions = run.get("runs") or []
    for index, session in enumerate(sessions, 1):
        parts = [session.get("started"), session.get("machine")]
        parts.insert(1, count(session["ranks"], "rank") if "ranks" in session else None)
        if session.get("versions") not in (None, run.get("versions")):
            parts.append(f"with {_versions(session['versions'])}")
        title = f"Run {index}" if len(sessions) > 1 else "Run"
        facts.append((title, "; ".join(map(printable, filter(None, parts)))))
    if not sessions and "ranks" in run:
        facts.append(("Ranks", str(run["ranks"])))
    rows = [entry.row for entry in sweep.entries]
    if solvers := dict.fromkeys(printable(row["solver"]) for row in rows if row.get("solver")):
        facts.append(("Solvers", ", ".join(solvers)))
    if seconds := [row["seconds"] for row in rows if is_finite(row.get("seconds"))]:
        facts.append(("Time", f"{sum(seconds):.2f} s, summed over {count(len(seconds), 'case')}"))
    if identity := run.get("identity"):
        hashes = (printable(f"{name}: {value}") for name, value in identity.items())
        facts.append(("Fingerprints", "; ".join(hashes)))
    return [Fact(*fact) for fact in facts]


def _versions(versions: Json) -> str:
    return ", ".join(printable(f"{name} {version}") for name, version in versions.items())
