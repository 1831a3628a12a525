"""Two methods for −Δu = f on polygons, with the degree k + 1 in cells and k on facets."""

from ufl import dot, grad

import dgstudy


def hybrid(s, u, u_hat, v, v_hat, lifting):
    """Lehrenfeld and Schöberl's stabilisation, which sees the degree k of u on each facet."""
    F, k = s.cell_boundaries("cell-diameter"), s.degree
    # At the k + 1 Gauss points of an edge, u equals its projection on the degree k.
    penalty = (u - u_hat) * (v - v_hat) / F.h * F.measure(degree=2 * k + 1)
    L = s.problem.source * v * s.dx
    for part in s.boundary("neumann"):
        L += part.data * v_hat * part.measure
    rates = {"u_energy": k + 1, "u_H1": k + 1, "u_L2": k + 2}
    return dgstudy.Forms(penalty, L, rates, penalty, lifting=lifting)


@dgstudy.method("elliptic", degrees=range(6))
def hho(s):
    """The hybrid high-order method of mixed order, with a potential r of degree k + 1."""
    cells, F = s.element("DG", s.degree + 1), s.cell_boundaries()
    (u, u_hat), (v, v_hat) = s.arguments(cells, trace="Trace")
    (r, mean), (w, one) = s.local(cells, s.element("DG", 0))
    left = (dot(grad(r), grad(w)) + mean * w + r * one) * s.dx
    right = (dot(grad(u), grad(w)) + u * one) * s.dx + (u_hat - u) * dot(grad(w), F.n) * F.measure
    lifting = dgstudy.Lifting(left == right, dot(grad(r), grad(w)) * s.dx)
    return hybrid(s, u, u_hat, v, v_hat, lifting)


@dgstudy.method("elliptic", degrees=range(6))
def weak_galerkin(s):
    """The weak Galerkin method, with a weak gradient g of degree k."""
    F = s.cell_boundaries()
    (u, u_hat), (v, v_hat) = s.arguments(s.element("DG", s.degree + 1), trace="Trace")
    g, w = s.local(s.element("DG", shape=(2,)))
    right = dot(grad(u), w) * s.dx + (u_hat - u) * dot(w, F.n) * F.measure
    lifting = dgstudy.Lifting(dot(g, w) * s.dx == right, dot(g, w) * s.dx)
    return hybrid(s, u, u_hat, v, v_hat, lifting)
