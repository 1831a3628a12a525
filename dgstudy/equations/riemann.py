"""Exact solutions of Riemann problems, as UFL expressions in the distance x from the jump and t.

See Toro, Riemann Solvers and Numerical Methods for Fluid Dynamics, chapter 4.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import ufl
from ufl import conditional, max_value, min_value

from dgstudy.fenicsx.types import Expr, Operand

type RiemannState = Sequence[float]  # a density and a velocity along x, and for a gas a pressure


@dataclass(frozen=True)
class Waves:
    """The states between the waves from left to right, and the speeds that part them."""

    speeds: list[float]
    states: list[Sequence[Operand]]

    def at(self, x: Expr, t: Expr) -> list[Operand]:
        values = list(self.states[-1])
        for speed, state in zip(self.speeds[::-1], self.states[-2::-1], strict=True):
            values = [conditional(x < speed * t, a, b) for a, b in zip(state, values, strict=True)]
        return values


def similarity(x: Expr, t: Expr, one: float, other: float) -> Expr:
    """x/t within a fan between two speeds. It is finite also at t = 0 and outside."""
    return min_value(max_value(x / max_value(t, 1e-100), min(one, other)), max(one, other))


class Medium(Protocol):
    """`level` is what both sides of the contact share besides the velocity."""

    @property
    def gamma(self) -> float: ...

    def level(self, state: RiemannState) -> float: ...

    def sound(self, state: RiemannState) -> float: ...

    def expanded(self, state: RiemannState, ratio: Operand) -> list[Operand]:
        """The state in which the speed of sound is `ratio` times as high, without its velocity."""

    def ratio(self, state: RiemannState, level: float) -> float:
        """That ratio at a lower level."""

    def shocked(self, state: RiemannState, level: float) -> tuple[list[float], float]:
        """The state behind a shock, without its velocity, and the mass flux through the shock."""


@dataclass(frozen=True)
class Gas:
    gamma: float

    def level(self, state: RiemannState) -> float:
        return state[2]

    def sound(self, state: RiemannState) -> float:
        return math.sqrt(self.gamma * state[2] / state[0])

    def expanded(self, state: RiemannState, ratio: Operand) -> list[Operand]:
        power = 2 / (self.gamma - 1)
        return [state[0] * ratio**power, state[2] * ratio ** (power * self.gamma)]

    def ratio(self, state: RiemannState, level: float) -> float:
        return (level / state[2]) ** ((self.gamma - 1) / (2 * self.gamma))

    def shocked(self, state: RiemannState, level: float) -> tuple[list[float], float]:
        (density, _, pressure), mu = state, (self.gamma - 1) / (self.gamma + 1)
        behind = density * (level + mu * pressure) / (mu * level + pressure)
        return [behind, level], math.sqrt(density * (self.gamma + 1) / 2 * (level + mu * pressure))


@dataclass(frozen=True)
class Water:
    gravity: float
    gamma: float = 2.0  # as the pressure is gh²/2

    def level(self, state: RiemannState) -> float:
        return state[0]

    def sound(self, state: RiemannState) -> float:
        return math.sqrt(self.gravity * state[0])

    def expanded(self, state: RiemannState, ratio: Operand) -> list[Operand]:
        return [state[0] * ratio**2]

    def ratio(self, state: RiemannState, level: float) -> float:
        return math.sqrt(level / state[0])

    def shocked(self, state: RiemannState, level: float) -> tuple[list[float], float]:
        return [level], math.sqrt(self.gravity * level * state[0] * (level + state[0]) / 2)


def _slowing(medium: Medium, state: RiemannState, level: float) -> float:
    """The velocity towards the contact that the wave takes from this state."""
    if level > medium.level(state):
        behind, mass_flux = medium.shocked(state, level)
        return mass_flux * (1 / state[0] - 1 / behind[0])
    return 2 * medium.sound(state) / (medium.gamma - 1) * (medium.ratio(state, level) - 1)


def star_state(
    medium: Medium, left: RiemannState, right: RiemannState
) -> tuple[float, float] | None:
    """The pressure or height, and the velocity, between the waves. None if that is empty."""
    from scipy.optimize import brentq

    def gap(level: float) -> float:
        return _slowing(medium, left, level) + _slowing(medium, right, level) + right[1] - left[1]

    if not (left[0] and right[0]) or gap(0.0) >= 0:
        return None
    high = max(medium.level(left), medium.level(right))
    while gap(high) < 0:
        high *= 2
    level = brentq(gap, 0.0, high, xtol=1e-300, rtol=1e-15, maxiter=2000)
    return level, left[1] - _slowing(medium, left, level)


def of_system(
    medium: Medium, left: RiemannState, right: RiemannState, x: Expr, t: Expr
) -> tuple[Waves, float]:
    """The waves, and the speed of the contact. A side without density stays empty."""
    star = star_state(medium, left, right)
    if not (left[0] and right[0]):
        wet = _side(medium, left if left[0] else right, -1 if left[0] else 1, star, x, t)
        order = 1 if left[0] else -1
        return Waves(wet.speeds[::order], wet.states[::order]), wet.speeds[-1]
    one, other = _side(medium, left, -1, star, x, t), _side(medium, right, 1, star, x, t)
    contact = star[1] if star else (one.speeds[-1] + other.speeds[-1]) / 2
    speeds = [*one.speeds, contact, *other.speeds[::-1]]
    return Waves(speeds, one.states + other.states[::-1]), contact


def _side(
    medium: Medium,
    state: RiemannState,
    sign: int,
    star: tuple[float, float] | None,
    x: Expr,
    t: Expr,
) -> Waves:
    """The wave that runs to the left (−1) or to the right (1), from the outside inwards."""
    level, c, slope = star[0] if star else 0.0, medium.sound(state), 2 / (medium.gamma - 1)
    velocity = state[1] + sign * _slowing(medium, state, level)
    if level > medium.level(state):
        (density, *rest), mass_flux = medium.shocked(state, level)
        return Waves([state[1] + sign * mass_flux / state[0]], [state, [density, velocity, *rest]])

    def expanded(ratio: Operand) -> list[Operand]:
        first, *others = medium.expanded(state, ratio)
        return [first, state[1] + sign * slope * c * (ratio - 1), *others]

    least = medium.ratio(state, level)
    head, tail = state[1] + sign * c, velocity + sign * c * least
    ratio = 1 + sign * (similarity(x, t, head, tail) - head) / (c * (1 + slope))
    return Waves([head, tail], [state, expanded(max_value(ratio, 0.0)), expanded(least)])


def root(
    function: Callable[[Expr], Operand],
    derivative: Callable[[Expr], Operand],
    low: float,
    high: float,
    halvings: int,
    newton_steps: int = 4,
) -> Expr:
    """The zero of a rising function: bisection, and Newton's method within the last bracket."""
    u, width = ufl.as_ufl((low + high) / 2), (high - low) / 2
    for _ in range(halvings):
        width /= 2
        u += conditional(ufl.lt(function(u), 0), width, -width)
    middle = u
    for _ in range(newton_steps):
        u -= function(u) / max_value(derivative(u), 1e-100)
        u = min_value(max_value(u, middle - width), middle + width)
    return u
