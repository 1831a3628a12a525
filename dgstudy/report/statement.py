"""The problem, the methods and the provenance of a study, in words."""

from dgstudy.report.sweep import Sweep
from dgstudy.report.wording import count, is_finite, printable, setting
from dgstudy.results import format1
from dgstudy.results.store import Json

type Facts = list[tuple[str, str]]


def statement(sweep: Sweep) -> list[tuple[str, Facts]]:
    """The sections of the study file, each as names and values."""
    study = dict(sweep.run["study"])
    if not study.get("sweep"):
        study["sweep"] = sweep.values
    sections = []
    for title, section in study.items():
        if not isinstance(section, dict):
            continue
        if title in ("sweep", "parameters"):
            facts = [(printable(name), _values(values)) for name, values in section.items()]
        else:
            facts = _facts(section)
        if facts:
            sections.append((title.capitalize(), [_explained(sweep, *fact) for fact in facts]))
    return sections


def _explained(sweep: Sweep, name: str, text: str) -> tuple[str, str]:
    stated = _summary(sweep, "equation", text) or format1.EQUATIONS.get(text)
    if name != "equation" or not stated:
        return name, text
    problem = sweep.run["study"].get("problem", {})
    evolves = problem.get("final_time") is not None and stated[0] == "−"
    return name, f"{text}: {('capacity ' * ('capacity' in problem) + '∂u/∂t ') * evolves}{stated}"


def _summary(sweep: Sweep, noun: str, name: str) -> str:
    """From the function's docstring, as the run stored it."""
    return printable(sweep.run.get("summaries", {}).get(f"the {noun} {name}", ""))


def _facts(section: Json, prefix: str = "") -> Facts:
    facts = []
    for name, value in section.items():
        if isinstance(value, dict):
            facts += _facts(value, f"{prefix}{name}.")
        elif value is not None and value != []:
            facts.append((printable(f"{prefix}{name}"), setting(value, 17)))
    return facts


def _values(values: object) -> str:
    texts = [setting(value) for value in (values if isinstance(values, list) else [values])]
    if len(texts) > 12:
        return f"{', '.join(texts[:4])}, …, {', '.join(texts[-2:])} ({len(texts)} values)"
    return ", ".join(texts)


def methods(sweep: Sweep) -> Facts:
    return [
        (sweep.text("method", name), text)
        for name in sweep.values.get("method", ())
        if (text := format1.METHODS.get(name) or _summary(sweep, "method", name))
    ]


def provenance(sweep: Sweep) -> Facts:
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
        facts.append(("Fingerprints", "; ".join(": ".join(pair) for pair in _facts(identity))))
    return facts


def _versions(versions: Json) -> str:
    return ", ".join(printable(f"{name} {version}") for name, version in versions.items())
