"""Where the exterior facets of a grid run into other cells, or lie on each other.

If no cell folds over its neighbour, whatever is covered twice is bounded by exterior facets. So it
is enough to look at those. Flat pieces only propose points: each is then located with the cells'
true maps, so that curved and warped cells raise no false alarm.
"""

from collections.abc import Iterator

import numpy as np

from dgstudy.meshes.cells import CELLS, basis, facet_depths, inverses
from dgstudy.meshes.location import aligned, image, locate, margins, vertex_boxes
from dgstudy.meshes.topology import keys
from dgstudy.meshes.validation.bounding_boxes import BoxTree
from dgstudy.meshes.validation.surface import DEPTH, GAP, ROUND_OFF, ExteriorFacets

# A facet, a point on it in its cell's reference coordinates, and another cell.
type Suspects = tuple[np.ndarray, np.ndarray, np.ndarray]


def collisions(surface: ExteriorFacets) -> tuple[np.ndarray | None, np.ndarray]:
    """A point where cells overlap, or else None and the pairs of facets that touch."""
    grid = surface.grid
    points, noise = aligned(grid)
    low, high = vertex_boxes(points, grid.cells[:, : CELLS[grid.cell].size])
    margin = margins(grid, points) + DEPTH * (high - low) + ROUND_OFF * noise
    cell_boxes = BoxTree(low - margin, high + margin)
    copies = _copies(surface)
    searched = np.delete(np.arange(len(surface.cells)), copies.ravel())
    low, high = vertex_boxes(points, surface.vertices[searched])
    around = margin[surface.cells[searched]]
    boxes = BoxTree(low - around, high + around)
    near = np.concatenate(
        [_unusual(surface, searched[a], searched[b]) for a, b in boxes.meeting(boxes)]
    )
    touching = [copies, _lenses(surface, near)]
    for source in (_probed(surface, searched, points, cell_boxes), _crossed(surface, near)):
        for facets, at, cells in source:
            overlapping, pairs = _judge(surface, facets, at, cells)
            if len(overlapping):
                own, at = surface.cells[facets[overlapping]], at[overlapping]
                return grid.points[grid.cells[own[0], 0]] + image(grid, own, at)[0][0], near[:0]
            touching.append(pairs)
    return None, np.unique(np.sort(np.concatenate(touching), axis=1), axis=0)


def coinciding(
    surface: ExteriorFacets, pairs: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each vertex of a pair's first facet and each of its second: whether they are one
    node, and whether they are two nodes that face each other."""
    first, second = surface.x[pairs[:, 0]], surface.x[pairs[:, 1]]
    shared = surface.vertices[pairs[:, 0], :, None] == surface.vertices[pairs[:, 1], None]
    offsets, normals = first[:, :, None] - second[:, None], surface.normals[pairs[:, 0], None, None]
    aside = np.linalg.norm(offsets - (offsets * normals).sum(3, keepdims=True) * normals, axis=3)
    edges = [np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2).min(axis=1) for x in (first, second)]
    allowed = tolerance * np.minimum(*edges) + ROUND_OFF * np.abs(first).max(axis=(1, 2))
    return shared, ~shared & (aside <= allowed[:, None, None])


def _copies(surface: ExteriorFacets) -> np.ndarray:
    """The pairs of straight facets that face each other with the very same coordinates.

    They bound nothing, so need no search: in a file of a DG solution, that is nearly all facets.
    """
    nodes, index = np.unique(surface.vertices, return_inverse=True)
    x = surface.grid.points[nodes]
    order = np.lexsort(x.T)
    place = np.zeros(len(x), np.int64)
    place[order[1:]] = np.cumsum(np.diff(x[order], axis=0).any(axis=1))
    if surface.grid.order > 1 or place.max() + 1 == len(x):
        return np.zeros((0, 2), np.int64)
    key = keys(place[index].reshape(surface.vertices.shape))
    _, group, count = np.unique(key, return_inverse=True, return_counts=True)
    twice = np.flatnonzero(count[group] == 2)
    pairs = twice[np.argsort(group[twice], kind="stable")].reshape(-1, 2)
    return pairs[np.einsum("ij,ij->i", *surface.normals[pairs.T]) < 0]


def _unusual(surface: ExteriorFacets, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The pairs of near facets, less those of one cell and neighbours on a smooth boundary."""
    first, second = surface.vertices[a].T, surface.vertices[b].T
    joined = (first[:, None] == second).any(axis=(0, 1))
    smooth = joined & (np.einsum("ij,ij->i", surface.normals[a], surface.normals[b]) > 0.5)
    return np.column_stack([a, b])[~smooth & (surface.cells[a] != surface.cells[b])]


def _batches(count: int) -> Iterator[slice]:
    return (slice(start, start + 2**15) for start in range(0, count, 2**15))


def _probed(
    surface: ExteriorFacets, searched: np.ndarray, nodes: np.ndarray, boxes: BoxTree
) -> Iterator[Suspects]:
    """Fixed points of each facet. They find a part that lies wholly inside another."""
    grid = surface.grid
    probes = surface.probes()
    points = np.zeros((len(searched), probes.shape[1], grid.dim))
    for side, at in enumerate(probes):
        rows = surface.sides[searched] == side
        x = nodes[grid.cells[surface.cells[searched[rows]]]]
        points[rows] = basis(grid.cell, grid.order, at)[:, 0] @ x
    flat = points.reshape(-1, grid.dim)
    for found, cells in BoxTree(flat, flat).meeting(boxes):
        facets, probe = searched[found // probes.shape[1]], found % probes.shape[1]
        other = surface.cells[facets] != cells
        yield facets[other], probes[surface.sides[facets], probe][other], cells[other]


def _crossed(surface: ExteriorFacets, near: np.ndarray) -> Iterator[Suspects]:
    """The middle of what a facet has in common with a cell, however small a part that is."""
    for batch in _batches(len(near)):
        facets, others = near[batch].T
        pairs, at = surface.crossings(facets, others)
        yield facets[pairs], at, surface.cells[others[pairs]]


def _judge(
    surface: ExteriorFacets, facets: np.ndarray, at: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The suspects that show an overlap, and the pairs of facets that touch."""
    grid = surface.grid
    depths, slopes = locate(grid, surface.cells[facets], at, cells)
    rows = np.flatnonzero(depths.min(axis=1) > -0.01)
    facets, at, cells, depths, slopes = (v[rows] for v in (facets, at, cells, depths, slopes))
    own = surface.cells[facets]
    x = grid.points[grid.cells[own, : CELLS[grid.cell].size]]
    # Depths count in the thinner of the two cells.
    unit = np.minimum(1, np.ptp((x - x[:, :1]) @ slopes.mT, axis=1))
    noise = ROUND_OFF * np.einsum("ijk,ik->ij", np.abs(slopes), np.abs(x).max(axis=1))
    behind = depths > DEPTH * unit + noise
    inside = behind.all(axis=1)

    sides = behind.argmin(axis=1)
    side = np.arange(len(sides)), sides
    on = (np.sum(~behind, axis=1) == 1) & (depths[side] >= -GAP * unit[side] - noise[side])
    jacobian = image(grid, own, at)[1]
    # The points around it must be on that side too: facets may cross or be tangent in one point.
    for corners in surface.corners(facets).swapaxes(0, 1) if on.any() else ():
        step = (corners - at)[on]
        length = np.abs(slopes[on] @ jacobian[on] @ step[:, :, None]).max(axis=1)
        moved = locate(grid, own[on], at[on] + 0.1 * step / np.maximum(length, 1), cells[on])[0]
        on[on] = np.abs(moved[np.arange(len(moved)), sides[on]]) <= (DEPTH * unit + noise)[side][on]
    slots = cells * depths.shape[1] + sides
    inward = facet_depths(grid.cell)[0][surface.sides[facets], None] @ inverses(jacobian)
    facing = on & (grid.twins[slots] < 0) & (np.einsum("ij,ij->i", inward[:, 0], slopes[side]) < 0)
    pairs = np.column_stack([facets[facing], np.searchsorted(grid.exterior, slots[facing])])
    return rows[inside | (on & ~facing)], pairs


def _lenses(surface: ExteriorFacets, near: np.ndarray) -> np.ndarray:
    """The pairs where smaller facets span a facet from vertex to vertex, with a sliver between.

    That is how two meshes of one curved interface meet if the finer lies on its outer side.
    """
    pairs = near[np.einsum("ij,ij->i", *surface.normals[near.T]) < -0.8]
    if not len(pairs):
        return pairs
    pairs = pairs[over(surface, pairs)]
    shared, doubled = coinciding(surface, pairs, 10 * DEPTH)
    large, small = pairs.T
    normals, thickness = surface.normals[large], surface.thickness[pairs].min(axis=1)
    heights = np.einsum("ijk,ik->ij", surface.x[small] - surface.centres[large, None], normals)
    levels = np.einsum("ijk,ik->ij", surface.x[large] - surface.centres[large, None], normals)
    noise = ROUND_OFF * np.einsum("ij,ij->i", np.abs(normals), np.abs(surface.centres[large]))
    doubled &= (
        np.abs(levels[:, :, None] - heights[:, None]) <= (GAP * thickness + noise)[:, None, None]
    )
    # Between shared nodes, a wider sliver may be a hole that is meant.
    widest = np.where(doubled.any(axis=(1, 2)), 0.5, 0.1) * thickness
    pinned = (shared | doubled).any(axis=2) & (np.abs(heights.mean(axis=1)) <= widest)[:, None]
    spanned = np.isin(surface.vertices[large], surface.vertices[large][pinned]).all(axis=1)
    return pairs[pinned.any(axis=1) & spanned]


def over(surface: ExteriorFacets, pairs: np.ndarray) -> np.ndarray:
    """Whether the centre of each pair's second facet lies over the first, outside its cell."""
    facets, centres = pairs[:, 0], surface.centres[pairs[:, 1]]
    normals = surface.normals[facets]
    heights = np.einsum("ij,ij->i", centres - surface.centres[facets], normals)
    depths = surface.depths(facets, (centres - heights[:, None] * normals)[:, None])[:, 0]
    depths[np.arange(len(facets)), surface.sides[facets]] = 1
    return (depths.min(axis=1) > -DEPTH) & (heights > -DEPTH * surface.thickness[pairs].min(axis=1))
