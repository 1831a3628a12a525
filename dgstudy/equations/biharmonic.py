"""Plates.

Each condition has two data: u, and the slope ∂u/∂n if clamped or the moment ∂²u/∂n² if supported.
"""

import math

from ufl import div, dot, grad, inner

from dgstudy.fenicsx.types import Expr
from dgstudy.problems.facets import Facets
from dgstudy.problems.findings import Findings
from dgstudy.problems.interface import Model, Operator, equation
from dgstudy.problems.problem import Problem


def _moment(F: Facets, u: Expr) -> Expr:
    return dot(F.n, dot(F.mean(grad(grad(u))), F.n))


_BENDING = Operator(
    energy=lambda u, v: inner(grad(grad(u)), grad(grad(v))),
    flux=_moment,
    jump=lambda F, u: dot(F.jump(grad(u)), F.n),
    weight=lambda F, a, b: a * b,
    trace=lambda F, u, v: _moment(F, u) * _moment(F, v),
)


@equation(
    boundaries={"dirichlet": "pair", "supported": "pair"},
    essential=("dirichlet", "supported"),
    order=2,
    evolves=False,
    norms=["u_H2"],
)
def biharmonic(p: Problem, u: Expr) -> Model:
    """Δ²u = f"""

    def rates(degree: float, duality: float) -> dict[str, float]:
        second = min(degree, p.terms.number("regularity") or math.inf) - 1
        # The dual solution is approximated no better than u, which costs degree 2 an order in L2.
        gains = {"u_H2": 0, "u_energy": 0, "u_H1": min(1, second), "u_L2": min(2, second)}
        return {norm: second + duality * gain for norm, gain in gains.items()}

    return Model(
        strong=div(grad(div(grad(u)))),
        boundary={
            "dirichlet": [u, dot(grad(u), p.n)],
            "supported": [u, dot(p.n, dot(grad(grad(u)), p.n))],
        },
        operator=_BENDING,
        natural={"supported": lambda data, v: data[1] * dot(grad(v), p.n)},
        rates=rates,
        inspect=lambda element, mixed: Findings(suits_multigrid=False),
        reference=lambda element, mixed: "c0ip",
    )
