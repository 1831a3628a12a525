"""Rate tables and findings as text. Every run ends here, so it imports nothing heavy."""

import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence

from dgstudy.report import tables
from dgstudy.report.findings import TONES, Summary, findings, headline
from dgstudy.report.streams import columns_of, terminal_of
from dgstudy.report.sweep import Sweep
from dgstudy.report.tables import Line, PrintedTable
from dgstudy.report.wording import printable, writable
from dgstudy.report.worst import worst_tables
from dgstudy.results.series import Series
from dgstudy.results.table import ResultTable as Results

type StyledText = tuple[str, str]  # a text and its Rich style

_WIDTH = 80
_GAP = 2
_FULL_CASES = 80  # more cases than this are summarised
_SUMMARY_LINES = 48
_RANGE_LINES = 12
_SUBJECTS = {"bad": 8, "doubt": 5, "plain": 3, "good": 3}
_FINDINGS = 25
_STYLES = {"bad": "bold red", "doubt": "yellow", "plain": "cyan", "good": "green"}


def show(results: Results) -> None:
    """Print the tables and the findings, in colour on a terminal."""
    device = terminal_of(sys.stdout)
    width = min(max(columns_of(device), 60), 140) if device else _WIDTH
    lines = _Layout(width, lambda text: writable(text, sys.stdout)).study(results, None)
    if not device:
        print(_plain(lines), flush=True)
        return
    from rich.console import Console
    from rich.text import Text

    text = Text("\n").join(Text.assemble(*line) for line in lines)
    Console(force_terminal=True, force_jupyter=False).print(text, soft_wrap=True)


def as_text(results: Results, series: Sequence[Series] | None = None) -> str:
    """What `show` prints, as plain text; or the given series in full."""
    return _plain(_Layout(_WIDTH, str).study(results, series))


def brief_tables(sweep: Sweep, in_full: bool = False) -> list[PrintedTable]:
    """The tables for a terminal: in full for a small study, and summarised for a large one."""
    if not sweep.entries:
        return []
    measured = bool(sweep.norms or sweep.quantities)
    if sweep.refined and measured and (in_full or len(sweep.entries) <= _FULL_CASES):
        chosen = [tables.rate_table(sweep, sweep.series)] if sweep.norms else []
        return chosen + ([tables.quantity_table(sweep, sweep.series)] if sweep.quantities else [])
    summarised = sweep.refined and bool(sweep.norms)
    chosen = [tables.summary_table(sweep, _SUMMARY_LINES)] if summarised else []
    norms = [] if summarised else sweep.norms
    if norms or sweep.quantities:
        finest = [series.entries[-1] for series in sweep.series]
        if in_full or len(finest) <= _SUMMARY_LINES:
            chosen.append(tables.case_table(sweep, finest, norms))
        else:
            chosen.append(tables.range_table(sweep, finest, norms, _RANGE_LINES))
    return chosen


def _plain(lines: Sequence[list[StyledText]]) -> str:
    return "\n".join("".join(text for text, _ in line).rstrip() for line in lines)


def _style(text: str) -> str:
    return _STYLES.get(TONES.get(text.partition(" ")[0], ""), "")


class _Layout:
    """Lays out tables and findings for a terminal of a given width.

    `spell` rewrites the symbols that the terminal lacks. It is applied before widths are measured,
    because it may change a text's length.
    """

    def __init__(self, width: int, spell: Callable[[str], str]) -> None:
        self._width, self._spell = width, spell

    def study(self, results: Results, series: Sequence[Series] | None) -> list[list[StyledText]]:
        sweep, in_full = Sweep(results, series), series is not None
        title = ": ".join(filter(None, (printable(sweep.run.get("name") or ""), sweep.common())))
        lines = [*self._paragraph(title, "bold"), []] if title else []
        for table in [*brief_tables(sweep, in_full), *worst_tables(sweep)]:
            widths = [sum(cells) + _GAP * len(cells) for cells in self._widths(table)]
            lines += self._paragraph(table.caption, "bold")
            for part in table.split(widths, self._width + _GAP):
                lines += [*self._table(part), []]
            for note in table.notes:
                lines += [*self._paragraph(note), []]
        found = findings(sweep)
        if found and sweep.refined:
            legend = f"Findings for each series (the cases that differ only in {sweep.axis})"
            lines += self._paragraph(legend, "bold")
        for finding in found if in_full else found[:_FINDINGS]:
            lines += self._finding(finding, in_full)
        if not in_full and len(found) > _FINDINGS:
            lines += self._paragraph(f"… and {len(found) - _FINDINGS} more findings")
        lines += [[]] * bool(found) + self._paragraph(" ".join(headline(sweep)), "bold")
        if not in_full and len(sweep.entries) > _SUMMARY_LINES:
            place = results._folder / "results.csv" if results._folder else "to_pandas()"
            lines.append([(self._spell(printable(f"Every case is in {place}")), "")])
        return lines

    def _paragraph(self, text: str, style: str = "", indent: int = 0) -> list[list[StyledText]]:
        wrapped = textwrap.wrap(
            self._spell(text),
            self._width,
            initial_indent=" " * indent,
            subsequent_indent=" " * (indent + 2),
            break_long_words=False,
            break_on_hyphens=False,
        )
        return [[(line, style)] for line in wrapped]

    def _finding(self, finding: Summary, in_full: bool) -> list[list[StyledText]]:
        text = f"{finding.word} in {finding.amount}" + f": {finding.cause}" * bool(finding.cause)
        lines = self._paragraph(text)
        lines[0] = [(finding.word, _style(finding.word)), (lines[0][0][0][len(finding.word) :], "")]
        shown = finding.subjects[: None if in_full else _SUBJECTS[TONES.get(finding.word, "bad")]]
        if len(finding.subjects) > len(shown) + 1:
            shown.append(f"… and {len(finding.subjects) - len(shown)} more groups")
        else:
            shown = finding.subjects
        return lines + [line for text in shown for line in self._paragraph(text, indent=4)]

    def _widths(self, table: PrintedTable) -> list[list[int]]:
        widths = table.widths(lambda text: len(self._spell(text)), _GAP)
        return [[int(width) for width in cells] for cells in widths]

    def _table(self, table: PrintedTable) -> Iterator[list[StyledText]]:
        widths = self._widths(table)
        length = sum(sum(cells) + _GAP * len(cells) for cells in widths) - _GAP
        rule = [(self._spell("─") * length, "dim")]
        for index, block in enumerate(table.blocks):
            if index == 0:
                yield [(text, "bold") for text, _ in self._line(table.header, widths)]
            yield rule
            yield from self._paragraph(block.heading, "bold")
            for line in (*block.lines, *block.footer):
                yield self._line(line, widths)

    def _line(self, line: Line, widths: list[list[int]]) -> list[StyledText]:
        pieces: list[StyledText] = []
        for cells, room in zip(line, widths, strict=True):
            if len(cells) < len(room):
                room = [sum(room) + _GAP * (len(room) - 1)]
            for cell, width in zip(cells, room, strict=True):
                pieces.append((self._spell(cell).rjust(width + _GAP * bool(pieces)), _style(cell)))
        return pieces
