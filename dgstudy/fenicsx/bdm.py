"""The Brezzi–Douglas–Marini element on squares.

Basix's own has two functions whose divergence is of too high a degree. With it, the mixed
method's flux loses one and a half orders.
"""

from functools import cache

import basix
import basix.ufl
import numpy as np

from dgstudy.fenicsx.types import Element


@cache
def bdm_on_squares(k: int) -> Element:
    """All vectors of degree k, and the curls of x^(k+1) y and x y^(k+1)."""
    cell = basix.CellType.quadrilateral
    points, weights = basix.make_quadrature(cell, 2 * k + 2)
    modes = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, k + 1, points)
    # Legendre polynomials stand for the powers, and differ from them by what the space holds.
    x = y = [np.polynomial.Legendre.basis(i, [0, 1]) for i in range(k + 2)]
    s, t = points.T
    scalars = [x[i](s) * y[j](t) for i in range(k + 1) for j in range(k + 1 - i)]
    vectors = [[p, 0 * p] for p in scalars] + [[0 * p, p] for p in scalars]
    for f, g in ((x[k + 1], y[1]), (x[1], y[k + 1])):
        vectors.append([f(s) * g.deriv()(t), -f.deriv()(s) * g(t)])
    coefficients = ((np.array(vectors) * weights) @ modes.T).reshape(len(vectors), -1)
    own = basix.ufl.element("BDM", cell, k).basix_element
    # Its moments are exact for this space too, which has the same degree in each direction.
    return basix.ufl.custom_element(
        cell, (2,), coefficients, own.x, own.M, 0, own.map_type, own.sobolev_space, False,
        k // 2, k + 1,
    )  # fmt: skip
