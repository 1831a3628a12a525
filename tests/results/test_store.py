import csv
import io
import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dgstudy import Results, StudyError
from dgstudy.results import store
from dgstudy.results.columns import to_csv

TEXT = st.text(st.characters(exclude_categories=["Cs"]))
ROWS = st.dictionaries(TEXT, st.floats(allow_nan=False) | st.integers() | TEXT, max_size=5)


def empty_run():
    tables = {"study": {}, "identity": {}, "records": {}}
    return {"format": store.FORMAT, "axes": [], "cases": [], "runs": [], **tables}


@given(st.lists(ROWS, max_size=4), st.integers(0, 4))
@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_stored_records_read_back_whole(tmp_path, rows, settled):
    records = {str(i): {"row": row, "evidence": {"floors": row}} for i, row in enumerate(rows)}
    store.write(tmp_path, empty_run() | {"records": dict(list(records.items())[:settled])})
    journal = store.Journal(tmp_path)
    for key in list(records)[settled:]:
        journal.append(key, records[key])
    assert store.read(tmp_path)["records"] == records


def test_a_journal_cut_anywhere_keeps_its_whole_lines(tmp_path):
    store.write(tmp_path, empty_run())
    journal = store.Journal(tmp_path)
    for key in "ab":
        journal.append(key, {"row": {"error": 0.123456}, "evidence": {}})
    (path,) = tmp_path.glob("journal/*")
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        records = store.read(tmp_path)["records"]
        assert len(records) == whole[: length + 1].count(b"\n")
        assert all(record["row"] == {"error": 0.123456} for record in records.values())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(empty_run() | {"format": store.FORMAT + 1}), "Upgrade dgstudy"),
        (json.dumps(empty_run())[:30], "cannot be read"),
        ('{"format": 1}', "it has no study"),
    ],
)
def test_a_newer_or_damaged_run_is_refused(content, message, tmp_path):
    (tmp_path / "run.json").write_text(content)
    with pytest.raises(StudyError, match=message):
        Results.load(tmp_path)


def test_erasing_spares_the_users_own_files(tmp_path):
    store.write(tmp_path, empty_run())
    store.replace_file(store.claim(tmp_path / "figures" / "ours.pdf"), "")
    store.Journal(tmp_path).append("a", {"row": {}, "evidence": {}})
    theirs = {"figures/theirs.pdf", "notes.txt", "journal/paper.tex", "journal/data.jsonl"}
    for name in theirs:
        (tmp_path / name).write_text("")
    store.write(tmp_path, empty_run())
    store.erase(tmp_path)
    assert {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*.*")} == theirs


@given(st.floats(allow_nan=False), st.sampled_from(["=1+1", "+x", "-x", "@A1", "\t=1", " =1"]))
def test_the_csv_has_full_precision_and_no_spreadsheet_formula(number, text):
    (row,) = csv.DictReader(io.StringIO(to_csv(["a", "b"], [{"a": number, "b": text}])))
    assert float(row["a"]) == number
    assert row["b"] == "'" + text
