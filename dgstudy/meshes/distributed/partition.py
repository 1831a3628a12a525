"""The true cells of a partition, as one rank holds them in pieces."""

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from dgstudy.meshes.topology import by_label

_HULL_ABOVE = 200  # points, from which their convex hull is worth finding first


@dataclass(frozen=True, eq=False)
class Partition:
    """The true cells of a mesh in which each is made of conforming pieces.

    Arrays are by local piece. A rank owns all of a true cell's pieces or none.
    """

    parents: np.ndarray  # the true cell's number in the whole mesh, ghosts included
    diameters: np.ndarray  # of the true cell, for owned pieces
    extra: np.ndarray  # its degree above the lowest, for owned pieces
    lowest: int  # of what is added to the degree anywhere
    spread: int  # the highest less the lowest
    total_degree: bool  # the cells carry polynomials in x, and not those of the pieces' element
    facets: np.ndarray  # the local facets that are not within a true cell
    boundaries: tuple[np.ndarray, ...] = ()  # the local facets of each named boundary

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each owned piece, the sum of the values, or rows, of its true cell's pieces."""
        labels = np.unique(self.parents[: len(values)], return_inverse=True)[1]
        sums = np.zeros(values.shape)
        np.add.at(sums, labels, values)
        return sums[labels]

    def groups(self) -> Iterator[np.ndarray]:
        """The owned true cells, a row of pieces each, in groups of one length and one degree."""
        for rows in by_label(self.parents[: len(self.extra)]):
            yield from (rows[self.extra[rows[:, 0]] == e] for e in np.unique(self.extra[rows]))


# Every space on a mesh of pieces stands for the true cells' polynomials, whoever made it.
PARTITIONS: WeakKeyDictionary[Mesh, Partition] = WeakKeyDictionary()


def diameters_by_label(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each row of points, the diameter of all rows with its label."""
    found = np.zeros(len(labels))
    for rows in by_label(labels):
        sets = points[rows].reshape(len(rows), -1, points.shape[-1])
        if sets.shape[1] > _HULL_ABOVE and sets.shape[2] > 1:
            found[rows] = [[_diameters(_hull(own)[None])[0]] for own in sets]
        else:
            found[rows] = _diameters(sets)[:, None]
    return found


def _diameters(sets: np.ndarray) -> np.ndarray:
    squares = np.zeros(len(sets))
    for first in range(sets.shape[1] - 1):
        gaps = sets[:, first + 1 :] - sets[:, first, None]
        np.maximum(squares, np.einsum("cpi,cpi->cp", gaps, gaps).max(axis=1), out=squares)
    return np.sqrt(squares)


def _hull(points: np.ndarray) -> np.ndarray:
    from scipy.spatial import ConvexHull

    # Joggled, as a facet's points lie in a plane.
    return points[ConvexHull(points - points[0], qhull_options="QJ").vertices]
