"""The integrands of compiled forms, evaluated with NumPy at points that differ by cell."""

from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes

from dgstudy.fenicsx.elements import trace_in
from dgstudy.fenicsx.lowering import on_reference, reference_coefficients, tabulated
from dgstudy.fenicsx.mesh import cell_nodes, is_simplex
from dgstudy.fenicsx.types import Element, Expr, Integral
from dgstudy.formulas.from_ufl import trees_of
from dgstudy.formulas.tree import Program

_CHUNK = 16384  # points at a time, so that the intermediate arrays stay small
_KNOWN = (
    *(fem.Function, ufl.Constant, classes.SpatialCoordinate, classes.QuadratureWeight),
    *(classes.ReferenceNormal, classes.CellFacetJacobian, classes.ReferenceCellVolume),
    *(classes.ReferenceFacetVolume, classes.CellVertices, classes.CellEdgeVectors),
)

type Component = tuple[int, ...]


class Integrands:
    """Of several sums of integrals. Raises ValueError for what NumPy cannot evaluate."""

    def __init__(self, mesh: Mesh, sums: Sequence[Sequence[Integral]]) -> None:
        self.mesh, self.count = mesh, len(sums)
        whole = ufl.as_vector([sum(map(on_reference, own), ufl.zero()) for own in sums])
        self._trees = trees_of(whole, lambda terminal, component: (terminal, component))
        self._program = Program(self._trees)
        self._names = self._program.names
        for terminal, _ in self._names:
            if not isinstance(bare := _stripped(terminal)[0], _KNOWN):
                raise ValueError(f"UFL's {type(bare).__name__} cannot be sampled")

    def __call__(
        self, cells: np.ndarray, sides: np.ndarray, points: np.ndarray, sets: np.ndarray
    ) -> np.ndarray:
        """By cell, point and sum. Each cell takes one of the sets of reference points.

        Where an integrand is undefined, as at the very singularity, it counts as zero.
        """
        values = np.empty((len(cells), points.shape[1], self.count))
        order, step = np.argsort(sets, kind="stable"), max(1, _CHUNK // points.shape[1])
        for start in range(0, len(cells), step):
            rows = order[start : start + step]
            batch = _Batch(self.mesh, cells[rows], sides[rows], points, sets[rows])
            names = {key: batch.value(*key) for key in self._names}
            for index, found in enumerate(self._program(names)):
                values[rows, :, index] = found
        return np.nan_to_num(values, copy=False, posinf=0, neginf=0)


class _Batch:
    """Cells in the order of their sets of points."""

    def __init__(
        self, mesh: Mesh, cells: np.ndarray, sides: np.ndarray, points: np.ndarray, sets: np.ndarray
    ) -> None:
        used, starts = np.unique(sets, return_index=True)
        self._mesh, self._cells, self._sides = mesh, cells, sides
        self._points, self._cuts = points[used], starts[1:]
        self._nodes = mesh.geometry.x[cell_nodes(mesh)[cells]]
        self._tables: dict[tuple[Element, int], np.ndarray] = {}

    def value(self, terminal: Expr, component: Component) -> np.ndarray | float:
        """By cell and point, as far as it depends on them."""
        bare, order = _stripped(terminal)
        own, directions = component[: len(component) - order], component[len(component) - order :]
        if isinstance(bare, ufl.Constant):
            return bare.value[component]
        if isinstance(bare, classes.SpatialCoordinate):
            element = self._mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
            return self._combined(element, self._nodes[:, :, own[0]], directions)
        if not isinstance(bare, fem.Function):
            return self._geometric(bare, component)
        element = bare.ufl_element()
        flat = int(np.ravel_multi_index(own, element.reference_value_shape)) if own else 0
        scalar, offset, stride = element.get_component_element(flat)
        coefficients = reference_coefficients(bare, self._cells)[:, offset::stride]
        return self._combined(scalar, coefficients, directions)

    def _combined(self, element: Element, by_cell: np.ndarray, directions: Component) -> np.ndarray:
        order, (sets, _, dim) = len(directions), self._points.shape
        if (element, order) not in self._tables:
            degree = element.embedded_superdegree
            constant = degree == 0 or (degree <= order and is_simplex(self._mesh))
            points = self._points[:, : 1 if constant and not trace_in(element) else None]
            table = tabulated(element, order, points.reshape(-1, dim))
            self._tables[element, order] = table.reshape(len(table), sets, points.shape[1], -1)
        table = self._tables[element, order][basix.index(*map(directions.count, range(dim)))]
        shares = np.split(by_cell[:, : table.shape[2]], self._cuts)
        return np.concatenate([share @ own.T for share, own in zip(shares, table, strict=True)])

    def _geometric(self, quantity: Expr, component: Component) -> np.ndarray | float:
        cell, sides = self._mesh.basix_cell(), self._sides[:, None]
        match quantity:
            case classes.ReferenceNormal():
                return basix.cell.facet_outward_normals(cell)[sides, *component]
            case classes.CellFacetJacobian():
                return basix.cell.facet_jacobians(cell)[sides, *component]
            case classes.ReferenceFacetVolume():
                return basix.cell.facet_reference_volumes(cell)[sides]
            case classes.ReferenceCellVolume():
                return basix.cell.volume(cell)
            case classes.CellVertices():
                return self._nodes[:, None, *component]
            case classes.CellEdgeVectors():
                ends = self._nodes[:, basix.topology(cell)[1][component[0]], component[1]]
                return np.diff(ends)
        return 1.0  # the quadrature weight, which the caller applies


def _stripped(terminal: Expr) -> tuple[Expr, int]:
    """What it is a derivative of, and of which order."""
    order = 0
    while terminal.ufl_operands:
        order += isinstance(terminal, classes.ReferenceGrad)
        terminal = terminal.ufl_operands[0]
    return terminal, order
