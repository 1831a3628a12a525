"""The cells and facets that hold a point. All but `excess` is collective."""

from itertools import product

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dgstudy.errors import DataError
from dgstudy.fenicsx.mesh import cell_nodes, coordinate_map
from dgstudy.meshes.distributed.domain import Domain
from dgstudy.quadrature.sampling import Points, cell_facets, cells_of

# In reference coordinates: for points typed onto a slanted boundary, and onto a curve that the
# cells only approximate.
_SLACK, _CURVED_SLACK = 1e-7, 1e-2
_CURVED_DEPTH = 1e-3  # how far inside those cells a point of the curve may lie


def locate(domain: Domain, place: str, point: np.ndarray) -> list[Points]:
    """The point in each owned cell that holds it, on all sides of a periodic seam."""
    if not domain.mesh.comm.allreduce(len(_holding(domain.mesh, point))):
        raise DataError(
            f"{place}: the point {point.tolist()} is outside the mesh. "
            "Give one inside it or on its boundary"
        )
    places: list[Points] = []
    for image in images(domain, point):
        # Of a true cell's pieces, the one in which the point lies deepest speaks for all.
        inward = sorted(_holding(domain.mesh, image), key=lambda p: -excess(p.mesh, p.reference)[0])
        places += {domain.true_cell(p.cells[0]): p for p in inward}.values()
    return places


def images(domain: Domain, point: np.ndarray) -> list[np.ndarray]:
    """The point, and those that periodic sides join to it: up to eight at a corner in 3D."""
    found = [point]
    if domain.shifts and len(normals_at(domain.mesh, point, domain.seams)):
        shifts = np.unique(domain.shifts, axis=0)
        near = np.linalg.norm(shifts, axis=1).min() / 1000
        for start in found:  # which grows
            for sign, shift in product((1, -1), shifts):
                image = start + sign * shift
                is_new = np.linalg.norm(found - image, axis=1).min() > near
                if is_new and len(normals_at(domain.mesh, image, domain.seams)):
                    found.append(image)
    return found


def normals_at(mesh: Mesh, point: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The normals of those facets that the point lies on, from all ranks, one in each row."""
    normals = [
        Points(mesh, place.cells, place.reference, None, side).normal.ravel()
        for place in _holding(mesh, point)
        for side in sides_at(place)
        if cell_facets(mesh)[place.cells[0], side] in facets
    ]
    rows = [normal for share in mesh.comm.allgather(normals) for normal in share]
    return np.reshape(rows, (-1, len(point)))


def sides_at(place: Points) -> list[int]:
    """The local facets of its cell that a located point lies on."""
    depth = _CURVED_DEPTH if coordinate_map(place.mesh).degree > 1 else _SLACK
    return np.flatnonzero(_beyond_sides(place.mesh, place.reference)[0] >= -depth).tolist()


def _holding(mesh: Mesh, point: np.ndarray) -> list[Points]:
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
        return []
    holding = [i for i in beyond if beyond[i] <= max(least, 0) + _SLACK]
    return [Points(mesh, np.array([i], np.int32), references[i]) for i in holding]


def excess(mesh: Mesh, reference: np.ndarray) -> np.ndarray:
    """How far each point lies outside the reference cell; negative inside."""
    return _beyond_sides(mesh, reference).max(axis=1)


def _beyond_sides(mesh: Mesh, reference: np.ndarray) -> np.ndarray:
    cell = mesh.basix_cell()
    normals = basix.cell.facet_outward_normals(cell)
    corners = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[-2]]]
    return reference @ normals.T - (normals * corners).sum(axis=1)
