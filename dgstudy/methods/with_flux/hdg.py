"""The hybridisable DG method."""

from ufl import dot

from dgstudy import limits
from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.fenicsx.types import Expr
from dgstudy.methods.interface import Forms, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.with_flux import flux
from dgstudy.problems.facets import FacetSize


@method("elliptic", degrees=range(limits.DEGREE + 1))
def hdg(
    s: Setting, tau: Expr | float = 1.0, facet_size: FacetSize = "volume", penalty_power: float = 0
) -> Forms:
    """Hybridisable DG: u and its flux in cells and a trace on facets, all of degree p, with the
    stabilisation τ. The post-processed solution has degree p + 1."""
    (u, q, u_hat), (v, r, v_hat) = s.arguments("DG", flux=("DG", flux.exact_flux(s)), trace="Trace")
    F = s.cell_boundaries(facet_size, penalty_power)
    a, L = flux.cell_terms(s, u, q, v, r)

    stabilisation = tau * flux.kappa(s) / F.h * (u - u_hat)
    penalty = stabilisation * (v - v_hat) * F.measure
    a += penalty - (u_hat * dot(r, F.n) + dot(q, F.n) * v_hat) * F.measure
    q_hat = dot(q, F.n) + stabilisation
    if (b := s.problem.advection) is not None:
        outflow = flux.inflow(s, F) + dot(b, F.n)
        # The trace's equation has no time derivative, so none of its terms can be explicit.
        a += (u - u_hat) * (s.explicit(flux.inflow(s, F) * v) - outflow * v_hat) * F.measure
        q_hat += outflow * (u - u_hat)
    robin, neumann = s.problem.natural(u_hat, v_hat)

    return Forms(
        a + robin,
        L + neumann,
        lambda: _rates(s, penalty_power + s.growth(tau)) if float(tau) > 0 else {},
        penalty,
        local=flux.post_processing(s, u, q, s.degree + 1),
        flux=-q_hat,
    )


def _rates(s: Setting, power: float) -> dict[str, float]:
    """For a stabilisation of the order 1/h^power."""
    k, problem, power = s.degree, s.problem, min(power, 1)
    if is_simplex(s.mesh) and not s.partition:
        # By the projection of Cockburn, Gopalakrishnan and Sayas.
        u, q = k + 1 + min(power, 0), k + 1 - max(power, 0)
        post = q + 1
        # Terms of lower order see the error of u, which is orthogonal to degree k − 1.
        if problem.advection is not None or problem.nonlinear:
            q, post = min(q, u), min(post, u + 1)
        elif problem.reaction is not None or problem.in_time:
            q, post = min(q, u + min(k, 1)), min(post, u + min(k, 2))
        if k == 0:
            u = post = min(u, q)
    else:  # which Q_k and polygons lack, so that energy and duality arguments are left
        q = k + (1 - abs(power)) / 2
        u = post = q + min(1 + power, 1 + 2 * min(k, 1) - power) / 2
    return flux.guaranteed(s, u, q, post=post, trace=min(post, k + 1))
