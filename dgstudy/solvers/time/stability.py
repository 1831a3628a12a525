"""The stability function R of a scheme: a step multiplies a solution of ẏ = λy by R(Δt λ)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from dgstudy.solvers.time.tableau import MET, Tableau


@dataclass(frozen=True, eq=False)
class StabilityFunction:
    """A quotient of polynomials, each with as many coefficients, from the constant up."""

    numerator: np.ndarray
    denominator: np.ndarray

    @classmethod
    def of(cls, tableau: Tableau) -> "StabilityFunction":
        """The denominator is det(I − zA), and R = 1 + Σ zᵏ⁺¹ b·Aᵏ1."""
        A, b, count = tableau.A, tableau.b, len(tableau.b)
        roots = np.diag(A) if tableau.is_triangular else np.linalg.eigvals(A)
        below = np.poly(roots * (np.abs(roots) > MET)).real
        series = np.array([1, *(b @ np.linalg.matrix_power(A, k).sum(1) for k in range(count))])
        above, size = np.convolve(below, series), np.convolve(np.abs(below), np.abs(series))
        return cls((above * (np.abs(above) > MET * size))[: count + 1], below)

    def amplification(self, z: np.ndarray) -> np.ndarray:
        """|R(z)|."""
        above, below = (polynomial.polyval(z, p) for p in (self.numerator, self.denominator))
        return np.abs(above / below)

    def reach(self, z: complex) -> float:
        """The largest r such that |R| ≤ 1 all the way from 0 to r z."""
        powers = (z / abs(z)) ** np.arange(len(self.numerator))
        excess, size = np.zeros((2, 2 * len(powers) - 1))
        for sign, part in (1, self.numerator * powers), (-1, self.denominator * powers):
            excess += sign * np.convolve(part, part.conj()).real
            size += np.convolve(np.abs(part), np.abs(part))
        # On the imaginary axis the low powers cancel, and their round-off would decide the sign.
        noise = 10 * MET * size * (np.arange(len(size)) != 1)
        if not len(excess := np.trim_zeros(excess * (np.abs(excess) > noise))):
            return np.inf
        roots = polynomial.polyroots(excess)
        ends = np.sort([0.0, *roots.real[(roots.imag == 0) & (roots.real > 0)]])
        between = np.append((ends[:-1] + ends[1:]) / 2, 2 * ends[-1] + 1)
        return float(ends[polynomial.polyval(between, excess) > 0].min(initial=np.inf) / abs(z))

    @cached_property
    def is_a_stable(self) -> bool:
        """|R| ≤ 1 on the imaginary axis, and to the left of it there is no pole."""
        poles = polynomial.polyroots(np.trim_zeros(self.denominator, "b"))
        return self.reach(1j) == np.inf and bool((poles.real > 0).all())

    @property
    def at_infinity(self) -> float:
        """R(∞), by which a step multiplies the stiffest modes."""
        last = np.flatnonzero(self.denominator)[-1]
        if self.numerator[last + 1 :].any():
            return np.inf
        return float(self.numerator[last] / self.denominator[last])

    @property
    def is_l_stable(self) -> bool:
        return self.is_a_stable and self.at_infinity == 0


class LeapfrogStability:
    """The same for leapfrog, which keeps the amplitude of ẍ = λ²x while Δt |λ| < 2."""

    is_a_stable = is_l_stable = False

    def amplification(self, z: np.ndarray) -> np.ndarray:
        half_trace = np.maximum(np.abs(z) ** 2 / 2 - 1, 1)
        return half_trace + np.sqrt(half_trace**2 - 1)

    def reach(self, z: complex) -> float:
        return 2 / abs(z)
