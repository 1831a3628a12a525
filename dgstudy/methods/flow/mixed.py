"""Velocity–pressure pairs without facet terms, for flow and mixed elasticity."""

from collections.abc import Sequence

import basix.ufl
from ufl import div, inner

from dgstudy import limits
from dgstudy.fenicsx.types import Element, Expr, Form, UflMeasure
from dgstudy.methods.interface import Forms, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms import convection

FLOW = ("stokes", "navier-stokes")
BOTH = (*FLOW, "elasticity")
SIMPLICES = ("triangle", "tetrahedron")


def saddle_point(
    s: Setting, trial: Sequence[Expr], test: Sequence[Expr], dx: UflMeasure | None = None
) -> tuple[Form, Form]:
    """The cell and traction terms of a and L. `dx` integrates the source."""
    (u, pressure), (v, q), problem = trial, test, s.problem
    a = (problem.principal(mixed=True).energy(u, v) - pressure * div(v) - q * div(u)) * s.dx
    a += convection.in_cells(s, u, v)
    if problem.compressibility is not None:
        a -= problem.compressibility * pressure * q * s.dx
    source = inner(problem.source, v)
    return a, source * (dx or s.dx) + problem.natural(u, v)[1]


def _pair(
    s: Setting, velocity: Element | str, family: str, degree: int, unstable: bool = False
) -> Forms:
    trial, test = s.arguments(velocity, s.element(family, degree, scalar=True))
    return Forms(*saddle_point(s, trial, test), s.rates, unstable=unstable)


@method(
    *BOTH,
    name="taylor-hood",
    degrees=range(2, limits.DEGREE + 1),
    reason="its continuous pressure is one degree lower",
)
def taylor_hood(s: Setting) -> Forms:
    return _pair(s, "Lagrange", "Lagrange", s.degree - 1)


@method(*BOTH, degrees=[1], cells=SIMPLICES)
def mini(s: Setting) -> Forms:
    linear = s.element("Lagrange", scalar=True)
    bubble = s.element("Bubble", s.mesh.topology.dim + 1, scalar=True)
    velocity = basix.ufl.enriched_element([linear, bubble])
    return _pair(s, basix.ufl.blocked_element(velocity, s.problem.shape), "Lagrange", 1)


# Not for elasticity: the space has no Korn inequality.
@method(*FLOW, name="crouzeix-raviart", degrees=[1], cells=SIMPLICES)
def crouzeix_raviart(s: Setting) -> Forms:
    return _pair(s, "CR", "DG", 0)


@method(*BOTH, name="p1-p0", degrees=[1])
def p1_p0(s: Setting) -> Forms:
    return _pair(s, "Lagrange", "DG", 0, unstable=True)


@method(*BOTH, name="equal-order")
def equal_order(s: Setting) -> Forms:
    return _pair(s, "Lagrange", "Lagrange", s.degree, unstable=True)
