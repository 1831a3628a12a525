"""Incompressible flow: Stokes and Navier–Stokes."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import ufl
from ufl import div, dot, grad, inner, sym
from ufl.corealg.traversal import unique_pre_traversal

from dgstudy.equations import continuum
from dgstudy.equations.elasticity import elastic_operator
from dgstudy.errors import DataError, StudyError
from dgstudy.fenicsx.types import Element, Expr, Form, Operand
from dgstudy.finding import Cause, Finding
from dgstudy.problems import checks
from dgstudy.problems.findings import Findings
from dgstudy.problems.interface import Model, Operator, equation
from dgstudy.problems.problem import Problem


def _validate(keys: Collection[str]) -> None:
    if {"exact", "source"} <= set(keys) and "exact_pressure" not in keys:
        raise StudyError(
            "problem.exact_pressure is missing, and exact and source need it. "
            "Give it, or leave the source to be derived."
        )


_flow = partial(
    equation,
    fields=continuum.FIELDS,
    multipliers=continuum.MULTIPLIERS,
    choices={"stress": ("gradient", "symmetric")},
    boundaries=continuum.BOUNDARIES,
    dimensions=(2, 3),
    evolves=[1],
    norms=["div_L2"],
    validate=_validate,
)


@_flow(constants=continuum.CONSTANTS)
def stokes(
    p: Problem, u: Expr, pressure: Expr, viscosity: Operand = 1, stress: str = "gradient"
) -> Model:
    """−div(μ∇u) + ∇pressure = f, div u = 0; the symmetric stress has 2μ sym∇u for μ∇u"""
    mu, symmetric = ufl.as_ufl(viscosity), stress == "symmetric"
    viscous = 2 * mu * sym(grad(u)) if symmetric else mu * grad(u)
    flux = viscous - pressure * ufl.Identity(p.dimension)
    operator = elastic_operator(mu, None) if symmetric else _gradient_operator(mu)
    return Model(
        strong=[-div(flux), div(u)],
        flux=flux,
        operator=operator,
        volume=operator.energy,
        attributes={"compressibility": None},
        inspect=partial(_inspect, p),
        vet=_require_symmetric_form if symmetric else None,
        reference=lambda element, mixed: continuum.stable_pair(p, element, "sipg"),
    )


@_flow(name="navier-stokes", constants=(), extends="stokes")
def navier_stokes(
    p: Problem, u: Expr, pressure: Expr, viscosity: Operand = 1, stress: str = "gradient"
) -> Model:
    """−div(μ∇u) + (u·∇)u + ∇pressure = f, div u = 0; the symmetric stress has 2μ sym∇u for μ∇u"""
    slow = stokes(p, u, pressure, viscosity, stress)
    return replace(
        slow,
        strong=[-div(slow.flux) + grad(u) * u, div(u)],
        volume=lambda w, v: p.principal().energy(w, v) + p.explicit(inner(grad(w) * u, v)),
        wind=u,
    )


def _gradient_operator(mu: Expr) -> Operator:
    return Operator(
        energy=lambda u, v: mu * inner(grad(u), grad(v)),
        flux=lambda F, u: dot(F.mean(mu * grad(u)), F.n),
        weight=lambda F, a, b: F.mean(mu) * inner(a, b),
        trace=lambda F, u, v: mu * inner(dot(grad(u), F.n), dot(grad(v), F.n)),
    )


def _inspect(p: Problem, element: Element, mixed: bool) -> Findings:
    checks.require_positive(p, p.viscosity, "viscosity")
    if p.exact:
        checks.require_constraint(
            p,
            p.constraints["pressure"],
            "problem.exact is not divergence-free: |div u| reaches {gap}. Take the curl of a "
            "stream function",
        )
    findings = continuum.inspect_support(p, rotations=p.stress == "symmetric", incompressible=True)
    low, high = checks.span(p, p.viscosity)
    varies = high - low > 1e-10 * high or p.terms.table.holds_solution("viscosity")
    if varies and "stress" not in p.terms.table.choices:
        findings.remarks.append(
            "the viscosity varies, so −div(μ∇u) is not the viscous force of a fluid. For that, set "
            'problem.stress = "symmetric"; "gradient" keeps this form'
        )
    if p.model.wind is not None:
        findings.definite = findings.suits_multigrid = False
        speed = ufl.sqrt(dot(p.model.wind, p.model.wind))
        reynolds = checks.magnitude(p, p.typically(speed) / p.viscosity) * p.terms.domain.h / 2
        if p.exact and reynolds > 10:
            findings.delays.append(
                Finding(Cause.NONE, f"convection dominates (cell Reynolds number {reynolds:.3g})")
            )
    return findings


def _require_symmetric_form(form: Form, element: Element) -> None:
    inside = [i.integrand() for i in form.integrals() if i.integral_type() == "cell"]
    kinds = {type(node) for integrand in inside for node in unique_pre_traversal(integrand)}
    if not kinds & {ufl.classes.Sym, ufl.classes.Transposed}:
        raise DataError(
            'problem.stress = "symmetric" is not in its form, which has no sym or transpose. '
            "Take the viscous term from s.galerkin, or write it for s.problem.stress"
        )
    if element.sobolev_space != ufl.H1 and len(inside) == len(form.integrals()):
        raise DataError(
            'problem.stress = "symmetric" needs a Korn inequality, which velocities that jump '
            "lack without a penalty. Use taylor-hood, mini, sipg or hdiv"
        )
