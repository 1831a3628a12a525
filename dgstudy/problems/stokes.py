"""Slow, incompressible flow."""

from collections.abc import Collection

import ufl
from ufl import div, dot, grad, inner

from dgstudy.errors import StudyError
from dgstudy.fenicsx.types import Element, Expr, Operand
from dgstudy.problems import checks, continuum
from dgstudy.problems.findings import Findings
from dgstudy.problems.interface import Model, Operator, equation
from dgstudy.problems.problem import Problem


def _validate(keys: Collection[str]) -> None:
    if {"exact", "source"} <= set(keys) and "exact_pressure" not in keys:
        raise StudyError(
            "problem.exact_pressure is missing, and exact and source need it. "
            "Give it, or leave the source to be derived."
        )


@equation(
    fields=continuum.FIELDS,
    multipliers=continuum.MULTIPLIERS,
    boundaries=continuum.BOUNDARIES,
    dimensions=(2, 3),
    constants=continuum.CONSTANTS,
    norms=["div_L2"],
    validate=_validate,
)
def stokes(p: Problem, u: Expr, pressure: Expr, viscosity: Operand = 1) -> Model:
    """−div(μ∇u) + ∇pressure = f, div u = 0"""
    mu = ufl.as_ufl(viscosity)
    stress = mu * grad(u) - pressure * ufl.Identity(p.dimension)
    operator = Operator(
        energy=lambda u, v: mu * inner(grad(u), grad(v)),
        flux=lambda F, u: dot(F.mean(mu * grad(u)), F.n),
        weight=lambda F, a, b: F.mean(mu) * inner(a, b),
        trace=lambda F, u, v: mu * inner(dot(grad(u), F.n), dot(grad(v), F.n)),
    )

    def inspect(element: Element, mixed: bool) -> Findings:
        checks.require_positive(p, mu, "problem.viscosity")
        if p.exact:
            checks.require_constraint(
                p,
                div(u),
                "problem.exact is not divergence-free: |div u| reaches {gap}. Take the curl of a "
                "stream function",
            )
        return continuum.inspect_support(p, rotations=False, incompressible=True)

    return Model(
        strong=[-div(stress), div(u)],
        flux=stress,
        operator=operator,
        volume=operator.energy,
        attributes={"compressibility": None},
        inspect=inspect,
        reference=lambda element, mixed: continuum.stable_pair(p, element, "sipg"),
    )
