"""Point sources as part of the source, so that every method takes them as it takes that.

On a cell that holds the point, one polynomial δ has ∫ δ v = v(point) for all v of the method's
degree. Cells that share the point share the load equally.
"""

import math

import basix
import numpy as np
import ufl
from dolfinx import fem

from dgstudy.problems.expressions import components, replaced
from dgstudy.problems.point_sources import located
from dgstudy.problems.problem import Problem


class Impulses:
    """Collective."""

    def __init__(self, problem: Problem, degree: int) -> None:
        self._problem, self._degree = problem, degree
        self._function: fem.Function | None = None
        self._values: dict[str, float] | None = None
        if problem.terms.table.point_sources:
            space = fem.functionspace(problem.mesh, ("DG", degree, problem.shape or None))
            self._function = fem.Function(space)

    def put_in[T](self, form: T) -> T:
        if self._function is None:
            return form
        # Over the determinant, the integral is one over the reference cell, however it is mapped.
        delta = self._function / abs(ufl.JacobianDeterminant(self._problem.mesh))
        return replaced(form, dict(zip(self._problem.impulse, components(delta), strict=True)))

    def update(self) -> None:
        """Take the points and the loads at the current parameters and time."""
        problem, function = self._problem, self._function
        if function is None or self._values == problem.terms.values:
            return
        space = function.function_space
        nodal = function.x.array.reshape(-1, math.prod(problem.shape))
        nodal[:] = 0
        at_nodes = self._legendre(space.ufl_element().basix_element.points)
        for source in located(problem):
            for place in source.places:
                delta = at_nodes.T @ self._legendre(place.reference) / source.sharing
                nodal[space.dofmap.list[place.cells[0]]] += delta * source.value
        function.x.scatter_forward()
        self._values = problem.terms.values

    def _legendre(self, points: np.ndarray) -> np.ndarray:
        kind, cell = basix.PolynomialType.legendre, self._problem.mesh.basix_cell()
        return basix.tabulate_polynomials(kind, cell, self._degree, np.ascontiguousarray(points))
