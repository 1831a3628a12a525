"""What a formula's values at a few points do not show: its range, and its own round-off."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from dgstudy.formulas.tree import (
    BESSEL,
    COMPARISONS,
    NUMPY,
    Node,
    Operations,
    Program,
    evaluate,
    numeric,
)

type Range = tuple[np.ndarray, np.ndarray]  # the least and the largest value, for many boxes

_RISING = ("exp", "sqrt", "log", "log10", "sign", "erf", "asin", "atan", "sinh", "tanh")
_EXACT = ("number", "name", "negative", "abs", "sign", "where", "min", "max", "and", "or", "not")
_NUDGE = 1e-14  # large enough to survive rounding, and small enough to act linearly
# Where each function is real.
_DOMAINS = dict.fromkeys(("sqrt", "log", "log10"), (0, np.inf)) | {"asin": (-1, 1), "acos": (-1, 1)}


class _Enclosure(NamedTuple):
    """The values that a part of a formula can take on each box."""

    range: Range  # of the values that are not NaN
    nan: Range = (
        np.zeros((), bool),
        np.zeros((), bool),
    )  # whether all are NaN, and whether any may


def bounds(tree: Node, names: Mapping[str, Range]) -> Range:
    """The least and the largest value of a formula on each box, by interval arithmetic.

    The range is never too narrow, often too wide, and infinite if in doubt. It ignores NaN. `names`
    gives the range of each variable.
    """
    operations = {name: partial(_applied, name) for name in _ON_RANGES}
    return Program([tree]).evaluate(names, operations)[0].range


def nudged_operations() -> Operations:
    """NumPy's operations, each with a random error of some fifty units in the last place."""
    random = np.random.default_rng(0)

    def nudged(operation: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        return lambda *operands: (
            (value := operation(*operands)) * (1 + _NUDGE * random.choice([-1, 1], np.shape(value)))
        )

    return {k: f if k in (*_EXACT, *COMPARISONS) else nudged(f) for k, f in NUMPY.items()}


def round_off(tree: Node, names: Mapping[str, object]) -> float:
    """The typical rounding error at these points over the typical value, in units of the last
    place. It is large where the formula subtracts nearly equal numbers."""
    plain = numeric(tree, names)
    with np.errstate(all="ignore"):
        gaps = np.abs(evaluate(tree, names, nudged_operations()) - plain)
    finite = np.isfinite(gaps)
    size = np.abs(plain[finite]).max(initial=0)
    return float(np.median(gaps[finite]) / size / _NUDGE) if size else 0.0


def _applied(operation: str, *operands: _Enclosure) -> _Enclosure:
    """The operation on ranges, with NaN treated as compiled forms treat it."""
    on_ranges = _ON_RANGES[operation]
    if operation in ("number", "name"):
        return _Enclosure(on_ranges(*operands))
    ranges, nans = [o.range for o in operands], [o.nan for o in operands]
    if operation == "where":
        return _Enclosure(_where(*ranges), _where(ranges[0], *nans[1:]))
    if operation in ("min", "max"):  # either operand stands in for the other's NaN
        result = _or_else(on_ranges(*ranges), nans[0], ranges[1])
        result = _or_else(result, nans[1], ranges[0])
        return _Enclosure(result, _ON_RANGES["and"](*nans))
    if domain := _domain(operation, ranges):
        place, (least, most) = (0 if operation == "^" else -1), domain
        low, high = ranges[place]
        nans.append(((high < least) | (low > most), (low < least) | (high > most)))
        ranges[place] = np.clip(low, least, most), np.clip(high, least, most)
    (low, high), nan = on_ranges(*ranges), reduce(_ON_RANGES["or"], nans)
    if operation in (*COMPARISONS, "sign"):
        of_nan = np.array(operation in ("!=", "sign"))
        return _Enclosure(_or_else((low, high), nan, (of_nan, of_nan)))
    if operation in ("and", "or", "not"):
        return _Enclosure((low, high))
    if operation == "^":  # NaN⁰ and 1^NaN are 1
        nan = nan[0] & (ranges[1][0] * ranges[1][1] > 0) & ~nans[1][0], nan[1]
    doubt = np.isnan(low) | np.isnan(high)
    return _Enclosure(_unless(doubt, (low, high)), (nan[0], nan[1] | doubt))


def _domain(operation: str, ranges: list[Range]) -> tuple[float, float] | None:
    """The interval in which a power's base or a function's last argument must lie, if any."""
    if operation == "^" or operation in BESSEL:
        low, high = ranges[operation == "^"]  # the exponent, or the order
        fractional = np.all((low == high) & (low % 1 > 0))
        return (0, np.inf) if fractional or operation in ("bessel_y", "bessel_k") else None
    return _DOMAINS.get(operation)


def _or_else(a: Range, condition: Range, b: Range) -> Range:
    """b where the condition holds, and a elsewhere."""
    return _where(condition, b, a)


def _hull(*values: np.ndarray) -> Range:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _abs(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _product(a: Range, b: Range) -> Range:
    if a is b:  # a square, however it is spelled
        a = b = _abs(a)
    return _hull(*(x * y for x in a for y in b))


def _unless(doubt: np.ndarray, a: Range) -> Range:
    return np.where(doubt, -np.inf, a[0]), np.where(doubt, np.inf, a[1])


def _power(a: Range, b: Range) -> Range:
    low, high = _hull(*(x**y for x in a for y in b))
    through_zero = (a[0] <= 0) & (a[1] >= 0)
    low = np.where((a[0] < 0) & (b[0] < b[1]), np.nan, low)  # as are most such powers
    return _unless(through_zero & (b[0] < 0), (np.where(through_zero, low.clip(max=0), low), high))


def _sine(a: Range) -> Range:
    low, high = _hull(np.sin(a[0]), np.sin(a[1]))
    least, most = (
        np.floor((a[1] - at) / math.tau) > np.floor((a[0] - at) / math.tau)
        for at in (-math.pi / 2, math.pi / 2)
    )
    return np.where(least, -1.0, low), np.where(most, 1.0, high)


def _oscillating(name: str, order: Range, a: Range) -> Range:
    """J and Y are at most √(J² + Y²), which falls with x. Their slopes are means of two orders."""

    def largest(nu: np.ndarray) -> np.ndarray:
        modulus = np.hypot(*(NUMPY[kind](nu, _abs(a)[0]) for kind in BESSEL[:2]))
        bounded = name == "bessel_j" and (nu >= 0 or nu % 1 == 0)
        return np.fmin(modulus, 1.0 if bounded else np.inf)

    nu = order[0]
    middle, size = NUMPY[name](nu, (a[0] + a[1]) / 2), largest(nu)
    change = (largest(nu - 1) + largest(nu + 1)) * (a[1] - a[0]) / 4
    return np.fmax(middle - change, -size), np.fmin(middle + change, size)


def _modified(name: str, order: Range, a: Range) -> Range:
    """I and K are monotone on either side of 0, but for I of a negative fractional order."""
    nu = order[0]
    values = _hull(*(NUMPY[name](nu, x) for x in (*a, np.clip(0, *a))))
    return _unless(np.array(name == "bessel_i" and nu < 0 and nu % 1 > 0), values)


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
    **{name: partial(_oscillating, name) for name in BESSEL[:2]},
    **{name: partial(_modified, name) for name in BESSEL[2:]},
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
