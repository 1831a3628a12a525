"""Tables as LaTeX floats that need booktabs alone and fit the page of a plain article."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product

from dgstudy.report.latex_text import NUMBER, escaped
from dgstudy.report.tables import Line, PrintedTable

# All in points, at the size \small of a 10 pt article.
_ROOM = 343.0
_GAP = 8.0
_SIZES = {"small": 1.0, "footnotesize": 0.93, "scriptsize": 0.87, "tiny": 0.75}
_CELL_WIDTHS = (130.0, 70.0, 40.0, 24.0)  # wider cells are wrapped
_LINES = 40  # in one float
_LETTERS = {
    **dict.fromkeys("iljI.,:;'|![] ", 3.1),
    **dict.fromkeys("frst()", 3.7),
    **dict.fromkeys("0123456789acegoz_*/{}–¹²", 4.65),
    **dict.fromkeys("bdhknpquvxyσεν-", 5.2),
    **dict.fromkeys("MW…%&#@", 10.8),
}


def as_latex(table: PrintedTable, label: str) -> str:
    """One float, or several if the table is too wide or too long for a page."""
    size, cell_width, parts = _fitted(table)
    pages = [(part, body) for part in parts for body in _bodies(part, cell_width)]
    floats = ["% Needs \\usepackage{booktabs}."]
    for index, (part, body) in enumerate(pages):
        caption = escaped(table.caption, breakable=True) + (" (continued)." if index else ".")
        notes = " ".join(escaped(note) for note in table.notes)
        spare = _ROOM - sum(_column_widths(part, cell_width)) + _GAP
        gap = _GAP * _SIZES[size] + min(max(spare / sum(map(len, part.header)), 0), 4)
        lines = [
            r"\begin{table}[htbp]",
            rf"\centering\{size}\setlength{{\tabcolsep}}{{{gap / 2 - 0.05:.1f}pt}}",
            rf"\caption{{{caption}}}" + ("" if index else rf"\label{{tab:{label}}}"),
            r"\smallskip",
            rf"\begin{{tabular}}{{@{{}}{'r' * sum(map(len, part.header))}@{{}}}}",
            r"\toprule",
            _line(part, part.header, cell_width),
            *body,
            r"\bottomrule",
            r"\end{tabular}",
            *([rf"\par\smallskip {notes}"] if notes else []),
            r"\end{table}",
            *([r"\clearpage"] if index % 10 == 9 else []),  # LaTeX can hold back few floats
        ]
        floats.append("\n".join(lines))
    return "\n".join(floats) + "\n"


def _width(text: str, most: float = math.inf) -> float:
    if (match := NUMBER.fullmatch(text)) and match[2]:
        exponent = str(int(match[2]))
        return _width(match[1] + match[3]) + 17 + 3.7 * len(exponent) + 2.2 * ("-" in exponent)
    if match:
        return sum(7.2 if sign == "-" else 2.6 if sign == "." else 4.65 for sign in text)
    if " " in text:
        words = text.replace(", ", " , ").split(" ")
        return min(most, sum(map(_width, words)) + _LETTERS[" "] * text.count(" "))
    spelt_out = sum("U+" in escaped(sign) for sign in text if not sign.isascii())
    return min(most, sum(_LETTERS.get(sign, 7.7) for sign in text) + 36 * spelt_out)


def _column_widths(table: PrintedTable, cell_width: float) -> list[float]:
    widths = table.widths(partial(_width, most=cell_width), _GAP)
    return [sum(cells) + _GAP * len(cells) for cells in widths]


def _fitted(table: PrintedTable) -> tuple[str, float, list[PrintedTable]]:
    """The table in one piece if slightly smaller type allows it, and else split by columns."""
    widths = _column_widths(table, _CELL_WIDTHS[0])
    for size in ("small", "footnotesize"):
        if sum(widths) - _GAP <= _ROOM / _SIZES[size]:
            return size, _CELL_WIDTHS[0], [table]
    for size, cell_width in product(_SIZES, _CELL_WIDTHS):
        room = _ROOM / _SIZES[size] + _GAP
        parts = table.split(_column_widths(table, cell_width), room)
        if all(sum(_column_widths(part, cell_width)) <= room for part in parts):
            break
    return size, cell_width, parts


def _bodies(table: PrintedTable, cell_width: float) -> Iterator[list[str]]:
    """The lines of each float. A block is cut only if it is longer than a page."""
    room = max(sum(_column_widths(table, cell_width)) - _GAP, 150.0)
    columns = sum(map(len, table.header))
    limit = _LINES - _width(table.caption) / 280 - _height(table.header, cell_width) + 1
    body: list[str] = []
    used = 0.0
    for block in table.blocks:
        opening = [r"\midrule"]
        if block.heading:
            heading = _cell(block.heading, room, "right")
            opening.append(rf"\multicolumn{{{columns}}}{{@{{}}l@{{}}}}{{{heading}}} \\")
        extra = 0.5 + math.ceil(_width(block.heading) / (0.85 * room))
        lines = [*block.lines, *block.footer]
        heights = [_height(line, cell_width) for line in lines]
        if body and used + extra + min(sum(heights), limit) > limit:
            yield body
            body, used = [], 0.0
        body, used = body + opening, used + extra
        for line, height in zip(lines, heights, strict=True):
            if used + height > limit and len(body) > len(opening):
                yield body
                body, used = list(opening), extra
            body.append(_line(table, line, cell_width))
            used += height
    yield body


def _height(line: Line, cell_width: float) -> int:
    widest = max(
        _width(cell, cell_width if NUMBER.fullmatch(cell) else math.inf)
        for cells in line
        for cell in cells
    )
    return math.ceil(widest / (0.8 * cell_width)) if widest > cell_width else 1


def _cell(text: str, room: float, ragged: str = "left") -> str:
    if _width(text) <= room or NUMBER.fullmatch(text):
        return escaped(text)
    # In em, the box shrinks with the type.
    return rf"\parbox[t]{{{room / 9.25:.1f}em}}{{\ragged{ragged} {escaped(text, True)}\strut}}"


def _line(table: PrintedTable, line: Line, cell_width: float) -> str:
    texts = []
    for index, (cells, header) in enumerate(zip(line, table.header, strict=True), 1):
        if len(cells) == len(header):
            texts += [_cell(cell, cell_width) for cell in cells]
        else:
            edge = "@{}" * (index == len(line))
            texts.append(
                rf"\multicolumn{{{len(header)}}}{{r{edge}}}{{{_cell(cells[0], cell_width)}}}"
            )
    return " & ".join(texts) + r" \\"
