"""The true cells of a 2D grid as polygons, whose vertices include their hanging nodes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dgstudy.meshes import topology
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import names, true_cells
from dgstudy.meshes.partitions.triangulation import cross, triangulate


@dataclass(frozen=True, eq=False)
class Outlines:
    """One entry for each edge of each polygon, going round them in turn.

    An edge starts at its node, and lies in the slot `sources` of the grid, or in none (-1).
    """

    points: np.ndarray
    nodes: np.ndarray
    owners: np.ndarray
    sources: np.ndarray

    @cached_property
    def following(self) -> np.ndarray:
        return following(self.owners)

    @property
    def edges(self) -> np.ndarray:
        return np.column_stack([self.nodes, self.nodes[self.following]])

    def take(self, entries: np.ndarray) -> "Outlines":
        return Outlines(self.points, *(v[entries] for v in (self.nodes, self.owners, self.sources)))

    def starting_at(self, marked: np.ndarray) -> np.ndarray:
        """The order of entries in which each polygon starts at its first marked one."""
        entries = np.flatnonzero(marked)
        first = entries[np.unique(self.owners[entries], return_index=True)[1]]
        early = np.arange(len(marked)) < first[self.owners]
        return np.argsort(2 * self.owners + early, kind="stable")

    def split(self, edges: np.ndarray, nodes: np.ndarray) -> "Outlines":
        """The outlines with each node put into its edge, in every polygon that has that edge."""
        own, asked = np.split(topology.keys(np.concatenate([self.edges, edges])), [len(self.nodes)])
        asked, nodes = np.unique(np.column_stack([asked, nodes]), axis=0).T
        low, high = np.searchsorted(asked, own), np.searchsorted(asked, own, "right")
        hosts = np.arange(len(own)).repeat(high - low)
        added = nodes[low[hosts] + np.arange(len(hosts)) - np.searchsorted(hosts, hosts)]
        start, end = self.points[self.edges[hosts].T]
        along = ((self.points[added] - start) * (end - start)).sum(axis=1)
        entries = np.append(np.arange(len(own)), hosts)
        order = np.lexsort([np.append(np.full(len(own), -np.inf), along), entries])
        return replace(self.take(entries[order]), nodes=np.append(self.nodes, added)[order])

    def pieces(self, old: Grid, origins: np.ndarray) -> Grid:
        """The partition, with the names of `old`. `origins` has an old piece for each polygon."""
        cells, parents = triangulate(self.points, self.nodes, self.owners)
        named = np.isin(self.sources, old.exterior)
        new = Grid("triangle", self.points, cells, parents=parents)
        return names.inherit(new, old, origins[parents], self.edges[named], self.sources[named])


def following(owners: np.ndarray) -> np.ndarray:
    """For each entry, the next one round its polygon."""
    last = np.flatnonzero(np.diff(owners, append=-1))
    result = np.arange(1, len(owners) + 1)
    result[last] = np.append(0, last[:-1] + 1)
    return result


def of(grid: Grid) -> Outlines:
    """The anticlockwise outlines of a 2D grid's true cells, which must be simple polygons."""
    own, other = true_cells.across(grid)
    slots = np.flatnonzero(own != other)
    edges, owners = grid.facet_points(slots), own[slots]
    start, end = grid.points[edges.T]
    inside = grid.points[grid.cells[slots // len(CELLS[grid.cell].facets)]] - start[:, None]
    backwards = cross(end - start, inside.sum(axis=1)) < 0
    edges[backwards] = edges[backwards, ::-1]

    leaving, reaching = owners * len(grid.points) + edges.T
    by_start = np.argsort(leaving)
    after = by_start[np.searchsorted(leaving[by_start], reaching)]
    sizes = np.bincount(owners)
    places = np.cumsum(sizes) - sizes
    order, current, left = np.zeros(len(slots), np.int64), by_start[places], sizes
    while len(current):
        order[places] = current
        places, current, left = (v[left > 1] for v in (places + 1, after[current], left - 1))
    return Outlines(grid.points, edges[order, 0], owners[order], slots[order])
