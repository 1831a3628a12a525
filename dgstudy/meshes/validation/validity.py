"""Whether each cell of a grid has an invertible map, and lies beside its neighbours."""

import numpy as np

from dgstudy.meshes.cells import CELLS, cofactors, diameters, jacobians, lattice
from dgstudy.meshes.grid import Grid


def defect(grid: Grid) -> str | None:
    """What is wrong with the cells, and where. Either orientation of a cell is right."""
    x = grid.points[grid.cells]
    if grid.space_dim > grid.dim:
        return _of_surface(grid, x)

    def near(cells: np.ndarray) -> str:
        return position(x[cells[0]].mean(axis=0))

    signs = _jacobian_signs(grid, x)
    if len(flat := np.flatnonzero((signs == 0).any(axis=0))):
        return f"the cell at {near(flat)} is degenerate (it, or one of its corners, is flat)"
    if len(twisted := np.flatnonzero((signs != signs[0]).any(axis=0))):
        return f"the cell at {near(twisted)} is tangled (its Jacobian changes sign)"

    sides = len(CELLS[grid.cell].facets)
    inner = np.flatnonzero(grid.twins >= 0)
    twins = grid.twins[inner]
    if len(crowded := inner[grid.twins[twins] != inner]):
        return f"cells overlap at {near(crowded // sides)} (more than two share a facet)"
    side = (_facet_sides(grid) * signs[0][:, None]).ravel()
    if len(folded := inner[side[inner] == side[twins]]):
        return f"the cells at {near(folded // sides)} are tangled (one folds over its neighbour)"
    return None


def _of_surface(grid: Grid, x: np.ndarray) -> str | None:
    """Triangles in 3D may meet at any angle, but two at most in an edge, and by common nodes."""
    at_nodes = (jacobians(grid.cell, grid.order, x, at) for at in lattice(grid.cell, grid.order))
    areas = np.array([np.cross(J[..., 0], J[..., 1]) for J in at_nodes])
    size, centres = diameters(grid.cell, x), x[:, :3].mean(axis=1)
    if len(flat := np.flatnonzero(((areas * areas[0]).sum(axis=2) <= 1e-20 * size**4).any(axis=0))):
        return f"the cell at {position(centres[flat[0]])} is degenerate or tangled"
    inner = np.flatnonzero(grid.twins >= 0)
    if len(crowded := inner[grid.twins[grid.twins[inner]] != inner]):
        return f"the surface branches at {position(centres[crowded[0] // 3])}"
    rim = grid.points[np.unique(grid.facet_points(grid.exterior))]
    _, first, counts = np.unique(np.rint(rim / (1e-6 * size.min())), True, False, True, axis=0)
    if len(doubled := first[counts > 1]):
        return f"the surface has two nodes at {position(rim[doubled[0]])}, which cut it open"
    return None


def position(point: np.ndarray) -> str:
    """A point, for a message."""
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"


def _jacobian_signs(grid: Grid, x: np.ndarray) -> np.ndarray:
    """The determinant's sign, or 0 within round-off, for each sample point and cell."""
    # The vertices settle it where the determinant is linear; elsewhere they are not enough.
    if grid.order > 1 or grid.cell == "hexahedron":
        samples = lattice(grid.cell, 2 * grid.order)
    else:
        samples = lattice(grid.cell, 1)[: 1 if CELLS[grid.cell].simplex else None]
    noise = 8 * np.finfo(float).eps * np.abs(x).max(axis=1)
    signs = []
    for at in samples:
        jacobian = jacobians(grid.cell, grid.order, x, at)
        minors = cofactors(jacobian)
        determinant = (jacobian[:, 0] * minors[:, 0]).sum(axis=1)
        # The doubt follows each coordinate's own size, so thin cells along an axis pass.
        # Mesh generators place nodes to about ten digits.
        doubt = np.abs(minors) * (noise[:, :, None] + 1e-10 * np.abs(jacobian))
        signs.append(np.sign(determinant) * (np.abs(determinant) > doubt.sum(axis=(1, 2))))
    return np.array(signs, np.int8)


def _facet_sides(grid: Grid) -> np.ndarray:
    """On which side of each facet the reference cell lies.

    A facet is oriented by its lowest-numbered points, which both of its cells agree on.
    """
    reference = CELLS[grid.cell]
    vertices = np.array(reference.vertices, float)
    vertices -= vertices.mean(axis=0)
    table = np.sign(np.linalg.det(vertices[np.indices([reference.size] * grid.dim).T])).T
    sides = []
    for facet in np.array(reference.facets):
        lowest = facet[np.argsort(grid.cells[:, facet], axis=1)[:, : grid.dim]]
        sides.append(table[tuple(lowest.T)])
    return np.column_stack(sides)
