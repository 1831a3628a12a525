"""Programs and folders of earlier releases keep working."""

import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

from dgstudy import Results
from dgstudy.cli import main

HERE = Path(__file__).parent
METHODS = ["--methods", str(HERE / "released/methods.py")]


def test_a_program_that_uses_the_first_releases_whole_interface_runs(python, tmp_path):
    python(HERE / "released/program.py", tmp_path)


@pytest.mark.parametrize("folder", sorted((HERE / "stored").glob("format-*")), ids=lambda p: p.name)
def test_a_stored_folder_opens_resumes_without_computing_and_reproduces(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    run = json.loads((copy / "run.json").read_text())
    own = METHODS if run["inputs"]["methods"] else []
    then, now = pd.read_csv(copy / "results.csv"), Results.load(copy).to_pandas()
    assert [name for name in now if name in then] == list(then)
    pd.testing.assert_frame_equal(
        *(t[then.select_dtypes("number").columns] for t in (then, now)), check_dtype=False
    )
    for verdict in then.filter(like="verdict_"):
        claimed = then[verdict].notna() & then[verdict.replace("verdict", "expected")].notna()
        assert then[verdict][claimed].tolist() == now[verdict][claimed].tolist()
    assert main(["reproduce", str(copy), *own]) == 0

    # A method's code is known by its bytecode, which each minor version of Python changes.
    same = not own or run["versions"]["python"].startswith(f"3.{sys.version_info.minor}.")
    status = main(["run", str(copy / "study.toml"), "--out", str(copy), "--no-report", *own])
    assert status == (0 if same else 2)
    assert json.loads((copy / "run.json").read_text())["records"] == run["records"]
