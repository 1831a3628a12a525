"""Continuous Galerkin, with Dirichlet data imposed strongly."""

from dgstudy.methods.interface import WITH_A_FLUX, Forms, method
from dgstudy.methods.setting import Setting


@method(
    "elliptic", "elasticity", WITH_A_FLUX, reason="a continuous element of degree 0 does not exist"
)
def cg(s: Setting) -> Forms:
    u, v = s.arguments("Lagrange")
    a, L = s.galerkin(u, v)
    return Forms(a, L, s.rates, unstable=False)


cg_over_obstacle = method(
    "obstacle",
    name="cg",
    degrees=(1, 2),
    reason="the free boundary limits the rate to 3/2, which degree 2 reaches",
)(cg.function)
