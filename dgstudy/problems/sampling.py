"""Data evaluated at points of a mesh with NumPy, which needs no compiler."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgstudy.errors import CaseError
from dgstudy.fenicsx.mesh import cell_nodes, facets_per_cell
from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.formulas.from_ufl import trees_of
from dgstudy.formulas.tree import numeric, walk

_CHUNK = 16384  # points at a time, so that the intermediate arrays stay small


@dataclass(frozen=True, eq=False)
class Points:
    """The same points of the reference cell in each of some cells."""

    mesh: Mesh
    cells: np.ndarray
    reference: np.ndarray
    reference_weights: np.ndarray | None = None
    side: int | None = None  # the local facet that the points lie on
    behind: "Points | None" = None  # the same points in the cells on the "−" side

    @cached_property
    def _table(self) -> np.ndarray:
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        return element.tabulate(1, np.ascontiguousarray(self.reference))[..., 0]

    @cached_property
    def _nodes(self) -> np.ndarray:
        geometry = self.mesh.geometry
        return geometry.x[:, : geometry.dim][cell_nodes(self.mesh)[self.cells]]

    @cached_property
    def x(self) -> np.ndarray:
        """By cell, point and direction."""
        return self._table[0] @ self._nodes

    @cached_property
    def _cofactors(self) -> tuple[np.ndarray, np.ndarray]:
        """det J and det J · J⁻ᵀ, at one point only if the cells are straight simplices."""
        affine = self.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        columns = [d[: 1 if affine else None] @ self._nodes for d in self._table[1:]]
        match columns:
            case [a]:
                cofactors = [np.ones_like(a)]
            case [a, b]:
                cofactors = [b[..., ::-1] * [1, -1], a[..., ::-1] * [-1, 1]]
            case _:
                cofactors = [np.cross(columns[i - 2], columns[i - 1]) for i in range(3)]
        return np.einsum("cpi,cpi->cp", columns[0], cofactors[0]), np.stack(cofactors, axis=-1)

    @cached_property
    def _area_vector(self) -> np.ndarray:
        determinant, cofactors = self._cofactors
        cell = self.mesh.basix_cell()
        normal = basix.cell.facet_outward_normals(cell)[self.side]
        return (cofactors @ normal) * np.sign(determinant)[..., None]

    @cached_property
    def normal(self) -> np.ndarray:
        return self._area_vector / np.linalg.norm(self._area_vector, axis=-1, keepdims=True)

    @cached_property
    def weights(self) -> np.ndarray:
        assert self.reference_weights is not None
        if self.side is None:
            return np.abs(self._cofactors[0]) * self.reference_weights
        return np.linalg.norm(self._area_vector, axis=-1) * self.reference_weights


def cells_of(mesh: Mesh, ghosts: bool = False) -> np.ndarray:
    cells = mesh.topology.index_map(mesh.topology.dim)
    return np.arange(cells.size_local + ghosts * cells.num_ghosts, dtype=np.int32)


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

    def __init__(self, expression: Operand) -> None:
        self.shape = ufl.as_ufl(expression).ufl_shape
        self._trees = trees_of(expression, lambda terminal, component: (terminal, component))
        self._terminals = {n.value for t in self._trees for n in walk(t) if n.operation == "name"}
        self.uniform = all(isinstance(t, ufl.Constant) for t, _ in self._terminals)

    def __call__(self, points: Points) -> np.ndarray:
        """The values by cell, point and flattened component."""
        values = np.empty((len(points.cells), len(points.reference), len(self._trees)))
        step = max(1, _CHUNK // max(1, len(points.reference)))
        for start in range(0, len(points.cells), step):
            rows = slice(start, start + step)
            names = {key: _terminal(key[0], key[1], points, rows) for key in self._terminals}
            for index, tree in enumerate(self._trees):
                values[rows, :, index] = numeric(tree, names)
        return values

    def distinct(self, points: Points) -> np.ndarray:
        """The values, one point a row; of one cell only if they are the same everywhere."""
        if self.uniform:
            points = Points(points.mesh, points.cells[:1], points.reference[:1])
        return self(points).reshape(-1, len(self._trees))


def _terminal(
    terminal: Expr, component: tuple[int, ...], points: Points, rows: slice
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
        return _terminal(terminal.ufl_operands[0], component, seen, rows)
    if isinstance(terminal, ufl.classes.ReferenceNormal):
        return basix.cell.facet_outward_normals(points.mesh.basix_cell())[points.side][component]
    if isinstance(terminal, fem.Function):
        return _nodal(terminal, component, points, rows, 0)[0]
    if isinstance(terminal, ufl.classes.Grad) and isinstance(
        terminal.ufl_operands[0], fem.Function
    ):
        slopes = _nodal(terminal.ufl_operands[0], component[:-1], points, rows, 1)[1:]
        determinant, cofactors = (part[rows] for part in points._cofactors)
        return sum(cofactors[..., component[-1], i] * s for i, s in enumerate(slopes)) / determinant
    raise CaseError(
        f"UFL's {type(terminal).__name__} cannot be sampled at points. Use the fields, their first "
        "derivatives, x, the normal and F.h"
    )


def _nodal(
    function: fem.Function, component: tuple[int, ...], points: Points, rows: slice, order: int
) -> np.ndarray:
    """By derivative on the reference cell, cell and point."""
    dofmap, element = function.function_space.dofmap, function.ufl_element()
    offset = int(np.ravel_multi_index(component, function.ufl_shape)) if component else 0
    values = function.x.array[dofmap.list[points.cells[rows]] * dofmap.bs + offset]
    if element.is_cellwise_constant() and not order:
        return values[None]
    scalar = (*element.sub_elements, element)[0]
    return values @ scalar.tabulate(order, points.reference).transpose(0, 2, 1)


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
