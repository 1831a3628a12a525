"""The sizes of cells and facets. In a partition they are those of the true ones."""

from dataclasses import replace

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import geometry
from ufl.algorithms.analysis import extract_type

from dgstudy.errors import CaseError
from dgstudy.fenicsx.mesh import cell_nodes, vertices_per_cell
from dgstudy.fenicsx.types import Form
from dgstudy.meshes.distributed.partition import Partition, diameters_by_label
from dgstudy.problems.facets import FacetSize
from dgstudy.problems.terms import Terms
from dgstudy.quadrature.sampling import cell_facets, cells_of, in_cells, on_side

_OF_PIECES = (
    *(geometry.Circumradius, geometry.MinCellEdgeLength, geometry.MaxCellEdgeLength),
    *(geometry.FacetArea, geometry.MinFacetEdgeLength, geometry.MaxFacetEdgeLength),
)


def on_true_cells(form: Form, terms: Terms) -> Form:
    """The form with the sizes of a partition's cells, and without the facets within them."""
    if not (partition := terms.domain.polytopal):
        return form
    sizes = {}
    for size in sorted(extract_type(form, geometry.GeometricQuantity), key=repr):
        if isinstance(size, geometry.CellDiameter):
            sizes[size] = with_ghosts(terms, partition.diameters)
        elif isinstance(size, geometry.CellVolume):
            sizes[size] = with_ghosts(terms, _true_volumes(terms, partition))
        elif isinstance(size, _OF_PIECES):
            raise CaseError(
                f"ufl.{type(size).__name__} is not known for the cells of a partition. Take "
                'ufl.CellDiameter, ufl.CellVolume, or F.h from s.facets("facet-diameter")'
            )
    integrals = (ufl.replace(form, sizes) if sizes else form).integrals()
    return ufl.Form(
        [
            i.reconstruct(subdomain_id=1, subdomain_data=terms.true_facets)
            if i.integral_type() == "interior_facet" and i.subdomain_id() == "everywhere"
            else i
            for i in integrals
        ]
    )


def facet_sizes(terms: Terms, kind: FacetSize) -> np.ndarray:
    """The size of each facet of each cell, ghosts included, as that cell sees it."""
    mesh, dim = terms.mesh, terms.mesh.topology.dim
    cells = cells_of(mesh, ghosts=True)
    sides = basix.topology(mesh.basix_cell())[dim - 1]
    if partition := terms.domain.polytopal:
        sizes = with_ghosts(terms, _true_sizes(terms, partition, kind))
        return sizes.x.array.reshape(-1, len(sides))[sizes.function_space.dofmap.list[:, 0]]
    if kind == "volume":
        degree = 1 if terms.domain.affine else 6
        inside = replace(in_cells(mesh, degree, cells), affine=terms.one_jacobian)
        rules = (inside.alike(on_side(mesh, degree, cells, i)) for i in range(len(sides)))
        areas = [rule.weights.sum(axis=1) for rule in rules]
        return inside.weights.sum(axis=1)[:, None] / np.column_stack(areas)
    corners = mesh.geometry.x[cell_nodes(mesh)[:, : vertices_per_cell(mesh)]]
    distances = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1)
    if kind == "cell-diameter" or dim == 1:
        return np.column_stack([distances.max(axis=(1, 2))] * len(sides))
    return np.column_stack([distances[:, side][:, :, side].max(axis=(1, 2)) for side in sides])


def _true_sizes(terms: Terms, partition: Partition, kind: FacetSize) -> np.ndarray:
    """Those of the true cells and facets that the owned pieces' sides belong to."""
    mesh, cells = terms.mesh, cells_of(terms.mesh)
    sides = basix.topology(mesh.basix_cell())[-2]
    if kind == "cell-diameter" or (kind == "facet-diameter" and mesh.topology.dim == 1):
        return np.column_stack([partition.diameters] * len(sides))
    labels = true_facet_labels(terms.mesh, partition)
    if kind == "facet-diameter":
        corners = mesh.geometry.x[cell_nodes(mesh)[cells][:, sides], : mesh.topology.dim]
        sizes = diameters_by_label(corners.reshape(-1, *corners.shape[2:]), labels.ravel())
        return sizes.reshape(labels.shape)
    rules = [on_side(mesh, 1 if terms.domain.affine else 6, cells, i) for i in range(len(sides))]
    areas = np.column_stack([rule.weights.sum(axis=1) for rule in rules]).ravel()
    return _true_volumes(terms, partition)[:, None] / np.bincount(labels.ravel(), areas)[labels]


def facet_numbers(terms: Terms) -> np.ndarray:
    """For each side of each piece, ghosts included, which of its true cell's facets it is part of.

    A true cell's facets count from 0, and a side within it has −1. Collective.
    """
    facets, partition = cell_facets(terms.mesh), terms.domain.partition
    if not (partition and partition.total_degree):
        return np.broadcast_to(np.arange(facets.shape[1]), facets.shape)
    labels = true_facet_labels(terms.mesh, partition)
    outer = np.isin(facets[: len(labels)], partition.facets)
    pairs = np.column_stack([partition.parents[np.nonzero(outer)[0]], labels[outer]])
    distinct, places = np.unique(pairs, axis=0, return_inverse=True)
    numbers = np.full(labels.shape, -1.0)
    numbers[outer] = places.ravel() - np.searchsorted(distinct[:, 0], pairs[:, 0])
    shared = with_ghosts(terms, numbers)
    nodes = shared.function_space.dofmap.list[:, 0]
    return shared.x.array.reshape(-1, facets.shape[1])[nodes].astype(int)


def most_facets(terms: Terms) -> int:
    """The largest number of facets that a true cell has. Collective."""
    return max(terms.mesh.comm.allgather(int(facet_numbers(terms).max(initial=0)))) + 1


def true_facet_labels(mesh: Mesh, partition: Partition) -> np.ndarray:
    """The same number for the owned pieces' sides that make up one facet of one true cell.

    A true facet is all that two cells share in one plane, or that one has of the boundary there.
    """
    cells, facets = cells_of(mesh), cell_facets(mesh)
    middles = [on_side(mesh, 1, cells, i) for i in range(facets.shape[1])]
    normals, x = (
        np.stack([getattr(m, name)[:, 0] for m in middles], 1) for name in ("normal", "x")
    )
    offsets = (normals * x).sum(axis=2) / partition.diameters[:, None]
    # At each facet, the sum of its cells' numbers tells which other cell there is, if any.
    sums = np.bincount(facets.ravel(), np.repeat(partition.parents + 1, facets.shape[1]))
    pairs = sums[facets[cells]]
    own = np.broadcast_to(partition.parents[cells, None], pairs.shape)
    keys = np.dstack([own, pairs, np.rint(1e6 * normals), np.rint(1e6 * offsets)])
    return _row_labels(keys.reshape(-1, keys.shape[2]).astype(np.int64)).reshape(pairs.shape)


def _true_volumes(terms: Terms, partition: Partition) -> np.ndarray:
    """For each owned piece, that of its true cell."""
    return partition.totals(
        in_cells(terms.mesh, 1 if terms.domain.affine else 6).weights.sum(axis=1)
    )


def with_ghosts(terms: Terms, owned: np.ndarray) -> fem.Function:
    """The function with these values on the owned cells. Collective."""
    ghosts = len(cells_of(terms.mesh, ghosts=True)) - len(owned)
    function = terms.cellwise(np.concatenate([owned, np.zeros((ghosts, *owned.shape[1:]))]))
    function.x.scatter_forward()
    return function


def _row_labels(rows: np.ndarray) -> np.ndarray:
    """The same number for equal rows of integers, by a 64-bit hash."""
    factors = np.random.default_rng(0).integers(0, 2**63, rows.shape[1]) | 1
    return np.unique(rows @ factors, return_inverse=True)[1]
