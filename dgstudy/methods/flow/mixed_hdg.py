"""Hybridised DG for flow, by Rhebergen and Wells (J. Sci. Comput. 76, 2018)."""

from ufl import div, dot, inner, max_value

from dgstudy.fenicsx.types import Expr
from dgstudy.methods.flow.mixed import FLOW, SIMPLICES
from dgstudy.methods.interface import Forms, Penalised, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms import convection
from dgstudy.problems.facets import FacetSize


@method(
    *FLOW,
    cells=SIMPLICES,
    reason="its pressure is one degree lower",
    cell_reason="elsewhere its pressures do not hold the divergence of its velocities",
)
def hdg(s: Setting, sigma: Expr, epsilon: Expr, facet_size: FacetSize = "volume") -> Forms:
    """Discontinuous velocities and pressures, which meet only through traces on the facets. That
    of the pressure makes the normal velocity continuous, and so the velocity divergence-free."""
    (u, pressure, u_hat, p_hat), (v, q, v_hat, q_hat) = s.arguments(
        "DG",
        s.element("DG", s.degree - 1, scalar=True),
        trace="Trace",
        pressure_trace=("Trace", lambda pressure: pressure),
    )
    viscous, F = s.problem.principal(mixed=True), s.cell_boundaries(facet_size)
    a = (viscous.energy(u, v) - pressure * div(v) - q * div(u)) * s.dx

    consistency = -inner(viscous.flux(F, u) - p_hat * F.n, v - v_hat)
    symmetry = epsilon * inner(viscous.adjoint_flux(F, v), u - u_hat)
    continuity = q_hat * dot(u - u_hat, F.n)
    penalty = sigma / F.h * viscous.weight(F, u - u_hat, v - v_hat) * F.measure
    a += (consistency + symmetry + continuity) * F.measure + penalty
    if (w := s.problem.model.wind) is not None:
        inflow, outflow = (max_value(sign * dot(w, F.n), 0) for sign in (-1, 1))
        upwind = inner(u - u_hat, s.explicit(inflow) * v - outflow * v_hat)
        a += convection.in_cells(s, u, v) + upwind * F.measure

    # The quadrature error of the pressure gradient in f reaches the velocity divided by μ.
    L = inner(s.problem.source, v) * s.dx(degree=2 * s.degree + 10)
    L += s.problem.natural(u_hat, v_hat)[1]
    for W in s.boundary("slip", size=facet_size):
        # For the trace's normal component, its value takes the place of the balance of tractions.
        normal, given = (dot(w, W.n) * W.n for w in (v_hat, W.data))
        traction = inner(viscous.flux(W, u) - p_hat * W.n, normal)
        a += (sigma / W.h * viscous.weight(W, u, normal) - traction) * W.measure
        L += (
            sigma / W.h * viscous.weight(W, given, normal) + inner(W.data - given, v_hat)
        ) * W.measure
        # The constraint takes the data itself, so that its rows add up to the net flux.
        a += q_hat * dot(u_hat, W.n) * W.measure
        L += q_hat * dot(W.data, W.n) * W.measure
    terms = Penalised(viscous, facet_size, hybrid=True, sigma=sigma, epsilon=epsilon)
    return Forms(a, L, lambda: s.rates(float(epsilon) == -1), penalty, penalised=terms)
