"""Linear elasticity, up to the incompressible limit."""

import math
from collections.abc import Collection
from functools import partial

import numpy as np
import ufl
from ufl import div, dot, grad, inner, sym

from dgstudy.equations import continuum
from dgstudy.errors import DataError, StudyError
from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.fenicsx.types import Element, Expr
from dgstudy.finding import Cause, Finding
from dgstudy.problems import checks
from dgstudy.problems.facets import Facets
from dgstudy.problems.findings import Findings
from dgstudy.problems.interface import Model, Operator, equation
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Sampler, in_cells, integrals

_MODULI = ({"mu", "lambda"}, {"young", "poisson_ratio"})
_LOCKS_ABOVE = 40  # λ/μ, a Poisson ratio of about 0.49
_STIFF_ABOVE = 5  # λ/μ from which a mixed method is the more accurate


def _validate(keys: Collection[str]) -> None:
    if (given := set(keys) & set().union(*_MODULI)) not in _MODULI:
        raise StudyError(
            "problem: elasticity needs either mu and lambda, or young and poisson_ratio, "
            f"but has {' and '.join(sorted(given)) or 'none of them'}. To take one from "
            '[parameters], write lambda = "lambda".'
        )


@equation(
    fields=continuum.FIELDS,
    multipliers=continuum.MULTIPLIERS,
    boundaries=continuum.BOUNDARIES,
    dimensions=(2, 3),
    evolves=[2],
    constants=continuum.CONSTANTS,
    norms=["div_L2"],
    validate=_validate,
)
def elasticity(
    p: Problem,
    u: Expr,
    pressure: Expr,
    mu: Expr | None = None,
    lambda_: Expr | None = None,
    young: Expr | None = None,
    poisson_ratio: Expr | None = None,
) -> Model:
    """−div(2μ sym∇u + λ (div u) I) = f"""
    if young is not None and (nu := poisson_ratio) is not None:
        mu = young / (2 * (1 + nu))
        lambda_, compressibility = 2 * mu * nu / (1 - 2 * nu), (1 - 2 * nu) / (2 * mu * nu)
    else:
        assert mu is not None and lambda_ is not None
        compressibility = 1 / lambda_
    stress = 2 * mu * sym(grad(u)) - pressure * ufl.Identity(p.dimension)
    # At the incompressible limit u says nothing about the pressure.
    finite = ufl.conditional(ufl.eq(compressibility, 0), 0, lambda_)
    operator = elastic_operator(mu, lambda_)
    return Model(
        strong=[-div(stress), div(u) + compressibility * pressure],
        flux=stress,
        operator=operator,
        mixed_operator=elastic_operator(mu, None),
        volume=operator.energy,
        exact={"pressure": -finite * div(u)},
        attributes={
            "mu": mu,
            "lambda_": lambda_,
            "viscosity": 2 * mu,
            "compressibility": compressibility,
        },
        inspect=partial(_inspect, p),
        reference=partial(_reference, p),
    )


def elastic_operator(mu: Expr, lambda_: Expr | None) -> Operator:
    """With `lambda_` None, the shear part alone."""

    def stress(u: Expr) -> Expr:
        shear = 2 * mu * sym(grad(u))
        return shear if lambda_ is None else shear + lambda_ * div(u) * ufl.Identity(len(u))

    def weight(F: Facets, a: Expr, b: Expr) -> Expr:
        shear = 2 * F.mean(mu) * dot(a, b)
        return shear if lambda_ is None else shear + F.mean(lambda_) * dot(a, F.n) * dot(b, F.n)

    def trace(F: Facets, u: Expr, v: Expr) -> Expr:
        shear_u, shear_v = (dot(2 * mu * sym(grad(w)), F.n) for w in (u, v))
        if lambda_ is None:
            return dot(shear_u, shear_v) / (2 * mu)
        # λ adds to the normal traction only. Kept out of the other part, it cannot cancel there.
        normal_u, normal_v = dot(shear_u, F.n), dot(shear_v, F.n)
        tangential = (dot(shear_u, shear_v) - normal_u * normal_v) / (2 * mu)
        normal = (normal_u + lambda_ * div(u)) * (normal_v + lambda_ * div(v))
        return tangential + normal / (2 * mu + lambda_)

    return Operator(
        energy=lambda u, v: inner(stress(u), sym(grad(v))),
        flux=lambda F, u: dot(F.mean(stress(u)), F.n),
        weight=weight,
        trace=trace,
    )


def _reference(p: Problem, element: Element, mixed: bool) -> str:
    """A mixed method where the pressure is wanted or `cg` would lock. None fits every mesh."""
    low, high = checks.span(p, p.lambda_ / p.mu)
    if mixed:
        return continuum.stable_pair(p, element, "taylor-hood")
    return continuum.stable_pair(p, element, "cg") if high > _STIFF_ABOVE and low > 0 else "cg"


def _inspect(p: Problem, element: Element, mixed: bool) -> Findings:
    low, ratio = checks.span(p, p.lambda_ / p.mu)
    _require_material(p, low, ratio, mixed)
    incompressible = math.isinf(low)
    if p.exact and low and ("exact_pressure" in p.terms.table.data or math.isinf(ratio)):
        checks.require_constraint(
            p,
            p.constraints["pressure"],
            "problem.exact is not divergence-free, as poisson_ratio = 0.5 needs: |div u| "
            "reaches {gap}"
            if incompressible
            else "problem.exact_pressure must be −λ div u, but div u + pressure/λ reaches "
            "{gap}. Leave it out to have it derived",
        )
    findings = continuum.inspect_support(p, rotations=True, incompressible=incompressible)
    if findings.enclosed_flux is not None and mixed and p.boundaries:
        flux = partial(_net_flux, p, element, stiff=ratio > _LOCKS_ABOVE)
        findings.enclosed_flux = findings.enclosed_flux if incompressible else flux()
        findings.present_flux = flux if p.in_time and not incompressible else None
    if p.exact and math.isfinite(ratio):
        findings.noise = ratio * float(np.finfo(float).eps)
    if not mixed and ratio > _LOCKS_ABOVE:
        findings.suits_multigrid = False
        locking = f"volumetric locking is likely at λ/μ = {ratio:.3g}; a mixed method avoids it"
        # Discontinuous spaces on simplices hold BDM's divergence-free fields, and do not lock.
        # Nor do continuous ones on triangles from degree 4 (Scott and Vogelius).
        rich = element.discontinuous or (p.dimension == 2 and element.embedded_subdegree >= 4)
        if not (rich and is_simplex(p.mesh)):
            findings.causes.append(Finding(Cause.LOCKING, locking))
    findings.suits_multigrid &= not (mixed and low < 0)
    return findings


def _net_flux(p: Problem, element: Element, stiff: bool) -> float:
    """∫u·n at the present time, which Dirichlet data all round fix."""
    if not (p.exact and stiff) or any(b.given for b in p.boundaries):
        return checks.boundary_flux(p, incompressible=False)
    # λ times this is the mean pressure, so it must be right to a relative error.
    change = Sampler(-p.compressibility * p.exact["pressure"])
    points = in_cells(p.mesh, 2 * element.embedded_superdegree + 8)
    return float(integrals([(change, points)], 1, p.mesh.comm)[0, 0])


def _require_material(p: Problem, low: float, high: float, mixed: bool) -> None:
    if p.poisson_ratio is not None:
        least, most = checks.span(p, p.poisson_ratio)
        if not -1 < least <= most <= 0.5:
            wrong = least if least <= -1 else most
            raise DataError(
                f"problem.poisson_ratio must be above −1 and at most 0.5, not {wrong:g}",
                "poisson_ratio",
            )
    checks.require_positive(p, p.mu, "mu", "young")
    if low <= -2 / p.dimension:
        raise DataError(
            f"problem.lambda must exceed −2μ/{p.dimension}, but λ/μ is {low:g}", "lambda"
        )
    if math.isinf(high) and not mixed:
        raise DataError(
            "problem.poisson_ratio = 0.5 makes λ infinite, which a displacement method "
            "cannot take. Use a mixed method: taylor-hood, mini or hdiv"
        )
    if mixed and checks.span(p, abs(p.lambda_))[0] == 0:
        raise DataError("problem: a mixed method divides by λ, which is 0. Use cg or ip")
