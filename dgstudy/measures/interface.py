"""How a measure is declared. Built-in measures and users' own are declared alike."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from dgstudy.declarations.declared import Declared
from dgstudy.errors import StudyError, suggest

if TYPE_CHECKING:
    from dgstudy.fenicsx.types import Expr, Form

KINDS = ("norm", "maximum", "functional")


@dataclass(frozen=True, eq=False)
class Measure(Declared["Form | Expr"]):
    noun: ClassVar = "measure"
    fields: tuple[str, ...]  # that it is taken of without being asked for
    kind: str
    power: float  # a norm's function gives it to this power
    rate: Callable[[int], float] | None  # from the degree, unless the method claims one
    energy: bool = False  # it is taken of all primal fields together, and the penalty is added

    def others(self, available: Mapping[str, Expr]) -> dict[str, Expr]:
        """Those of the values that the function takes by name, after its field."""
        parameters = inspect.signature(self.function).parameters.values()
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            return {n: v for n, v in available.items() if n != next(iter(self.parameters))}
        return {name: available[name] for name in list(self.parameters)[1:] if name in available}


def measure(
    *fields: str,
    kind: str = "norm",
    name: str | None = None,
    power: float = 2,
    rate: Callable[[int], float] | None = None,
    energy: bool = False,
) -> Callable[[Callable[..., Form | Expr]], Measure]:
    """Declare `function(setting, field)` as a measure.

    A norm or a maximum is given the field's error, and a functional the field itself. Further
    arguments that are named after fields get those likewise, and `computed` gets the discrete
    field.

    A norm or a functional returns an integral. A maximum returns an expression, for its maximum
    over cells, or scalars times measures; it may use the fields, their first derivatives, x, the
    normal and `F.h`.

    Args:
        *fields: Those that it is taken of whenever it is loaded. Others are asked for in `norms`
            or `functionals`, as in `functionals = ["u_moment"]`.
        kind: "norm", "maximum" or "functional".
        name: The NORM in the columns' names, by default the function's name.
        power: A norm's function returns it to this power.
        rate: The guaranteed rate as a function of the degree. A claim in `Forms.rates` wins.
        energy: True for the square of an energy norm. It is given the error of all primal fields
            together, and the method's penalty term is added to it.
    """
    if not all(isinstance(field, str) for field in fields):
        raise StudyError('dgstudy.measure takes the names of fields: @dgstudy.measure("u").')
    if kind not in KINDS:
        raise StudyError(f'dgstudy.measure: "{kind}" is not a kind. {suggest(kind, KINDS)}')
    if not power >= 1 or not (rate is None or callable(rate)):
        raise StudyError(
            "dgstudy.measure needs a power of at least 1, and a rate that is a function of the "
            "degree, as in rate=lambda p: p + 1."
        )
    if energy and (fields or kind != "norm" or power != 2):
        raise StudyError(
            "dgstudy.measure: an energy is the square of a norm of all primal fields. Leave out "
            "the fields, kind and power."
        )

    def declare(function: Callable[..., Form | Expr]) -> Measure:
        declared = Measure(name or function.__name__, function, fields, kind, power, rate, energy)
        if not declared.parameters:
            raise StudyError(f"{declared.label} must take the setting and a field.")
        return declared

    return declare
