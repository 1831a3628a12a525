"""Tetrahedra and hexahedra whose faces do not match, as conforming tetrahedra.

Each face is cut into the patches that it shares with others, and these into triangles. A cell is
then the cone over its triangles, from one of its vertices if possible and else from its centre.
"""

from dataclasses import replace

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes import topology
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import names
from dgstudy.meshes.partitions.outlines import Outlines
from dgstudy.meshes.partitions.overlay import overlay
from dgstudy.meshes.partitions.triangulation import triangulate
from dgstudy.meshes.validation.bounding_boxes import BoxTree
from dgstudy.meshes.validation.contacts import contacts
from dgstudy.meshes.validation.surface import DEPTH, ROUND_OFF, ExteriorFacets
from dgstudy.meshes.validation.validity import defect, position

SEAMS = "\0seams"  # the boundary of `Grid.original` that holds the faces to be joined
# Points this near, as a share of the faces' size, are one. What is near to within the tolerance
# itself may be judged in two ways, so a result that does not conform is tried with the next.
_TOLERANCES = (1e-7, 1e-4, 1e-9, 1e-3)


def with_seams(grid: Grid, slots: np.ndarray) -> Grid:
    """The grid with these exterior faces marked for `stitch`, in a way that refinement keeps."""
    seams = grid.facet_points(slots)
    for contact in contacts(grid):
        apart = grid.facet_points(np.setdiff1d(contact.slots, slots))
        if len(common := np.intersect1d(apart, seams)):
            raise StudyError(
                f"a cut or a slit meets faces that do not match, at "
                f"{position(grid.points[common[0]])}, which is not supported in 3D. Make the "
                'mesh conforming there, or close the cut with touching = "join".'
            )
    return replace(grid, boundaries=grid.boundaries | {SEAMS: seams})


def require_flat(grid: Grid) -> None:
    x = grid.points[topology.facet_points(grid.cell, grid.cells)]
    normals = np.cross(x[:, 3] - x[:, 0], x[:, 2] - x[:, 1])
    areas = np.linalg.norm(normals, axis=1)
    warp = np.abs(np.einsum("ij,ij->i", x[:, 1] - x[:, 0], normals)) / areas
    warp -= 2 * DEPTH * np.sqrt(areas) + ROUND_OFF * np.abs(x).max()
    if warp.max() > 0:
        raise StudyError(
            "the mesh has faces that do not match, and then all faces must be flat, but the one at "
            f"{position(x[warp.argmax()].mean(axis=0))} is warped. Use tetrahedra, or make the "
            "mesh conforming."
        )


def stitch(original: Grid) -> Grid:
    """The partition whose true cells are those of a grid `with_seams`."""
    seams = original.slots(SEAMS)
    faults = []
    for tolerance in _TOLERANCES:
        try:
            grid = _stitched(original, seams, tolerance)
        except StudyError as error:
            faults.append(str(error).partition(". ")[0].rstrip("."))
        else:
            return replace(grid, original=original)
    raise StudyError(
        f"the faces that do not match cannot be joined: {faults[0]}. Save the coordinates with "
        "all their digits, and put hanging nodes on their neighbours' faces."
    )


def _stitched(original: Grid, seams: np.ndarray, tolerance: float) -> Grid:
    surface = ExteriorFacets(original)
    facets = np.searchsorted(original.exterior, seams)
    points, same, patches, other = _patches(surface, facets, tolerance)
    welded = replace(original, points=points, cells=same[original.cells])

    # Of the other faces, each once. Those beside a seam gain the nodes on their edges.
    twins = original.twins
    slots = np.setdiff1d(np.flatnonzero(twins < np.arange(len(twins))), seams)
    rings = welded.facet_points(slots)
    if rings.shape[1] == 4:
        rings = rings[:, [0, 1, 3, 2]]
    size, count = rings.shape[1], len(other)
    faces = Outlines(
        points,
        np.append(patches.nodes, rings),
        np.append(patches.owners, count + np.arange(len(rings)).repeat(size)),
        np.append(patches.sources, slots.repeat(size)),
    )
    faces = faces.split(*_on_edges(patches, same[surface.vertices[facets]], tolerance))
    triangles, owners = _triangles(faces)
    sides = np.column_stack(
        [faces.sources[np.diff(faces.owners, prepend=-1) > 0], np.append(other, twins[slots])]
    )[owners]
    shared = sides[:, 1] >= 0

    grid = _cones(
        welded,
        np.concatenate([triangles, triangles[shared]]),
        np.append(sides[:, 0], sides[shared, 1]),
    )
    if fault := defect(grid):
        raise StudyError(fault)
    outside = grid.facet_points(grid.exterior)
    if len(loose := outside[topology.find(outside, triangles[~shared]) < 0]):
        raise StudyError(f"they leave a gap at {position(grid.points[loose[0]].mean(axis=0))}")
    # A part of a seam that nothing covers is boundary, unless it is a sliver left by rounding.
    free = ~shared & (owners < count)
    x, whole = points[triangles[free]], points[welded.facet_points(sides[free, 0])]
    limit = np.minimum((np.ptp(x, axis=1) ** 2).sum(axis=1), _areas(whole))
    if len(slivers := x[_areas(x) < DEPTH * limit]):
        raise StudyError(f"they leave a gap at {position(slivers[0].mean(axis=0))}")
    assert grid.parents is not None
    named = {name: rows for name, rows in original.boundaries.items() if name != SEAMS}
    old = replace(original, boundaries=named)
    return names.inherit(grid, old, grid.parents, triangles[~shared], sides[~shared, 0])


def _patches(
    surface: ExteriorFacets, facets: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, Outlines, np.ndarray]:
    """The points with new ones, the representative of each, the patches and their second slots."""
    from scipy.spatial import KDTree

    grid = surface.grid
    x, owners, sides, reach = overlay(surface, facets, tolerance)
    old = np.unique(surface.vertices[facets])
    numbers = np.append(old, len(grid.points) + np.arange(len(x)))
    points = np.concatenate([grid.points, x])
    near = KDTree(points[numbers]).query_ball_point(x, 2 * reach[owners])
    new = numbers[len(old) :]
    links = np.column_stack([new.repeat([*map(len, near)]), numbers[np.concatenate(near)]])
    same = topology.components(links, len(points))
    slots = np.where(sides < 0, -1, grid.exterior[sides])
    patches = Outlines(points, same[new], owners, slots[owners, 0])
    patches = patches.take(np.flatnonzero(np.diff(patches.edges, axis=1)))
    kept = np.bincount(patches.owners, minlength=len(sides)) > 2
    patches = patches.take(np.flatnonzero(kept[patches.owners]))
    return (
        points,
        same,
        replace(patches, owners=(np.cumsum(kept) - 1)[patches.owners]),
        slots[kept, 1],
    )


def _on_edges(
    patches: Outlines, seams: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Edges of the patches and of the seams' faces, each with a node that lies inside it."""
    edges = np.stack([seams, np.roll(seams, 1, axis=1)], axis=2).reshape(-1, 2)
    edges = np.concatenate([patches.edges, edges])
    edges = edges[np.unique(topology.keys(edges), return_index=True)[1]]
    nodes, points = np.unique(edges), patches.points
    start, end = points[edges.T]
    lengths = np.linalg.norm(end - start, axis=1)
    reach = 2 * tolerance * lengths + 4 * ROUND_OFF * np.abs(points).max()
    boxes = BoxTree(
        np.minimum(start, end) - reach[:, None], np.maximum(start, end) + reach[:, None]
    )
    hosts, guests = map(
        np.concatenate, zip(*boxes.meeting(BoxTree(points[nodes], points[nodes])), strict=True)
    )
    offsets, directions = (
        points[nodes[guests]] - start[hosts],
        (end - start)[hosts] / lengths[hosts, None],
    )
    along = (offsets * directions).sum(axis=1)
    on = np.linalg.norm(np.cross(offsets, directions), axis=1) <= reach[hosts]
    on &= (along > 0) & (along < lengths[hosts]) & (edges[hosts] != nodes[guests, None]).all(axis=1)
    return edges[hosts[on]], nodes[guests[on]]


def _triangles(faces: Outlines) -> tuple[np.ndarray, np.ndarray]:
    """The triangles that cover the faces, and the face of each.

    A quadrilateral is cut at its lowest node if it can be: all faces of a hexahedron at its lowest
    vertex then agree with the cone from that vertex.
    """
    four = np.bincount(faces.owners)[faces.owners] == 4
    rings, owners = faces.nodes[four].reshape(-1, 4), faces.owners[four][::4]
    rings = np.take_along_axis(rings, (rings.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    halves = rings[:, [[0, 1, 2], [0, 2, 3]]]
    areas = _areas(faces.points[halves])
    even = areas.min(axis=1) > 0.1 * areas.max(axis=1)
    rest = ~np.isin(faces.owners, owners[even])
    triangles, parents = triangulate(faces.points, faces.nodes[rest], faces.owners[rest])
    return np.concatenate([triangles, halves[even].reshape(-1, 3)]), np.append(
        parents, owners[even].repeat(2)
    )


def _areas(x: np.ndarray) -> np.ndarray:
    """The areas of the parallelograms on the first three vertices of faces."""
    origins = x[..., 0, :]
    return np.linalg.norm(np.cross(x[..., 1, :] - origins, x[..., 2, :] - origins), axis=-1)


def _cones(grid: Grid, triangles: np.ndarray, slots: np.ndarray) -> Grid:
    """The pieces of the grid's cells, whose faces in these slots hold these triangles."""
    reference, order = CELLS[grid.cell], np.argsort(slots, kind="stable")
    triangles, (cells, sides) = triangles[order], np.divmod(slots[order], len(reference.facets))
    beside = np.array([[v in f for v in range(reference.size)] for f in reference.facets])[sides]
    holds = (triangles[:, :, None] == grid.cells[cells, None]).any(axis=1)
    # A vertex serves if the faces beside it are fans from it.
    serves = np.ones(grid.cells.shape, bool)
    rows, vertices = np.nonzero(beside & ~holds)
    serves[cells[rows], vertices] = False
    local, centred = serves.argmax(axis=1), ~serves.any(axis=1)
    apexes = grid.cells[np.arange(len(local)), local]
    apexes[centred] = len(grid.points) + np.arange(centred.sum())
    points = np.concatenate([grid.points, grid.points[grid.cells[centred]].mean(axis=1)])
    far = centred[cells] | ~beside[np.arange(len(cells)), local[cells]]
    pieces = np.column_stack([apexes[cells], triangles])[far]
    return Grid("tetrahedron", points, pieces, parents=cells[far])
