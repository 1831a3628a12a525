"""Triangles in 3D: the sphere, the torus, and curved cells on a surface that is a level set."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.formulas.parser import parse
from dgstudy.formulas.tree import numeric
from dgstudy.meshes.cells import lattice
from dgstudy.meshes.grid import Grid

RADII = {"sphere": (1.0,), "torus": (1.0, 0.4)}  # by default
LEAST_N = {"sphere": 1, "torus": 3}
_DISTANCES = {
    "sphere": "sqrt(x^2 + y^2 + z^2) - {!r}",
    "torus": "sqrt((sqrt(x^2 + y^2) - {!r})^2 + z^2) - {!r}",
}
_NEWTON_STEPS = 12


def built_in(shape: str, radii: tuple[float, ...], n: int) -> Grid:
    """Flat triangles with their vertices on the sphere or the torus."""
    points, cells = _sphere(radii[0], n) if shape == "sphere" else _torus(radii[0], radii[1], n)
    return Grid("triangle", points, cells, surface=_DISTANCES[shape].format(*radii))


def entities(shape: str, n: int) -> list[int]:
    """The numbers of vertices, edges and triangles, by Euler's formula."""
    pairs, euler = (10 * n**2, 2) if shape == "sphere" else (2 * n**2, 0)
    return [pairs + euler, 3 * pairs, 2 * pairs]


def _sphere(radius: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """An icosahedron with each edge cut in n."""
    golden = (1 + 5**0.5) / 2
    ends = [np.roll([0, a, b * golden], k) for k in range(3) for a in (-1, 1) for b in (-1, 1)]
    faces = [
        face
        for face in combinations(range(12), 3)
        if all(np.linalg.norm(ends[a] - ends[b]) < 2.1 for a, b in combinations(face, 2))
    ]
    i, j = np.nonzero(np.add.outer(range(n + 1), range(n + 1)) <= n)
    at = np.zeros((n + 2, n + 2), int)
    at[i, j] = range(len(i))
    up = np.column_stack([at[i, j], at[i + 1, j], at[i, j + 1]])[i + j < n]
    down = np.column_stack([at[i + 1, j + 1], at[i, j + 1], at[i + 1, j]])[i + j < n - 1]
    points, nodes = _nodes(np.array(ends), np.array(faces), np.column_stack([n - i - j, i, j]))
    points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
    return points, nodes[:, np.vstack([up, down])].reshape(-1, 3)


def _torus(major: float, minor: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """2n pairs of triangles around the z axis, by n around the tube."""
    i, j = np.indices((2 * n, n)).reshape(2, -1)
    around, across = np.pi * i / n, 2 * np.pi * j / n
    reach = major + minor * np.cos(across)
    points = [reach * np.cos(around), reach * np.sin(around), minor * np.sin(across)]
    corners = np.array([(i + a) % (2 * n) * n + (j + b) % n for a in (0, 1) for b in (0, 1)]).T
    return np.column_stack(points), corners[:, [[0, 1, 3], [0, 2, 3]]].reshape(-1, 3)


def _nodes(
    points: np.ndarray, cells: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points with these whole barycentric weights, and each cell's numbers of them."""
    total = weights[0].sum()
    keys = np.sort(np.where(weights > 0, cells[:, None] * (total + 1) + weights, -1), axis=2)
    _, first, numbers = np.unique(keys.reshape(-1, 3), True, True, axis=0)
    x = (weights / total @ points[cells]).reshape(-1, 3)
    return x[first], numbers.reshape(len(cells), -1)


def curved(grid: Grid, degree: int) -> Grid:
    """Flat triangles as cells of this degree, all of whose nodes lie on the grid's `surface`."""
    reference = np.rint(degree * lattice("triangle", degree)).astype(int)
    weights = np.column_stack([degree - reference.sum(axis=1), reference])
    points, cells = _nodes(projected(grid.points, grid.surface), grid.cells, weights)
    number = np.zeros(len(grid.points), int)
    number[grid.cells] = cells[:, :3]
    boundaries = {name: number[facets] for name, facets in grid.boundaries.items()}
    points = projected(points, grid.surface)
    return replace(grid, points=points, cells=cells, order=degree, boundaries=boundaries)


def projected(points: np.ndarray, level_set: str) -> np.ndarray:
    """The points, moved along the level set's gradient until it vanishes."""
    size = np.ptp(points, axis=0).max()
    for _ in range(_NEWTON_STEPS):
        values, gradient = with_gradient(points, level_set, size)
        with np.errstate(all="ignore"):
            step = gradient * (values / (gradient**2).sum(axis=1))[:, None]
        points = points - step
        if np.abs(step).max() < 1e-12 * max(size, np.abs(points).max()):
            return points
    raise StudyError(
        f'mesh.surface: the nodes cannot be moved onto "{level_set}" = 0. Give a formula that is '
        "smooth near the mesh, with a gradient that does not vanish there."
    )


def with_gradient(points: np.ndarray, level_set: str, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The level set's values and, by differences, its gradient. `size` is that of the surface."""
    tree, step = parse(level_set, [*"xyz"], "mesh.surface").tree, 1e-5 * size

    def at(x: np.ndarray) -> np.ndarray:
        return np.asarray(numeric(tree, dict(zip("xyz", x.T, strict=True))))

    slopes = [(at(points + shift) - at(points - shift)) / (2 * step) for shift in step * np.eye(3)]
    return at(points), np.column_stack(slopes)
