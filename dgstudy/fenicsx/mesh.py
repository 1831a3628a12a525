"""Making a DOLFINx mesh, and reading its geometry."""

from collections.abc import Callable

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem import CoordinateElement
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from dgstudy.fenicsx.release import RELEASE, if_taken
from dgstudy.fenicsx.types import Element


def create_mesh(
    comm: MPI.Comm,
    cell: str,
    order: int,
    cells: np.ndarray,
    points: np.ndarray,
    destinations: Callable[[], tuple[np.ndarray, np.ndarray]],
) -> Mesh:
    """The mesh of each rank's share of the cells and of the points. Collective.

    `destinations` gives each cell's owner and then the ranks that ghost it, all in one array,
    and the offsets at which the cells start in that array.
    """
    element = _coordinate_element(cell, order, points.shape[1])
    options = {}
    if comm.size > 1:
        ranks = dolfinx.graph.adjacencylist(*(part.astype(np.int32) for part in destinations()))
        # A partitioner answers in the kind of list that it is asked with: Python's from 0.12 on.
        options["partitioner"] = lambda *asked: (
            ranks if any(isinstance(each, type(ranks)) for each in asked) else ranks._cpp_object
        )
        # From DOLFINx 0.12 on, the ghosts must also be asked for.
        options |= if_taken(dolfinx.mesh.create_mesh, ghost_mode=GhostMode.shared_facet)
    if RELEASE == (0, 11):
        # The public call tries the table as a list of its rows first, which doubles its time.
        made = dolfinx.cpp.mesh.create_mesh(
            comm,
            [np.asarray(cells, np.int64).ravel()],
            [dolfinx.fem.coordinate_element(element.basix_element)._cpp_object],
            np.ascontiguousarray(points, np.float64),
            options.get("partitioner"),
            2,  # cells at a facet
        )
        return Mesh(made, ufl.Mesh(element))
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, **options)


def with_own_nodes(mesh: Mesh, order: int, x: np.ndarray) -> Mesh:
    """The same topology, in which each cell has nodes of its own. Collective.

    `x` holds them by cell, ghosts included, node and direction.
    """
    cells, nodes, dim = x.shape
    element = _coordinate_element(mesh.topology.cell_name(), order, dim)
    index_map = dolfinx.common.IndexMap(mesh.comm, cells * nodes)
    mapping = dolfinx.fem.coordinate_element(element.basix_element)
    geometry = dolfinx.mesh.create_geometry(
        index_map,
        np.arange(cells * nodes, dtype=np.int32).reshape(cells, nodes),
        mapping if RELEASE >= (0, 11) else mapping._cpp_object,
        np.ascontiguousarray(x.reshape(-1, dim), np.float64),
        np.arange(*index_map.local_range, dtype=np.int64),
    )
    made = type(mesh._cpp_object)(mesh.comm, mesh.topology._cpp_object, geometry._cpp_object)
    return Mesh(made, ufl.Mesh(element))


def _coordinate_element(cell: str, order: int, dim: int) -> Element:
    variant = basix.LagrangeVariant.equispaced if order > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element("Lagrange", cell, order, variant, shape=(dim,), dtype=np.float64)


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """For each cell, its rows of `mesh.geometry.x`."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


def coordinate_map(mesh: Mesh) -> CoordinateElement:
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(type(geometry), "cmaps") else geometry.cmap


def has_one_cell_type(mesh: Mesh) -> bool:
    return len(mesh.topology.entity_types[mesh.topology.dim]) == 1


# UFL's cells answer these three through methods in DOLFINx 0.10, and through properties later.
def vertices_per_cell(mesh: Mesh) -> int:
    return len(basix.topology(mesh.basix_cell())[0])


def facets_per_cell(mesh: Mesh) -> int:
    return len(basix.topology(mesh.basix_cell())[-2])


def is_simplex(mesh: Mesh) -> bool:
    return vertices_per_cell(mesh) == mesh.topology.dim + 1


def belong_to(tags: MeshTags, mesh: Mesh) -> bool:
    return getattr(tags.topology, "_cpp_object", tags.topology) is mesh.topology._cpp_object


def node_order(numbering: str, cell: str, nodes: int) -> list[int]:
    """For each node of a DOLFINx cell, its place in a cell of "gmsh" or of "vtk"."""
    permutation = cell_perm_gmsh if numbering == "gmsh" else cell_perm_vtk
    return list(permutation(dolfinx.mesh.CellType[cell], nodes))
