"""Points in the cells of a mesh, with the geometry and the basis functions there."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import basix
import numpy as np
from dolfinx.mesh import Mesh
from ufl.finiteelement import AbstractFiniteElement

from dgstudy.fenicsx.elements import trace_in
from dgstudy.fenicsx.mesh import cell_nodes, is_simplex

type Component = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Points:
    """The same points of the reference cell in each of some cells."""

    mesh: Mesh
    cells: np.ndarray
    reference: np.ndarray
    reference_weights: np.ndarray | None = None
    side: int | None = None  # the local facet that the points lie on
    behind: "Points | None" = None  # the same points in the cells on the "−" side
    affine: bool = False  # the cells are known to be, whatever their type

    def alike(self, rule: "Points") -> "Points":
        """Another rule on the same cells, which shares the work on their geometry."""
        points = replace(rule, cells=self.cells)
        shared = ("nodes", "_cofactors")[: 1 + self._is_affine]
        vars(points).update({name: getattr(self, name) for name in shared})
        return points

    def parts(self, size: int) -> Iterator["Points"]:
        """The same points on successive groups of `size` cells."""
        for start in range(0, len(self.cells), size):
            rows = slice(start, start + size)
            part = replace(self, cells=self.cells[rows])
            vars(part)["nodes"] = self.nodes[:, rows]
            if self._is_affine:
                vars(part)["_cofactors"] = tuple(a[..., rows, :] for a in self._cofactors)
            yield part

    @property
    def _is_affine(self) -> bool:
        return self.affine or self.nodes.shape[2] == self.mesh.topology.dim + 1

    @cached_property
    def _table(self) -> np.ndarray:
        return tabulated(coordinate_element(self.mesh), 1, self.reference)

    # Directions come first in memory, so that NumPy works along the cells and the points.
    @cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates of the cells' nodes, by direction, cell and node."""
        geometry, nodes = self.mesh.geometry, cell_nodes(self.mesh).take(self.cells, axis=0)
        by_node = geometry.x.take(nodes, axis=0)[..., : geometry.dim]
        return np.ascontiguousarray(by_node.transpose(2, 0, 1))

    @cached_property
    def x(self) -> np.ndarray:
        """The coordinates of the points, by cell, point and direction."""
        return (self.nodes @ self._table[0].T).transpose(1, 2, 0)

    @cached_property
    def _cofactors(self) -> tuple[np.ndarray, np.ndarray]:
        """det J, and det J · J⁻¹ by row, column, cell and point; one point if cells are affine."""
        columns = [self.nodes @ d[: 1 if self._is_affine else None].T for d in self._table[1:]]
        match columns:
            case [a]:
                rows = np.ones_like(a)[None]
            case [a, b] if len(a) == 3:  # on a surface, the area element and J's pseudo-inverse
                normal = np.cross(a, b, axis=0)
                normal /= np.sqrt((normal**2).sum(axis=0))
                rows = np.array([np.cross(b, normal, axis=0), np.cross(normal, a, axis=0)])
            case [a, b]:
                rows = np.array([[b[1], -b[0]], [-a[1], a[0]]])
            case _:
                rows = np.empty((3, *columns[0].shape))
                for k, i in np.ndindex(3, 3):
                    a, b = columns[k - 2], columns[k - 1]
                    np.subtract(a[i - 2] * b[i - 1], a[i - 1] * b[i - 2], out=rows[k, i])
        return (columns[0] * rows[0]).sum(axis=0), rows

    @cached_property
    def _area_vector(self) -> np.ndarray:
        determinant, cofactors = self._cofactors
        normal = basix.cell.facet_outward_normals(self.mesh.basix_cell())[self.side]
        return np.tensordot(normal, cofactors, 1) * np.sign(determinant)

    @cached_property
    def normal(self) -> np.ndarray:
        return (self._area_vector / self.stretch).transpose(1, 2, 0)

    @cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """J⁻¹ by cell, point, direction on the reference cell and direction in space."""
        determinant, cofactors = self._cofactors
        return (cofactors / determinant).transpose(2, 3, 0, 1)

    @cached_property
    def stretch(self) -> np.ndarray:
        """The ratio of the volume element, or a facet's area element, to the reference cell's."""
        if self.side is None:
            return np.abs(self._cofactors[0])
        return np.sqrt((self._area_vector**2).sum(axis=0))

    @cached_property
    def weights(self) -> np.ndarray:
        assert self.reference_weights is not None
        return self.stretch * self.reference_weights

    def of_side(self, table: np.ndarray) -> np.ndarray:
        """The entry that applies here, from a table with one for each local facet."""
        return table[self.side]

    def combined(
        self, element: AbstractFiniteElement, coefficients: np.ndarray, directions: Component = ()
    ) -> np.ndarray:
        """The values, by cell and point, of the function with a row of coefficients for each cell.

        With `directions`, they are those of its derivative along these axes of the reference cell.
        """
        if element.is_cellwise_constant() and not directions:
            return coefficients[:, :1]
        table = tabulated(element, len(directions), self.reference)[self._derivative(directions)]
        return coefficients[:, : table.shape[1]] @ table.T

    def _derivative(self, directions: Component) -> int:
        return basix.index(*map(directions.count, range(self.reference.shape[-1])))


@dataclass(frozen=True, eq=False, kw_only=True)
class PointSets(Points):
    """Points that differ from cell to cell, for expressions in terms of the reference cell.

    `reference` holds several sets of points. The cells are divided at `cuts` into one run for
    each set, and `sides` gives the local facet that each cell's points lie on.
    """

    cuts: np.ndarray
    sides: np.ndarray
    _tables: dict[object, np.ndarray] = field(default_factory=dict)

    @cached_property
    def x(self) -> np.ndarray:
        element = coordinate_element(self.mesh)
        return np.array([self.combined(element, row) for row in self.nodes]).transpose(1, 2, 0)

    def of_side(self, table: np.ndarray) -> np.ndarray:
        return table[self.sides[:, None]]

    def combined(
        self, element: AbstractFiniteElement, coefficients: np.ndarray, directions: Component = ()
    ) -> np.ndarray:
        order, (sets, _, dim) = len(directions), self.reference.shape
        if (element, order) not in self._tables:
            degree = element.embedded_superdegree
            constant = degree == 0 or (degree <= order and is_simplex(self.mesh))
            points = self.reference[:, : 1 if constant and not trace_in(element) else None]
            table = element.tabulate(order, np.ascontiguousarray(points.reshape(-1, dim)))
            self._tables[element, order] = table.reshape(len(table), sets, points.shape[1], -1)
        table = self._tables[element, order][self._derivative(directions)]
        runs = np.split(coefficients[:, : table.shape[2]], self.cuts)
        return np.concatenate([run @ own.T for run, own in zip(runs, table, strict=True)])


def coordinate_element(mesh: Mesh) -> AbstractFiniteElement:
    return mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]


def tabulated(element: AbstractFiniteElement, order: int, points: np.ndarray) -> np.ndarray:
    """A scalar element's basis by derivative, point and function. It is not to be changed."""
    return _tabulated(element, order, points.shape, np.asarray(points, float).tobytes())


@lru_cache(maxsize=16)
def _tabulated(
    element: AbstractFiniteElement, order: int, shape: tuple[int, ...], points: bytes
) -> np.ndarray:
    return element.tabulate(order, np.frombuffer(points).reshape(shape).copy())
