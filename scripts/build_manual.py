"""Build the manual into site/ with Zensical, from a copy of docs/ that has the gallery's pages.

Each file in experiments/ gets a page. Its leading comment or docstring is its question, and then
what it shows.
"""

import html
import json
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE, STDOUT

ROOT = Path(__file__).resolve().parent.parent
STAGE = ROOT / "build" / "manual"
_GALLERY = "      # The page of each experiment is added here."


@dataclass(frozen=True)
class Experiment:
    path: Path
    question: str
    answer: str
    study: str


def experiments() -> list[Experiment]:
    found = []
    for path in sorted((ROOT / "experiments").glob("*.*")):
        text = path.read_text(encoding="utf-8")
        if path.suffix == ".toml":
            head, study = re.fullmatch(r"((?:#[^\n]*\n)+)(.*)", text, re.DOTALL).groups()
            head = re.sub(r"^# ?", "", head, flags=re.MULTILINE)
        elif path.suffix == ".py":
            _, head, study = text.split('"""', 2)
        else:
            continue
        question, *rest = (part for part in head.split("\n\n") if not part.startswith("    "))
        found.append(Experiment(path, question, _plain("\n\n".join(rest)), study.strip()))
    return found


def _plain(text: str) -> str:
    return re.sub(r"([*_])", r"\\\1", html.escape(text, quote=False))


def _page(experiment: Experiment, caption: str) -> str:
    name, file = experiment.path.stem, experiment.path.name
    if experiment.path.suffix == ".py":
        language, commands = "python", [f"mpirun -n 2 python experiments/{file}"]
    else:
        meshes = re.findall(r'"([\w-]+\.msh)"', experiment.study)
        copies = [f"dgstudy examples {each} > {each}" for each in (*meshes, file)]
        language, commands = "toml", [*copies, f"dgstudy run {file}"]
    return "\n\n".join(
        [
            f"# {experiment.question}",
            f"![The figure of {name}]({name}.png)",
            f"<small>{_plain(caption)}</small>",
            "## What it shows",
            experiment.answer,
            "## The study",
            f"```{language}\n{experiment.study}\n```",
            "To run it yourself:",
            "\n".join(["```sh", *commands, "```"]),
        ]
    )


def _add_gallery(folder: Path) -> list[str]:
    """Write the pages and the cards of the index, and return the pages for the navigation."""
    captions = json.loads((folder / "captions.json").read_text(encoding="utf-8"))
    cards, pages = [], []
    for each in experiments():
        name = each.path.stem
        (folder / f"{name}.md").write_text(_page(each, captions.get(name, "")), encoding="utf-8")
        cards.append(f"[![]({name}.png){each.question}]({name}.md)")
        pages.append(f"      - {name}: gallery/{name}.md")
    grid = "\n\n".join(['<div class="gallery" markdown>', *cards, "</div>"])
    index = (folder / "index.md").read_text(encoding="utf-8").replace("<!-- gallery -->", grid)
    (folder / "index.md").write_text(index, encoding="utf-8")
    return pages


def build() -> None:
    for folder in (STAGE, ROOT / "site"):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs", STAGE / "docs", ignore=shutil.ignore_patterns("__pycache__"))
    pages = "\n".join(_add_gallery(STAGE / "docs" / "gallery"))
    settings = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    (STAGE / "mkdocs.yml").write_text(settings.replace(_GALLERY, pages), encoding="utf-8")
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    done = subprocess.run(command, cwd=STAGE, stdout=PIPE, stderr=STDOUT, text=True)
    print(done.stdout, end="")
    # --strict is about links. What mkdocstrings finds in a docstring is only printed.
    if done.returncode or re.search(r"(?i)warning|griffe:|mkdocstrings\w*:", done.stdout):
        sys.exit("The manual was not built. Mend what is reported above.")
    (STAGE / "site").rename(ROOT / "site")
    print("The manual is in site/index.html.")


if __name__ == "__main__":
    build()
