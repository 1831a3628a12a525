from ufl import Identity, div, dot, grad, inner, sqrt, sym

import dgstudy


def tangential(w, n):
    return w - dot(w, n) * n


@dgstudy.equation(
    fields={"u": "vector", "phi": "scalar"},
    multipliers={"p": "scalar"},
    regions={"u": "fluid", "p": "fluid", "phi": "porous"},
)
def stokes_darcy(problem, u, phi, p, mu=1, kappa=1, alpha=1):
    """Stokes flow over a porous bed, with the Beavers–Joseph–Saffman condition"""
    n, stress = problem.n, 2 * mu * sym(grad(u)) - p * Identity(problem.dimension)
    flux, friction = kappa / mu * grad(phi), alpha * mu / sqrt(kappa)
    traction = dot(stress("+"), n)
    conditions = {
        "mass": dot(u("+") + flux("-"), n),
        "force": dot(traction, n) + phi("-"),
        "slip": tangential(traction + friction("-") * u("+"), n),
    }
    return dgstudy.Model(
        strong=[-div(stress), -div(flux), div(u)],
        flux=[stress, flux],
        interfaces={("fluid", "porous"): conditions},
        attributes={"friction": friction},
    )


@dgstudy.method(stokes_darcy, degrees=range(2, 6))
def coupled(s):
    """Taylor–Hood elements in the fluid, and continuous ones for the pressure in the bed."""
    k, c = s.degree, s.problem
    (u, phi, p), (v, psi, q) = s.arguments(
        "Lagrange", "Lagrange", s.element("Lagrange", k - 1, scalar=True)
    )
    fluid, porous, F = s.region("fluid"), s.region("porous"), s.interface("fluid", "porous")
    f, g = c.named(c.source).values()
    a = (2 * c.mu * inner(sym(grad(u)), sym(grad(v))) - p * div(v) + q * div(u)) * fluid.dx
    a += c.kappa / c.mu * dot(grad(phi), grad(psi)) * porous.dx
    L = dot(f, v) * fluid.dx + g * psi * porous.dx
    for B in s.boundary("neumann"):
        traction, outflow = c.named(B.data).values()
        L += (dot(traction, v) + outflow * psi) * B.measure

    u, v, phi, psi, n, data = u("+"), v("+"), phi("-"), psi("-"), F.n, F.data
    slip = c.friction("-") * dot(tangential(u, n), v)
    a += (phi * dot(v, n) - dot(u, n) * psi + slip) * F.measure
    L += (data["force"] * dot(v, n) + dot(data["slip"], v) - data["mass"] * psi) * F.measure
    rates = {"u_L2": k + 1, "u_H1": k, "p_L2": k, "phi_L2": k + 1, "phi_H1": k}
    return dgstudy.Forms(a, L, rates)
