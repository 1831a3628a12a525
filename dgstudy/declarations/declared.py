"""What equations, methods and measures have in common: a named function, ours or a user's."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from dgstudy.declarations.fingerprint import fingerprint


@dataclass(frozen=True, eq=False)
class Declared[Result]:
    """A function that one of the decorators has made known under a name."""

    noun: ClassVar[str]
    # The fields in which a copy may differ from its original.
    incidental: ClassVar[tuple[str, ...]] = ("name",)
    name: str
    function: Callable[..., Result]

    def __call__(self, *arguments: object, **keywords: object) -> Result:
        return self.function(*arguments, **keywords)

    @property
    def built_in(self) -> bool:
        """Whether it is part of the package. This decides names and labels, and no numerics."""
        return self.function.__module__.startswith("dgstudy.")

    @cached_property
    def fingerprint(self) -> str:
        return "built-in" if self.built_in else fingerprint(self.fingerprinted())

    def fingerprinted(self) -> object:
        """All that the results depend on."""
        return [getattr(self, entry.name) for entry in fields(self)]

    def behaviour(self) -> list[object]:
        """All that a faithful copy shares with it."""
        return [getattr(self, e.name) for e in fields(self) if e.name not in self.incidental]

    @cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The function's named arguments after the first."""
        arguments = list(inspect.signature(self.function).parameters.values())[1:]
        variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
        return {a.name: a for a in arguments if a.kind not in variadic}

    @property
    def summary(self) -> str:
        """The first paragraph of the docstring, for the report."""
        return " ".join((inspect.getdoc(self.function) or "").partition("\n\n")[0].split())

    @property
    def file(self) -> str | None:
        """The one that declares it."""
        code = getattr(inspect.unwrap(self.function), "__code__", None)
        return code.co_filename if code else None

    @property
    def label(self) -> str:
        """The name, and for a user's function its place, to start a message with."""
        code = getattr(inspect.unwrap(self.function), "__code__", None)
        if self.built_in or code is None:
            return self.name
        return f"{self.name} ({Path(code.co_filename).name}, line {code.co_firstlineno})"
