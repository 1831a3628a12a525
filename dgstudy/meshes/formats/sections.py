"""The sections of a Gmsh file and the numbers in them, as text or binary."""

import codecs
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgstudy.errors import StudyError

SAVE_AGAIN = "Save the mesh again from Gmsh, in format 4.1 or 2.2."
_HEAD_BYTES = 2**20
_HEADING = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r*\n", re.MULTILINE)


def damaged(section: str, cause: str) -> StudyError:
    return StudyError(f"the section ${section} is damaged: {cause}. {SAVE_AGAIN}")


@dataclass(frozen=True)
class Section:
    """One section of a Gmsh file, from $Name to $EndName.

    `types` is None for text, else the binary type of each kind of number.
    """

    name: str
    body: bytes
    major: int
    types: dict[str, str] | None

    def numbers(self, counted: bool = False) -> "NumberReader":
        """The section's numbers. A `counted` one starts with a count that is always text."""
        name, body, count = self.name, self.body, b"0"
        if counted:
            count, _, body = body.lstrip().partition(b"\n")
            if not re.fullmatch(rb"\d{1,30}", count.strip()):
                raise damaged(name, "it does not start with a count")
        return NumberReader(name, body, self.types, int(count))


class NumberReader:
    """A cursor over a section. The kinds of number are "int", "size" and "float"."""

    def __init__(self, name: str, body: bytes, types: dict[str, str] | None, count: int) -> None:
        self.name, self.types, self.count, self.at = name, types, count, 0
        try:
            self.data = np.frombuffer(body, np.uint8) if types else np.array(body.split(), float)
        except ValueError:
            raise damaged(name, "it holds text that is not a number") from None

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next `count` numbers."""
        return self.records(count, (kind, 1))[0].ravel()

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def records(self, count: int, *fields: tuple[str, int]) -> list[np.ndarray]:
        """The next `count` records, as one table for each (kind, width) field."""
        sizes = [
            n * (np.dtype(self.types[kind]).itemsize if self.types else 1) for kind, n in fields
        ]
        end = self.at + count * sum(sizes)
        if not self.at <= end <= len(self.data):
            raise damaged(self.name, "it is truncated, or a count in it is wrong")
        rows = self.data[self.at : end].reshape(count, sum(sizes))
        self.at = end
        tables, start = [], 0
        for (kind, _), size in zip(fields, sizes, strict=True):
            table = rows[:, start : start + size]
            start += size
            if self.types:
                table = table.copy().view(self.types[kind])
            elif kind != "float" and not np.all((table == np.rint(table)) & (abs(table) < 2**53)):
                raise damaged(self.name, "a count or a tag is not a whole number in range")
            tables.append(table.astype(np.float64 if kind == "float" else np.int64))
        return tables

    def rest(self) -> np.ndarray:
        """All that is left, as integers."""
        return self.take("int", (len(self.data) - self.at) // (4 if self.types else 1))

    def finish(self) -> None:
        """Refuse numbers that no count accounts for: they would be lost silently."""
        left = self.data[self.at :]
        if left.tobytes().strip() if self.types else len(left):
            raise damaged(self.name, "it holds more than its counts say")


def split(data: bytes) -> list[Section]:
    """The sections. Any may be repeated, and each has the last $MeshFormat before it."""
    data = decoded(data) + b"\n"
    sections: list[Section] = []
    at, form = 0, None
    while heading := _HEADING.search(data, at):
        name = heading[1].decode()
        at = data.find(b"$End" + heading[1], heading.end())
        if at < 0:
            name = name[:80]
            raise StudyError(f"the file is truncated: ${name} has no $End{name}. {SAVE_AGAIN}")
        body = data[heading.end() : at]
        if name == "MeshFormat":
            form = _format(body)
        elif form or name == "PhysicalNames":
            sections.append(Section(name, body, *(form or (0, None))))
        at += 1
    if not form:
        raise damaged("MeshFormat", "it is missing or truncated")
    return sections


def _format(body: bytes) -> tuple[int, dict[str, str] | None]:
    line, _, mark = body.lstrip().partition(b"\n")
    if not (header := re.fullmatch(rb"(\d(?:\.\d{0,20})?)\s+([01])\s+(4|8)\s*", line)):
        raise damaged("MeshFormat", "it does not give a version, a file type and a size")
    version = round(float(header[1]), 4)
    if version not in (2.0, 2.1, 2.2, 4.1):
        raise StudyError(f"Gmsh's format {version} is not supported. {SAVE_AGAIN}")
    if header[2] == b"0":
        return int(version), None
    endian = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(mark[:4])
    if not endian or line.endswith(b"\r"):
        raise StudyError(
            "this binary file has been changed as if it were text (its line ends, perhaps). "
            f"Copy it unchanged. Or: {SAVE_AGAIN}"
        )
    types = {"int": f"{endian}i4", "size": f"{endian}i{int(header[3])}", "float": f"{endian}f8"}
    return int(version), types


def head(path: Path) -> bytes:
    """The start of a file: enough to tell its kind, without reading a huge one."""
    with open(path, "rb") as file:
        return decoded(file.read(_HEAD_BYTES))


def unicode_name(name: bytes) -> str:
    """A name in UTF-8, or else in the code page of Western Windows."""
    try:
        return unicodedata.normalize("NFC", name.decode())
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def decoded(data: bytes) -> bytes:
    """The file as it was written, before an editor or a shell gave it another encoding."""
    for start, encoding in (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
        ((b"$\0",), "utf-16-le"),
        ((b"\0$",), "utf-16-be"),
    ):
        if data.startswith(start):
            data = data.decode(encoding, errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data else data.replace(b"\r", b"\n")
