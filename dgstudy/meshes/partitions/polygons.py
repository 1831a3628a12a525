"""Polygons as a file lists them: in tables of one size each, whose rows go round either way."""

import numpy as np

from dgstudy.meshes.partitions.outlines import following
from dgstudy.meshes.partitions.triangulation import cross, triangulate
from dgstudy.meshes.topology import by_label


def convex(points: np.ndarray, tables: list[np.ndarray]) -> bool:
    """Whether polygons of one size all turn the same way, and clearly, at each of their corners."""
    x = points[np.concatenate(tables)]
    sides = np.roll(x, -1, axis=1) - x
    before = np.roll(sides, 1, axis=1)
    turns = cross(before, sides)
    doubt = 1e-9 * np.abs(before * sides[:, :, ::-1]).sum(axis=2)
    return bool(np.all(turns * np.sign(turns[:, :1]) > doubt))


def pieces(points: np.ndarray, tables: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Triangles and their parents. They do not depend on where a polygon's list starts.

    A polygon that is listed twice counts once, and so does a node that follows itself.
    """
    nodes = np.concatenate([table.ravel() for table in tables])
    sizes = np.repeat([table.shape[1] for table in tables], [*map(len, tables)])
    owners = np.arange(len(sizes)).repeat(sizes)
    kept = nodes != nodes[following(owners)]
    kept[np.cumsum(sizes) - 1] |= np.bincount(owners, kept) == 0
    nodes, owners = nodes[kept], owners[kept]
    repeated = np.ones(len(sizes), bool)
    for entries in by_label(owners):
        rings, steps = nodes[entries], np.arange(entries.shape[1])
        rings = np.take_along_axis(rings, (rings.argmin(axis=1)[:, None] + steps) % len(steps), 1)
        backwards = rings[:, 1 % len(steps)] > rings[:, -1]
        rings[backwards] = rings[backwards][:, -steps]
        nodes[entries] = rings
        repeated[owners[entries[np.unique(rings, axis=0, return_index=True)[1], 0]]] = False
    kept = ~repeated[owners]
    return triangulate(points, nodes[kept], (np.cumsum(~repeated) - 1)[owners[kept]])
