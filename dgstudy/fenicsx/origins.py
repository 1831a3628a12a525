"""Where a user's code made each UFL expression, and what it called them."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

from ufl.core.operator import Operator

_DEPTH = 7  # calls from the user's line, such as inner(a, b), down to the new expression
_PACKAGE = str(Path(__file__).parent.parent) + "/"


@cache
def _is_users(file: str) -> bool:
    installed = "site-packages" in file or "dist-packages" in file
    return not (installed or file.startswith((_PACKAGE, sys.base_prefix + "/lib/", "<")))


class Origins:
    """UFL keeps neither lines nor names, so they are noted while the user's code runs."""

    def __init__(self) -> None:
        self._lines: dict[int, tuple[object, str, int]] = {}  # the expression keeps its id taken
        self._frames: dict[FrameType, None] = {}

    @contextmanager
    def recording(self) -> Iterator[None]:
        original = Operator.__init__

        def noting(expression: Any, *arguments: Any, **keywords: Any) -> None:
            original(expression, *arguments, **keywords)
            frame: FrameType | None = sys._getframe(1)
            for _ in range(_DEPTH):
                if frame is None:
                    return
                if _is_users(file := frame.f_code.co_filename):
                    self._lines.setdefault(id(expression), (expression, file, frame.f_lineno))
                    self._frames[frame] = None
                    return
                frame = frame.f_back

        Operator.__init__ = noting
        try:
            yield
        finally:
            Operator.__init__ = original

    def add_caller(self) -> None:
        """Take the names of the user's function that has called dgstudy."""
        frame: FrameType | None = sys._getframe(1)
        while frame and frame.f_code.co_filename.startswith(_PACKAGE):
            frame = frame.f_back
        if frame:
            self._frames[frame] = None

    def line_of(self, expression: object) -> str:
        """Such as "sipg.py, line 26", or "" if it is not known."""
        if id(expression) not in self._lines:
            return ""
        _, file, line = self._lines[id(expression)]
        return f"{Path(file).name}, line {line}"

    def scopes(self) -> list[dict[str, Any]]:
        """The variables of each call, with the largest and latest first and helpers last."""
        frames = list(reversed(self._frames))
        scopes = sorted((dict(frame.f_locals) for frame in frames), key=len, reverse=True)
        return scopes + list({id(f.f_globals): f.f_globals for f in frames}.values())
