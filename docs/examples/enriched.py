from ufl import dot, grad

import dgstudy


@dgstudy.method("elliptic")
def enriched(s, sigma):
    """Continuous elements plus a constant on each cell, in the form of SIPG."""
    u, v = s.arguments(["Lagrange", s.element("DG", 0)])
    a, L = s.galerkin(u, v)
    K, penalty = s.problem.diffusion, 0
    for F in s.facets():
        flux_u, flux_v = (dot(F.mean(K * grad(w)), F.n) for w in (u, v))
        weight = sigma / F.h * dot(F.n, F.mean(K) * F.n)
        a -= (flux_u * F.jump(v) + flux_v * F.jump(u)) * F.measure
        penalty += weight * F.jump(u) * F.jump(v) * F.measure
        L += F.data * (weight * F.jump(v) - flux_v) * F.measure
    return dgstudy.Forms(a + penalty, L, s.rates(), penalty=penalty, strong=False)
