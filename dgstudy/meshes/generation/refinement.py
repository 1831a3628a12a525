"""Uniform refinement: every cell gives 2^dim children, which keep its names."""

from dataclasses import replace
from itertools import product

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.topology import first_alike, keys

# A new vertex is written as the old vertices whose centre it is.
_TRIANGLE = "0 01 02, 01 1 12, 02 12 2, 12 02 01"
_TETRAHEDRON = (
    "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23"
)
# The orders of a tetrahedron's vertices that make each inner diagonal the one from 02 to 13.
_DIAGONALS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])


def refine(grid: Grid) -> Grid:
    """The grid with every edge halved. The children of cell c are c * 2^dim and those after it."""
    if grid.order > 1:
        raise StudyError(
            f"mesh: curved cells (order {grid.order}) cannot be refined, because the file does "
            "not hold the true boundary. Give a list of files, from coarse to fine, instead."
        )
    reference = CELLS[grid.cell]
    cells = _turn_to_shortest_diagonal(grid) if grid.cell == "tetrahedron" else grid.cells
    plain = cells is grid.cells and grid.same is None
    turned = grid if plain else replace(grid, cells=cells, same=None)
    children = children_of(reference.size, reference.simplex)

    points, same = [grid.points], grid.same
    node: dict[tuple[int, ...], np.ndarray] = {(i,): column for i, column in enumerate(cells.T)}
    for size in (2, 4, 8):
        entities = sorted({entity for child in children for entity in child if len(entity) == size})
        if entities:
            rows = cells[:, entities].reshape(-1, size)
            _, first, number = np.unique(keys(rows), return_index=True, return_inverse=True)
            number = sum(map(len, points)) + number.reshape(len(cells), -1)
            node |= dict(zip(entities, number.T, strict=True))
            if same is not None:
                same = np.append(same, len(same) + first_alike(keys(same[rows[first]])))
            points.append(centres(grid.points[rows[first]]))

    def split(facets: np.ndarray) -> np.ndarray:
        parents, sides = np.divmod(facets, len(reference.facets))
        pieces = [
            np.column_stack([node[tuple(facet[i] for i in entity)][owners] for entity in child])
            for side, facet in enumerate(reference.facets)
            for owners in [parents[sides == side]]
            for child in children_of(len(facet), reference.simplex)
        ]
        return np.concatenate(pieces)

    count = len(children)
    fine = np.column_stack([node[entity] for child in children for entity in child])
    return replace(
        grid,
        points=np.concatenate(points),
        cells=fine.reshape(-1, reference.size),
        same=same,
        boundaries={name: split(turned.slots(name)) for name in grid.boundaries},
        periods=tuple(replace(p, facets=split(turned.slots_of(p.facets))) for p in grid.periods),
        regions={
            name: (count * parents[:, None] + np.arange(count)).ravel()
            for name, parents in grid.regions.items()
        },
    )


def centres(x: np.ndarray) -> np.ndarray:
    """The centres of edges, quadrilaterals or hexahedra, each given by a row of vertices."""
    while x.shape[1] > 1:  # halving keeps a point exactly on a side x = constant
        x = (x[:, ::2] + x[:, 1::2]) / 2
    return x[:, 0]


def children_of(size: int, simplex: bool) -> list[list[tuple[int, ...]]]:
    """The children of a cell or facet with `size` vertices."""
    if simplex and size > 2:
        table = _TRIANGLE if size == 3 else _TETRAHEDRON
        return [[tuple(map(int, word)) for word in child.split()] for child in table.split(",")]
    # Corner b of the child at corner a is the centre of the smallest entity that holds both.
    vertices = range(size)
    spans = [
        tuple(v for v in vertices if v & a & b == a & b and v | a | b == a | b)
        for a, b in product(vertices, vertices)
    ]
    return [spans[a * size : (a + 1) * size] for a in vertices]


def _turn_to_shortest_diagonal(grid: Grid) -> np.ndarray:
    """Order each tetrahedron so that its inner octahedron is cut along its shortest diagonal."""
    x = grid.points[grid.cells]
    scores = []
    for a, b, c, d in _DIAGONALS:
        first, second = (((x[:, i] - x[:, j]) ** 2).sum(axis=1) for i, j in ((a, c), (b, d)))
        # 4 diagonal² = Σ edge² - 2 (first + second). On a tie the more equal pair of edges wins,
        # which cuts the tetrahedra of a cube into copies of themselves.
        scores.append(first + second - 1e-6 * np.abs(first - second))
    return np.take_along_axis(grid.cells, _DIAGONALS[np.argmax(scores, axis=0)], axis=1)
