"""Data evaluated at points of a mesh with NumPy, which needs no compiler."""

from collections.abc import Callable, Iterable

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.finiteelement import AbstractFiniteElement

from dgstudy.errors import CaseError
from dgstudy.fenicsx.elements import stored_components
from dgstudy.fenicsx.lowering import reference_coefficients
from dgstudy.fenicsx.mesh import cell_nodes, facets_per_cell
from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.formulas.from_ufl import trees_of
from dgstudy.formulas.tree import Node, Program
from dgstudy.quadrature.points import Component, coordinate_element
from dgstudy.quadrature.points import Points as Points
from dgstudy.quadrature.points import tabulated as tabulated

CHUNK = 16384  # points at a time, so that the intermediate arrays stay small

# What is left of an integrand once it is written in terms of the reference cell.
_ON_REFERENCE = (
    *(fem.Function, ufl.Constant, classes.SpatialCoordinate, classes.QuadratureWeight),
    *(classes.ReferenceNormal, classes.CellFacetJacobian, classes.ReferenceCellVolume),
    *(classes.ReferenceFacetVolume, classes.CellVertices, classes.CellEdgeVectors),
)

type _Gradients = dict[object, np.ndarray]


def cells_of(mesh: Mesh, ghosts: bool = False) -> np.ndarray:
    cells = mesh.topology.index_map(mesh.topology.dim)
    return np.arange(cells.size_local + ghosts * cells.num_ghosts, dtype=np.int32)


def affine_to_round_off(mesh: Mesh) -> bool:
    """Whether this rank's cells are affine to the last digits of their coordinates.

    A mesh generator's nodes may be off by a thousand times more.
    """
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
    """Evaluates a UFL expression at points with NumPy, so that nothing is compiled.

    The expression may hold x, the normal, constants, and nodal functions with their gradients. One
    that `fenicsx.lowering` has written on the reference cell may hold any element and derivative.
    `program` makes what evaluates its formula trees.
    """

    def __init__(
        self, expression: Operand, program: Callable[[list[Node]], Program] = Program
    ) -> None:
        self.shape = ufl.as_ufl(expression).ufl_shape
        self._trees = trees_of(expression, lambda terminal, component: (terminal, component))
        self._program = program(self._trees)
        self._terminals = self._program.names
        self.uniform = all(isinstance(t, ufl.Constant) for t, _ in self._terminals)

    @property
    def suits_point_sets(self) -> bool:
        """Whether all that it holds is known on the reference cell, as `PointSets` require."""
        return all(isinstance(_stripped(t)[0], _ON_REFERENCE) for t, _ in self._terminals)

    def __call__(self, points: Points) -> np.ndarray:
        """The values by cell, point and flattened component."""
        values = np.empty((len(points.cells), len(points.reference), len(self._trees)))
        step = max(1, CHUNK // max(1, len(points.reference)))
        for start in range(0, len(points.cells), step):
            rows = slice(start, start + step)
            for index, component in enumerate(evaluated(self._program, points, rows)):
                values[rows, :, index] = component
        return values

    def components(self, points: Points) -> list[np.ndarray]:
        """The values of each component by cell and point. It takes all cells at once."""
        shape = len(points.cells), points.reference.shape[-2]
        return [np.broadcast_to(v, shape) for v in evaluated(self._program, points)]

    def distinct(self, points: Points) -> np.ndarray:
        """The values, one point a row; of one cell only if they are the same everywhere."""
        if self.uniform:
            points = Points(points.mesh, points.cells[:1], points.reference[:1])
        return self(points).reshape(-1, len(self._trees))


def evaluated(program: Program, points: Points, rows: slice = slice(None)) -> list[np.ndarray]:
    """The values of trees whose names are pairs of a UFL terminal and a component."""
    gradients: _Gradients = {}
    return program(
        {key: _terminal(key[0], key[1], points, rows, gradients) for key in program.names}
    )


def _terminal(
    terminal: Expr, component: Component, points: Points, rows: slice, gradients: _Gradients
) -> np.ndarray:
    if isinstance(terminal, ufl.Constant):
        return terminal.value[component]
    if isinstance(terminal, ufl.SpatialCoordinate):
        return points.x[rows, :, component[0]]
    if isinstance(terminal, ufl.FacetNormal):
        return points.normal[rows, :, component[0]]
    if isinstance(terminal, classes.Restricted):
        seen = points.behind if terminal.side() == "-" else points
        assert seen
        return _terminal(terminal.ufl_operands[0], component, seen, rows, gradients)
    if isinstance(terminal, fem.Function):
        values, element = _at_nodes(terminal, component, points.cells[rows])
        return points.combined(element, values)
    if isinstance(terminal, classes.ReferenceValue | classes.ReferenceGrad):
        return _on_reference(terminal, component, points, rows)
    if isinstance(terminal, classes.Grad) and isinstance(terminal.ufl_operands[0], fem.Function):
        if (key := (terminal, component[:-1], points)) not in gradients:
            gradients[key] = _gradient(terminal.ufl_operands[0], component[:-1], points, rows)
        return gradients[key][component[-1]]
    return _geometric(terminal, component, points, rows)


def _geometric(quantity: Expr, component: Component, points: Points, rows: slice) -> np.ndarray:
    cell = points.mesh.basix_cell()
    match quantity:
        case classes.ReferenceNormal():
            return points.of_side(basix.cell.facet_outward_normals(cell)[:, *component])
        case classes.CellFacetJacobian():
            return points.of_side(basix.cell.facet_jacobians(cell)[:, *component])
        case classes.ReferenceFacetVolume():
            return points.of_side(basix.cell.facet_reference_volumes(cell))
        case classes.ReferenceCellVolume():
            return np.array(basix.cell.volume(cell))
        case classes.CellVertices():
            return points.nodes[component[1], rows, component[0], None]
        case classes.CellEdgeVectors():
            ends = basix.topology(cell)[1][component[0]]
            return np.diff(points.nodes[component[1], rows][:, ends])
        case classes.QuadratureWeight():  # which the caller applies
            return np.ones(())
    raise CaseError(
        f"UFL's {type(quantity).__name__} cannot be sampled at points. Use the fields, their first "
        "derivatives, x, the normal and F.h"
    )


def _on_reference(terminal: Expr, component: Component, points: Points, rows: slice) -> np.ndarray:
    """The reference value of a function of any element, or a reference derivative of it or of x."""
    bare, order = _stripped(terminal)
    own, directions = component[: len(component) - order], component[len(component) - order :]
    if isinstance(bare, classes.SpatialCoordinate):
        nodes = points.nodes[own[0], rows]
        return points.combined(coordinate_element(points.mesh), nodes, directions)
    if not isinstance(bare, fem.Function):
        return _geometric(bare, component, points, rows)
    element = bare.ufl_element()
    flat = int(np.ravel_multi_index(own, element.reference_value_shape)) if own else 0
    scalar, offset, stride = element.get_component_element(flat)
    coefficients = reference_coefficients(bare, points.cells[rows])[:, offset::stride]
    return points.combined(scalar, coefficients, directions)


def _stripped(terminal: Expr) -> tuple[Expr, int]:
    """The quantity of which this is a reference derivative, and that derivative's order."""
    order = 0
    while terminal.ufl_operands:
        order += isinstance(terminal, classes.ReferenceGrad)
        terminal = terminal.ufl_operands[0]
    return terminal, order


def _gradient(
    function: fem.Function, component: Component, points: Points, rows: slice
) -> np.ndarray:
    """The gradient of a nodal function's component, by direction, cell and point."""
    values, element = _at_nodes(function, component, points.cells[rows])
    table = tabulated(element, 1, points.reference)[1:].transpose(0, 2, 1)
    inverse = points.inverse_jacobian[rows].transpose(3, 0, 2, 1)
    if inverse.shape[3] == 1 < len(points.reference):  # one product of matrices then does it all
        mixed = (inverse * values[:, None]).reshape(len(inverse), len(values), -1)
        return mixed @ table.reshape(-1, len(points.reference))
    return sum(inverse[:, :, k] * slopes for k, slopes in enumerate(values @ table))


def _at_nodes(
    function: fem.Function, component: Component, cells: np.ndarray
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
