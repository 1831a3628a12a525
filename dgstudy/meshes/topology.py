"""Which cells meet where. Facet f of cell c has the slot c * (facets per cell) + f."""

from collections.abc import Iterator

import numpy as np

from dgstudy.meshes.cells import CELLS


def keys(rows: np.ndarray) -> np.ndarray:
    """One integer for each row of point indices, equal where two rows hold the same points."""
    columns = list(rows.T)
    # Sorting whole columns against each other is far quicker than sorting many short rows.
    for last in range(len(columns) - 1, 0, -1):
        for i in range(last):
            a, b = columns[i : i + 2]
            columns[i : i + 2] = np.minimum(a, b), np.maximum(a, b)
    base = int(rows.max(initial=0)) + 1
    key = columns[0].astype(np.int64)
    for column in columns[1:]:
        if (int(key.max(initial=0)) + 1) * base >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    return key


def find(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each row, the index of a row of `table` with the same points, or -1."""
    if not len(table):
        return np.full(len(rows), -1)
    known, wanted = np.split(keys(np.concatenate([table, rows])), [len(table)])
    order = np.argsort(known)
    nearest = order[np.searchsorted(known[order], wanted).clip(max=len(table) - 1)]
    return np.where(known[nearest] == wanted, nearest, -1)


def first_alike(labels: np.ndarray) -> np.ndarray:
    """For each label, the index at which it first stands."""
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    return first[group]


def touching(cells: np.ndarray, points: np.ndarray, size: int) -> np.ndarray:
    """Whether each cell has one of these points, of `size` in all."""
    marked, found = np.zeros(size, bool), np.zeros(len(cells), bool)
    marked[points] = True
    for column in cells.T:
        found |= marked[column]
    return found


def facet_points(cell: str, cells: np.ndarray, slots: np.ndarray | None = None) -> np.ndarray:
    """The vertices of the facets in the given slots, or in all slots."""
    local = np.array(CELLS[cell].facets)
    if slots is None:
        return cells[:, local].reshape(-1, local.shape[1])
    return cells[slots[:, None] // len(local), local[slots % len(local)]]


def twins(cell: str, cells: np.ndarray) -> np.ndarray:
    """For each slot, the neighbouring cell's slot of the same facet, or -1 on the boundary."""
    key = keys(facet_points(cell, cells))
    order = np.argsort(key, kind="stable")
    pairs = np.flatnonzero(np.diff(key[order]) == 0)
    twin = np.full(len(key), -1)
    twin[order[pairs]] = order[pairs + 1]
    twin[order[pairs + 1]] = order[pairs]
    return twin


def components(links: np.ndarray, size: int) -> np.ndarray:
    """For each of `size` points, the lowest point of its connected component.

    Each row of `links` lists points that are connected, as the vertices of a cell are.
    """
    from scipy.sparse import coo_array, csgraph  # slow to import, and few meshes need it

    ends = links[:, 0].repeat(links.shape[1] - 1), links[:, 1:].ravel()
    graph = coo_array((np.ones(len(ends[0]), bool), ends), shape=(size, size))
    return first_alike(csgraph.connected_components(graph, directed=False)[1])


def by_label(labels: np.ndarray) -> Iterator[np.ndarray]:
    """The indices that share a label, a row for each label, in tables of one length."""
    order = np.argsort(labels, kind="stable")
    _, starts, counts = np.unique(labels[order], return_index=True, return_counts=True)
    for count in np.unique(counts):
        yield order[starts[counts == count, None] + np.arange(count)]
