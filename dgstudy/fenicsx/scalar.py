"""The numbers that a sweep changes without compiling again."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import ufl
from dolfinx import default_scalar_type, fem

_watchers: list[list["Scalar"]] = []


class Scalar(fem.Constant):
    """A `fem.Constant` that notices when Python code looks at its value.

    A method that writes `float(sigma)` or `epsilon == -1` builds forms that hold for that value
    alone, so it has to be called again when the value changes.
    """

    def __init__(self, mesh: Any, number: float = 0.0) -> None:
        super().__init__(mesh, default_scalar_type(number))
        # UFL orders terms by this text. Unpadded, "10" < "9" would change a form's signature.
        self._repr = f"Constant({self.ufl_domain()!r}, (), {self.count():012d})"

    @property
    def value(self) -> Any:
        for seen in _watchers:
            seen.append(self)
        return self._cpp_object.value

    @value.setter
    def value(self, number: float) -> None:
        self._cpp_object.value[...] = number

    def __eq__(self, other: object) -> bool:
        return float(self) == other if isinstance(other, Real) else super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return float(self) != 0

    __hash__ = ufl.Constant.__hash__


@contextmanager
def watching() -> Iterator[list[Scalar]]:
    """Collect the scalars whose values are read."""
    _watchers.append([])
    try:
        yield _watchers[-1]
    finally:
        _watchers.pop()
