"""The cells that hold a point."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dgstudy.errors import DataError
from dgstudy.fenicsx.mesh import cell_nodes, coordinate_map
from dgstudy.meshes.sizes import PARTITIONS
from dgstudy.problems.sampling import Points, cells_of

# In reference coordinates: for points typed onto a slanted boundary, and onto a curve that the
# cells only approximate.
_SLACK, _CURVED_SLACK = 1e-7, 1e-2


def locate(mesh: Mesh, place: str, point: np.ndarray) -> list[Points]:
    """The point in each owned cell that holds it. Collective."""
    nodes = mesh.geometry.x[:, : mesh.topology.dim][cell_nodes(mesh)[cells_of(mesh)]]
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    padding = (high - low) / 4  # a curved cell bulges past its nodes
    beyond, references = {}, {}
    for index in np.flatnonzero(((low - padding <= point) & (point <= high + padding)).all(axis=1)):
        try:
            references[index] = coordinate_map(mesh).pull_back(point[None], nodes[index])
        except RuntimeError:  # Newton's method, on a point outside the cell
            continue
        beyond[index] = excess(mesh, references[index])[0]
    least = min(mesh.comm.allgather(min(beyond.values(), default=np.inf)))
    if least > (_CURVED_SLACK if coordinate_map(mesh).degree > 1 else _SLACK):
        raise DataError(
            f"{place}: the point {point.tolist()} is outside the mesh. "
            "Give one inside it or on its boundary"
        )
    holding = [i for i in beyond if beyond[i] <= max(least, 0) + _SLACK]
    if partition := PARTITIONS.get(mesh):  # one piece speaks for its true cell
        inward = sorted(holding, key=lambda i: -beyond[i])
        holding = list({partition.parents[i]: i for i in inward}.values())
    return [Points(mesh, np.array([i], np.int32), references[i]) for i in holding]


def excess(mesh: Mesh, reference: np.ndarray) -> np.ndarray:
    """How far each point lies outside the reference cell; negative inside."""
    cell = mesh.basix_cell()
    normals = basix.cell.facet_outward_normals(cell)
    corners = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[-2]]]
    return (reference @ normals.T - (normals * corners).sum(axis=1)).max(axis=1)
