"""Findings keep their causes in storage, and get them in the results of earlier releases."""

import json

import pytest

from dgstudy import Results
from dgstudy.finding import Cause, Finding
from dgstudy.results.evidence import REVISION, Evidence

UNSOLVED = "the matrix is singular; the inf-sup condition may fail on this mesh"
NEGATIVE = "problem.diffusion must be positive"


def test_findings_come_back_from_storage_as_they_were():
    evidence = Evidence(
        REVISION,
        causes=(Finding(Cause.LOCKING, "one"), Finding(Cause.NONE, "the flux jumps")),
        delays=(Finding(Cause.RESONANCE, "two"),),
        missed=Finding(Cause.COARSE, "three"),
        contradiction=Finding(Cause.DATA, "four"),
    )
    stored = json.loads(json.dumps(evidence.to_json()))
    assert stored["causes"] == ["one", "the flux jumps"]  # as format 1 has them
    assert Evidence.from_record({"row": {}, "evidence": stored}) == evidence


@pytest.mark.parametrize(
    ("status", "note", "evidence", "cause"),
    [
        ("singular", UNSOLVED, {"revision": 1}, "inf-sup"),
        ("singular", UNSOLVED, {"revision": 2}, "unstable"),
        ("singular", "", {"revision": 2, "mixed": True}, "inf-sup"),
        ("singular", "", {"causes": ["volumetric locking is likely"]}, "locking"),
        ("failed", NEGATIVE, {"bad_input": True}, "data"),
        ("failed", NEGATIVE, {"revision": 2, "bad_input": True}, None),
        ("failed", "", {"revision": 2, "bad_input": True, "bad_data": True}, "data"),
    ],
)
def test_only_earlier_results_get_a_cause_from_their_sentences(status, note, evidence, cause):
    record = {"row": {"status": status, "note": note}, "evidence": evidence}
    cases = [{"key": "a", "axes": {"n": 4}}]
    run = {"format": 1, "study": {}, "axes": ["n"], "cases": cases, "records": {"a": record}}
    assert Results(run).to_pandas().cause.dropna().tolist() == ([cause] if cause else [])
