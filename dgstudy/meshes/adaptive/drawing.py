"""What the report needs in order to draw a mesh with its degrees."""

import io

import numpy as np

from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import true_cells

_RINGS = {2: [0, 1], 3: [0, 1, 2], 4: [0, 1, 3, 2]}


def archive(grid: Grid, degree: int) -> bytes:
    """Patches with their true cells and degrees: the pieces, or in 3D their outer faces."""
    cells, patches = true_cells.parents_of(grid), grid.cells
    if grid.dim == 3:
        slots = grid.exterior
        cells, patches = cells[slots // len(CELLS[grid.cell].facets)], grid.facet_points(slots)
    used, patches = np.unique(patches[:, _RINGS[patches.shape[1]]], return_inverse=True)
    degrees = degree + (0 * cells if grid.extra is None else grid.extra[cells])
    file = io.BytesIO()
    np.savez_compressed(
        file,
        points=grid.points[used],
        patches=patches.reshape(len(cells), -1).astype(np.int32),
        cells=cells.astype(np.int32),
        degrees=degrees.astype(np.uint8),
    )
    return file.getvalue()
