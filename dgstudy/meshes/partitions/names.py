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
