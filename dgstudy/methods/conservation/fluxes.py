"""The numerical fluxes F̂(u⁻, u⁺, n), where n points from `left` to `right`."""

from itertools import pairwise

import numpy as np
import ufl
from ufl import conditional, max_value, min_value

from dgstudy.errors import DataError
from dgstudy.fenicsx.types import Expr
from dgstudy.methods.conservation.interface import flux
from dgstudy.problems.expressions import combination
from dgstudy.problems.facets import TINY
from dgstudy.problems.laws.law import ConservationLaw

_PIECES, _SECANT_STEPS = 4, 6  # in the search for the extrema of a flux that is not quadratic
_GAUSS_POINTS = 8  # for the mean of a flux that is no polynomial


@flux(dissipative=False)
def central(left: Expr, right: Expr, n: Expr, law: ConservationLaw) -> Expr:
    """The mean of both sides' fluxes."""
    return (law.flux(left, n) + law.flux(right, n)) / 2


@flux(name="lax-friedrichs")
def lax_friedrichs(left: Expr, right: Expr, n: Expr, law: ConservationLaw) -> Expr:
    """The local Lax–Friedrichs flux, or Rusanov's, with the larger of both sides' wave speeds."""
    speed = max_value(law.wave_speed(left, n), law.wave_speed(right, n))
    return central(left, right, n, law) - speed / 2 * (right - left)


@flux
def hll(left: Expr, right: Expr, n: Expr, law: ConservationLaw) -> Expr:
    """Harten, Lax and van Leer's, with one state between the extreme waves of both sides."""
    lowest, highest = zip(law.waves(left, n), law.waves(right, n), strict=True)
    a, b = min_value(min_value(*lowest), -TINY), max_value(max_value(*highest), TINY)
    return (b * law.flux(left, n) - a * law.flux(right, n) + a * b * (right - left)) / (b - a)


@flux
def hllc(left: Expr, right: Expr, n: Expr, law: ConservationLaw) -> Expr:
    """HLL with the contact wave restored."""
    return _of_the_law("hllc", left, right, n, law, "needs the law's contact wave", "hll")


@flux
def roe(left: Expr, right: Expr, n: Expr, law: ConservationLaw) -> Expr:
    """The upwind flux of Roe's linearisation, without an entropy fix."""
    if not law.scalar or "roe" in law.stated.fluxes:
        return _of_the_law("roe", left, right, n, law, "needs the law's eigenvectors", "hll")
    change = law.flux(right, n) - law.flux(left, n)
    # Where the states agree, the wave speed gives Newton's method the right derivative.
    speed = law.jacobian((left + right) / 2, n)
    apart = abs(right - left) > 1e-8 * (abs(left) + abs(right)) + TINY
    speed = conditional(apart, change / conditional(apart, right - left, 1), speed)
    return central(left, right, n, law) - abs(speed) / 2 * (right - left)


@flux
def godunov(left: Expr, right: Expr, n: Expr, law: ConservationLaw) -> Expr:
    """The flux of the exact Riemann solution: the extremum of F·n between the two states."""
    if not law.scalar:
        raise DataError(
            f"godunov takes the extremum of a scalar flux, and {law.label} is a system. "
            "Take hll, or another approximate Riemann solver"
        )
    quadratic = law.degree_of(law.flux(law.state)) <= 2
    ends = [left + (right - left) * i / _PIECES for i in range(1, _PIECES) if not quadratic]
    least = most = law.flux(left, n)
    for a, b in pairwise([left, *ends, right]):
        for u in (_sonic_point(law, a, b, n, 1 if quadratic else _SECANT_STEPS), b):
            least, most = min_value(least, value := law.flux(u, n)), max_value(most, value)
    return conditional(left < right, least, most)


def _sonic_point(law: ConservationLaw, a: Expr, b: Expr, n: Expr, steps: int) -> Expr:
    """A zero of the wave speed by the secant method, kept between a and b."""
    low, high, speed_a = min_value(a, b), max_value(a, b), law.jacobian(a, n)
    for _ in range(steps):
        change = (speed_b := law.jacobian(b, n)) - speed_a
        step = speed_b * (b - a) / conditional(abs(change) > TINY, change, 1)
        a, b, speed_a = b, min_value(max_value(b - step, low), high), speed_b
    return b


@flux(name="entropy-conservative", dissipative=False)
def entropy_conservative(left: Expr, right: Expr, n: Expr, law: ConservationLaw) -> Expr:
    """The law's own, or Tadmor's: the mean of F·n along the line between the entropy variables."""
    name, entropy = "entropy-conservative", law.entropy(law.state)
    if name in law.stated.fluxes or entropy is None or law.degree_of(entropy) != 2:
        return _of_the_law(name, left, right, n, law, "needs a quadratic entropy", "central")
    if (degree := law.degree_of(law.flux(law.state))) <= 1:
        return central(left, right, n, law)
    points, weights = np.polynomial.legendre.leggauss(int(min(degree / 2 + 1, _GAUSS_POINTS)))
    states = [(left + right) / 2 + point * (right - left) / 2 for point in points.tolist()]
    return combination(weights / 2, [law.flux(u, n) for u in states])


def _of_the_law(
    name: str, left: Expr, right: Expr, n: Expr, law: ConservationLaw, need: str, other: str
) -> Expr:
    if name not in law.stated.fluxes:
        raise DataError(
            f"{name} {need}, which {law.label} does not state. Take {other}, or write it as "
            f'Law(..., fluxes={{"{name}": function}})'
        )
    return ufl.as_ufl(law.stated.fluxes[name](left, right, n))
