"""Advection and reaction, without diffusion."""

import math
from functools import partial

import ufl
from ufl import div, dot, grad

from dgstudy.equations.streamlines import trap
from dgstudy.errors import DataError
from dgstudy.fenicsx.types import Element, Expr, Operand
from dgstudy.finding import Cause, Finding
from dgstudy.problems import checks
from dgstudy.problems.findings import Findings
from dgstudy.problems.interface import Model, equation
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import on_facets

_TANGENTIAL = 1e-10  # a normal velocity below this share of the speed is round-off
_LEAK = 1e-2  # and one below this may come from cells that only approximate a curved wall


@equation(
    coefficients={"advection": "vector"},
    boundaries=("dirichlet", "outflow"),
    order=0,
    evolves=[1],
    constants=("coercivity", "continuity", "condition"),
)
def transport(p: Problem, u: Expr, advection: Expr, reaction: Operand = 0) -> Model:
    """b·∇u + cu = f"""
    b, c = advection, ufl.as_ufl(reaction)

    def strong(u: Expr) -> Expr:
        return p.explicit(dot(b, grad(u))) + p.explicit_if_nonlinear(c) * u

    def rates(degree: float, duality: float) -> dict[str, float]:
        """By Johnson and Pitkäranta. Peterson's meshes show that it is sharp."""
        rate = min(degree, p.terms.number("regularity") or math.inf) + 0.5
        return {"u_L2": rate, "u_energy": rate}

    return Model(
        strong=strong(u),
        boundary={"outflow": u},
        natural={"outflow": lambda data, v: p.terms.zeros(()) * v},
        volume=lambda u, v: strong(u) * v,
        energy=lambda e: ufl.max_value(c - div(b) / 2, 0) * e**2,
        wind=b,
        rates=rates,
        inspect=partial(_inspect, p),
        reference=lambda element, mixed: "upwind",
    )


def _inspect(p: Problem, element: Element, mixed: bool) -> Findings:
    findings = Findings(definite=False, suits_multigrid=False)
    if p.nonlinear:
        return findings
    b, c = p.advection, p.reaction
    speed, fed = checks.magnitude(p, b), False
    for boundary in p.boundaries:
        place = f"problem.boundary.{boundary.part.name}"
        inflow = -checks.span(p, dot(b, p.n), on_facets(p.mesh, 4, boundary.part.facets))[0]
        if boundary.kind == "dirichlet":
            fed |= inflow > _TANGENTIAL * speed
        elif boundary.given:
            raise DataError(f'{place}: an outflow takes no value. Write "outflow" alone')
        elif inflow > _LEAK * speed:
            raise DataError(
                f"{place} is an outflow, but the advection enters there (b·n reaches "
                f"{-inflow:.3g}), and transport needs inflow data. Make it dirichlet"
            )
    if p.in_time:
        return findings
    cure = "so the solution is not determined. Add a reaction, or give final_time"
    if not fed and not checks.magnitude(p, c):
        raise DataError(
            "problem.advection enters through no part of the boundary. There are no inflow data "
            f"and no reaction, {cure}"
        )
    if (point := trap(p, b, c)) is not None:
        raise DataError(
            f"problem.advection vanishes at {point}, and the streamlines around that point meet no "
            f"inflow data. There is no reaction there either, {cure}"
        )
    low, high = checks.span(p, c - div(b) / 2)
    if low < -_TANGENTIAL * (abs(high) + speed / p.terms.domain.h):
        findings.delays.append(
            Finding(Cause.NONE, "c − ½ div b is negative in places, so the form is not coercive")
        )
    return findings
