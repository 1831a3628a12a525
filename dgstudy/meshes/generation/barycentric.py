"""The barycentric split: each simplex gives one child for each facet, and they keep its names."""

from dataclasses import replace

import numpy as np

from dgstudy.meshes.cells import lagrange
from dgstudy.meshes.grid import Grid


def split(grid: Grid) -> Grid:
    """The grid with each simplex split at its barycentre.

    Facets keep their nodes, and curved cells their shape. Child i of cell c has its facet i.
    """
    geometry = lagrange(grid.cell, grid.order)
    count, nodes = grid.dim + 1, geometry.points
    corners, weights = nodes[:count], np.column_stack([1 - nodes.sum(axis=1), nodes])
    # The centre takes the place of one corner, which keeps the orientation.
    children = [np.where(row[:, None], corners.mean(axis=0), corners) for row in np.eye(count)]
    places = list(nodes)

    def number(point: np.ndarray) -> int:
        if not np.isclose(places, point).all(axis=1).any():
            places.append(point)
        return int(np.isclose(places, point).all(axis=1).argmax())

    pattern = [number(point) for child in children for point in weights @ child]
    table = geometry.tabulate(0, np.array(places))[0, len(nodes) :, :, 0]
    inner = (table @ grid.points[grid.cells]).reshape(-1, grid.points.shape[1])
    numbers = len(grid.points) + np.arange(len(inner)).reshape(len(grid.cells), len(table))
    return replace(
        grid,
        points=np.concatenate([grid.points, inner]),
        cells=np.hstack([grid.cells, numbers])[:, pattern].reshape(-1, len(nodes)),
        same=None if grid.same is None else np.append(grid.same, numbers),
        regions={
            name: (count * parents[:, None] + np.arange(count)).ravel()
            for name, parents in grid.regions.items()
        },
    )


def entities(counts: list[int]) -> list[int]:
    """The number of vertices, edges and so on after the split, from those before it."""
    inside = {2: (1, 1), 3: (1, 3, 2), 4: (1, 4, 6, 3)}[len(counts)]
    return [count + more * counts[-1] for count, more in zip(counts, inside, strict=True)]
