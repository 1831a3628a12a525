"""Butcher tableaux, the data of Runge–Kutta schemes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

type Rows = Sequence[Sequence[float]]

MET = 1e-9  # the gap up to which a condition holds, as some published tableaux have only 10 digits


@dataclass(frozen=True, eq=False)
class Tableau:
    """Stage i is Y_i = y + Δt Σ_j A_ij f(t + c_j Δt, Y_j), and the step ends at that sum with b."""

    A: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @classmethod
    def of(cls, rows: Rows, b: Sequence[float] | None = None) -> "Tableau":
        """Rows that end early are filled with zeros. Without `b`, the last row serves."""
        A = padded(rows, len(rows))
        return cls(A, A[-1] if b is None else np.array(b, float), A.sum(axis=1))

    @classmethod
    def collocating(cls, c: Sequence[float]) -> "Tableau":
        """The scheme whose polynomial solves the equation at these shares of the step."""
        nodes, powers = np.array(c), np.arange(1, len(c) + 1)
        to_coefficients = np.linalg.inv(nodes[:, None] ** (powers - 1))
        integrals = np.append(nodes, 1.0)[:, None] ** powers / powers @ to_coefficients
        return cls(integrals[:-1], integrals[-1], nodes)

    @property
    def is_explicit(self) -> bool:
        return not np.triu(self.A).any()

    @property
    def is_triangular(self) -> bool:
        """Whether its stages can be solved one after the other."""
        return not np.triu(self.A, 1).any()

    @cached_property
    def blocks(self) -> list[slice]:
        """The groups of stages that must be solved together, each after those before it."""
        cuts = [i for i in range(len(self.b) + 1) if not self.A[:i, i:].any()]
        return [slice(*ends) for ends in pairwise(cuts)]

    @property
    def is_stiffly_accurate(self) -> bool:
        """Whether the last stage is the step's result."""
        return bool(np.allclose([*self.A[-1], self.c[-1]], [*self.b, 1], rtol=0, atol=1e-14))


def padded(rows: Rows, length: int) -> np.ndarray:
    return np.array([[*row, *[0.0] * (length - len(row))] for row in rows], float)
