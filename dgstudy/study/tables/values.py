"""Reading tables, names and numbers, with messages that name the place."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Complex
from typing import Any, TypeGuard

import numpy as np

from dgstudy import limits
from dgstudy.errors import StudyError, suggest
from dgstudy.formulas.parser import Formula, parse, spelled_out
from dgstudy.methods.interface import PENALTY

_MISTAKES = {
    "sweep.penalty": f'Did you mean "{PENALTY.name}"?',
    **dict.fromkeys(("sweep.p", "sweep.order"), 'Did you mean "degree"?'),
    "sweep.h": 'Give "n", the number of cells per side.',
    **dict.fromkeys(("mesh.n", "mesh.refine", "mesh.degree"), "Move it to [sweep]."),
}


def folded(name: object) -> str:
    """The name without the differences that people do not mean."""
    return re.sub(r"[\s_\-−–]+", "_", spelled_out(str(name).strip()).casefold())


def shown(value: object) -> str:
    text = f'"{value}"' if isinstance(value, str) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def matching(word: object, choices: Iterable[str]) -> str | None:
    """The choice that is spelt like the word, or else the only one that folds like it."""
    word, choices = unicodedata.normalize("NFC", str(word)), list(choices)
    alike = [choice for choice in choices if folded(choice) == folded(word)]
    return word if word in choices else alike[0] if len(alike) == 1 else None


def read_mapping(value: object, place: str) -> Mapping[str, object]:
    if value is not None and not isinstance(value, Mapping):
        raise StudyError(f"{place} must be a table of keys, under [{place}], not {shown(value)}.")
    return value or {}


def read_table(value: object, keys: Collection[str], place: str) -> dict[str, Any]:
    """The table with its keys spelt as in `keys`."""
    table: dict[str, object] = {}
    for written, entry in read_mapping(value, place).items():
        key, full = matching(written, keys), f"{place}.{written}".lstrip(".")
        if key is None:
            cure = _MISTAKES.get(folded(full)) or suggest(str(written), keys)
            raise StudyError(f"{full} is not a known key. {cure}")
        if key in table:
            raise StudyError(f"{full} is given twice, in two spellings. Keep one.")
        if entry is not None:
            table[key] = entry
    return table


def read_choice(value: object, choices: Collection[str], place: str) -> str:
    choice = matching(value, choices) if isinstance(value, str | int) else None
    if choice is None:
        raise StudyError(f"{place}: {shown(value)} is not known. {suggest(str(value), choices)}")
    return choice


def read_flag(value: object, place: str) -> bool:
    if folded(value) not in ("true", "false"):
        raise StudyError(f"{place} must be true or false, not {shown(value)}.")
    return folded(value) == "true"


def read_formula(value: object, names: Collection[str], place: str) -> Formula:
    if isinstance(value, bool) or not isinstance(value, Complex | str):
        raise StudyError(f"{place} must be a number or a formula in quotes, not {shown(value)}.")
    if isinstance(value, float | np.floating) and not math.isfinite(value):
        raise StudyError(f"{place} must be finite, not {value}.")
    return parse(str(value), names, place)


def read_number(value: object, place: str, least: float = -math.inf) -> float:
    result = read_formula(value, (), place).value({}) + 0.0
    if not result >= least or math.isinf(result):
        raise StudyError(f"{place} must be finite and at least {least:g}, not {shown(value)}.")
    return result


def read_integer(value: object, place: str, least: int, most: int) -> int:
    result = read_number(value, place)
    if not math.isclose(result, round(result), rel_tol=1e-12):
        raise StudyError(f"{place} must be a whole number, not {shown(value)}.")
    if result < least:
        raise StudyError(f"{place} must be at least {least}, not {shown(value)}.")
    if result > most:
        raise StudyError(f"{place} = {shown(value)} is past the limit of {most:,}.")
    return round(result)


def is_list(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def listed(value: object) -> list[object]:
    """One value, none or a list, as a list."""
    return list(value) if is_list(value) else [] if value is None else [value]


def read_values(value: object, place: str) -> list[object]:
    """One value, a list or a range, as a list. A list may hold ranges."""
    items = value if is_list(value) else [value]
    if not len(items):
        raise StudyError(f"{place} is an empty list. Give at least one value.")
    values: list[object] = []
    for item in items:
        values.extend(_read_range(item, place) if isinstance(item, Mapping) else [item])
        if len(values) > limits.CASES:
            raise StudyError(f"{place} has more values than the limit of {limits.CASES:,} cases.")
    return values


def _read_range(value: object, place: str) -> list[float]:
    table = read_table(value, ("from", "to", "count", "scale"), place)
    if not {"from", "to"} <= set(table):
        raise StudyError(
            f"{place}: a range needs its ends, as in {{ from = 1, to = 9, count = 5 }}."
        )
    first, last = (read_number(table[key], f"{place}.{key}") for key in ("from", "to"))
    scale = read_choice(table.get("scale", "linear"), ("linear", "log"), f"{place}.scale")
    if "count" not in table and (scale == "log" or not (last - first).is_integer()):
        raise StudyError(f"{place}: this range needs a count, as in count = 10.")
    count = read_integer(
        table.get("count", abs(last - first) + 1), f"{place}.count", 1, limits.CASES
    )
    if scale == "log" and not (min(first, last) > 0 or max(first, last) < 0):
        raise StudyError(f"{place}: a log range cannot reach or cross 0. Give ends of one sign.")
    points = (np.geomspace if scale == "log" else np.linspace)(first, last, count)
    # So that 0.3 and 16 in a range are the numbers that a list would give.
    rounded = [float(f"{point:.12g}") for point in points]
    return [
        r if math.isclose(r, p, rel_tol=1e-14) else float(p)
        for r, p in zip(rounded, points, strict=True)
    ]
