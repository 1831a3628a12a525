"""A family without a factorisation, for operators whose Krylov solvers are cheap to set up.

The basis grows by the solution of the member whose residual is the largest. That solve starts from
the projection, and so needs only the digits that the basis still lacks.
"""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from dgstudy.solvers.linear import TARGET, LinearSolver
from dgstudy.solvers.reduced_basis import Family, Pencil

# Other members are combinations of several solutions, and inherit the residuals of all.
_MARGIN = 4


class Snapshots(Family):
    """`solver_at` gives a solver for any θ, for this to close. Collective."""

    _merges = False

    def __init__(
        self,
        pencil: Pencil,
        anchor: np.ndarray,
        thetas: np.ndarray,
        solver_at: Callable[[np.ndarray], LinearSolver],
    ) -> None:
        self._solver_at = solver_at
        super().__init__(pencil, anchor, thetas, solver_at(anchor))

    def _grow(self, members: np.ndarray, r: np.ndarray, gram: np.ndarray, stalled: bool) -> bool:
        worst = int(np.diag(gram).argmax())
        tolerance = min(TARGET / _MARGIN / np.sqrt(gram[worst, worst]), 0.1)
        with closing(self._solver_at(self._thetas[members[worst]])) as solver:
            correction = solver.inverse.solve(r[worst] * self._scale, max(tolerance, 1e-13))
        return self._enlarge(correction[None] * self._scale)
