"""Smoothed Voronoi meshes of a rectangle or an L-shape.

Qhull says only which seeds are neighbours. Numbers and coordinates follow from that by plain
arithmetic, so that they are the same on every machine.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgstudy.meshes import topology
from dgstudy.meshes.generation.shapes import SIDES, Bounds
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions.outlines import following
from dgstudy.meshes.partitions.triangulation import cross, triangulate

_SMOOTHINGS = 5  # steps of Lloyd's iteration
_SAMPLES = 5  # along each side of a cell, for its centroid
_SHORT = 0.03  # of a cell's size: a shorter edge would give a sliver, and becomes a point
_BAND = 3  # in cells: only seeds this near to a side can have a cell that reaches it


def box(bounds: Bounds, counts: Sequence[int], seed: int) -> Grid:
    """A rectangle with as many cells as the product of `counts`, and the sides xmin to ymax."""
    points, cells, parents = _unit(counts, seed)
    return _placed(Grid("triangle", points, cells, parents=parents), bounds)


def l_shape(bounds: Bounds, counts: Sequence[int], seed: int) -> Grid:
    """The upper left quarter and its two mirror images, which keeps the corner a vertex."""
    points, cells, parents = _unit([n // 2 for n in counts], seed)
    images = [(1 + points * signs) / 2 for signs in ((-1, 1), (1, 1), (-1, -1))]
    points, number = np.unique(np.concatenate(images), axis=0, return_inverse=True)
    cells = np.concatenate([part[cells] for part in number.reshape(3, -1)])
    parents = (parents + (parents[-1] + 1) * np.arange(3)[:, None]).ravel()
    return _placed(Grid("triangle", points, cells, parents=parents), bounds)


def _placed(grid: Grid, bounds: Bounds) -> Grid:
    """A grid in the unit square, moved to the box and with its sides named."""
    facets = grid.facet_points(grid.exterior)
    on = {s: (grid.points[facets, i // 2] == i % 2).all(axis=1) for i, s in enumerate(SIDES[:4])}
    on["reentrant"] = ~np.any([*on.values()], axis=0)
    low, high = np.array(bounds, float).T
    return replace(
        grid,
        points=low * (1 - grid.points) + high * grid.points,
        boundaries={name: facets[rows] for name, rows in on.items() if rows.any()},
    )


def _unit(counts: Sequence[int], seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points in the unit square, triangles and their parents."""
    size = np.array(counts, float)  # the work is done where a cell has the area 1
    rows, columns = np.divmod(np.arange(counts[0] * counts[1]), counts[0])
    # NumPy promises the raw stream for ever, and not the distributions drawn from it.
    random = ((np.random.PCG64(seed).random_raw((len(rows), 2)) >> np.uint64(12)) + 0.5) / 2.0**52
    # One seed in each brick of a wall: smoothing would take long to fill the voids of free ones.
    x = (columns + random[:, 0] + rows % 2 / 2) * size[0] / (size[0] + 0.5)
    seeds = first = np.column_stack([x, rows + random[:, 1]])
    for _ in range(_SMOOTHINGS):
        seeds = _smoothed(seeds, counts)
    # Means of samples are rational, and four on one circle would leave a choice to round-off.
    points, nodes, owners = _diagram(0.98 * seeds + 0.02 * first, size)

    # The vertex on the most sides comes first, and so stands for those that merge with it.
    order = np.argsort(-((points == 0) | (points == size)).sum(axis=1), kind="stable")
    points, nodes = points[order], np.argsort(order)[nodes]
    edges = np.column_stack([nodes, nodes[following(owners)]])
    short = ((points[edges[:, 0]] - points[edges[:, 1]]) ** 2).sum(axis=1) < _SHORT**2
    edges = topology.components(edges[short], len(points))[edges]
    kept = edges[:, 0] != edges[:, 1]
    used, nodes = np.unique(edges[kept, 0], return_inverse=True)
    return points[used] / size, *triangulate(points[used], nodes, owners[kept])


def _smoothed(seeds: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    """Each seed at the mean of the samples nearest to it, which costs far less than its cell."""
    nx, ny = counts
    steps = (np.arange(_SAMPLES)[:, None, None] + 0.5) / _SAMPLES
    x, y = steps + np.arange(nx), (steps + np.arange(ny)[:, None])[:, None]
    around = np.pad(seeds.T.reshape(2, ny, nx), ((0, 0), (1, 1), (1, 1)), constant_values=np.inf)
    least = np.full((_SAMPLES, _SAMPLES, ny, nx), np.inf, np.float32)
    nearest = np.zeros(least.shape, np.int8)
    for k in range(9):  # the seeds of a sample's own square and of the eight round it
        a, b = around[:, k // 3 : k // 3 + ny, k % 3 : k % 3 + nx]
        squares = ((x - a) ** 2).astype(np.float32) + ((y - b) ** 2).astype(np.float32)
        np.maximum(nearest, (squares < least) * np.int8(k), out=nearest)
        np.minimum(least, squares, out=least)
    shifts = (np.arange(9) // 3 - 1) * nx + np.arange(9) % 3 - 1
    owners = (shifts[nearest] + np.arange(nx * ny).reshape(ny, nx)).ravel()
    found = np.bincount(owners, minlength=len(seeds))[:, None]
    sums = [
        np.bincount(owners, np.broadcast_to(v, least.shape).ravel(), len(seeds)) for v in (x, y)
    ]
    return np.where(found > 0, np.column_stack(sums) / np.maximum(found, 1), seeds)


def _diagram(seeds: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices, those of each cell in turn going round it, and the cell of each entry."""
    from scipy.spatial import Delaunay

    # A side bisects each seed and its mirror image. Side s has the label count + s.
    count, walls = len(seeds), np.array([0, size[0], 0, size[1]])
    sides, near = np.nonzero(np.abs(seeds.T[[0, 0, 1, 1]] - walls[:, None]) < _BAND)
    images = seeds[near]
    images[np.arange(len(near)), sides // 2] = 2 * walls[sides] - seeds[near, sides // 2]
    triangles = Delaunay(np.concatenate([seeds, images]) - size / 2).simplices.astype(np.int64)
    real = (triangles < count).sum(axis=1)
    rim = triangles[(real > 0) & (real < 3)]
    labels = [np.append(np.arange(count), more)[rim] for more in (near, count + sides)]
    rim = np.array([sorted(set(row)) for row in np.hstack(labels).tolist()])
    vertices = np.concatenate([np.sort(triangles[real == 3], axis=1), rim])
    vertices = vertices[np.unique(topology.keys(vertices), return_index=True)[1]]

    # From its first seed, a vertex lies on two lines normal · x = offset.
    origins, others = seeds[vertices[:, 0]], vertices[:, 1:]
    normals = seeds[others.clip(max=count - 1)] - origins[:, None]
    offsets = (normals**2).sum(axis=2) / 2
    rows, lines = np.nonzero(others >= count)
    sides = others[rows, lines] - count
    normals[rows, lines] = np.eye(2)[sides // 2]
    offsets[rows, lines] = walls[sides] - origins[rows, sides // 2]
    a, b = normals[:, :, 0], normals[:, :, 1]
    points = (
        origins + np.column_stack([cross(offsets, b), cross(a, offsets)]) / cross(a, b)[:, None]
    )
    points[rows, sides // 2] = walls[sides]

    nodes, places = np.nonzero(vertices < count)
    owners = vertices[nodes, places]
    x, y = (points[nodes] - seeds[owners]).T
    slope = x / (np.abs(x) + np.abs(y))
    order = np.lexsort([np.where(y < 0, 3 + slope, 1 - slope), owners])  # grows with the angle
    return points, nodes[order], owners[order]
