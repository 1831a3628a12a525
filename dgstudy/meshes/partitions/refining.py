"""Refinement of a partition's true cells.

A triangle gives four triangles, and any other convex polygon a quadrilateral at each corner.
Hanging nodes are no corners. A polygon that is not convex is first cut into its triangles.
"""

from dataclasses import replace

import numpy as np

from dgstudy.meshes import topology
from dgstudy.meshes.generation import refinement
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import outlines, solids, true_cells
from dgstudy.meshes.partitions.outlines import Outlines
from dgstudy.meshes.partitions.triangulation import cross

# Both allow for coordinates that a file has rounded.
_STRAIGHT = 1e-3  # a side that turns by a smaller angle has no corner there
_NEAR = 1e-4  # a node within this share of a side from its middle serves as the middle


def refine(grid: Grid) -> Grid:
    if grid.parents is None:
        return refinement.refine(grid)
    if grid.original is not None:
        return solids.stitch(refinement.refine(grid.original))
    return divide(grid, np.ones(true_cells.count(grid), bool))[0]


def divide(grid: Grid, marked: np.ndarray) -> tuple[Grid, np.ndarray]:
    """In 2D, the partition with these true cells refined, and the cell that each comes from."""
    parents, polygons = true_cells.parents_of(grid), outlines.of(grid)
    hollow = marked[parents] & np.isin(parents, polygons.owners[_turns(polygons) < -_STRAIGHT])
    if hollow.any():
        labels = np.where(hollow, -1 - np.arange(len(hollow)), parents)
        grid = replace(grid, parents=np.unique(labels, return_inverse=True)[1])
        polygons = outlines.of(grid)
    firsts = true_cells.first_pieces(grid)
    marked = marked[parents[firsts]]
    kept = polygons.take(np.flatnonzero(~marked[polygons.owners]))
    polygons = polygons.take(np.flatnonzero(marked[polygons.owners]))
    polygons = replace(polygons, owners=(np.cumsum(marked) - 1)[polygons.owners])
    corner = _turns(polygons) > _STRAIGHT
    corner |= (np.bincount(polygons.owners, corner) < 3)[polygons.owners]  # a needle
    order = polygons.starting_at(corner)
    polygons, corner = polygons.take(order), corner[order]

    owners, x = polygons.owners[corner], polygons.points[polygons.nodes[corner]]
    sizes = np.bincount(owners)
    centres = np.column_stack([np.bincount(owners, column) for column in x.T]) / sizes[:, None]
    if (sizes > 4).any():
        centres[sizes > 4] = true_cells.volumes_and_centroids(grid)[1][marked][sizes > 4]
    points, middles, added = _middles(polygons, corner)
    polygons, kept = (replace(part, points=points).split(*added) for part in (polygons, kept))
    stride = len(polygons.points)
    middle = np.isin(polygons.owners * stride + polygons.nodes, owners * stride + middles)
    order = polygons.starting_at(middle)
    children, mothers = _children(polygons.take(order), middle[order], centres)
    whole = Outlines(
        children.points,
        np.append(children.nodes, kept.nodes),
        np.append(children.owners, len(mothers) + (np.cumsum(~marked) - 1)[kept.owners]),
        np.append(children.sources, kept.sources),
    )
    origins = np.append(firsts[marked][mothers], firsts[~marked])
    return whole.pieces(grid, origins), parents[origins]


def _turns(polygons: Outlines) -> np.ndarray:
    """The angle by which the outline turns left at each node."""
    start, end = polygons.points[polygons.edges.T]
    before, after = end - start, (end - start)[polygons.following]
    turns = np.zeros(len(start))
    turns[polygons.following] = np.arctan2(cross(before, after), (before * after).sum(axis=1))
    return turns


def _middles(
    polygons: Outlines, corner: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The points with new ones, the node in the middle of each side, and edges with new nodes."""
    points, side = polygons.points, np.cumsum(corner) - 1
    origins = points[polygons.nodes[corner]]
    sides = origins[outlines.following(polygons.owners[corner])] - origins
    squares = (sides**2).sum(axis=1)
    shares = ((points[polygons.edges.T] - origins[side]) * sides[side]).sum(axis=2) / squares[side]
    beyond = np.flatnonzero(shares[1] > 0.5)
    hosts = beyond[np.unique(side[beyond], return_index=True)[1]]
    edges, (low, high) = polygons.edges[hosts], shares[:, hosts]
    middles = np.where(0.5 - low < high - 0.5, *edges.T)

    new = np.flatnonzero(np.minimum(0.5 - low, high - 0.5) > _NEAR)
    key = topology.keys(edges[new])
    new, key = new[np.argsort(key, kind="stable")], np.sort(key)
    start, end = points[edges[new].T]
    x = start + ((0.5 - low[new]) / (high - low)[new])[:, None] * (end - start)
    # The cells on the two sides of an edge may ask for the same point.
    reach = _NEAR**2 * np.minimum(squares[new][1:], squares[new][:-1])
    distinct = np.ones(len(new), bool)
    distinct[1:] = (np.diff(key) != 0) | ((np.diff(x, axis=0) ** 2).sum(axis=1) > reach)
    middles[new] = len(points) + np.cumsum(distinct) - 1
    return np.concatenate([points, x[distinct]]), middles, (edges[new], middles[new])


def _children(
    polygons: Outlines, middle: np.ndarray, centres: np.ndarray
) -> tuple[Outlines, np.ndarray]:
    """The children and the parent of each. The polygons start at the middle of a side."""
    parents, starts = polygons.owners[middle], polygons.nodes[middle]
    outer = np.arange(len(parents))
    triangle = np.bincount(parents)[parents] == 3
    parts = [  # of the children's outlines, in order: nodes, and whose they are
        (polygons.nodes, np.cumsum(middle) - 1),
        (starts[outlines.following(parents)], outer),
        (len(polygons.points) + parents[~triangle], outer[~triangle]),
        (starts[triangle], len(outer) + np.arange(triangle.sum()) // 3),
    ]
    nodes, owners = map(np.concatenate, zip(*parts, strict=True))
    sources = np.pad(polygons.sources, (0, len(nodes) - len(middle)), constant_values=-1)
    children = Outlines(np.concatenate([polygons.points, centres]), nodes, owners, sources)
    return children.take(np.argsort(owners, kind="stable")), np.append(
        parents, parents[triangle][::3]
    )
