"""The polynomials on a partition's true cells, in bases that are orthonormal in L2 on each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dgstudy.fenicsx.mesh import coordinate_map, facets_per_cell, is_simplex
from dgstudy.meshes.distributed.partition import PARTITIONS
from dgstudy.quadrature.sampling import Points, cells_of, in_cells, on_side


@dataclass(frozen=True, eq=False)
class Basis:
    """On some true cells, or true facets, with as many pieces and one degree."""

    pieces: np.ndarray  # a row for each cell
    values: np.ndarray  # by cell, piece, the element's node, and function
    moments: np.ndarray  # the same times the pieces' mass matrices


_KNOWN: WeakKeyDictionary[Mesh, dict[int, list[Basis]]] = WeakKeyDictionary()


def bases(mesh: Mesh, element: basix.finite_element.FiniteElement) -> list[Basis]:
    """For a discontinuous Lagrange element, whose degree the highest cells have."""
    known = _KNOWN.setdefault(mesh, {})
    if element.hash() not in known:
        known[element.hash()] = list(_bases(mesh, element))
    return known[element.hash()]


def _bases(mesh: Mesh, element: basix.finite_element.FiniteElement) -> Iterator[Basis]:
    partition, straight = PARTITIONS[mesh], coordinate_map(mesh).degree == 1
    volumes = in_cells(mesh, 1 if straight and is_simplex(mesh) else 4).weights.sum(axis=1)
    roots = np.sqrt(volumes / basix.cell.volume(mesh.basix_cell()))
    to_modes = element.coefficient_matrix.T  # which are orthonormal on the reference cell
    for pieces in partition.groups():
        below = partition.spread - int(partition.extra[pieces[0, 0]])
        degree = max(element.degree - below, 0)
        if partition.total_degree and not (pieces.shape[1] == 1 and is_simplex(mesh)):
            x = Points(mesh, pieces.ravel(), element.points).x
            at_points = legendre(x.reshape(len(pieces), -1, x.shape[-1]), degree)
            at_points = at_points.reshape(*pieces.shape, len(element.points), -1)
        else:
            kind = basix.PolynomialType.legendre
            table = basix.tabulate_polynomials(kind, mesh.basix_cell(), degree, element.points).T
            at_points = np.broadcast_to(table, (*pieces.shape, *table.shape))
        values, root = (
            _times(element.interpolation_matrix, at_points),
            roots[pieces][..., None, None],
        )
        by_cell = len(pieces), -1, values.shape[-1]
        triangles = np.linalg.qr((root * _times(to_modes, values)).reshape(by_cell), mode="r")
        values = (values.reshape(by_cell) @ np.linalg.inv(triangles)).reshape(values.shape)
        yield Basis(pieces, values, root**2 * _times(to_modes.T @ to_modes, values))


def _times(matrix: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """The matrix times each piece's table, in one large product."""
    return np.moveaxis(np.tensordot(matrix, tables, (1, 2)), 0, 2)


def legendre(x: np.ndarray, degree: int, axes: int = 3) -> np.ndarray:
    """Products up to the total degree, on a box along each cell's own axes. Stays well scaled.

    The points of a facet span only so many `axes`.
    """
    centred = x - x.mean(axis=1, keepdims=True)
    along = centred @ np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)[1][..., -axes:]
    low, high = along.min(axis=1, keepdims=True), along.max(axis=1, keepdims=True)
    scaled = (2 * along - low - high) / np.where(high > low, high - low, 1)
    factors = np.polynomial.legendre.legvander(scaled, degree)
    powers = [p for p in product(range(degree + 1), repeat=along.shape[-1]) if sum(p) <= degree]
    chosen = np.array(sorted(powers, key=sum)).T
    return np.prod([factors[:, :, axis][..., own] for axis, own in enumerate(chosen)], axis=0)


def thinness(mesh: Mesh) -> float:
    """How much larger the pieces' stiffness is than their true cells', in the mean square.

    Collective.
    """
    partition, dim, cells = PARTITIONS[mesh], mesh.topology.dim, cells_of(mesh)
    sides = range(facets_per_cell(mesh))
    areas = np.max([on_side(mesh, 1, cells, i).weights.sum(axis=1) for i in sides], axis=0)
    stiffness = areas**2 / in_cells(mesh, 1).weights.sum(axis=1) / partition.diameters ** (dim - 2)
    own = len(np.unique(partition.parents[: len(cells)]))
    total, count = mesh.comm.allreduce(np.array([stiffness @ stiffness, own]))
    return max(1.0, math.sqrt(total / count) / 2)
