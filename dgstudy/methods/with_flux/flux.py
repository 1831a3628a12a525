"""What the methods share that solve for the flux q = −K∇u beside u.

The equation of q has the sign that makes the whole form symmetric.
"""

import math

import ufl
from ufl import div, dot, grad, max_value

from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.layout import Counterpart
from dgstudy.methods.setting import Setting
from dgstudy.problems.facets import Facets


def exact_flux(s: Setting) -> Counterpart:
    return lambda u: -s.problem.diffusion * grad(u)


def gradient(s: Setting, q: Expr) -> Expr:
    """−K⁻¹q"""
    K = s.problem.diffusion
    return -(ufl.inv(K) * q if K.ufl_shape else q / K)


def kappa(s: Setting) -> Expr:
    """n·Kn, as one cell sees it."""
    K = s.problem.diffusion
    return dot(s.n, K * s.n) if K.ufl_shape else K


def cell_terms(s: Setting, u: Expr, q: Expr, v: Expr, r: Expr) -> tuple[Form, Form]:
    """Those of a and L. On cell boundaries they leave −⟨û, r·n⟩ + ⟨(q̂ − q)·n, v⟩ to be added."""
    a = dot(gradient(s, q), r) + u * div(r) + div(q) * v
    a += s.problem.lower_order(u) * v
    return a * s.dx, s.problem.source * v * s.dx


def inflow(s: Setting, F: Facets) -> Expr:
    """|b·n| where the wind blows against the normal."""
    b = s.problem.advection
    return ufl.zero() if b is None else max_value(-dot(b, F.n), 0)


def post_processing(s: Setting, u: Expr, q: Expr, degree: int) -> dict[str, ufl.equation.Equation]:
    """On each cell, the polynomial with the gradient −K⁻¹q and the mean of u."""
    (w, mean), (z, one) = s.local(s.element("DG", degree), s.element("DG", 0))
    left = (dot(grad(w), grad(z)) + mean * z + w * one) * s.dx
    return {"post": left == (dot(gradient(s, q), grad(z)) + u * one) * s.dx}


def guaranteed(s: Setting, u: float, flux: float, **others: float) -> dict[str, float]:
    """These L2 rates, as far as the solution's regularity and the wind allow them.

    The others are of further approximations of u. An inverse inequality gives that of its gradient.
    """
    k, smoothness = s.degree, s.problem.terms.number("regularity") or math.inf
    most, most_of_flux = smoothness + min(smoothness, 1), smoothness
    if s.findings.peclet > 1:  # only what upwinding guarantees
        most, most_of_flux = min(most, k + 0.5), min(most_of_flux, k)
    rates = {f"{name}_L2": min(rate, most) for name, rate in {"u": u, **others}.items()}
    rates["flux_L2"] = min(flux, most_of_flux)
    rates["u_H1"] = rates["u_energy"] = min(max(u - 1, min(flux, k) * (u > k)), most_of_flux)
    return {name: rate for name, rate in rates.items() if rate > 0}
