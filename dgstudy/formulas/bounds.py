"""What a formula's values at a few points do not show: its range, and its own round-off."""

import math
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from dgstudy.formulas.tree import COMPARISONS, NUMPY, Node, Operations, evaluate, numeric

type Range = tuple[np.ndarray, np.ndarray]  # the least and the largest value, for many boxes

_RISING = ("exp", "sqrt", "log", "log10", "sign", "erf", "asin", "atan", "sinh", "tanh")
_EXACT = ("number", "name", "negative", "abs", "sign", "where", "min", "max", "and", "or", "not")
_NUDGE = 1e-14  # large enough to survive rounding, and small enough to act linearly


def bounds(tree: Node, names: Mapping[str, Range]) -> Range:
    """By interval arithmetic: never too narrow, often too wide, and infinite if in doubt."""
    with np.errstate(all="ignore"):
        low, high = evaluate(tree, names, _ON_RANGES)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def round_off(tree: Node, names: Mapping[str, object]) -> float:
    """The typical rounding error at these points over the typical value, in units of the last
    place. It is large where the formula subtracts nearly equal numbers."""
    random, plain = np.random.default_rng(0), numeric(tree, names)

    def nudged(operation: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        return lambda *operands: (
            (value := operation(*operands)) * (1 + _NUDGE * random.choice([-1, 1], np.shape(value)))
        )

    rounding = {k: f if k in (*_EXACT, *COMPARISONS) else nudged(f) for k, f in NUMPY.items()}
    with np.errstate(all="ignore"):
        gaps = np.abs(evaluate(tree, names, rounding) - plain)
    finite = np.isfinite(gaps)
    size = np.abs(plain[finite]).max(initial=0)
    return float(np.median(gaps[finite]) / size / _NUDGE) if size else 0.0


def _hull(*values: np.ndarray) -> Range:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _abs(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _product(a: Range, b: Range) -> Range:
    return _hull(*(x * y for x in a for y in b))


def _unless(doubt: np.ndarray, a: Range) -> Range:
    return np.where(doubt, -np.inf, a[0]), np.where(doubt, np.inf, a[1])


def _power(a: Range, b: Range) -> Range:
    low, high = _hull(*(x**y for x in a for y in b))
    through_zero = (a[0] <= 0) & (a[1] >= 0)
    return _unless(through_zero & (b[0] < 0), (np.where(through_zero, low.clip(max=0), low), high))


def _sine(a: Range) -> Range:
    low, high = _hull(np.sin(a[0]), np.sin(a[1]))
    least, most = (
        np.floor((a[1] - at) / math.tau) > np.floor((a[0] - at) / math.tau)
        for at in (-math.pi / 2, math.pi / 2)
    )
    return np.where(least, -1.0, low), np.where(most, 1.0, high)


def _equal(a: Range, b: Range) -> Range:
    return (a[0] >= b[1]) & (a[1] <= b[0]), (a[0] <= b[1]) & (a[1] >= b[0])


def _not(a: Range) -> Range:
    return np.logical_not(a[1]), np.logical_not(a[0])


def _where(condition: Range, a: Range, b: Range) -> Range:
    """A condition's range is whether it is sure to hold, and whether it may."""
    return _hull(*(np.where(holds, x, y) for holds in condition for x, y in zip(a, b, strict=True)))


def _rising(operation: str) -> Callable[..., Range]:
    return lambda *a: tuple(NUMPY[operation](*ends) for ends in zip(*a, strict=True))


_ON_RANGES: Operations = {
    **{name: _rising(name) for name in (*_RISING, "+", "min", "max", "and", "or")},
    **{name: lambda a, b, f=NUMPY[name]: (f(a[1], b[0]), f(a[0], b[1])) for name in ("<", "<=")},
    **{name: lambda a, b, f=NUMPY[name]: (f(a[0], b[1]), f(a[1], b[0])) for name in (">", ">=")},
    "number": lambda value: (np.float64(value), np.float64(value)),
    "name": lambda value: value,
    "negative": lambda a: (-a[1], -a[0]),
    "-": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "*": _product,
    "/": lambda a, b: _unless(b[0] * b[1] <= 0, _product(a, (1 / b[1], 1 / b[0]))),
    "^": _power,
    "abs": _abs,
    "sin": _sine,
    "cos": lambda a: _sine((a[0] + math.pi / 2, a[1] + math.pi / 2)),
    "tan": lambda a: _unless((a[1] - a[0] > math.pi) | (np.tan(a[0]) > np.tan(a[1])), np.tan(a)),
    "acos": lambda a: (np.acos(a[1]), np.acos(a[0])),
    "cosh": lambda a: tuple(map(np.cosh, _abs(a))),
    "atan2": lambda a, b: (np.float64(-math.pi), np.float64(math.pi)),
    "==": _equal,
    "!=": lambda a, b: _not(_equal(a, b)),
    "not": _not,
    "where": _where,
}
