"""The examples in the docs, run as a reader would run them."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import nbclient
import nbformat
import pytest

import dgstudy

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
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
    "results",
]
GUIDES = [
    "../README",
    *(f"tutorials/{path.stem}" for path in sorted(ROOT.glob("docs/tutorials/*.md"))),
    *(f"guides/{path.stem}" for path in sorted(ROOT.glob("docs/guides/*.md"))),
]
# A comment before a block may say `file: NAME`, that it `fails`, or what the last one `prints`.
BLOCK = re.compile(r"(?:<!-- (?:file: (\S+)|(fails|prints)) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
QUOTED = re.compile(r"<!-- from: (\S+) -->\n```\w+\n(.*?)```", re.DOTALL)
CALL_TESTS = "\nfor name in [n for n in globals() if n.startswith('test_')]: globals()[name]()\n"


@pytest.mark.long_for("audits", "own-methods", "parallel", "study-file", "tutorial")
@pytest.mark.parametrize(
    "page", RUNNABLE + [pytest.param(guide, marks=pytest.mark.long) for guide in GUIDES]
)
def test_the_examples_of_a_page_run(page, tmp_path, python):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    blocks, script = BLOCK.findall(QUOTED.sub("", (ROOT / "docs" / f"{page}.md").read_text())), ""
    shutil.copy(ROOT / "docs/examples/wall.msh", tmp_path)
    shutil.copy(ROOT / "docs/tutorials/sipg.py", tmp_path)
    shutil.copytree(ROOT / "docs/tutorials", tmp_path / "docs/tutorials")
    assert blocks
    for name, remark, language, code in blocks:
        if name:
            (tmp_path / name).write_text(code)
        elif language == "sh" and not code.startswith("make "):  # which .ci/run covers
            command = ["bash", "-e", "-o", "pipefail", "-c", code]
            done = subprocess.run(
                command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
            )
            assert done.returncode == (remark == "fails"), done.stdout + done.stderr
        elif remark == "prints":
            assert " ".join(code.split()) in " ".join(done.stdout.split())
        elif language == "toml":
            assert set(dgstudy.Study(**tomllib.loads(code)).run().to_pandas().status) == {"ok"}
        elif language == "python":
            script += code
    if script:
        (tmp_path / "page.py").write_text(script + CALL_TESTS)
        python("page.py", cwd=tmp_path)


def test_the_worked_examples_are_quoted_as_they_are():
    quoted = {
        (page.parent / name).resolve(): text
        for page in PAGES
        for name, text in QUOTED.findall(page.read_text())
    }
    assert set(quoted) >= set(ROOT.resolve().glob("docs/examples/*.py"))
    for path, text in quoted.items():
        assert text == path.read_text()


def test_the_notebook_runs_in_a_kernel_and_shows_what_it_says(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    ]
    sound, unstable = (data["text/html"] for data in shown if "text/html" in data)
    assert "NIPG" in sound and "below sigma_min" not in sound
    assert "faulty" in unstable and "below sigma_min" in unstable
    assert sum("image/png" in data for data in shown) == 2


def test_the_gallery_has_a_figure_for_each_experiment():
    names = {path.stem for path in ROOT.glob("experiments/*.*")}
    assert names == {path.stem for path in ROOT.glob("docs/gallery/*.png")}


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"[\w/-]+\.md$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(str(page.relative_to(ROOT / "docs")) for page in PAGES[1:])


def test_the_citation_has_the_version_of_the_package():
    [cited] = re.findall(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)
    assert cited == dgstudy.__version__, "Run scripts/citation.py, which copies it."


def test_the_method_in_the_docs_fits_in_thirty_lines():
    text = (ROOT / "docs/own-methods.md").read_text()
    blocks = {name: code for name, *_, code in BLOCK.findall(text)}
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
