"""Which DOLFINx is installed, and what it offers."""

import inspect
from collections.abc import Callable
from functools import cache

import dolfinx

RELEASE = tuple(map(int, dolfinx.__version__.split(".")[:2]))
OLDEST_TESTED, NEWEST_TESTED = (0, 10), (0, 11)


def if_taken[T](function: Callable[..., object], **options: T) -> dict[str, T]:
    """The options that the installed function has. Builds between releases may have some."""
    return {name: value for name, value in options.items() if name in _parameters(function)}


@cache
def _parameters(function: Callable[..., object]) -> frozenset[str]:
    return frozenset(inspect.signature(function).parameters)
