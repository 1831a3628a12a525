"""Moving the vertices of a grid while the domain and its regions stay as they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgstudy.errors import StudyError, suggest
from dgstudy.meshes.cells import CELLS, jacobians, lattice
from dgstudy.meshes.generation.shapes import SIDES
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.validation.validity import defect


def grade(grid: Grid, exponent: float, towards: Sequence[str], outline: Grid | None = None) -> Grid:
    """Crowd the cells towards sides of the bounding box, or the L-shape's corner "reentrant".

    A relative distance d becomes d^exponent. From a side, d is measured up to the next wall
    parallel to it, or to the middle if the opposite side is graded too. A part of a mesh needs
    the `outline` of the whole: any grid with its walls.
    """
    known = [*SIDES[: 2 * grid.dim], *({"reentrant"} & set(grid.boundaries))]
    for name in towards:
        if name not in known:
            raise StudyError(f'mesh: cannot grade towards "{name}". {suggest(name, known)}')
    if not 0 < exponent < np.inf:
        raise StudyError(f"mesh: cannot grade with exponent {exponent}. Give a positive number.")
    if exponent == 1:
        return grid
    if not towards:
        raise StudyError(f"mesh: grading needs a side to crowd towards: {', '.join(known)}.")
    _require_straight(grid, "graded")
    points, outline = grid.points.copy(), outline or grid
    walls = _walls(outline)
    if "reentrant" in towards:
        points[:, :2] = _towards_centre(points[:, :2], outline.points[:, :2], walls, exponent)
    for axis in range(grid.dim):
        ends = [side in towards for side in SIDES[2 * axis : 2 * axis + 2]]
        if any(ends):
            planes = _planes(outline.points[walls], axis)
            points[:, axis] = _towards_ends(points[:, axis], planes, ends, exponent)
    return _moved(grid, points, f"with grading {exponent:g}", "Choose an exponent nearer to 1.")


def perturb(
    grid: Grid,
    amount: float,
    seed: int,
    numbers: np.ndarray | None = None,
    exact: np.ndarray | None = None,
) -> Grid:
    """Move the vertices at random, except those on the boundary or between regions.

    Across each facet of each of its cells, a vertex moves by at most `amount` times that cell's
    width. So stretched cells stay stretched, and no simplex tangles below 1 / (dim + 1).

    A part of a mesh needs its points' `numbers` in the whole. The vertices on its rim stay, so
    only the cells that are `exact`, and have no such vertex, are checked.
    """
    if not 0 <= amount < np.inf:
        raise StudyError(f"mesh: cannot perturb by {amount}. Give a fraction such as 0.2.")
    if seed < 0:
        raise StudyError(f"mesh: the seed {seed} is negative. Give a whole number from 0.")
    if amount == 0:
        return grid
    _require_straight(grid, "perturbed")
    size, dim = grid.points.shape
    corners = _inverse_widths(grid)
    metric = np.zeros((size, dim, dim))
    for vertices, slopes in corners:
        np.add.at(metric, vertices, slopes.transpose(0, 2, 1) @ slopes)

    bits = _random_rows(seed, np.arange(size) if numbers is None else numbers, dim)
    random = ((bits >> np.uint64(12)) + 0.5) / 2.0**51 - 1
    scale = np.sqrt(np.einsum("nii->ni", metric))
    values, vectors = np.linalg.eigh(metric / scale[:, :, None] / scale[:, None, :])
    weights = np.einsum("nji,nj->ni", vectors, random) / np.sqrt(values.clip(min=1e-16))
    direction = np.einsum("nij,nj->ni", vectors, weights) / scale

    reach = np.zeros(size)
    for vertices, slopes in corners:
        crossed = np.abs(np.einsum("nij,nj->ni", slopes, direction[vertices])).max(axis=1)
        np.maximum.at(reach, vertices, crossed)
    step = direction * (amount * np.abs(random).max(axis=1) / reach)[:, None]
    step[_walls(grid)] = 0
    cause = f"perturbed by {amount:g} with seed {seed}"
    return _moved(grid, grid.points + step, cause, "Choose a smaller amount, such as 0.2.", exact)


def _random_rows(seed: int, rows: np.ndarray, width: int) -> np.ndarray:
    """These ascending rows of one endless table of random bits."""
    # NumPy promises the raw stream for ever, and not the distributions drawn from it.
    stream, runs, reached = np.random.PCG64(seed), [], 0
    for run in np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1):
        stream.advance((int(run[0]) - reached) * width)
        runs.append(stream.random_raw((len(run), width)))
        reached = int(run[-1]) + 1
    return np.concatenate(runs)


def _require_straight(grid: Grid, verb: str) -> None:
    if grid.order > 1:
        raise StudyError(
            f"mesh: curved cells (order {grid.order}) cannot be {verb}. "
            "Do that in the mesh generator, or save a mesh of order 1."
        )


def _moved(
    grid: Grid, points: np.ndarray, cause: str, cure: str, checked: np.ndarray | None = None
) -> Grid:
    moved = replace(grid, points=points)
    if fault := defect(moved if checked is None else replace(moved, cells=grid.cells[checked])):
        raise StudyError(f"mesh: {cause}, {fault}. {cure}")
    return moved


def _walls(grid: Grid) -> np.ndarray:
    """The vertices of the facets that bound the domain or a region."""
    wall = grid.twins < 0
    for cells in grid.regions.values():
        inside = np.zeros(len(grid.cells), bool)
        inside[cells] = True
        inside = np.repeat(inside, len(CELLS[grid.cell].facets))
        wall |= inside != inside[grid.twins]
    return grid.facet_points(np.flatnonzero(wall))


def _planes(walls: np.ndarray, axis: int) -> np.ndarray:
    """Where walls, given as (facets, vertices, dim), cross an axis. The rest must run along it."""
    edges = walls[:, 1:] - walls[:, :1]
    if walls.shape[2] == 1:
        return np.unique(walls)
    normals = edges[:, 0, ::-1] if walls.shape[2] == 2 else np.cross(edges[:, 0], edges[:, 1])
    along = np.abs(normals[:, axis]) <= 1e-9 * np.abs(normals).max(axis=1)
    tolerance = 1e-10 * np.ptp(walls[..., axis])
    across = np.ptp(walls[..., axis], axis=1) <= tolerance
    if not np.all(along | across):
        raise StudyError(
            f"mesh: grading along {'xyz'[axis]} would move a slanted or curved side of the domain "
            "or of a region. Grade this mesh in the mesh generator."
        )
    planes = np.unique(walls[~along, :, axis])
    return planes[np.diff(planes, prepend=-np.inf) > tolerance]


def _towards_ends(
    x: np.ndarray, planes: np.ndarray, ends: list[bool], exponent: float
) -> np.ndarray:
    if all(ends) and len(planes) == 2:
        planes = np.insert(planes, 1, planes.mean())
    graded = x.copy()
    for wanted, (side, wall) in zip(ends, (planes[:2], planes[:-3:-1]), strict=True):
        distance = (x - side) / (wall - side)
        layer = wanted & (distance > 0) & (distance < 1)
        graded[layer] = side + (wall - side) * distance[layer] ** exponent
    return graded


def _towards_centre(
    points: np.ndarray, outline: np.ndarray, walls: np.ndarray, exponent: float
) -> np.ndarray:
    """Shrink each square ring about the centre as a whole, so that cells keep their shape."""
    low, high = outline.min(axis=0), outline.max(axis=0)
    centre = (low + high) / 2
    relative = (outline - centre) / (high - centre)
    kept = (np.abs(relative) < 1e-10) | (np.abs(relative) > 1 - 1e-10)
    flat = np.ptp(relative[walls], axis=1) < 1e-10
    # The top and bottom of an extruded shape are flat in neither x nor y.
    lids = ~flat.any(axis=1) & (walls.shape[1] > 2)
    if np.abs(relative).max(axis=1).min() > 1e-10 or not np.all(
        (flat & kept[walls[:, 0]]).any(axis=1) | lids
    ):
        raise StudyError(
            'mesh: grading towards "reentrant" needs an L-shape with its corner at the centre of '
            "its box. Grade this mesh in the mesh generator."
        )
    radius = np.abs((points - centre) / (high - centre)).max(axis=1)
    inner = (radius > 1e-10) & (radius < 1 - 1e-10)
    graded = points.copy()
    graded[inner] = centre + (points[inner] - centre) * radius[inner, None] ** (exponent - 1)
    return graded


def _inverse_widths(grid: Grid) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each corner of the cells: its point, and the facets' normals over the cell's widths."""
    x = grid.points[grid.cells]
    corners = lattice(grid.cell, 1)
    if CELLS[grid.cell].simplex:
        inverse = np.linalg.inv(jacobians(grid.cell, 1, x, corners[0]))
        slopes = [np.concatenate([inverse, inverse.sum(axis=1, keepdims=True)], 1)] * len(corners)
    else:
        inverses = [np.linalg.inv(jacobians(grid.cell, 1, x, corner)) for corner in corners]
        # A vertex also shapes the corners next to it, which in a kite can be far narrower.
        steps = [0, *CELLS[grid.cell].axes]
        slopes = [np.hstack([inverses[i ^ step] for step in steps]) for i in range(len(corners))]
    return list(zip(grid.cells.T, slopes, strict=True))
