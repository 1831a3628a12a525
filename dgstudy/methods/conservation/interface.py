"""How numerical fluxes and limiters are declared. Built-in ones and users' own are alike."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from dgstudy.declarations.declared import Declared
from dgstudy.errors import DataError, StudyError

if TYPE_CHECKING:
    import numpy as np

    from dgstudy.fenicsx.types import Expr
    from dgstudy.problems.laws.law import ConservationLaw


@dataclass(frozen=True, eq=False)
class NumericalFlux(Declared[Any]):
    noun: ClassVar = "numerical flux"
    dissipative: bool = True

    def of(self, law: ConservationLaw, left: Expr, right: Expr, n: Expr) -> Expr:
        """F̂(left, right, n) for this law."""
        import ufl  # importing dgstudy does not load UFL

        value = self(left, right, n, **({"law": law} if "law" in self.parameters else {}))
        value = ufl.as_vector(value) if isinstance(value, list | tuple) else value
        if (shape := getattr(value, "ufl_shape", None)) != left.ufl_shape:
            raise DataError(
                f"the numerical flux {self.label} must return F̂·n, a UFL expression with the "
                f"state's shape {left.ufl_shape}, not {shape or type(value).__name__}"
            )
        return value


def flux(
    function: Callable[..., Expr] | None = None,
    *,
    name: str | None = None,
    dissipative: bool = True,
) -> Any:
    """Declare `function(left, right, n)` as a value of the axis `numerical_flux`.

    It returns F̂ in the direction of the unit normal n, which points from the state `left` to the
    state `right`. A system's state is one vector of all components. A fourth argument `law` gets
    the equation, with `law.flux(u, n)`, `law.wave_speed(u, n)`, `law.waves(u, n)`,
    `law.jacobian(u, n)` and `law.fields(u)`.

    Args:
        name: What the axis calls it, by default the function's name.
        dissipative: False if it does not damp jumps, so that only the rate p is expected.
    """

    def declare(function: Callable[..., Expr]) -> NumericalFlux:
        declared = NumericalFlux(name or function.__name__, function, dissipative)
        arguments = list(inspect.signature(function).parameters)
        if len(arguments) < 3 or arguments[3:] not in ([], ["law"]):
            raise StudyError(
                f"{declared.label} must take (left, right, n) or (left, right, n, law)."
            )
        return declared

    return declare(function) if function else declare


@dataclass(frozen=True, eq=False)
class Limiter(Declared[Any]):
    noun: ClassVar = "limiter"
    tvb: float = 0.0  # the value of that axis, for a function that takes it

    def of(self, u: np.ndarray, cells: object) -> np.ndarray:
        return self(u, cells, **({"tvb": self.tvb} if "tvb" in self.parameters else {}))


def limiter(function: Callable[..., np.ndarray] | None = None, *, name: str | None = None) -> Any:
    """Declare `function(u, cells)` as a value of the axis `limiter`.

    It is applied to the initial value and after each stage. u is a NumPy array of one rank's values
    by cell, node and component, and the function returns another like it, which should have the
    same means. `cells` has those means, and what else a limiter needs. A third argument `tvb` gets
    that axis.

    Args:
        name: What the axis calls it, by default the function's name.
    """

    def declare(function: Callable[..., np.ndarray]) -> Limiter:
        declared = Limiter(name or function.__name__, function)
        if list(declared.parameters)[1:] not in ([], ["tvb"]) or not declared.parameters:
            raise StudyError(f"{declared.label} must take (u, cells) or (u, cells, tvb).")
        return declared

    return declare(function) if function else declare
