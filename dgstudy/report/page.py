"""report.html with its figures and tables, and the view of results in a notebook."""

import base64
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jinja2

from dgstudy.report import tables
from dgstudy.report.findings import TONES, findings, headline
from dgstudy.report.latex import as_latex
from dgstudy.report.markdown import as_markdown
from dgstudy.report.statement import methods, provenance, statement
from dgstudy.report.sweep import Sweep, grouped
from dgstudy.report.tables import PrintedTable
from dgstudy.report.terminal import brief_tables
from dgstudy.report.wording import in_ascii
from dgstudy.report.worst import worst_tables
from dgstudy.results import store
from dgstudy.results.table import ResultTable as Results

_ONE_TABLE = 36  # lines; more are shared out among several tables
_MOST_TABLES = 12
_SUMMARY_LINES = 60


def write_report(results: Results, folder: Path) -> Path:
    """Write report.html, figures/ and tables/ into the folder, and return the page's path."""
    from dgstudy.report.figures.files import drawings

    sweep = Sweep(results, typeset=True)
    drawn, remarks = drawings(sweep, (results._folder or folder) / "pictures")
    figures = dict(zip(_file_names(drawing.name for drawing in drawn), drawn, strict=True))
    chosen, undivided = _all_tables(sweep)
    chosen = [*worst_tables(sweep), *chosen]
    written = [*chosen, *undivided]
    names = _file_names(table.name for table in written)

    files: dict[Path, str | bytes] = {}
    for name, drawing in figures.items():
        files[folder / "figures" / f"{name}.png"] = drawing.png
        files[folder / "figures" / f"{name}.pdf"] = drawing.pdf
    for name, table in zip(names, written, strict=True):
        files[folder / "tables" / f"{name}.tex"] = as_latex(table, name)
        files[folder / "tables" / f"{name}.md"] = as_markdown(table)
    for path, content in files.items():
        store.replace_file(store.claim(path), _encoded(content))
    for kind in ("figures", "tables"):
        store.keep_only(folder, kind, [path for path in files if path.parent.name == kind])

    page = _render(
        "report.html.jinja",
        sweep,
        description=sweep.run.get("description") or "",
        statement=statement(sweep),
        methods=methods(sweep),
        figures=figures,
        remarks=remarks,
        tables=dict(zip(names, chosen, strict=False)),
        provenance=provenance(sweep),
    )
    store.replace_file(folder / "report.html", _encoded(page))
    return folder / "report.html"


def notebook_view(results: Results) -> str:
    """The findings and the main tables as a fragment of HTML."""
    sweep = Sweep(results, typeset=True)
    return _render(
        "notebook.html.jinja", sweep, tables=[*brief_tables(sweep), *worst_tables(sweep)]
    )


def _encoded(content: str | bytes) -> bytes:
    """The content as UTF-8, replacing any bytes of a file name that were not valid UTF-8."""
    return content.encode(errors="replace") if isinstance(content, str) else content


def _render(template: str, sweep: Sweep, **content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["tone"] = lambda text: TONES.get(text.partition(" ")[0], "")
    return environment.get_template(template).render(
        name=sweep.run.get("name") or "Convergence study",
        headline=headline(sweep),
        findings=findings(sweep),
        **content,
    )


def _all_tables(sweep: Sweep) -> tuple[list[PrintedTable], list[PrintedTable]]:
    """The tables that the page shows, and those that are only written as files.

    The latter are the undivided versions of tables that the page divides. A paper may already
    include them.
    """
    if not sweep.entries:
        return [], []
    if not sweep.refined or not (sweep.norms or sweep.quantities):
        chosen = [tables.case_table(sweep, sweep.entries, sweep.norms)]
        if len(sweep.entries) > _ONE_TABLE and (sweep.norms or sweep.quantities):
            chosen.insert(0, tables.range_table(sweep, sweep.entries, sweep.norms, _MOST_TABLES))
        return chosen, []
    chosen = []
    if sweep.norms and len(sweep.series) > 1:
        chosen.append(tables.summary_table(sweep, _SUMMARY_LINES))
    said: list[str] = []
    if len(sweep.entries) + 3 * len(sweep.series) > _ONE_TABLE:
        axes = [name for name in sweep.varied if name not in (sweep.axis, "degree")]
        said = sweep.coarsened([series.fixed for series in sweep.series], axes, _MOST_TABLES)
    makers: list[Callable[..., PrintedTable]] = [tables.rate_table] * bool(sweep.norms)
    makers += [tables.quantity_table] * bool(sweep.quantities)
    groups = grouped(sweep.series, said, lambda series: series.fixed)
    if len(groups) == len(sweep.series):  # a table for each series would be too many
        said, groups = [], [sweep.series]
    made = (make(sweep, group, said) for make in makers for group in groups)
    chosen += [table for table in made if table.blocks]
    return chosen, [make(sweep, sweep.series) for make in makers if len(groups) > 1]


def _file_names(titles: Iterable[str]) -> list[str]:
    """A file name for each title, which is distinct on any file system and safe in LaTeX."""
    names: dict[str, str] = {}
    for title in titles:
        text = in_ascii(title).replace(" = -", "m").replace(" = ", "")
        text = re.sub(r"(?<=\d)\.(?=\d)", "p", text)
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", text)[:80].strip("-")
        name, copy = stem, 1
        while name.lower() in names:
            copy += 1
            name = f"{stem}-{copy}"
        names[name.lower()] = name
    return list(names.values())
