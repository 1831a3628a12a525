"""The maximum of an error over cells, facets or a part of the boundary.

An error of degree p + 1 has up to that many extrema in each direction of a cell. A coarse lattice
finds the cells that may hold the maximum, a fine one the best of those, and a search the place.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.subdomains import entities_of
from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Expr
from dgstudy.measures.columns import Column
from dgstudy.problems.interface import Fields
from dgstudy.problems.sizes import on_true_cells
from dgstudy.quadrature.interior_facets import pairs
from dgstudy.quadrature.sampling import Points, Sampler, cell_facets, cells_by_side, cells_of

# Intervals of a lattice for each extremum, and the share of the largest value that goes on.
_COARSE, _FINE = (2, 0.6), (5, 0.9)
_SEARCHED = 6  # cells, and those that tie with them
_ROUNDS = 12  # each of which halves the search's box
_POINTS = 200_000  # at a time


@dataclass(frozen=True, eq=False)
class _Region:
    """The same entity of some cells: themselves, or a facet, perhaps with the cells behind it."""

    data: Sampler
    mesh: Mesh
    cells: np.ndarray
    corners: np.ndarray  # in the reference cell
    side: int | None = None
    behind: "_Region | None" = None

    def only(self, rows: np.ndarray | slice) -> "_Region":
        return replace(self, cells=self.cells[rows], behind=self.behind and self.behind.only(rows))

    def lattice(self, intervals: int) -> np.ndarray:
        """Equispaced points in the entity's own coordinates."""
        dim = self.mesh.topology.dim - (self.side is not None)
        steps = np.array(list(product(range(intervals + 1), repeat=dim)))
        return (steps[steps.sum(axis=1) <= intervals] if self._simplex(dim) else steps) / intervals

    def within(self, places: np.ndarray) -> np.ndarray:
        places = places.clip(0, 1)
        sums = places.sum(axis=1, keepdims=True)
        return places / np.maximum(sums, 1) if self._simplex(places.shape[1]) else places

    def values(self, places: np.ndarray) -> np.ndarray:
        """The length of the data, by cell and place. Where it is undefined, zero."""
        step, shares = _POINTS // len(places) + 1, [np.zeros((0, len(places)))]
        for start in range(0, len(self.cells), step):
            values = self.data(self.only(slice(start, start + step))._points(places))
            shares.append(np.nan_to_num(np.hypot.reduce(np.abs(values), axis=2), posinf=np.inf))
        return np.concatenate(shares)

    def _points(self, places: np.ndarray) -> Points:
        dim = places.shape[1]
        axes = self.corners[[1, 2, 3 if self._simplex(dim) else 4][:dim]] - self.corners[0]
        reference = self.corners[0] + places @ axes
        # Just off the entity's own boundary, where traces of two facets meet.
        reference += 1e-10 * (self.corners.mean(axis=0) - reference)
        behind = self.behind._points(places) if self.behind else None
        return Points(self.mesh, self.cells, reference, None, self.side, behind)

    def _simplex(self, dim: int) -> bool:
        return len(self.corners) == dim + 1


def maximum(d: Discretisation, column: Column, errors: Fields, roughly: bool = False) -> float:
    """The largest Euclidean length of the expression that the column's measure gives.

    `errors` holds each field's error, in terms of nodal functions. With `roughly`, only the coarse
    lattice is searched. All ranks must call it together.
    """
    comm, regions = d.space.mesh.comm, list(_regions(d, column, errors))
    extrema = d.degree + 1
    for density, share in (_COARSE, _FINE):
        values = [region.values(region.lattice(density * extrema)) for region in regions]
        best = [by_cell.max(axis=1) for by_cell in values]
        tops = np.sort(np.concatenate([np.zeros(1), *best]))[-_SEARCHED:]
        ranked = np.sort(np.concatenate(comm.allgather(tops)))[::-1]
        if roughly or not 0 < ranked[0] < np.inf:
            return float(ranked[0])
        least = share * ranked[0]
        if (density, share) == _FINE:
            least = max(least, ranked[:_SEARCHED][-1])
        kept = [np.flatnonzero(own >= least) for own in best]
        starts = [own[rows].argmax(axis=1) for own, rows in zip(values, kept, strict=True)]
        regions = [region.only(rows) for region, rows in zip(regions, kept, strict=True)]
    found = [
        _searched(region.only(np.array([row])), start, _FINE[0] * extrema)
        for region, places in zip(regions, starts, strict=True)
        for row, start in enumerate(places[:_SEARCHED])
    ]
    return float(max(comm.allgather(max(found, default=0.0))))


def _searched(region: _Region, start: int, intervals: int) -> float:
    place = region.lattice(intervals)[start]
    box = np.array(list(product(np.linspace(-1, 1, 5), repeat=len(place)))) / intervals
    for halvings in range(_ROUNDS):
        places = region.within(place + box / 2**halvings)
        (values,) = region.values(places)
        place = places[values.argmax()]
    return values.max()


def _regions(d: Discretisation, column: Column, errors: Fields) -> Iterator[_Region]:
    mesh, given = d.space.mesh, column.of(d, errors)
    terms: list[tuple[Expr, str, np.ndarray | None]]
    if isinstance(given, ufl.Form):
        terms = [
            (i.integrand(), i.integral_type(), entities_of(i, d.problem.terms))
            for i in on_true_cells(given, d.problem.terms).integrals()
        ]
    elif isinstance(given, ufl.core.expr.Expr):
        terms = [(given, "cell", None)]
    else:
        raise CaseError(f"{column.measure.label} must return an expression, or one times a measure")
    corners, facets = basix.geometry(mesh.basix_cell()), basix.topology(mesh.basix_cell())[-2]
    for expression, kind, entities in terms:
        data = Sampler(expression)
        cells = cells_of(mesh) if entities is None else entities[:, 0]
        if kind == "interior_facet":
            named = None if entities is None else cell_facets(mesh)[cells, entities[:, 1]]
            for front, back in pairs(mesh, named):
                behind = _Region(data, mesh, back.cells, back.corners, back.side)
                yield _Region(data, mesh, front.cells, front.corners, front.side, behind)
        elif kind == "cell" and column.field not in d.on_facets:
            yield _Region(data, mesh, cells, corners)
        else:
            if kind == "cell":
                by_side = [cells] * len(facets)
            elif entities is None:
                by_side = cells_by_side(mesh, d.problem.terms.domain.exterior)
            else:
                by_side = [cells[entities[:, 1] == side] for side in range(len(facets))]
            for side, own in enumerate(by_side):
                yield _Region(data, mesh, own, corners[facets[side]], side)
