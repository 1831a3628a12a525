from ufl import CellDiameter, div, grad, pi

import dgstudy


@dgstudy.method("elliptic", cells="interval")
def estimated_cg(s):
    """Continuous Galerkin for −u″ = f. It is exact at the vertices, so Poincaré's inequality on
    each cell bounds the error, with no unknown constant."""
    u, v = s.arguments("Lagrange")
    a, L = s.galerkin(u, v)
    residual = s.problem.source + div(grad(u))
    estimator = (CellDiameter(s.mesh) / pi * residual) ** 2 * s.dx
    return dgstudy.Forms(a, L, s.rates, estimator=estimator)
