"""How a method is declared. Built-in methods and users' own are declared alike."""

import inspect
import math
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

from dgstudy import limits
from dgstudy.errors import CaseError, StudyError, suggest
from dgstudy.methods.fingerprint import fingerprint
from dgstudy.results.columns import NORMS

SIMPLICES = ("interval", "triangle", "tetrahedron")
CELLS = (*SIMPLICES, "quadrilateral", "hexahedron")

type Rates = Mapping[str, float]


@dataclass(frozen=True)
class Forms:
    """What a method returns: find u with a(u, v) = L(v).

    rates: the rate that theory guarantees for each norm, or a function that returns them.
    penalty: the part of `a` that the energy norm includes beside its cell terms.
    strong: whether Dirichlet data constrain the space's unknowns on the boundary, if it has any.
    unstable: marks a velocity–pressure pair that fails the inf-sup condition.
    """

    a: Any
    L: Any
    rates: Rates | Callable[[], Rates] = field(default_factory=dict)
    penalty: Any = None
    strong: bool = True
    unstable: bool = False


def checked_rates(given: Rates | Callable[[], Rates]) -> dict[str, float]:
    """`Forms.rates` at the current Constants. A misspelt norm would go unchecked."""
    rates = given() if callable(given) else given
    if not isinstance(rates, Mapping):
        raise CaseError(f'Forms.rates must be by norm, as in {{"u_L2": 2}}, not {rates!r}')
    for norm, rate in rates.items():
        if norm not in NORMS:
            raise CaseError(f'Forms.rates: "{norm}" is not a norm. {suggest(str(norm), NORMS)}')
        if not isinstance(rate, Real) or not math.isfinite(rate):
            raise CaseError(f"Forms.rates: the rate of {norm} must be a number, not {rate!r}")
    return {norm: float(rate) for norm, rate in rates.items()}


@dataclass(frozen=True)
class Axis:
    """An argument of a method that [sweep] can set."""

    name: str
    kind: str  # "constant" arrives as a fem.Constant; "number", "text" and "flag" as they are
    default: Any
    choices: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Method:
    name: str
    function: Callable[..., Forms]
    equations: tuple[str, ...]
    degrees: Sequence[int]
    cells: tuple[str, ...]
    reason: str = ""  # why other degrees are refused
    fixed: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, *arguments: Any, **axes: Any) -> Forms:
        return self.function(*arguments, **axes)

    def exists(self, cell: str, degree: int) -> bool:
        return cell in self.cells and degree in self.degrees

    def fixing(self, name: str, **values: Any) -> "Method":
        """The method under another name, with some axes at one value."""
        return replace(self, name=name, fixed=values)

    @property
    def built_in(self) -> bool:
        return self.function.__module__.startswith("dgstudy.")

    @cached_property
    def fingerprint(self) -> str:
        return "built-in" if self.built_in else fingerprint(self.function)

    @cached_property
    def axes(self) -> dict[str, Axis]:
        arguments = list(inspect.signature(self.function).parameters.values())[1:]
        variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
        return {a.name: _axis(a) for a in arguments if a.kind not in variadic}


def _axis(argument: inspect.Parameter) -> Axis:
    name = argument.name
    default = None if argument.default is argument.empty else argument.default
    if name in ("sigma", "epsilon"):
        return Axis(
            name, "constant", {"sigma": "auto", "epsilon": -1}[name] if default is None else default
        )
    if isinstance(default, str):
        literal = getattr(argument.annotation, "__value__", argument.annotation)
        choices = typing.get_args(literal) if typing.get_origin(literal) is typing.Literal else ()
        return Axis(name, "text", default, choices)
    kind = (
        "flag"
        if isinstance(default, bool)
        else "number"
        if isinstance(default, Integral)
        else "constant"
    )
    return Axis(name, kind, default)


def method(
    *equations: str,
    name: str | None = None,
    degrees: int | Collection[int] = range(1, limits.DEGREE + 1),
    cells: Collection[str] = CELLS,
    reason: str = "",
) -> Callable[[Callable[..., Forms]], Method]:
    """Declare `function(setting, axis=default, ...) -> Forms` as a method for these equations.

    `reason` tells a user who asks for a degree outside `degrees` why it does not exist.
    """
    if not equations or not all(isinstance(equation, str) for equation in equations):
        raise StudyError('dgstudy.method needs the equation, as in @dgstudy.method("elliptic").')
    allowed = sorted(degrees) if isinstance(degrees, Collection) else [degrees]
    cells = [cells] if isinstance(cells, str) else cells
    for cell in set(cells) - set(CELLS):
        raise StudyError(f'dgstudy.method: "{cell}" is not a cell. {suggest(cell, CELLS)}')

    def declare(function: Callable[..., Forms]) -> Method:
        return Method(name or function.__name__, function, equations, allowed, tuple(cells), reason)

    return declare
