"""The Euler equations of an ideal gas, with the numerical fluxes that are written for them."""

from functools import partial

import ufl
from ufl import as_vector, conditional, dot, ln, outer, sqrt

from dgstudy.errors import DataError
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.problems.laws.interface import Law, conservation_law
from dgstudy.problems.problem import Problem


@conservation_law(
    fields={"density": "scalar", "momentum": "vector", "energy": "scalar"},
    primitive=("density", "velocity", "pressure"),
)
def euler(
    p: Problem,
    density: Expr,
    momentum: Expr,
    energy: Expr,
    gamma: Operand = 1.4,
    diffusion: Expr | None = None,
) -> Law:
    """∂(ρ, ρv, E)/∂t + div(ρv, ρv ⊗ v + pI, (E + p)v) = f, with p = (γ − 1)(E − ρ|v|²/2)"""
    if not isinstance(gamma, Scalar) or not gamma.value > 1:
        raise DataError("problem.gamma must be one number above 1, such as 1.4", "gamma")
    _, v, pressure = _primitive(gamma, p.state)
    c = sqrt(gamma * pressure / density)
    entropy = -density * (ln(pressure) - gamma * ln(density)) / (gamma - 1)
    own = {"roe": _roe, "hllc": _hllc, "entropy-conservative": _ranocha}
    return Law(
        flux=[
            momentum,
            outer(momentum, v) + pressure * ufl.Identity(p.dimension),
            (energy + pressure) * v,
        ],
        wave_speed=lambda n: abs(dot(v, n)) + c,
        waves=lambda n: (dot(v, n) - c, dot(v, n) + c),
        entropy=entropy,
        entropy_flux=entropy * v,
        positive={"density": density, "pressure": pressure},
        diffusion=diffusion,
        conserved=lambda rho, v, p: [rho, rho * v, p / (gamma - 1) + rho * dot(v, v) / 2],
        fluxes={name: partial(function, gamma) for name, function in own.items()},
    )


def _primitive(gamma: Expr, u: Expr) -> tuple[Expr, Expr, Expr]:
    rho, *momentum, energy = u
    v = as_vector(momentum) / rho
    return rho, v, (gamma - 1) * (energy - dot(as_vector(momentum), v) / 2)


def _flux(gamma: Expr, u: Expr, n: Expr) -> Expr:
    _, v, p = _primitive(gamma, u)
    return dot(v, n) * u + p * as_vector([0, *n, dot(v, n)])


def _roe(gamma: Expr, left: Expr, right: Expr, n: Expr) -> Expr:
    """Roe (1981), without an entropy fix."""
    (rho_l, v_l, p_l), (rho_r, v_r, p_r) = _primitive(gamma, left), _primitive(gamma, right)
    share, last = sqrt(rho_l) / (sqrt(rho_l) + sqrt(rho_r)), len(left) - 1
    rho, v = sqrt(rho_l * rho_r), share * v_l + (1 - share) * v_r
    H = share * (left[last] + p_l) / rho_l + (1 - share) * (right[last] + p_r) / rho_r
    c, v_n = sqrt((gamma - 1) * (H - dot(v, v) / 2)), dot(v, n)
    dp, dv_n = p_r - p_l, dot(v_r - v_l, n)
    shear = v_r - v_l - dv_n * n
    contact = (rho_r - rho_l - dp / c**2) * as_vector([1, *v, dot(v, v) / 2])
    waves = abs(v_n) * (contact + rho * as_vector([0, *shear, dot(v, shear)]))
    for a in (-c, c):
        strength = (dp + rho * a * dv_n) / (2 * c**2)
        waves += abs(v_n + a) * strength * as_vector([1, *(v + a * n), H + a * v_n])
    return (_flux(gamma, left, n) + _flux(gamma, right, n) - waves) / 2


def _hllc(gamma: Expr, left: Expr, right: Expr, n: Expr) -> Expr:
    """Toro, Spruce and Speares (1994), with the extreme wave speeds of both sides."""
    (rho_l, v_l, p_l), (rho_r, v_r, p_r) = _primitive(gamma, left), _primitive(gamma, right)
    n_l, c_l = dot(v_l, n), sqrt(gamma * p_l / rho_l)
    n_r, c_r = dot(v_r, n), sqrt(gamma * p_r / rho_r)
    s_l, s_r = ufl.min_value(n_l - c_l, n_r - c_r), ufl.max_value(n_l + c_l, n_r + c_r)
    m_l, m_r = rho_l * (s_l - n_l), rho_r * (s_r - n_r)
    s = (p_r - p_l + m_l * n_l - m_r * n_r) / (m_l - m_r)  # the speed of the contact
    pushed = (p_l + m_l * (s - n_l)) * as_vector([0, *n, s])

    def beside_contact(u: Expr, speed: Expr, supersonic: Expr) -> Expr:
        F = _flux(gamma, u, n)
        return conditional(supersonic, F, (s * (speed * u - F) + speed * pushed) / (speed - s))

    return conditional(
        s > 0, beside_contact(left, s_l, s_l > 0), beside_contact(right, s_r, s_r < 0)
    )


def _ranocha(gamma: Expr, left: Expr, right: Expr, n: Expr) -> Expr:
    """Ranocha (2018), which conserves entropy and preserves kinetic energy."""
    (rho_l, v_l, p_l), (rho_r, v_r, p_r) = _primitive(gamma, left), _primitive(gamma, right)
    v = (v_l + v_r) / 2
    mass = _logarithmic_mean(rho_l, rho_r) * dot(v, n)
    internal = 1 / ((gamma - 1) * _logarithmic_mean(rho_l / p_l, rho_r / p_r))
    work = dot(p_l * v_r + p_r * v_l, n) / 2
    energy = mass * (dot(v_l, v_r) / 2 + internal) + work
    return as_vector([mass, *(mass * v + (p_l + p_r) / 2 * n), energy])


def _logarithmic_mean(a: Expr, b: Expr) -> Expr:
    """(b − a)/(ln b − ln a), by a series where that would cancel."""
    f = ((a - b) / (a + b)) ** 2
    series = (a + b) / (2 + f * (2 / 3 + f * (2 / 5 + f * 2 / 7)))
    return conditional(f < 1e-4, series, (b - a) / conditional(f < 1e-4, 1, ln(b / a)))
