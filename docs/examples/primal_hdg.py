from ufl import dot, grad

import dgstudy


@dgstudy.method("elliptic")
def primal_hdg(s, eta=4.0):
    """Cells meet only through a trace on the facets."""
    (u, u_hat), (v, v_hat) = s.arguments("DG", trace="Trace")
    K, F = s.problem.diffusion, s.cell_boundaries()
    a, L = dot(K * grad(u), grad(v)) * s.dx, s.problem.source * v * s.dx

    consistency = -dot(K * grad(u), F.n) * (v - v_hat)
    symmetry = -dot(K * grad(v), F.n) * (u - u_hat)
    weight = eta * (s.degree + 1) ** 2 / F.h * dot(F.n, K * F.n)
    penalty = weight * (u - u_hat) * (v - v_hat) * F.measure
    a += (consistency + symmetry) * F.measure + penalty
    for F in s.boundary("neumann"):
        L += F.data * v_hat * F.measure
    rates = s.rates() | {"trace_L2": s.degree + 1}
    return dgstudy.Forms(a, L, rates, penalty=penalty)
