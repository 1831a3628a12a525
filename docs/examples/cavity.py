from ufl import as_matrix, dot

import dgstudy


def crossing(w):
    """The matrix whose product with n is n × w, and whose divergence is curl w."""
    return as_matrix([[0, w[2], -w[1]], [-w[2], 0, w[0]], [w[1], -w[0], 0]])


@dgstudy.conservation_law(fields={"electric": "vector", "magnetic": "vector"}, dimensions=3)
def maxwell(p, electric, magnetic):
    """∂E/∂t − curl H = f, ∂H/∂t + curl E = g"""
    E, H = electric, magnetic
    return dgstudy.Law(
        flux=[-crossing(H), crossing(E)],
        wave_speed=1,
        entropy=(dot(E, E) + dot(H, H)) / 2,
        # A perfect conductor reverses the tangential part of E and the normal part of H.
        mirror=lambda n: [2 * dot(E, n) * n - E, H - 2 * dot(H, n) * n],
    )
