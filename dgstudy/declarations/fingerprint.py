"""A hash of a user's method that changes when its code does.

It follows the functions, classes, modules and values that the method refers to. The rest of the
file stays out, so that a script can gain sweep values or methods and keep its stored results.
"""

import dis
import hashlib
import importlib
import inspect
import re
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprint(function: Any) -> str:
    return hashlib.sha256("\n".join(_content(function, [], root=True)).encode()).hexdigest()[:20]


def _content(value: Any, seen: list[Any], root: bool = False) -> Iterator[str]:
    if any(value is other for other in seen):
        return
    if not isinstance(value, str | int | float | None):
        seen.append(value)
    if isinstance(value, FunctionType | type | ModuleType) and not root and _is_library(value):
        yield value.__name__
    elif isinstance(value, FunctionType):
        yield from _code(value.__code__, value.__doc__)
        used = [value.__globals__[n] for n in _names(value.__code__) if n in value.__globals__]
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        used += _imported(value.__code__, value.__globals__.get("__package__"))
        yield from _content([value.__defaults__, value.__kwdefaults__, enclosed, used], seen)
    elif isinstance(value, type | ModuleType):
        members = {k: v for k, v in vars(value).items() if callable(v) or not k.endswith("__")}
        yield from _content([members, getattr(value, "__bases__", ())], seen)
    elif isinstance(value, dict | list | tuple):
        yield f"{len(value)} items"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _content(item, seen)
    elif hasattr(value, "tolist"):
        yield repr(value.tolist())
    elif isinstance(value, set | frozenset):
        yield repr(sorted("".join(_content(item, list(seen))) for item in value))
    elif wrapped := [
        getattr(value, n)
        for n in ("function", "func", "__func__", "fget", "__wrapped__")
        if hasattr(value, n)
    ]:
        yield from _content(
            [wrapped, getattr(value, "args", ()), getattr(value, "keywords", ())], seen
        )
    elif not _is_library(type(value)):
        yield from _content([type(value), getattr(value, "__dict__", {})], seen)
    else:
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _is_library(value: Any) -> bool:
    if (getattr(value, "__module__", None) or value.__name__).partition(".")[0] == "dgstudy":
        return True
    try:
        return str(Path(inspect.getfile(value))).startswith(_INSTALLED)
    except (TypeError, OSError):  # built in, or typed at a prompt
        return getattr(value, "__module__", None) != "__main__"


def _imported(code: CodeType, package: str | None) -> Iterator[ModuleType]:
    """The modules that the code imports when it runs."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with suppress(Exception):  # then the method fails itself, with the cause
                yield importlib.__import__(
                    step.argval, {"__package__": package}, {}, names.argval, level.argval
                )
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _imported(constant, package)


def _names(code: CodeType) -> list[str]:
    inner = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c)]
    return list(dict.fromkeys([*code.co_names, *inner]))


def _code(code: CodeType, docstring: str | None) -> Iterator[str]:
    yield repr((code.co_code, code.co_names, code.co_varnames[: code.co_argcount]))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code(constant, None)
        elif constant is not docstring:
            yield repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)
