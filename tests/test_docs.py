"""The examples in the docs, run as a reader would run them."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import dgstudy

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNABLE = [
    "tutorial",
    "own-methods",
    "constants",
    "python",
    "parallel",
    "study-file",
    "measures",
    "estimators",
    "adaptivity",
    "audits",
]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
QUOTED = re.compile(r"<!-- from: (\S+) -->\n```\w+\n(.*?)```", re.DOTALL)
CALL_TESTS = "\nfor name in [n for n in globals() if n.startswith('test_')]: globals()[name]()\n"


@pytest.mark.parametrize("page", RUNNABLE)
def test_the_examples_of_a_page_run(page, tmp_path, python):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    blocks, script = BLOCK.findall(QUOTED.sub("", (ROOT / "docs" / f"{page}.md").read_text())), ""
    assert blocks
    for name, language, code in blocks:
        if name:
            (tmp_path / name).write_text(code)
        elif language == "sh":
            command = ["bash", "-e", "-o", "pipefail", "-c", code]
            done = subprocess.run(
                command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
            )
            assert done.returncode == 0, done.stdout + done.stderr
        elif language == "toml":
            assert set(dgstudy.Study(**tomllib.loads(code)).run().to_pandas().status) == {"ok"}
        elif language == "python":
            script += code
    if script:
        (tmp_path / "page.py").write_text(script + CALL_TESTS)
        python("page.py", cwd=tmp_path)


def test_the_worked_examples_are_quoted_as_they_are():
    quoted = [pair for page in PAGES for pair in QUOTED.findall(page.read_text())]
    assert {name for name, _ in quoted} >= {
        f"examples/{p.name}" for p in ROOT.glob("docs/examples/*.py")
    }
    for name, text in quoted:
        assert text == (ROOT / "docs" / name).read_text()


def test_the_method_in_the_docs_fits_in_thirty_lines():
    blocks = {
        name: code for name, _, code in BLOCK.findall((ROOT / "docs/own-methods.md").read_text())
    }
    assert 5 < len(blocks["wopsip.py"].splitlines()) <= 30


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text())
    for target, anchor in re.findall(r"(?<![\w}])\[[^]]*\]\((?!http)([\w./-]*)#?([\w-]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
