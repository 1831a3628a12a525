"""The manual explains every word with which the code judges a case, a series or an audit."""

import re
import typing
from pathlib import Path

import dgstudy
from dgstudy.finding import Cause
from dgstudy.report.findings import TONES
from dgstudy.results.columns import SKIPPED
from dgstudy.results.evidence import Audit

PAGE = (Path(__file__).parents[2] / "docs/outcomes.md").read_text(encoding="utf-8")
SOURCE = "".join(p.read_text("utf-8") for p in Path(dgstudy.__file__).parent.rglob("*.py"))


def explained(*titles):
    """The words in the first column of the tables in these sections."""
    sections = dict(re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", PAGE, re.MULTILINE))
    cells = re.findall(r"^\| (`.*?) \|", "".join(map(sections.get, titles)), re.MULTILINE)
    return set(re.findall(r"`(.*?)`", " ".join(cells)))


def test_the_manual_explains_each_cause():
    assert explained("Causes") >= {cause.value for cause in Cause if cause}


def test_the_manual_explains_each_result_of_an_audit():
    results = typing.get_args(typing.get_type_hints(Audit)["result"])
    assert explained("The result of an audit") == set(results)


def test_the_manual_explains_each_status():
    assigned = " ".join(re.findall(r'"status": ([^,}\n]*(?:, \w+\) else "\w+")?)', SOURCE))
    assert explained("The status of a case") == {SKIPPED, *re.findall(r'"([a-z-]+)"', assigned)}


def test_the_manual_explains_each_verdict_and_trend():
    given = re.findall(r'(?:Verdict|Verdict\.of|\.explained)\(\s*"([a-z-]+)"', SOURCE)
    shown = TONES.keys() - explained("The status of a case") - {"note"}
    assert {*given, *shown} <= explained("Verdicts on a rate", "Trends and stability")
