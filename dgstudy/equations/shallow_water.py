"""The shallow water equations, with the numerical fluxes that are written for them."""

from functools import partial

import ufl
from ufl import as_vector, conditional, dot, max_value, min_value, outer, sqrt

from dgstudy.errors import DataError
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.problems.facets import TINY
from dgstudy.problems.laws.interface import Law, conservation_law
from dgstudy.problems.problem import Problem

_DRY = 1e-10  # the height below which the velocity falls to zero


@conservation_law(
    name="shallow-water",
    fields={"height": "scalar", "discharge": "vector"},
    primitive=("height", "velocity"),
    dimensions=(1, 2),
)
def shallow_water(
    p: Problem,
    height: Expr,
    discharge: Expr,
    gravity: Operand = 9.81,
    bottom: Expr | None = None,
    diffusion: Expr | None = None,
) -> Law:
    """∂(h, hv)/∂t + div(hv, hv ⊗ v + gh²I/2) + (0, gh∇b) = f"""
    if not isinstance(gravity, Scalar) or not gravity.value > 0:
        raise DataError("problem.gravity must be one positive number, such as 9.81", "gravity")
    _, v, c = _primitive(gravity, p.state)
    pressure = gravity * height**2 / 2
    energy = dot(discharge, v) / 2 + pressure
    potential = 0 if bottom is None else gravity * height * bottom
    own = {"roe": _roe, "hllc": _hllc, "entropy-conservative": _fjordholm}
    return Law(
        flux=[height * v, outer(discharge, v) + pressure * ufl.Identity(p.dimension)],
        wave_speed=lambda n: abs(dot(v, n)) + c,
        waves=lambda n: (dot(v, n) - c, dot(v, n) + c),
        entropy=energy + potential,
        entropy_flux=(energy + potential + pressure) * v,
        positive={"height": height},
        diffusion=diffusion,
        conserved=lambda h, v: [h, h * v],
        fluxes={name: partial(function, gravity) for name, function in own.items()},
        bottom=bottom,
    )


def _primitive(g: Expr, u: Expr) -> tuple[Expr, Expr, Expr]:
    """The height, the velocity and the speed of gravity waves."""
    h, *discharge = u
    v = conditional(h > _DRY, 1 / max_value(h, _DRY), h / _DRY**2) * as_vector(discharge)
    return h, v, sqrt(g * max_value(h, TINY))


def _flux(g: Expr, u: Expr, n: Expr) -> Expr:
    h, v, _ = _primitive(g, u)
    return dot(v, n) * u + g * h**2 / 2 * as_vector([0, *n])


def _roe(g: Expr, left: Expr, right: Expr, n: Expr) -> Expr:
    """Roe's linearisation, without an entropy fix."""
    (h_l, v_l, c_l), (h_r, v_r, c_r) = _primitive(g, left), _primitive(g, right)
    h, v, c = c_l * c_r / g, (c_l * v_l + c_r * v_r) / (c_l + c_r), sqrt((c_l**2 + c_r**2) / 2)
    dv_n = dot(v_r - v_l, n)
    waves = abs(dot(v, n)) * h * as_vector([0, *(v_r - v_l - dv_n * n)])
    for a in (-c, c):
        waves += abs(dot(v, n) + a) * (h_r - h_l + h * dv_n / a) / 2 * as_vector([1, *(v + a * n)])
    return (_flux(g, left, n) + _flux(g, right, n) - waves) / 2


def _hllc(g: Expr, left: Expr, right: Expr, n: Expr) -> Expr:
    """HLL for the height and the normal discharge, which carries the tangential velocity along."""
    (_, v_l, c_l), (_, v_r, c_r) = _primitive(g, left), _primitive(g, right)
    n_l, n_r = dot(v_l, n), dot(v_r, n)
    a = min_value(min_value(n_l - c_l, n_r - c_r), -TINY)
    b = max_value(max_value(n_l + c_l, n_r + c_r), TINY)
    mass, *rest = (b * _flux(g, left, n) - a * _flux(g, right, n) + a * b * (right - left)) / (
        b - a
    )
    tangential = conditional(mass > 0, v_l - n_l * n, v_r - n_r * n)
    return as_vector([mass, *(dot(as_vector(rest), n) * n + mass * tangential)])


def _fjordholm(g: Expr, left: Expr, right: Expr, n: Expr) -> Expr:
    """Fjordholm, Mishra and Tadmor (2011), which conserves the energy."""
    (h_l, v_l, _), (h_r, v_r, _) = _primitive(g, left), _primitive(g, right)
    v = (v_l + v_r) / 2
    mass = (h_l + h_r) / 2 * dot(v, n)
    return as_vector([mass, *(mass * v + g * (h_l**2 + h_r**2) / 4 * n)])
