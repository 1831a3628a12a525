"""The polynomials on a partition's true facets, in bases that are orthonormal in L2 on each.

A true facet belongs to the rank of the cell with the lower number, which holds all of its pieces.
It has the higher of its two cells' degrees.
"""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgstudy.discrete.spaces.cell_bases import Basis, legendre
from dgstudy.fenicsx.elements import Trace
from dgstudy.meshes.distributed.partition import PARTITIONS
from dgstudy.meshes.topology import by_label
from dgstudy.problems.sizes import true_facet_labels
from dgstudy.quadrature.sampling import Points, cell_facets, cells_of, on_side


def facet_bases(mesh: Mesh, trace: Trace) -> Iterator[Basis]:
    """A piece of a facet is numbered as the side of a cell's piece, row by row. Collective."""
    partition, dim = PARTITIONS[mesh], mesh.topology.dim
    slots, labels, below = _own_sides(mesh)
    x, roots = _nodes_and_roots(mesh, trace)
    for rows in by_label(labels) if len(labels) else ():
        for lower in np.unique(below[rows[:, 0]]):
            pieces = slots[rows[below[rows[:, 0]] == lower]]
            degree = max(trace.embedded_superdegree - int(lower), 0)
            if dim == 1:
                values = np.ones((*pieces.shape, 1, 1))
            elif pieces.shape[1] == 1 and not (partition.total_degree and _has_squares(mesh)):
                values = _on_reference(mesh, trace, degree)[pieces % len(trace.facet_nodes)]
            else:
                values = legendre(x[pieces].reshape(len(pieces), -1, dim), degree, dim - 1)
                values = values.reshape(*pieces.shape, x.shape[1], -1)
            by_facet, root = (len(pieces), -1, values.shape[-1]), roots[pieces]
            triangles = np.linalg.qr((root @ values).reshape(by_facet), mode="r")
            values = values @ np.linalg.inv(triangles)[:, None]
            yield Basis(pieces, values, root.mT @ root @ values)


def _own_sides(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One side for each piece of this rank's true facets, and a label for each true facet.

    The third array says how far the facet's degree is below the highest of any cell.
    """
    partition, facets = PARTITIONS[mesh], cell_facets(mesh)
    own = facets[cells_of(mesh)].ravel()
    lowest, extra = np.full(facets.max(initial=0) + 1, np.inf), np.zeros(facets.max(initial=0) + 1)
    np.minimum.at(lowest, facets, partition.parents[:, None])
    np.maximum.at(extra, facets, _extra_with_ghosts(mesh)[:, None])
    parents = np.repeat(partition.parents, facets.shape[1])[: len(own)]
    slots = np.flatnonzero(np.isin(own, partition.facets) & (lowest[own] == parents))
    # A cell may meet itself across a periodic seam. Its side with the lower label is taken.
    labels = true_facet_labels(mesh, partition).ravel()
    slots = slots[np.argsort(labels[slots], kind="stable")]
    slots = slots[np.unique(own[slots], return_index=True)[1]]
    # A facet is divided where the boundary's name changes, since its condition may.
    keys = [labels[slots], *(np.isin(own[slots], named) for named in partition.boundaries)]
    labels = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    return slots, labels, partition.spread - extra[own[slots]]


def _extra_with_ghosts(mesh: Mesh) -> np.ndarray:
    partition = PARTITIONS[mesh]
    if not partition.spread:
        return np.zeros(len(partition.parents))
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    nodes = function.function_space.dofmap.list[:, 0]
    function.x.array[nodes[: len(partition.extra)]] = partition.extra
    function.x.scatter_forward()
    return function.x.array[nodes]


def _nodes_and_roots(mesh: Mesh, trace: Trace) -> tuple[np.ndarray, np.ndarray]:
    """For each side of each owned piece, its nodes, and an R with RᵀR its mass matrix."""
    cells, nodes, roots = cells_of(mesh), [], []
    for side, own in enumerate(trace.facet_nodes):
        rule = on_side(mesh, 2 * trace.embedded_superdegree + 2, cells, side)
        table = trace.tabulate(0, rule.reference)[0][:, own]
        roots.append(np.linalg.qr(np.sqrt(rule.weights)[..., None] * table, mode="r"))
        nodes.append(Points(mesh, cells, trace.basix_element.points[own]).x)
    x, root = np.stack(nodes, axis=1), np.stack(roots, axis=1)
    return x.reshape(-1, *x.shape[2:]), root.reshape(-1, *root.shape[2:])


def _on_reference(mesh: Mesh, trace: Trace, degree: int) -> np.ndarray:
    """The trace element of this degree at the nodes of the given one: by side, node, function."""
    lower, points = Trace(mesh.basix_cell().name, degree), trace.basix_element.points
    pairs = zip(trace.facet_nodes, lower.facet_nodes, strict=True)
    return np.array([lower.tabulate(0, points[nodes])[0][:, own] for nodes, own in pairs])


def _has_squares(mesh: Mesh) -> bool:
    return mesh.basix_cell() == basix.CellType.hexahedron
