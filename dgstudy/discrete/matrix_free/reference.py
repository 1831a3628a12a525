"""The reference cell as the kernels see it: quadrature rules, and tables of the basis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import permutations

from mpi4py import MPI

import basix
import numpy as np

from dgstudy.errors import CaseError
from dgstudy.quadrature.sampling import Points

type Tables = dict[str, int | np.ndarray]


class NotCovered(CaseError):
    """The kernels cannot serve this case, which then takes the assembled matrix."""


@dataclass(frozen=True, eq=False)
class ReferenceTables:
    """The rules are those of the form, so that variable coefficients give the same sums."""

    element: basix.finite_element.FiniteElement
    cell_degree: int
    facet_degree: int
    inside: Points
    sides: list[Points]

    @property
    def dim(self) -> int:
        return self.inside.reference.shape[1]

    @property
    def simplex(self) -> bool:
        return len(self.sides) == self.dim + 1

    @cached_property
    def facet_type(self) -> basix.CellType:
        return basix.cell.subentity_types(self.element.cell_type)[-2][0]

    @cached_property
    def facet_rule(self) -> tuple[np.ndarray, np.ndarray]:
        return basix.make_quadrature(self.facet_type, self.facet_degree)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The element's nodes in the kernels' order."""
        if self.simplex:
            return np.arange(self.element.dim)
        return np.lexsort(self.element.points.round(10).T[::-1])

    def basis(self, points: np.ndarray) -> np.ndarray:
        """By derivative, point and node in the kernels' order."""
        return self.element.tabulate(1, np.ascontiguousarray(points))[:, :, self.nodes, 0]

    @cached_property
    def tabulated(self) -> list[np.ndarray]:
        """The basis at the points inside, and at those of each facet."""
        return [self.basis(points.reference) for points in (self.inside, *self.sides)]

    @cached_property
    def turns(self) -> dict[tuple[int, ...], np.ndarray]:
        """The places of a facet's points in the neighbour's rule, by those of its vertices."""
        points, corners = self.facet_rule[0], basix.geometry(self.facet_type)
        hats, found = _hats(self.facet_type, points), {}
        for turn in permutations(range(len(corners))):
            if len(turn) == 4 and turn[0] + turn[3] != 3:  # a diagonal stays one
                continue
            gaps = np.abs((hats @ corners[list(turn)])[:, None] - points).max(axis=2)
            if gaps.min(axis=1).max() > 1e-13:
                raise NotCovered("the quadrature rule on facets is not symmetric")
            found[turn] = gaps.argmin(axis=1)
        return found

    @cached_property
    def tables(self) -> Tables:
        hats = _hats(self.element.cell_type, self.element.points[self.nodes])
        return {
            "SIMPLEX": int(self.simplex),
            "DIM": self.dim,
            "FACETS": len(self.sides),
            "VERTICES": hats.shape[1],
            "NODES": self.element.dim,
            "POINTS": len(self.inside.reference),
            "FACET_POINTS": len(self.facet_rule[1]),
            "NODE": self.nodes,
            "WEIGHTS": np.asarray(self.inside.reference_weights),
            "FACET_WEIGHTS": self.facet_rule[1],
            "ORDERS": np.array(list(self.turns.values())),
            "NODES_OF_FACET": self._facet_nodes,
            "LINEAR": hats.T,
        } | (self._of_simplex() if self.simplex else self._of_tensor_cell())

    @cached_property
    def _facet_nodes(self) -> np.ndarray:
        cell = self.element.cell_type
        hats = _hats(cell, self.element.points[self.nodes])
        facets = basix.topology(cell)[-2]
        return np.array([np.flatnonzero(hats[:, f].sum(axis=1) > 1 - 1e-10) for f in facets])

    def _of_simplex(self) -> Tables:
        cell, degree = self.element.cell_type, self.element.degree

        def modes(points: np.ndarray) -> np.ndarray:
            kind = basix.PolynomialType.legendre
            return basix.tabulate_polynomials(kind, cell, degree - 1, points).T

        points, weights = basix.make_quadrature(cell, 2 * degree, basix.QuadratureType.gauss_jacobi)
        gradient = (modes(points).T * weights) @ self.basis(points)[1:]
        gradient[np.abs(gradient) < 1e-15 * np.abs(gradient).max()] = 0
        on_facets = zip(self.sides, self._facet_nodes, strict=True)
        return {
            "MODES": gradient.shape[1],
            "FACET_NODES": self._facet_nodes.shape[1],
            "GRADIENT": gradient,
            "VALUES": self.basis(self.inside.reference)[0],
            "CELL_MODES": modes(self.inside.reference),
            "FACET_VALUES": np.array([self.basis(s.reference)[0][:, n] for s, n in on_facets]),
            "FACET_MODES": np.array([modes(side.reference) for side in self.sides]),
        }

    @cached_property
    def line(self) -> np.ndarray:
        """The nodes of a tensor cell in one direction."""
        return self.element.points[self.nodes[: self.element.degree + 1], -1]

    def _of_tensor_cell(self) -> Tables:
        cell, facet = (
            basix.make_quadrature(basix.CellType.interval, degree)[0][:, 0]
            for degree in (self.cell_degree, self.facet_degree)
        )
        normals = basix.cell.facet_outward_normals(self.element.cell_type)
        axes, upper = np.abs(normals).argmax(axis=1), normals.sum(axis=1) > 0
        ends = lagrange(self.line, np.array([0.0, 1.0]))[1]
        return {
            "LINE": len(self.line),
            "CELL_LINE": len(cell),
            "FACET_LINE": len(facet),
            "VALUES": lagrange(self.line, cell)[0],
            "SLOPES": lagrange(cell, cell)[1],
            "FACET_VALUES": lagrange(self.line, facet)[0],
            "FACET_SLOPES": lagrange(facet, facet)[1],
            "AXIS_OF_FACET": axes,
            "INWARDS": np.where(upper, -1, 1) * len(self.line) ** (self.dim - 1 - axes),
            "END_SLOPES": np.where(upper[:, None], ends[1, ::-1], ends[0]),
        }

    def eigenfunctions(self, penalty: float, epsilon: float) -> tuple[np.ndarray, np.ndarray]:
        """Those of an interior cell's own block in 1D, by node, and their products in this cell."""
        points, weights = basix.make_quadrature(basix.CellType.interval, 2 * len(self.line))
        values, slopes = lagrange(self.line, points[:, 0])
        ends, end_slopes = lagrange(self.line, np.array([0.0, 1.0]))
        fluxes = (epsilon - 1) / 4 * (ends.T * [-1, 1]) @ end_slopes
        block = (slopes.T * weights) @ slopes + fluxes + fluxes.T + penalty * ends.T @ ends
        root = np.linalg.inv(np.linalg.cholesky((values.T * weights) @ values))
        line = np.ascontiguousarray(root.T @ np.linalg.eigh(root @ block @ root.T)[1])
        return line, reduce(np.kron, [line] * self.dim)


def lagrange(nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and the slopes of a line's Lagrange polynomials, by point and node."""
    own = np.eye(len(nodes), dtype=bool)
    gaps = np.where(own, 1.0, nodes[:, None] - nodes)
    values = np.where(own, 1.0, (points[:, None, None] - nodes) / gaps).prod(axis=2)
    products = gaps.prod(axis=1)
    slopes = np.where(own, 0.0, products[:, None] / products / gaps)
    return values, values @ (slopes - np.diag(slopes.sum(axis=1)))


def _hats(cell: basix.CellType, points: np.ndarray) -> np.ndarray:
    linear = basix.create_element(basix.ElementFamily.P, cell, 1)
    return linear.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def agreed[T](comm: MPI.Comm, step: Callable[[], T]) -> T:
    """The result of a step that is not collective. If it is not covered, it is on no rank."""
    try:
        result, failure = step(), ""
    except NotCovered as error:
        failure = str(error)
    for cause in filter(None, comm.allgather(failure)):
        raise NotCovered(cause)
    return result
