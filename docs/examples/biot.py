from ufl import Identity, div, dot, grad, inner, sym

import dgstudy
from dgstudy import Dt


@dgstudy.equation(
    fields={"u": "vector", "p": "scalar"}, multipliers={"phi": "scalar"}, boundaries=["dirichlet"]
)
def biot(problem, u, p, phi, mu=1, lambda_=1, alpha=1, storage=1, kappa=1):
    """Biot's poroelasticity, with the total pressure φ = αp − λ div u"""
    stress = 2 * mu * sym(grad(u)) - phi * Identity(problem.dimension)
    content = storage * p + alpha * (alpha * p - phi) / lambda_
    return dgstudy.Model(
        strong=[
            -div(stress),
            Dt(content) - div(kappa * grad(p)),
            div(u) + (phi - alpha * p) / lambda_,
        ],
        flux=[stress, kappa * grad(p)],
        exact={"phi": alpha * p - lambda_ * div(u)},
    )


@dgstudy.method(biot, degrees=range(2, 6))
def three_field(s):
    """Taylor–Hood elements for u and φ, and continuous ones for p."""
    k, c = s.degree, s.problem
    (u, p, phi), (v, q, psi) = s.arguments(
        "Lagrange", "Lagrange", s.element("Lagrange", k - 1, scalar=True)
    )
    f, g = c.named(c.source).values()
    content = c.storage * p + c.alpha * (c.alpha * p - phi) / c.lambda_
    a = 2 * c.mu * inner(sym(grad(u)), sym(grad(v))) - phi * div(v)
    a += Dt(content) * q + c.kappa * dot(grad(p), grad(q))
    a -= (div(u) + (phi - c.alpha * p) / c.lambda_) * psi
    rates = {"u_H1": k, "p_H1": k, "phi_L2": k}
    return dgstudy.Forms(a * s.dx, (dot(f, v) + g * q) * s.dx, rates)
