"""Merging the cells of a grid into connected, compact ones, within its regions."""

from dataclasses import replace

import numpy as np

from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import true_cells
from dgstudy.meshes.topology import components

_SMOOTHINGS = 4


def agglomerate(grid: Grid, size: int) -> Grid:
    """The grid whose true cells are about `size` of the present ones each.

    Each connected part of a region is bisected again and again. Where that tears a cell apart,
    the small fragments go to neighbours, and so do the teeth that a straight cut leaves.
    """
    centres = true_cells.volumes_and_centroids(grid)[1]
    links = np.column_stack(true_cells.across(grid))
    links = links[links[:, 0] < links[:, 1]]
    first = true_cells.first_pieces(grid)
    for cells in grid.regions.values():
        links = _within(links, np.isin(first, cells))
    labels = _bisected(centres, _connected(links, len(centres)), size)
    labels = _connected(_within(links, labels), len(centres))
    labels = _without_fragments(labels, links, centres, size)
    for _ in range(_SMOOTHINGS):
        labels = _without_teeth(labels, links, size)
    return replace(grid, parents=labels[true_cells.parents_of(grid)], original=None)


def _within(links: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return links[labels[links[:, 0]] == labels[links[:, 1]]]


def _connected(links: np.ndarray, count: int) -> np.ndarray:
    return np.unique(components(links, count), return_inverse=True)[1]


def _bisected(centres: np.ndarray, labels: np.ndarray, size: int) -> np.ndarray:
    """Labels of groups of about `size`, cut from the given groups across their longest sides."""
    count, dim = centres.shape
    # Centres in one plane must tie in spite of round-off, or a cut along it would be ragged.
    centres = centres - centres.min(axis=0)
    centres = np.rint(centres / (centres.max() or 1) * 1e10)
    ranks = np.array(
        [np.argsort(np.lexsort(np.roll(centres.T, -1 - a, axis=0))) for a in range(dim)]
    )
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    shares = np.maximum(1, (2 * sizes + size) // (2 * size))
    while shares.max() > 1:
        starts, x = np.cumsum(sizes) - sizes, centres[order]
        axes = (np.maximum.reduceat(x, starts) - np.minimum.reduceat(x, starts)).argmax(axis=1)
        group = np.arange(len(sizes)).repeat(sizes)
        order = order[np.argsort(group * count + ranks[axes[group], order])]
        low = shares // 2
        cut = (2 * sizes * low + shares) // (2 * shares)
        sizes, shares = np.column_stack([cut, sizes - cut]), np.column_stack([low, shares - low])
        sizes, shares = sizes[shares > 0], shares[shares > 0]
    return np.arange(len(sizes)).repeat(sizes)[np.argsort(order)]


def _without_fragments(
    labels: np.ndarray, links: np.ndarray, centres: np.ndarray, size: int
) -> np.ndarray:
    """Each group of half the size or less joins a neighbour: a small, near and close-knit one."""
    while True:
        sizes = np.bincount(labels)
        ends = labels[links]
        wanted = (ends[:, 0] != ends[:, 1]) & (2 * sizes[ends].min(axis=1) <= size)
        if not wanted.any():
            return labels
        links, ends = links[wanted], np.sort(ends[wanted], axis=1)
        keys, shared = np.unique(ends[:, 0] * len(sizes) + ends[:, 1], return_counts=True)
        pairs = np.column_stack(np.divmod(keys, len(sizes)))
        x = np.column_stack([np.bincount(labels, column) for column in centres.T]) / sizes[:, None]
        distances = ((x[pairs[:, 0]] - x[pairs[:, 1]]) ** 2).sum(axis=1)
        cost = (sizes[pairs].sum(axis=1) ** 2 * distances / shared).astype(np.float32)
        # Ties are broken out of order, or a regular mesh would merge one pair in each round.
        scattered = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        pairs = pairs[np.lexsort([scattered, cost])]
        best = np.full(len(sizes), len(pairs))
        np.minimum.at(best, pairs.ravel(), np.arange(len(pairs)).repeat(2))
        mutual = (best[pairs] == np.arange(len(pairs))[:, None]).all(axis=1)
        labels = _connected(pairs[mutual], len(sizes))[labels]


def _without_teeth(labels: np.ndarray, links: np.ndarray, size: int) -> np.ndarray:
    """A cell that hangs on its group by one facet moves to a group with which it shares more."""
    count, sizes = len(labels), np.bincount(labels)
    cells, others = np.concatenate([links, links[:, ::-1]]).T
    inner = labels[cells] == labels[others]
    loose = ~inner & (np.bincount(cells[inner], minlength=count) == 1)[cells]
    keys, shared = np.unique(cells[loose] * count + labels[others[loose]], return_counts=True)
    teeth, groups = np.divmod(keys[shared > 1], count)
    teeth, first = np.unique(teeth, return_index=True)
    groups, moving = groups[first], np.zeros(count, bool)
    moving[teeth] = True
    # The neighbours of a cell that moves stay, so both groups remain connected.
    moving[links[moving[links].all(axis=1), 1]] = False
    teeth, groups = teeth[moving[teeth]], groups[moving[teeth]]
    allowed = (2 * (sizes[labels[teeth]] - _turns(labels[teeth])) > size) & (
        2 * (sizes[groups] + _turns(groups)) <= 3 * size
    )
    labels = labels.copy()
    labels[teeth[allowed]] = groups[allowed]
    return labels


def _turns(values: np.ndarray) -> np.ndarray:
    """For each entry, how often its value has come up to there."""
    order = np.argsort(values, kind="stable")
    return (np.arange(len(order)) + 1 - np.searchsorted(values[order], values[order]))[
        np.argsort(order)
    ]
