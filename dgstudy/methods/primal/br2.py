"""The second method of Bassi and Rebay."""

from ufl import dot

from dgstudy.fenicsx.types import Expr
from dgstudy.methods.interface import Forms, Lifting, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.upwinding import upwinding
from dgstudy.problems.sizes import most_facets


@method(
    "elliptic",
    reason="piecewise constants have no flux",
    auto={"eta": lambda s: most_facets(s.problem.terms) + 1},
)
def br2(s: Setting, eta: Expr) -> Forms:
    """The second method of Bassi and Rebay: SIPG whose penalty is η times the energy of each
    facet's lifted jump."""
    u, v = s.arguments("DG")
    r, t = s.local(s.element("DG", shape=(s.problem.dimension,)))
    a, L = s.galerkin(u, v)
    flux, jumps = s.problem.principal().flux, 0
    for F in s.facets():
        a -= (flux(F, u) * F.jump(v) + flux(F, v) * F.jump(u)) * F.measure
        L -= flux(F, v) * F.data * F.measure
        jumps -= (F.jump(u) - F.data) * dot(F.mean(t), F.n) * F.measure
    left, right = upwinding(s, u, v)
    energy = eta * dot(s.problem.diffusion * r, t) * s.dx

    def rates() -> dict[str, float]:
        duality = 0.5 if s.findings.peclet > 1 else float(s.findings.self_adjoint)
        return s.problem.rates(s.degree, duality)

    lifting = Lifting(dot(r, t) * s.dx == jumps, energy, each_facet=True)
    return Forms(a + left, L + right, rates, lifting=lifting)
