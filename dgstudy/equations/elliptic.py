"""Diffusion, advection and reaction."""

from functools import partial

import numpy as np
import ufl
from ufl import div, dot, grad

from dgstudy.errors import DataError
from dgstudy.fenicsx.types import Element, Expr, Operand
from dgstudy.finding import Cause, Finding
from dgstudy.formulas.complex_parts import is_complex
from dgstudy.problems import checks
from dgstudy.problems.facets import TINY, Facets
from dgstudy.problems.findings import Findings
from dgstudy.problems.interface import Model, Operator, equation
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Points, Sampler, extremes, in_cells, on_facets

BOUNDARIES = ("dirichlet", "neumann", "robin")


@equation(coefficients={"diffusion": "tensor", "advection": "vector"}, boundaries=BOUNDARIES)
def elliptic(
    p: Problem,
    u: Expr,
    diffusion: Operand = 1,
    advection: Expr | None = None,
    reaction: Expr | None = None,
) -> Model:
    """−div(K∇u) + b·∇u + cu = f"""
    K = ufl.as_ufl(diffusion)

    def lower_order(u: Expr) -> Operand:
        transport = 0 if advection is None else p.explicit(dot(advection, grad(u)))
        return transport + (0 if reaction is None else p.explicit_if_nonlinear(reaction) * u)

    def energy(e: Expr) -> Expr:
        c = ufl.real(reaction) if is_complex(reaction) else reaction
        mass = 0 if c is None else ufl.max_value(c, 0) * e**2
        return dot(_size(K) * grad(e), grad(e)) + mass

    return Model(
        strong=-div(K * grad(u)) + lower_order(u),
        flux=K * grad(u),
        operator=diffusion_operator(p.terms.embedding.tangential(K), p),
        volume=lambda u, v: dot(K * grad(u), grad(v)) + lower_order(u) * v,
        energy=energy,
        wind=advection,
        attributes={"lower_order": lower_order},
        inspect=partial(inspect, p),
        reference=lambda element, mixed: "cg" if advection is None else "sipg",
    )


def _size(K: Expr) -> Expr:
    """A real diffusion itself, and the modulus of a complex one."""
    if not is_complex(K):
        return K
    return ufl.sqrt(ufl.real(ufl.inner(K, K)) / K.ufl_shape[0]) if K.ufl_shape else abs(K)


def diffusion_operator(K: Expr, p: Problem) -> Operator:
    # Only regions and `where` bring a function into K, and only they or a seam make it jump.
    functions = set(ufl.algorithms.extract_coefficients(K))
    jumps = bool(p.terms.domain.shifts or functions - {p.state})

    def kappa(F: Facets, side: str) -> Expr:
        own = K(side) if F.interior else K
        return dot(F.n, own * F.n) if K.ufl_shape else own

    def harmonic(F: Facets) -> Expr:
        if not (functions or jumps) or not F.interior:
            return kappa(F, "+")
        if not jumps:  # the harmonic mean would stop a front where the diffusion vanishes ahead
            return (kappa(F, "+") + kappa(F, "-")) / 2
        return 2 * kappa(F, "+") * kappa(F, "-") / (kappa(F, "+") + kappa(F, "-") + TINY)

    def flux(F: Facets, u: Expr) -> Expr:
        q = K * grad(u)
        if not (jumps and F.interior):
            return dot(F.mean(q), F.n)
        plus, minus = kappa(F, "+"), kappa(F, "-")
        return dot(minus * q("+") + plus * q("-"), F.n) / (plus + minus + TINY)

    return Operator(
        energy=lambda u, v: dot(K * grad(u), grad(v)),
        flux=flux,
        weight=lambda F, a, b: harmonic(F) * a * b,
        trace=lambda F, u, v: flux(F, u) * flux(F, v) / (harmonic(F) + TINY),
    )


def inspect(p: Problem, element: Element, mixed: bool) -> Findings:
    findings = Findings()
    points, comm = in_cells(p.mesh, 2), p.mesh.comm
    least, most = _eigenvalues(p, points)
    h, diffusive = p.terms.domain.h, extremes(least, comm)[0] > 0
    low, high = (0.0, 0.0) if p.reaction is None else checks.span(p, p.reaction)

    def largest_over_diffusion(size: Expr) -> float:
        ratio = Sampler(size).distinct(points)[:, 0] / np.maximum(least, TINY)
        return extremes(ratio, comm)[1]

    if p.advection is not None:
        speed = ufl.sqrt(dot(p.advection, p.advection))
        findings.peclet = largest_over_diffusion(speed) * h / 2
        strength = f"cell Péclet number {findings.peclet:.3g}" if diffusive else "no diffusion"
        if findings.peclet > 1 and diffusive:
            layer = f"advection dominates ({strength}): there may be an unresolved layer"
            findings.layers.append(Finding(Cause.COARSE, layer))
        if findings.peclet > 1 and not element.discontinuous:
            central = f"advection dominates ({strength}), and there is no upwinding. Take sipg"
            findings.central.append(Finding(Cause.UNSTABLE, central))
    if high > 0 and diffusive and (thickness := largest_over_diffusion(p.reaction) ** -0.5) < h / 2:
        layer = f"reaction dominates: an unresolved layer may be only {thickness:.2g} wide"
        # Across the cell, the reaction must also outweigh the advection.
        if (h / thickness) ** 2 > 2 * findings.peclet:
            findings.layers.append(Finding(Cause.COARSE, layer))
    alphas = [
        checks.span(p, b.alpha, on_facets(p.mesh, 2, b.part.facets))
        for b in p.boundaries
        if b.alpha is not None
    ]
    findings.definite = min([low, *(alpha[0] for alpha in alphas)]) >= 0
    if not findings.definite:
        indefinite = "a negative reaction or alpha can make the problem indefinite"
        findings.delays.append(Finding(Cause.RESONANCE, indefinite))
    anisotropy = extremes(most / np.maximum(least, TINY), comm)[1]
    if anisotropy > 400:
        findings.delays.append(
            Finding(Cause.NONE, f"the diffusion is anisotropic by {anisotropy:.2g} to 1")
        )
    if (K := p.diffusion).ufl_shape:
        skew = checks.magnitude(p, K - ufl.transpose(K))
        findings.self_adjoint = skew <= 1e-12 * checks.magnitude(p, K)
    findings.suits_multigrid = findings.definite and findings.peclet < 1 and anisotropy < 100
    if not p.strong_data() and not np.any([low, high, *np.ravel(alphas)]):
        findings.motions = [p.terms.one]
        if findings.peclet:
            findings.suits_multigrid = False
            findings.balance_unchecked = p.has_given_load and not p.in_time
        else:
            checks.require_balance(
                p,
                findings.motions,
                "with Neumann data alone, the integral of the source plus that of the flux",
            )
    return findings


def _eigenvalues(p: Problem, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The extreme eigenvalues of the diffusion's symmetric part at each point."""
    values = Sampler(p.diffusion).distinct(points)
    if shape := p.diffusion.ufl_shape:
        matrices = values.reshape(-1, *shape)
        values = np.linalg.eigvalsh(matrices + matrices.transpose(0, 2, 1)) / 2
    lowest, highest = extremes(values, p.mesh.comm)
    if lowest < -1e-14 * highest:
        raise DataError(
            f"problem.diffusion must be positive (definite), but reaches {lowest:.3g}", "diffusion"
        )
    return values[:, 0], values[:, -1]
