"""Data evaluated at points of a mesh with NumPy, which needs no compiler."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.finiteelement import AbstractFiniteElement

from dgstudy.errors import CaseError
from dgstudy.fenicsx.elements import stored_components
from dgstudy.fenicsx.mesh import cell_nodes, facets_per_cell
from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.formulas.from_ufl import trees_of
from dgstudy.formulas.tree import Node, Program

_CHUNK = 16384  # points at a time, so that the intermediate arrays stay small

type _Gradients = dict[object, np.ndarray]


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
        shared = ("_nodes", "_cofactors")[: 1 + self._is_affine]
        vars(points).update({name: getattr(self, name) for name in shared})
        return points

    def parts(self, size: int) -> Iterator["Points"]:
        """So many cells at a time."""
        for start in range(0, len(self.cells), size):
            rows = slice(start, start + size)
            part = replace(self, cells=self.cells[rows])
            vars(part)["_nodes"] = self._nodes[:, rows]
            if self._is_affine:
                vars(part)["_cofactors"] = tuple(a[..., rows, :] for a in self._cofactors)
            yield part

    @property
    def _is_affine(self) -> bool:
        return self.affine or self._nodes.shape[2] == len(self._nodes) + 1

    @cached_property
    def _table(self) -> np.ndarray:
        element = self.mesh.ufl_domain().ufl_coordinate_element()
        return tabulated(element.sub_elements[0], 1, self.reference)

    # Directions come first in memory, so that NumPy works along the cells and the points.
    @cached_property
    def _nodes(self) -> np.ndarray:
        """By direction, cell and node."""
        geometry, nodes = self.mesh.geometry, cell_nodes(self.mesh).take(self.cells, axis=0)
        by_node = geometry.x.take(nodes, axis=0)[..., : geometry.dim]
        return np.ascontiguousarray(by_node.transpose(2, 0, 1))

    @cached_property
    def x(self) -> np.ndarray:
        """By cell, point and direction."""
        return (self._nodes @ self._table[0].T).transpose(1, 2, 0)

    @cached_property
    def _cofactors(self) -> tuple[np.ndarray, np.ndarray]:
        """det J, and det J · J⁻¹ by row, column, cell and point; one point if cells are affine."""
        columns = [self._nodes @ d[: 1 if self._is_affine else None].T for d in self._table[1:]]
        match columns:
            case [a]:
                rows = np.ones_like(a)[None]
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
        """By cell, point, direction on the reference cell and direction in space."""
        determinant, cofactors = self._cofactors
        return (cofactors / determinant).transpose(2, 3, 0, 1)

    @cached_property
    def stretch(self) -> np.ndarray:
        """Of the volume, or of a facet's area, against that in the reference cell."""
        if self.side is None:
            return np.abs(self._cofactors[0])
        return np.sqrt((self._area_vector**2).sum(axis=0))

    @cached_property
    def weights(self) -> np.ndarray:
        assert self.reference_weights is not None
        return self.stretch * self.reference_weights


def tabulated(element: AbstractFiniteElement, order: int, points: np.ndarray) -> np.ndarray:
    """A scalar element's basis by derivative, point and function. It is not to be changed."""
    return _tabulated(element, order, points.shape, np.asarray(points, float).tobytes())


@lru_cache(maxsize=16)
def _tabulated(
    element: AbstractFiniteElement, order: int, shape: tuple[int, ...], points: bytes
) -> np.ndarray:
    return element.tabulate(order, np.frombuffer(points).reshape(shape).copy())


def cells_of(mesh: Mesh, ghosts: bool = False) -> np.ndarray:
    cells = mesh.topology.index_map(mesh.topology.dim)
    return np.arange(cells.size_local + ghosts * cells.num_ghosts, dtype=np.int32)


def affine_to_round_off(mesh: Mesh) -> bool:
    """Of this rank's cells. A mesh generator's nodes may be off by a thousand times more."""
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    if len(reference) == mesh.topology.dim + 1:
        return True
    linear = np.column_stack([np.ones(len(reference)), reference])
    x = mesh.geometry.x[cell_nodes(mesh)]
    gaps = (np.eye(len(linear)) - linear @ np.linalg.pinv(linear)) @ (x - x[:, :1])
    return bool((np.abs(gaps) <= 2e-15 * np.abs(x).max(axis=(1, 2), keepdims=True)).all())


def cell_facets(mesh: Mesh) -> np.ndarray:
    """The facets of each cell, ghost cells included."""
    dim = mesh.topology.dim
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, facets_per_cell(mesh))


def cells_by_side(mesh: Mesh, facets: np.ndarray) -> list[np.ndarray]:
    """For each local facet, the owned cells where it is among `facets`."""
    chosen = np.isin(cell_facets(mesh)[cells_of(mesh)], facets)
    return [np.flatnonzero(column).astype(np.int32) for column in chosen.T]


def in_cells(mesh: Mesh, degree: int, cells: np.ndarray | None = None) -> Points:
    """A quadrature rule on the given cells, or on the owned ones."""
    rule = basix.make_quadrature(mesh.basix_cell(), degree)
    return Points(mesh, cells_of(mesh) if cells is None else cells, *rule)


def on_side(mesh: Mesh, degree: int, cells: np.ndarray, side: int) -> Points:
    """A quadrature rule on one local facet of the cells."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    corners = basix.geometry(cell)[basix.topology(cell)[dim - 1][side]]
    if dim == 1:
        return Points(mesh, cells, corners, np.ones(1), side)
    points, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[dim - 1][side], degree)
    edges = corners[1:dim] - corners[0]
    stretch = np.sqrt(np.linalg.det(edges @ edges.T))
    return Points(mesh, cells, corners[0] + points @ edges, weights * stretch, side)


def on_facets(mesh: Mesh, degree: int, facets: np.ndarray) -> list[Points]:
    """A quadrature rule on exterior facets."""
    return [on_side(mesh, degree, cells, i) for i, cells in enumerate(cells_by_side(mesh, facets))]


class Sampler:
    """An expression in x, the normal, constants, and nodal functions with their gradients."""

    def __init__(
        self, expression: Operand, program: Callable[[list[Node]], Program] = Program
    ) -> None:
        self.shape = ufl.as_ufl(expression).ufl_shape
        self._trees = trees_of(expression, lambda terminal, component: (terminal, component))
        self._program = program(self._trees)
        self._terminals = self._program.names
        self.uniform = all(isinstance(t, ufl.Constant) for t, _ in self._terminals)

    def __call__(self, points: Points) -> np.ndarray:
        """The values by cell, point and flattened component."""
        values = np.empty((len(points.cells), len(points.reference), len(self._trees)))
        step = max(1, _CHUNK // max(1, len(points.reference)))
        for start in range(0, len(points.cells), step):
            rows = slice(start, start + step)
            for index, component in enumerate(self._evaluated(points, rows)):
                values[rows, :, index] = component
        return values

    def components(self, points: Points) -> list[np.ndarray]:
        """Each by cell and point, for a few cells."""
        shape = len(points.cells), len(points.reference)
        return [np.broadcast_to(v, shape) for v in self._evaluated(points, slice(None))]

    def _evaluated(self, points: Points, rows: slice) -> Iterable[np.ndarray]:
        gradients: _Gradients = {}
        names = {key: _terminal(key[0], key[1], points, rows, gradients) for key in self._terminals}
        return self._program(names)

    def distinct(self, points: Points) -> np.ndarray:
        """The values, one point a row; of one cell only if they are the same everywhere."""
        if self.uniform:
            points = Points(points.mesh, points.cells[:1], points.reference[:1])
        return self(points).reshape(-1, len(self._trees))


def _terminal(
    terminal: Expr, component: tuple[int, ...], points: Points, rows: slice, gradients: _Gradients
) -> np.ndarray:
    if isinstance(terminal, ufl.Constant):
        return terminal.value[component]
    if isinstance(terminal, ufl.SpatialCoordinate):
        return points.x[rows, :, component[0]]
    if isinstance(terminal, ufl.FacetNormal):
        return points.normal[rows, :, component[0]]
    if isinstance(terminal, ufl.classes.Restricted):
        seen = points.behind if terminal.side() == "-" else points
        assert seen
        return _terminal(terminal.ufl_operands[0], component, seen, rows, gradients)
    if isinstance(terminal, ufl.classes.ReferenceNormal):
        return basix.cell.facet_outward_normals(points.mesh.basix_cell())[points.side][component]
    if isinstance(terminal, fem.Function):
        return _value(terminal, component, points, rows)
    if isinstance(terminal, ufl.classes.Grad) and isinstance(
        terminal.ufl_operands[0], fem.Function
    ):
        if (key := (terminal, component[:-1], points)) not in gradients:
            gradients[key] = _gradient(terminal.ufl_operands[0], component[:-1], points, rows)
        return gradients[key][component[-1]]
    raise CaseError(
        f"UFL's {type(terminal).__name__} cannot be sampled at points. Use the fields, their first "
        "derivatives, x, the normal and F.h"
    )


def _value(
    function: fem.Function, component: tuple[int, ...], points: Points, rows: slice
) -> np.ndarray:
    """By cell and point."""
    values, element = _at_nodes(function, component, points.cells[rows])
    if element.is_cellwise_constant():
        return values
    return values @ tabulated(element, 0, points.reference)[0].T


def _gradient(
    function: fem.Function, component: tuple[int, ...], points: Points, rows: slice
) -> np.ndarray:
    """By direction, cell and point."""
    values, element = _at_nodes(function, component, points.cells[rows])
    table = tabulated(element, 1, points.reference)[1:].transpose(0, 2, 1)
    inverse = points.inverse_jacobian[rows].transpose(3, 0, 2, 1)
    if inverse.shape[3] == 1 < len(points.reference):  # one product of matrices then does it all
        mixed = (inverse * values[:, None]).reshape(len(table), len(values), -1)
        return mixed @ table.reshape(-1, len(points.reference))
    return sum(inverse[:, :, k] * slopes for k, slopes in enumerate(values @ table))


def _at_nodes(
    function: fem.Function, component: tuple[int, ...], cells: np.ndarray
) -> tuple[np.ndarray, AbstractFiniteElement]:
    """The component's values by cell and node, and its scalar element."""
    dofmap, element = function.function_space.dofmap, function.ufl_element()
    offset = int(np.ravel_multi_index(component, function.ufl_shape)) if component else 0
    values = function.x.array[stored_components(element)[offset] :: dofmap.bs][
        dofmap.list.take(cells, axis=0)
    ]
    return values, (*element.sub_elements, element)[0]


def extremes(values: np.ndarray, comm: MPI.Comm) -> tuple[float, float]:
    """The least and the largest value over all ranks."""
    lows, highs = np.transpose(
        comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf)))
    )
    return float(lows.min()), float(highs.max())


def integrals(terms: Iterable[tuple[Sampler, Points]], size: int, comm: MPI.Comm) -> np.ndarray:
    """The sum of the terms' integrals (row 0) and that of their magnitudes (row 1)."""
    total = np.zeros((2, size))
    for sampler, points in terms:
        weighted = sampler(points) * points.weights[..., None]
        total += [weighted.sum(axis=(0, 1)), np.abs(weighted).sum(axis=(0, 1))]
    return comm.allreduce(total)
