"""Exact solutions of a scalar conservation law: of a Riemann problem, and before a shock forms.

They are written in UFL, on a space whose coordinates stand for x, y, z and t.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl

from dgstudy.equations.riemann import Waves, root, similarity
from dgstudy.errors import StudyError
from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.formulas.from_ufl import trees_of
from dgstudy.formulas.to_ufl import to_ufl
from dgstudy.formulas.tree import Node, numeric

_SPACE = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
X, T = list(ufl.SpatialCoordinate(_SPACE)), ufl.Constant(_SPACE)
_SAMPLES = {1: 20_001, 2: 301, 3: 49}  # in each direction
_HALVINGS = (5, 10, 16)  # the fewest that give full accuracy are taken


def tree_of(expression: Operand) -> Node:
    return trees_of(expression, lambda terminal, i: "xyz"[i[0]] if i else "t")[0]


@dataclass(frozen=True)
class RealFunction:
    """A formula in some variables, which takes UFL expressions or arrays."""

    tree: Node
    variables: Sequence[str]
    parameters: Mapping[str, float]

    def __call__(self, *arguments: Expr) -> Expr:
        names: Any = {**self.parameters, **dict(zip(self.variables, arguments, strict=False))}
        none: Any = []  # the coordinates are among the names
        return ufl.as_ufl(to_ufl(self.tree, names, none, lambda: none))

    def values(self, *arguments: np.ndarray) -> np.ndarray:
        names = {**self.parameters, **dict(zip(self.variables, arguments, strict=False))}
        return numeric(self.tree, names) + 0 * arguments[0]

    def derivative(self, index: int = 0) -> "RealFunction":
        value = self(*X)
        slope = ufl.grad(value)[index] if ufl.domain.extract_domains(value) else 0.0
        return RealFunction(tree_of(slope), "xyz", {})


def riemann_waves(flux: RealFunction, left: float, right: float, x: Expr) -> Waves:
    """One shock or one fan, for a flux that is convex or concave between the states."""
    speed, states = flux.derivative(), np.linspace(left, right, 1001)
    speeds, ends = speed.values(states), flux.values(states)[[0, -1]]
    steps, noise = np.diff(speeds), 1e-12 * np.abs(speeds).max()
    if not ((steps >= -noise).all() or (steps <= noise).all()):
        raise StudyError(
            f"problem.riemann: the flux is neither convex nor concave between {left:g} and "
            f"{right:g}, so there is more than one wave. Give problem.exact or problem.initial."
        )
    first, last = float(speeds[0]), float(speeds[-1])
    if last <= first + noise:
        shock = float(np.diff(ends)[0]) / (right - left) if left != right else first
        return Waves([shock], [[left], [right]])
    xi, bend = similarity(x, T, first, last), speed.derivative()
    fan = left + (right - left) * (xi - first) / (last - first)
    if np.ptp(steps) > noise:
        sign = 1 if left < right else -1
        low, high = sorted((left, right))
        fan = root(lambda u: sign * (speed(u) - xi), lambda u: sign * bend(u), low, high, 12)
    return Waves([first, last], [[left], [fan], [right]])


def by_characteristics(
    flux: Sequence[RealFunction],
    initial: RealFunction,
    box: np.ndarray,
    periodic: Sequence[bool],
    final: float,
) -> Expr:
    """The u of u = u₀(x − F′(u) t). `box` holds the lowest and the highest corner."""
    dim, place = len(flux), 'problem.exact = "characteristics"'
    speeds = [f.derivative() for f in flux]
    bends, slopes = [a.derivative() for a in speeds], [initial.derivative(i) for i in range(dim)]

    def lattice(corners: np.ndarray) -> list[np.ndarray]:
        return list(
            np.meshgrid(*np.linspace(corners[0], corners[1], _SAMPLES[dim]).T, indexing="ij")
        )

    inside = lattice(box)
    # What flows in has started outside the box.
    travel = np.array([final * a.values(initial.values(*inside)).ravel() for a in speeds])
    reach = np.array([travel.max(axis=1, initial=0), travel.min(axis=1, initial=0)])
    start = initial.values(*(feet := lattice(box - reach * ~np.array(periodic))))
    gradient = [slope.values(*feet) for slope in slopes]
    for axis, (x, slope) in enumerate(zip(feet, gradient, strict=True)):
        allowed = 2 * np.abs(slope).max() * np.diff(x, axis=axis).max() + 1e-12
        if not np.abs(np.diff(start, axis=axis)).max() <= allowed:
            raise StudyError(
                f"{place} needs a continuous problem.initial. For one jump, take problem.riemann."
            )
    steepening = -sum(b.values(start) * g for b, g in zip(bends, gradient, strict=True))
    if final * (fastest := np.max(steepening)) >= 1 - 1e-6:
        raise StudyError(
            f"{place} holds until the wave breaks at t = {1 / fastest:.4g}, and "
            f"problem.final_time is {final:g}. End before that, or leave problem.exact out."
        )

    def foot(u: Expr) -> list[Expr]:
        return [x - a(u) * T for x, a in zip(X, speeds, strict=False)]

    def derivative(u: Expr) -> Expr:
        return 1 + T * sum(b(u) * g(*foot(u)) for b, g in zip(bends, slopes, strict=True))

    margin = 0.02 * np.ptp(start) + 1e-12
    low, high = float(start.min() - margin), float(start.max() + margin)
    for halvings in _HALVINGS:
        solution = root(lambda u: u - initial(*foot(u)), derivative, low, high, halvings)
        tree, gap = tree_of(solution), 0.0
        for t in final / 2, final:
            u = numeric(tree, {"t": t, **dict(zip("xyz", inside, strict=False))}) + 0 * inside[0]
            origins = [x - t * a.values(u) for x, a in zip(inside, speeds, strict=True)]
            for i in np.flatnonzero(periodic):
                origins[i] = box[0, i] + (origins[i] - box[0, i]) % (box[1, i] - box[0, i])
            gap = np.maximum(gap, np.abs(u - initial.values(*origins)).max())
        if gap <= 1e-13 * max(abs(low), abs(high)):
            return solution
    if gap <= 1e-10 * max(abs(low), abs(high)):
        return solution
    raise StudyError(
        f"{place} misses u = u₀(x − F′(u) t) by {gap:.2g}. On a periodic mesh, the formula "
        "problem.initial must be periodic itself. Otherwise take an earlier problem.final_time."
    )
