"""How a conservation law is declared. Built-in laws and users' own are declared alike."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from dgstudy.errors import StudyError
from dgstudy.problems.interface import LAW, Equation, equation

if TYPE_CHECKING:
    from dgstudy.fenicsx.types import Expr, Operand

type ByField = Expr | Sequence[Expr]


@dataclass(frozen=True)
class Law:
    """∂u/∂t + div F(u) = div(ν∇u) + source, in terms of the fields. Only `flux` is required.

    With several fields, F and the like are lists with an entry for each. n is a unit vector.

    Attributes:
        flux: F, which is a vector for a scalar field, and for a vector field a matrix with a row
            for each component.
        wave_speed: A bound on the speed of all waves, or a function of n that gives one. By
            default it is derived from the Jacobian of F·n.
        waves: A function of n that gives the lowest and the highest signed speed, for `hll`.
        entropy: A convex function of the fields.
        entropy_flux: Its flux, a vector.
        positive: By name, what no admissible state has negative, as `{"height": h}`. The limiter
            `bounds` needs each to be concave where those before it are positive.
        diffusion: ν, a scalar that all fields share.
        mirror: A function of n that gives the state behind a `slip` wall. By default each vector
            field has its normal component reversed.
        conserved: A function of the `primitive` variables that gives the fields.
        fluxes: The law's own "roe", "hllc" or "entropy-conservative", as functions of (u⁻, u⁺, n).
        bottom: For shallow water, the elevation under the first field, which is the height.
    """

    flux: ByField
    wave_speed: Operand | Callable[[Expr], Operand] | None = None
    waves: Callable[[Expr], tuple[Operand, Operand]] | None = None
    entropy: Expr | None = None
    entropy_flux: Expr | None = None
    positive: Mapping[str, Expr] = field(default_factory=dict)
    diffusion: Operand | None = None
    mirror: Callable[[Expr], ByField] | None = None
    conserved: Callable[..., Sequence[Expr]] | None = None
    fluxes: Mapping[str, Callable[[Expr, Expr, Expr], Expr]] = field(default_factory=dict)
    bottom: Expr | None = None


def conservation_law(
    function: Callable[..., Law] | None = None,
    *,
    name: str | None = None,
    fields: Mapping[str, str] | None = None,
    primitive: Sequence[str] = (),
    coefficients: Mapping[str, str] | None = None,
    dimensions: int | Collection[int] = (1, 2, 3),
) -> Any:
    """Declare `function(problem, field, ..., coefficient=default, ...) -> Law` as an equation.

    It is solved by the method `dg`, and its boundaries are "dirichlet", "outflow" and "slip". The
    function and the other arguments are as for `dgstudy.equation`.

    Args:
        primitive: For each field, the variable in which a study gives its exact, initial and
            boundary values, as "velocity" for a momentum. `Law.conserved` converts them.
    """

    def declare(function: Callable[..., Any]) -> Equation:
        declared = equation(
            name=name,
            fields=fields,
            coefficients=coefficients,
            boundaries=("dirichlet", "outflow", "slip"),
            dimensions=dimensions,
            evolves=(1,),
            constants=(),
            extends=LAW,
        )(function)
        if primitive and len(primitive) != len(declared.fields):
            raise StudyError(f"{declared.label}: primitive needs one name for each field.")
        return replace(declared, primitive=dict(zip(declared.fields, primitive, strict=False)))

    return declare(function) if function else declare
