"""The primal-dual active set method: x ≥ lower and R(x) ≥ 0, with one equality in each row.

Each iteration holds the active unknowns at their bound, and solves for the others. It then releases
those that the bound would have to pull, and takes in those that have passed it.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from dgstudy.errors import CaseError
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.problem import Constraints, DiscreteProblem, SteadySolver, Wrapper

_ROUND_OFF = 1e-13  # of the largest unknown, by which another may pass its bound


class _Held(Wrapper):
    """The problem with its active unknowns prescribed, and without a bound on the others."""

    def __init__(self, inner: DiscreteProblem, active: np.ndarray) -> None:
        super().__init__(inner)
        self.bounded, self.active = False, active
        self.unknowns = replace(inner.unknowns, constrained=inner.unknowns.constrained | active)

    def constraints(self) -> Constraints:
        given = self.inner.constraints()
        assert given.lower is not None
        return Constraints(np.where(self.active, given.lower, given.values))


class ActiveSet:
    """Collective. A solve starts from the active set of the one before, as suits time steps."""

    def __init__(
        self, problem: DiscreteProblem, solver_for: Callable[[DiscreteProblem], SteadySolver]
    ) -> None:
        self._problem, self._solver_for = problem, solver_for
        self._held = _Held(problem, np.zeros_like(problem.unknowns.constrained))
        self._solver = solver_for(self._held)

    def close(self) -> None:
        self._solver.close()

    def solve(self, start: np.ndarray) -> Solved:
        unknowns, lower = self._problem.unknowns, self._problem.constraints().lower
        assert lower is not None
        comm, random = unknowns.comm, np.random.default_rng(unknowns.comm.rank)
        # The free boundary moves by about one node per iteration.
        across = unknowns.sum(float(len(lower))) ** (1 / unknowns.space.mesh.topology.dim)
        x, seen, cycles = start, set[Hashable](), False
        for changes in range(100 + 2 * round(across)):
            solved, active = self._solver.solve(x), self._held.active
            x = solved.x
            slack = _ROUND_OFF * max(comm.allgather(np.abs(x).max(initial=0)))
            wrong = np.where(active, self._problem.residual(x) < 0, x < lower - slack)
            if not unknowns.any(wrong):
                x = np.maximum(x, lower)
                return replace(solved, x=x, solver=_name(solved), iterations=changes)
            # Only an M-matrix rules out a cycle. Changing a random half of the set breaks it.
            cycles |= (key := tuple(comm.allgather(hash(active.tobytes())))) in seen
            seen.add(key)
            self._hold(active ^ (wrong & (random.random(len(x)) < (0.5 if cycles else 1))))
        raise CaseError(
            f"the active set method does not settle in {changes + 1} iterations. With a bound, "
            "the form must be coercive"
        )

    def _hold(self, active: np.ndarray) -> None:
        self._solver.close()
        self._held = _Held(self._problem, active)
        self._solver = self._solver_for(self._held)


def _name(solved: Solved) -> str:
    return "active-set" if solved.solver in ("cholesky", "lu") else f"active-set+{solved.solver}"
