"""The tables of a discontinuous Lagrange element, on its cell and on its facets."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from dgstudy.discrete.generated.integrands import Derivative
from dgstudy.discrete.matrix_free.reference import NotCovered
from dgstudy.fenicsx.elements import is_broken
from dgstudy.fenicsx.types import Element, Integral

_TENSOR = (basix.CellType.quadrilateral, basix.CellType.hexahedron)
_ROUNDING = 1e-13  # of a table's largest entry, or of a point's coordinates


@dataclass(frozen=True, eq=False)
class QuadratureRule:
    """A quadrature rule. The points of a product rule are in lexicographic order."""

    points: np.ndarray
    weights: np.ndarray
    factor: "QuadratureRule | None" = None  # on the interval, if this is a power of it


class TabulatedBasis:
    """Its nodes are in lexicographic order, so that a tensor product's tables have factors."""

    def __init__(self, cell: basix.CellType, degree: int, variant: basix.LagrangeVariant) -> None:
        self.cell, self.degree, self.variant = cell, degree, variant
        self.dim = len(basix.topology(cell)) - 1
        self.nodes, self.order = np.zeros((1, 0)), np.zeros(1, int)
        if self.dim:
            family = basix.ElementFamily.P
            self._element = basix.create_element(family, cell, degree, variant, discontinuous=True)
            points = self._element.points
            self.order = _lexicographic(points)
            self.nodes = points[self.order]

    @cached_property
    def facet(self) -> "TabulatedBasis":
        cell = basix.cell.subentity_types(self.cell)[self.dim - 1][0]
        return TabulatedBasis(cell, self.degree, self.variant)

    @cached_property
    def line(self) -> "TabulatedBasis":
        return TabulatedBasis(basix.CellType.interval, self.degree, self.variant)

    @cached_property
    def corners(self) -> np.ndarray:
        """Those of each facet."""
        return basix.geometry(self.cell)[basix.topology(self.cell)[-2]]

    def table(self, points: np.ndarray, derivative: Derivative = ()) -> np.ndarray:
        """By point and node."""
        if not self.dim:
            return np.ones((1, 1))
        tables = self._element.tabulate(sum(derivative), np.ascontiguousarray(points))
        return tables[basix.index(*derivative) if derivative else 0][:, self.order, 0]

    def factors(
        self, rule: QuadratureRule, derivative: Derivative, weighted: bool
    ) -> list[np.ndarray]:
        """The table at the rule's points, as a Kronecker product with a factor for each axis."""
        if rule.factor:
            orders = derivative or (0,) * self.dim
            return [self.line.factors(rule.factor, (order,), weighted)[0] for order in orders]
        return [self.table(rule.points, derivative) * (rule.weights[:, None] if weighted else 1)]

    def rule_of(self, integral: Integral) -> QuadratureRule:
        """The one that FFCx takes."""
        metadata: dict[str, Any] = dict(integral.metadata())
        degree, name = (
            metadata.pop("quadrature_degree", -1),
            metadata.pop("quadrature_rule", "default"),
        )
        if degree < 0 or metadata or name in ("custom", "vertex"):
            raise NotCovered("the form has a quadrature rule that is not given by its degree")
        return self.rule(degree, name)

    def rule(self, degree: int, name: str = "default") -> QuadratureRule:
        if not self.dim:
            return QuadratureRule(np.zeros((1, 0)), np.ones(1))
        kind = basix.quadrature.string_to_type(name)
        points, weights = map(np.asarray, basix.make_quadrature(self.cell, degree, kind))
        if self.cell not in _TENSOR:
            return QuadratureRule(points, weights)
        order, line = _lexicographic(points), self.line.rule(degree, name)
        along = _lexicographic(line.points)
        factor = QuadratureRule(line.points[along], line.weights[along])
        product = reduce(np.kron, [factor.weights] * self.dim)
        matches = product.shape == weights.shape and np.allclose(product, weights[order], 1e-12, 0)
        return QuadratureRule(points[order], weights[order], factor if matches else None)

    def traces(self, derivative: Derivative) -> tuple[np.ndarray, np.ndarray]:
        """The derivative at each facet's nodes: by facet and node, some weights and their nodes."""
        points = (on_facet(corners, self.facet.nodes) for corners in self.corners)
        tables = np.array([self.table(own, derivative) for own in points])
        tables[np.abs(tables) < _ROUNDING * np.abs(tables).max()] = 0
        tables[np.abs(tables - 1) < _ROUNDING] = 1
        width = max(1, np.count_nonzero(tables, axis=2).max())
        columns = np.argsort(tables == 0, axis=2, kind="stable")[..., :width]
        return np.take_along_axis(tables, columns, axis=2), columns

    def turn(self, side: int, corners: np.ndarray) -> tuple[int, ...]:
        """For each node of a facet, its number if the facet's corners are taken in this order."""
        own, other = (on_facet(c, self.facet.nodes) for c in (self.corners[side], corners))
        return tuple(np.abs(own[:, None] - other).sum(axis=2).argmin(axis=1).tolist())


def on_facet(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points of the reference facet, in the reference cell."""
    return corners[0] + points @ (corners[1 : corners.shape[1]] - corners[0])


def basis_of(space: fem.FunctionSpace) -> tuple[TabulatedBasis, np.ndarray]:
    """The basis that all components share, and the unknowns by cell, component and node."""
    parts, dofmap = list(_parts(space.ufl_element())), space.dofmap
    if not all(map(_is_nodal, parts)):
        raise NotCovered("the space is not of discontinuous Lagrange elements")
    scalar = parts[0].basix_element
    if any(part.basix_element != scalar for part in parts):
        raise NotCovered("the fields have different elements")
    basis = TabulatedBasis(scalar.cell_type, scalar.degree, scalar.lagrange_variant)
    ends = np.cumsum([part.dim for part in parts])
    by_node = [a.reshape(scalar.dim, -1) for a in np.split(np.arange(ends[-1]), ends[:-1])]
    slots = np.hstack(by_node)[basis.order].T.astype(np.int32)
    return basis, dofmap.list[:, slots // dofmap.bs] * dofmap.bs + slots % dofmap.bs


def _parts(element: Element) -> Iterator[Element]:
    for part in element.sub_elements if element.is_mixed else ():
        yield from _parts(part)
    if not element.is_mixed:
        yield element


def _is_nodal(element: Element) -> bool:
    nodal = is_broken(element) and element.basix_element.interpolation_is_identity
    return nodal and not element.is_symmetric


def _lexicographic(points: np.ndarray) -> np.ndarray:
    return np.lexsort(np.round(points.T[::-1], 9))
