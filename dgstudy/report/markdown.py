"""Tables as GitHub-flavoured Markdown."""

import re

from dgstudy.report.tables import Line, PrintedTable

# An underscore inside a word starts no emphasis, so u_L2 stays readable in the source.
_MARKUP = re.compile(r"[\\`*\[\]<>|&~$#!]|(?<![^\W_])_|_(?![^\W_])")


def as_markdown(table: PrintedTable) -> str:
    headed = any(block.heading for block in table.blocks)
    rows = [[""] * headed + _cells(table, table.header)]
    for block in table.blocks:
        for index, line in enumerate((*block.lines, *block.footer)):
            rows.append([_escaped("" if index else block.heading)] * headed + _cells(table, line))
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * (width - 1) + ":" for width in widths]
    if headed:
        rule[0] = rule[0][::-1]
    lines = [
        "| " + " | ".join(cell.rjust(w) for cell, w in zip(row, widths, strict=True)) + " |"
        for row in (rows[0], rule, *rows[1:])
    ]
    paragraphs = [_escaped(table.caption) + ".", "\n".join(lines), *map(_escaped, table.notes)]
    return "\n\n".join(paragraphs) + "\n"


def _cells(table: PrintedTable, line: Line) -> list[str]:
    return [
        _escaped(cell)
        for cells, header in zip(line, table.header, strict=True)
        for cell in (*[""] * (len(header) - len(cells)), *cells)
    ]


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", text)
