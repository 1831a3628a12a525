"""Carrying boundaries, regions and periodic sides over to a grid that is made from another."""

from dataclasses import replace

import numpy as np

from dgstudy.meshes import topology
from dgstudy.meshes.grid import Grid


def inherit(
    new: Grid, old: Grid, origins: np.ndarray, facets: np.ndarray, sources: np.ndarray
) -> Grid:
    """`new` with the names of `old`, and without points that no cell uses.

    `origins` gives the old cell of each new one. The new `facets`, given by their vertices, lie
    in the old slots `sources`. A boundary that now lies wholly inside becomes an interface.
    """
    outside = topology.find(facets, new.facet_points(new.exterior)) >= 0
    used = np.bincount(new.cells.ravel(), minlength=len(new.points)) > 0
    number = np.cumsum(used) - 1
    facets, sources = number[facets[outside]], sources[outside]
    boundaries = {name: facets[np.isin(sources, old.slots(name))] for name in old.boundaries}
    return replace(
        new,
        points=new.points[used],
        cells=number[new.cells],
        boundaries={name: rows for name, rows in boundaries.items() if len(rows)},
        regions={name: np.flatnonzero(np.isin(origins, c)) for name, c in old.regions.items()},
        numbers=old.numbers,
        interfaces=(*old.interfaces, *(name for name, rows in boundaries.items() if not len(rows))),
        periods=tuple(
            replace(period, facets=facets[np.isin(sources, old.slots_of(period.facets))])
            for period in old.periods
        ),
    )


def refined(
    first: Grid, points: np.ndarray, cells: np.ndarray, sources: np.ndarray, roots: np.ndarray
) -> Grid:
    """The grid of cells that refinement has made from `first`, with its boundaries and regions.

    `sources` gives the slot of `first` that holds each new slot, or −1, and `roots` the cell of
    `first` that holds each new cell.
    """

    def within(slots: np.ndarray) -> np.ndarray:
        return topology.facet_points(first.cell, cells, np.flatnonzero(np.isin(sources, slots)))

    return replace(
        first,
        points=points,
        cells=cells,
        boundaries={name: within(first.slots(name)) for name in first.boundaries},
        regions={name: np.flatnonzero(np.isin(roots, c)) for name, c in first.regions.items()},
        parents=None,
        extra=None,
    )
