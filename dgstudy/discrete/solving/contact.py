"""The discrete obstacle problem: the bound holds at the nodes."""

from dataclasses import replace

import numpy as np

from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated
from dgstudy.discrete.system import System
from dgstudy.errors import DataError
from dgstudy.quadrature.sampling import extremes, in_cells
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.nonlinear.inequality import complementarity, solve_inequality


class Contact:
    """Collective."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._solver: LinearSolver | None = None

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        self._solver = None

    def solve(self) -> tuple[Solved, dict[str, float]]:
        """With the columns that the problem adds."""
        self.close()
        system, d, comm = self._system, self._system.d, self._system.unknowns.comm
        obstacle = d.problem.model.lower_bound
        if obstacle is None or len(d.layout.elements) > 1:
            raise DataError("a lower bound needs a method with one space")
        if not d.subspace.whole:
            raise DataError("a lower bound holds at nodes, which a partition's cells do not have")
        bound = interpolated(d.solution, {0: obstacle})
        system.require_finite(bound)
        lower = np.where(system.unknowns.constrained, -np.inf, bound[: d.owned])
        b = system.load()
        self._solver = LinearSolver(system.matrix())
        solved = solve_inequality(self._solver, b, lower)
        misfit = np.abs(complementarity(self._solver.matrix, b, solved.x, lower))
        x = solved.x + system.boundary

        matrix = system.unconstrained(d.a)
        energy = system.unknowns.sum(x @ (matrix @ x / 2 - d.vector(d.L)))
        matrix.close()
        d.store(x)
        touching = d.solution.x.array - bound <= 1e-12 * extremes(np.abs(x), comm)[1]
        points = in_cells(d.space.mesh, 4)
        shares = touching[cell_unknowns(d.space)[points.cells, :, 0]].mean(axis=1)
        quantities = {
            "energy": float(energy),
            "contact_area": float(system.unknowns.sum(shares @ points.weights.sum(axis=1))),
            "complementarity": extremes(misfit, comm)[1],
        }
        return replace(solved, x=x), quantities
