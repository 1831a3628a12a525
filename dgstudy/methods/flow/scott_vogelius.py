"""The Scott–Vogelius pair, on the meshes where it is stable from a low degree."""

from dgstudy import limits
from dgstudy.methods.flow.mixed import BOTH, saddle_point
from dgstudy.methods.interface import Forms, method
from dgstudy.methods.setting import Setting


# Stable by Arnold and Qin (1992) on triangles, and by Zhang (2005) on tetrahedra.
@method(
    *BOTH,
    name="scott-vogelius",
    degrees={"triangle": range(2, limits.DEGREE + 1), "tetrahedron": range(3, limits.DEGREE + 1)},
    reason="on barycentrically split cells it is inf-sup stable only from the dimension on",
    cell_reason="it is stable on barycentrically split simplices",
    barycentric=True,
)
def scott_vogelius(s: Setting) -> Forms:
    """Continuous velocities and a discontinuous pressure of one degree less, which holds their
    divergence. Each cell of the mesh is split at its barycentre."""
    trial, test = s.arguments("Lagrange", s.element("DG", s.degree - 1, scalar=True))
    # The quadrature error of the pressure gradient in f reaches the velocity divided by μ.
    return Forms(
        *saddle_point(s, trial, test, s.dx(degree=2 * s.degree + 10)), s.rates, unstable=False
    )
