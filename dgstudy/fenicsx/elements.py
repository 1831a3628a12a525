"""Elements whose unknowns lie on facets alone, and the storage of tensors.

A trace is an element of the cell, so it is one more part of a mixed space on the same mesh.
"""

import math
from functools import cache

import basix
import basix.ufl
import numpy as np

from dgstudy.fenicsx.types import Element


def continuous_trace(cell: str, degree: int) -> Element:
    """The Lagrange element less the functions that vanish on the cell's boundary."""
    return basix.ufl.wrap_element(_part_of_lagrange(cell, degree, only_facets=False))


class Trace(basix.ufl._BasixElement):
    """Polynomials on each facet, with no continuity from one facet to the next.

    No polynomial on the cell has such values. So the facet bubbles of a higher degree, which are
    as many, tell DOLFINx how to number and orient the unknowns, and FFCx gets tables of our own.
    """

    def __init__(self, cell: str, degree: int) -> None:
        self._cell_type, self._on_facet = basix.CellType[cell], degree
        higher = {"interval": 1, "tetrahedron": degree + 3}.get(cell, degree + 2)
        super().__init__(_part_of_lagrange(cell, higher, only_facets=True))
        self._repr = f"Trace({cell}, {degree})"
        # For each facet, the Lagrange basis at its nodes, extended into the cell.
        self._bases = [
            np.linalg.pinv(self._legendre(0, nodes)[0], rcond=1e-10)
            for nodes in self.basix_element.x[self._dimension - 1]
        ]

    @property
    def _dimension(self) -> int:
        return basix.geometry(self._cell_type).shape[1]

    @property
    def embedded_superdegree(self) -> int:
        return self._on_facet

    @property
    def embedded_subdegree(self) -> int:
        return self._on_facet

    @property
    def facet_nodes(self) -> list[list[int]]:
        return self.basix_element.entity_dofs[self._dimension - 1]

    def is_cellwise_constant(self) -> bool:
        return False

    def tabulate(self, nderivs: int, points: np.ndarray) -> np.ndarray:
        """By derivative, point and unknown. A point counts for the facet that it lies on."""
        corners, facets = basix.geometry(self._cell_type), basix.topology(self._cell_type)[-2]
        normals = basix.cell.facet_outward_normals(self._cell_type)
        legendre = self._legendre(nderivs, points)
        tables = [
            legendre @ basis * (np.abs((points - corners[facet[0]]) @ normal) < 1e-12)[:, None]
            for facet, normal, basis in zip(facets, normals, self._bases, strict=True)
        ]
        return np.concatenate(tables, axis=2)

    def projection(self, points: np.ndarray, weights: np.ndarray, side: int) -> np.ndarray:
        """The matrix from values at a facet's quadrature points to their L2 projection."""
        table = self._legendre(0, points)[0] @ self._bases[side]
        return np.linalg.solve(table.T * weights @ table, table.T * weights)

    def _legendre(self, nderivs: int, points: np.ndarray) -> np.ndarray:
        element = basix.create_element(
            basix.ElementFamily.P,
            self._cell_type,
            self._on_facet,
            basix.LagrangeVariant.legendre,
            discontinuous=True,
        )
        return element.tabulate(nderivs, np.ascontiguousarray(points))[..., 0]


def trace_in(element: Element) -> Trace | None:
    """The element itself or that of its components, if it is a `Trace`."""
    scalar = element if element.is_mixed else (*element.sub_elements, element)[0]
    return scalar if isinstance(scalar, Trace) else None


def stored_components(element: Element) -> np.ndarray:
    """For each flattened component of a blocked element's value, its place among a node's unknowns.

    A symmetric tensor stores each pair of entries once.
    """
    shape = element.reference_value_shape
    if not element.is_symmetric:
        return np.arange(math.prod(shape))
    places = element.pullback._symmetry  # type: ignore[attr-defined]
    return np.array([places[index] for index in np.ndindex(shape)])


@cache
def _part_of_lagrange(
    cell: str, degree: int, only_facets: bool
) -> basix.finite_element.FiniteElement:
    whole = basix.ufl.element("Lagrange", cell, degree).basix_element
    dim = whole.points.shape[1]
    kept = [dim - 1] if only_facets else range(dim)
    x = [[p if d in kept else p[:0] for p in points] for d, points in enumerate(whole.x)]
    M = [[m if d in kept else m[:0, :, :0] for m in ms] for d, ms in enumerate(whole.M)]
    rows = [node for d in kept for nodes in whole.entity_dofs[d] for node in nodes]
    return basix.create_custom_element(
        whole.cell_type,
        (),
        whole.coefficient_matrix[rows],
        x,
        M,
        0,
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        False,
        -1,
        degree,
        basix.PolysetType.standard,
    )


def is_broken(element: Element) -> bool:
    """Whether it is a discontinuous Lagrange element, of any shape."""
    if element.is_mixed or element.is_quadrature or trace_in(element):
        return False
    return element.discontinuous and element.basix_element.family == basix.ElementFamily.P


def raised(element: Element, by: int) -> Element:
    """A discontinuous element or a trace of a higher degree, which holds that of every cell."""
    if by and (trace := trace_in(element)):
        higher = Trace(trace.cell_type.name, trace.embedded_superdegree + by)
        shape = element.reference_value_shape
        return basix.ufl.blocked_element(higher, shape) if shape else higher
    if not by or not is_broken(element):
        return element
    scalar = element.basix_element
    return basix.ufl.element(
        "DG",
        scalar.cell_type,
        scalar.degree + by,
        shape=element.reference_value_shape or None,
        symmetry=element.is_symmetric or None,
    )
