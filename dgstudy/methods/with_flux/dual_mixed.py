"""Mixed methods with a flux in H(div) and a discontinuous u."""

import numpy as np
import ufl
from ufl import dot

from dgstudy import limits
from dgstudy.fenicsx.bdm import bdm_on_squares
from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.methods.interface import Forms, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.upwinding import upwinding
from dgstudy.methods.with_flux import flux

_DEGREES = range(limits.DEGREE + 1)
_LEAST_ALPHA = 1e-4  # times κ over the domain's diameter


@method("elliptic", name="raviart-thomas", degrees=_DEGREES)
def raviart_thomas(s: Setting) -> Forms:
    """The mixed method with a discontinuous u of degree p and a flux in Raviart–Thomas elements
    RT_p. The post-processed solution has degree p + 1."""
    return _mixed(s, "RT")


@method("elliptic", degrees=_DEGREES)
def bdm(s: Setting) -> Forms:
    """The mixed method with a discontinuous u of total degree p and a flux in Brezzi–Douglas–Marini
    elements of degree p + 1. The post-processed solution has degree p + 2."""
    return _mixed(s, "BDM")


def _mixed(s: Setting, family: str) -> Forms:
    k, dim, full = s.degree, s.problem.dimension, family == "BDM"
    scalars = "DPC" if full and k and not is_simplex(s.mesh) else "DG"
    vectors = s.element(family if dim > 1 else "Lagrange", k + 1, shape=(dim,))
    if full and s.mesh.basix_cell().name == "quadrilateral":
        vectors = bdm_on_squares(k + 1)
    (u, q), (v, r) = s.arguments(scalars, flux=(vectors, flux.exact_flux(s)))
    a, L = flux.cell_terms(s, u, q, v, r)
    left, right = upwinding(s, u, v)
    a, L = a + left, L + right

    natural = [(F, -dot(q, F.n)) for F in s.boundary()]
    for F in s.boundary("dirichlet"):
        L += F.data * dot(r, F.n) * F.measure
        natural.append((F, -flux.inflow(s, F) * (u - F.data)))
    for F in s.boundary("robin"):
        # û = (data + q·n)/α would drown in round-off as α vanishes. There q̂·n = q·n + γ(u − û).
        assert F.alpha is not None
        diameter = Scalar(s.mesh, np.ptp(s.problem.terms.domain.bounds, axis=0).max())
        least = _LEAST_ALPHA * flux.kappa(s) / diameter
        gamma = ufl.conditional(ufl.lt(abs(F.alpha), least), least - F.alpha, 0)
        trial, test = dot(q, F.n) + gamma * u, dot(r, F.n) + gamma * v
        a += (gamma * u * v - trial * test / (F.alpha + gamma)) * F.measure
        L += F.data * test / (F.alpha + gamma) * F.measure
        natural.append((F, gamma * ((F.data + trial) / (F.alpha + gamma) - u)))

    return Forms(
        a,
        L,
        lambda: _rates(s, full),
        essential=[(F, "flux", -F.data * F.n) for F in s.boundary("neumann")],
        local=flux.post_processing(s, u, q, k + 1 + full),
        flux=natural,
    )


def _rates(s: Setting, full: bool) -> dict[str, float]:
    """`full` says that the flux has all polynomials of degree k + 1."""
    k, problem, dim = s.degree, s.problem, s.problem.dimension
    u, q, post = k + 1, k + 1 + full, k + 2 + (full and k > 0)
    if problem.advection is not None or problem.nonlinear:  # these terms see the error of u
        q, post = k + 1, k + 1 + (k > 0 or problem.advection is None)
    if not (is_simplex(s.mesh) or problem.terms.domain.affine):
        # The mapped spaces hold fewer polynomials (Arnold, Boffi and Falk; Falk, Gatto and Monk).
        held = k // dim if full else k
        u = q = held + (dim == 2)
        post = u + (dim == 2 and k > 0 and not full)
    return flux.guaranteed(s, u, q, post=post)
