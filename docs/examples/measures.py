from ufl import SpatialCoordinate

import dgstudy


@dgstudy.measure("u", rate=lambda p: p)
def jumps(s, e):
    """The square of the norm: Σ_F ∫ [e]²/h_F."""
    return sum(F.jump(e) ** 2 / F.h * F.measure for F in s.facets())


# By duality a smooth functional converges at twice the rate of the energy, if the dual solution
# is smooth. On a square the corners leave one order less than that, up to a logarithm.
@dgstudy.measure("u", kind="functional", rate=lambda p: min(2 * p, p + 2))
def moment(s, u):
    return SpatialCoordinate(s.mesh)[0] * u * s.dx
