"""A study file's bytes, however an editor saved them, as a table."""

import codecs
import re
import tomllib
from itertools import takewhile
from pathlib import Path

from dgstudy import limits
from dgstudy.errors import StudyError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GREEK_KEY = re.compile(r"^([ \t]*+)(?=\w*[α-ωϵµ])(\w++)(?=[ \t]*=)", re.MULTILINE)
# Comments and long strings, which may hold anything, or else words and strings joined by dots.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)"""
_LEXEME = re.compile(
    r'#.*|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'{3}(?:[^']|'(?!''))*+'{0,5}"
    rf"|{_PART}(?:[ \t]*+\.[ \t]*+{_PART}){{0,{limits.KEY_PARTS - 1}}}+"
    rf"(?P<more>[ \t]*+\.[ \t]*+{_PART})?"
)
_TOO_DEEP = "is nested too deeply to be a study. Remove the extra brackets."
_UNDECODED = "\ufffd"
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)


def read_study_file(path: Path) -> tuple[dict[str, object], str]:
    """The file's tables and its leading comment."""
    try:
        with open(path, "rb") as file:
            content = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise StudyError(
            f"cannot be read ({error.strerror}). `dgstudy examples` lists some studies."
        ) from None
    if len(content) > limits.FILE_BYTES:
        raise StudyError(f"is larger than the limit of {limits.FILE_BYTES:,} bytes for a study.")
    text = _decode(content)
    lines = text.split("\n")
    comment = takewhile(lambda line: line.startswith("#"), text.lstrip().split("\n"))
    tables = _parse(text)
    _check_values(tables, lines)
    return tables, "\n".join(line.lstrip("#").strip() for line in comment).strip()


def _check_values(tables: dict[str, object], lines: list[str]) -> None:
    level: list[object] = [tables]
    for _ in range(2 * limits.KEY_PARTS):
        if any(isinstance(value, int) and value.bit_length() > 1024 for value in level):
            raise StudyError("holds a whole number that is too large. The limit is about 1e308.")
        if any(isinstance(value, str) and _UNDECODED in value for value in level):
            number = next((i for i, line in enumerate(lines, 1) if _in_code(line)), None)
            raise StudyError(
                f"{f'line {number}' if number else 'a string'} has a character in an unknown "
                "encoding. Save the file as UTF-8."
            )
        level = [
            item
            for value in level
            if isinstance(value, dict | list)
            for item in ([*value, *value.values()] if isinstance(value, dict) else value)
        ]
    if level:
        raise StudyError(_TOO_DEEP)


def _in_code(line: str) -> bool:
    return _UNDECODED in _LEXEME.sub(lambda found: "" if found[0][0] == "#" else found[0], line)


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) / 4:
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    text = content.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    return re.sub("\r+\n?", "\n", text) if "\n" not in text else re.sub("(?<!\r)\r++\n", "\n", text)


def _parse(text: str) -> dict[str, object]:
    try:
        try:
            return _loads(text)
        except tomllib.TOMLDecodeError:
            # Only now, since such characters may be meant, as in the name of a file.
            return _loads(_GREEK_KEY.sub(r'\1"\2"', text.translate(_TYPOGRAPHY)))
    except RecursionError:
        raise StudyError(_TOO_DEEP) from None
    except StudyError:
        raise
    except ValueError as error:
        place = re.search(r"at line (\d+), column \d+\)$", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        raise StudyError(
            f"is not valid TOML: {str(error)[-200:]}: {line[:80]!r}. {_cure(line[:1000])}"
        ) from None


def _loads(text: str) -> dict[str, object]:
    """tomllib's time grows with the square of a key's parts, so those are counted first."""
    for found in _LEXEME.finditer(text):
        if found["more"]:
            number = text.count("\n", 0, found.start()) + 1
            raise StudyError(
                f"line {number} has a key with more dotted parts than the limit of "
                f"{limits.KEY_PARTS}: {found[0][:40]}... Shorten it, or quote it if it is text."
            )
    return tomllib.loads(text)


def _cure(line: str) -> str:
    if line.startswith("```"):
        return "Remove the lines with ```, which belong to the page that this was copied from."
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "Write decimals with a point, as in 0.5, and lists in brackets, as in [8, 16]."
    if re.search(r"=\s*(\(|[-+\d.e]+\s*,|\"[^\"]*\"\s*,)", line):
        return "Write a list in square brackets, as in [8, 16], and a formula in quotes."
    if re.search(r'"[^"]*\\', line):
        return "Write a path with forward slashes, and a formula without LaTeX: sin(pi*x)."
    if re.search(r"(?<![\w.])\.\d|\d\.(?!\d)", line):
        return "A decimal point needs a digit on each side, as in 0.5 or 1.0."
    return 'Each key stands once, as key = value, with names and formulas in quotes: "sin(x)".'
