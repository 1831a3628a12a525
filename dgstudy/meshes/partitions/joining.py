"""Making neighbours of cells that touch other than in a common facet."""

from dataclasses import replace

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes import topology
from dgstudy.meshes.cells import CELLS, diameters, facet_depths, lattice
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import names, outlines, solids, true_cells
from dgstudy.meshes.validation.bounding_boxes import BoxTree
from dgstudy.meshes.validation.collisions import over
from dgstudy.meshes.validation.contacts import DOUBLED, contacts
from dgstudy.meshes.validation.surface import DEPTH, ROUND_OFF, ExteriorFacets
from dgstudy.meshes.validation.validity import defect, position

_NARROW = 0.1  # of the cells beside it and of their facets: a wider opening is a hole


def join(grid: Grid, everything: bool) -> Grid:
    """The conforming grid in which cells are neighbours across their hanging nodes.

    With `everything`, so are those that touch with nodes of their own. The result is a partition
    unless the facets then match. The grid must have no overlap.
    """
    found = [c.slots for c in contacts(grid) if everything or c.kind == "hanging"]
    if not found:
        return grid
    pairs = np.concatenate(found)
    grid = _welded(grid, pairs, DEPTH if everything else DOUBLED)
    pairs = pairs[(grid.twins[pairs] < 0).all(axis=1)]
    if fault := defect(grid):
        raise StudyError(f"once the parts are joined, {fault}. Make their nodes coincide.")
    if not len(pairs):
        return grid
    if grid.order > 1:
        place = position(grid.points[grid.facet_points(pairs[0])[0]].mean(axis=0))
        raise StudyError(
            f"the facets at {place} do not match, which only straight cells allow, and these are "
            f"of order {grid.order}. Save the mesh with order 1, or make it conforming."
        )
    _require_contact(grid, pairs)
    if grid.dim == 3:
        return solids.stitch(solids.with_seams(grid, np.unique(pairs)))
    hosts, guests = np.concatenate([pairs, pairs[:, ::-1]]).T
    edges, nodes = grid.facet_points(hosts).repeat(2, axis=0), grid.facet_points(guests).ravel()
    (start, end), x = grid.points[edges.T], grid.points[nodes]
    within = (((x - start) * (end - start)).sum(axis=1) > 0) & (
        ((x - end) * (start - end)).sum(axis=1) > 0
    )
    polygons = outlines.of(grid).split(edges[within], nodes[within])
    return polygons.pieces(grid, true_cells.first_pieces(grid))


def gap(grid: Grid, named: bool) -> str | None:
    """The place of a narrow opening between cells. Named boundaries count only if `named`."""
    surface = ExteriorFacets(grid)
    meant = [contact.slots.ravel() for contact in contacts(grid)]
    meant += [grid.slots(name) for name in grid.boundaries if not named and name != "boundary"]
    facets = np.flatnonzero(~np.isin(grid.exterior, np.concatenate([grid.exterior[:0], *meant])))
    if not len(facets):
        return None
    thickness = _thickness(surface)
    lengths = np.linalg.norm(np.ptp(surface.x, axis=1), axis=1) if grid.dim > 1 else thickness
    x, reach = surface.x[facets], _NARROW * np.minimum(thickness, lengths)[facets, None]
    centres = BoxTree(surface.centres[facets], surface.centres[facets])
    for rows in BoxTree(x.min(axis=1) - reach, x.max(axis=1) + reach).meeting(centres):
        pairs = facets[np.column_stack(rows)]
        pairs = pairs[np.einsum("ij,ij->i", *surface.normals[pairs.T]) < -0.8]
        a, b = pairs.T
        widths = np.einsum("ij,ij->i", surface.centres[b] - surface.centres[a], surface.normals[a])
        pairs = pairs[widths < _NARROW * np.minimum(thickness[pairs].min(axis=1), lengths[a])]
        if len(pairs) and (narrow := over(surface, pairs)).any():
            return position(surface.centres[pairs[narrow][0, 1]])
    return None


def _thickness(surface: ExteriorFacets) -> np.ndarray:
    """The rough thickness of the true cell at each exterior facet, whose piece may be a sliver."""
    grid = surface.grid
    if grid.parents is None:
        return surface.thickness
    longest = np.zeros(true_cells.count(grid))
    np.maximum.at(longest, grid.parents, diameters(grid.cell, grid.points[grid.cells]))
    widths = true_cells.volumes_and_centroids(grid)[0] / longest ** (grid.dim - 1)
    return np.maximum(surface.thickness, widths[grid.parents[surface.cells]])


def _welded(grid: Grid, pairs: np.ndarray, tolerance: float) -> Grid:
    """The grid in which coinciding nodes of touching facets are one. Slots keep their numbers."""
    surface, (slopes, offsets) = ExteriorFacets(grid), facet_depths(grid.cell)
    on = np.abs(lattice(grid.cell, grid.order) @ slopes.T + offsets).T < 1e-9
    local = np.nonzero(on)[1].reshape(len(CELLS[grid.cell].facets), -1)
    nodes = grid.cells[surface.cells[:, None], local[surface.sides]]
    sizes = _thickness(surface)
    if grid.dim > 1:
        edges = np.linalg.norm(surface.x - np.roll(surface.x, 1, axis=1), axis=2)
        sizes = np.minimum(sizes, edges.min(axis=1))
    facets = np.searchsorted(grid.exterior, pairs)
    first, second = nodes[facets.T]
    reach = tolerance * sizes[facets].min(axis=1) + ROUND_OFF * np.abs(grid.points).max()
    links, x = [], grid.points[second]
    for column in first.T:
        rows, near = np.nonzero(
            np.linalg.norm(x - grid.points[column, None], axis=2) <= reach[:, None]
        )
        links.append(np.column_stack([column[rows], second[rows, near]]))
    same = topology.components(np.concatenate(links), len(grid.points))
    new = replace(grid, cells=same[grid.cells])
    origins = np.arange(len(grid.cells))
    return names.inherit(new, grid, origins, new.facet_points(grid.exterior), grid.exterior)


def _require_contact(grid: Grid, pairs: np.ndarray) -> None:
    """Refuse facets that leave a sliver between them, as two meshes of a curved interface do."""
    surface = ExteriorFacets(grid)
    if grid.cell == "hexahedron":
        solids.require_flat(grid)
    facets = np.searchsorted(grid.exterior, pairs)
    lengths = np.linalg.norm(np.ptp(surface.x, axis=1), axis=1)[facets]
    large, small = np.where((lengths[:, 0] >= lengths[:, 1])[:, None], facets, facets[:, ::-1]).T
    offsets = surface.x[small] - surface.centres[large, None]
    heights = np.abs(np.einsum("ijk,ik->ij", offsets, surface.normals[large]))
    heights -= 2 * DEPTH * _thickness(surface)[large, None] + ROUND_OFF * np.abs(grid.points).max()
    if heights.max() > 0:
        raise gap_error(position(surface.x[small].reshape(-1, grid.dim)[heights.argmax()]))


def gap_error(place: str, cure: str = "") -> StudyError:
    return StudyError(
        f"the cells leave a gap at {place}. Close it: hanging nodes must lie on the straight side "
        f"of their neighbour.{cure}"
    )
