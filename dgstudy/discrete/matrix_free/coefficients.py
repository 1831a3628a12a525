"""Geometry and coefficients at the quadrature points, as `struct batch` in lanes.h holds them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl

from dgstudy.discrete.integrals import varies
from dgstudy.discrete.matrix_free.neighbours import Neighbours, aligned
from dgstudy.discrete.matrix_free.reference import NotCovered, ReferenceTables
from dgstudy.problems.facets import TINY
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Points, Sampler, cell_facets

_CHUNK = 65536  # points at a time


class Coefficients:
    """Each has an entry for every point if it varies within cells, and else one. Not collective.

    A scalar K is kept apart from the geometry, which on an affine cell then takes little memory.
    """

    def __init__(self, problem: Problem, reference: ReferenceTables) -> None:
        self._problem, self._reference, K = problem, reference, problem.diffusion
        self._tensor, self._varies = bool(K.ufl_shape), varies(K)
        self._diffusion = Sampler(K)
        self._reaction = None if problem.reaction is None else Sampler(problem.reaction)
        self._robin = [(b.part, b.alpha) for b in problem.boundaries if b.alpha is not None]
        curved = not problem.terms.one_jacobian
        shape = curved or (self._varies and self._tensor)
        inside, on_facet = len(reference.inside.reference), len(reference.facet_rule[1])
        reaction = self._reaction and (inside if curved or varies(problem.reaction) else 1)
        self._counts = {
            "metric": inside if shape else 1,
            "factor": inside if self._varies and not self._tensor else 1,
            "reaction": reaction or 0,
            "conormal": on_facet if shape else 1,
            "share": on_facet if self._varies or (curved and self._tensor) else 1,
            "penalty": on_facet if self._varies or curved else 1,
            "robin": on_facet * bool(self._robin),
        }
        self.sizes = {f"{name.upper()}_POINTS": count for name, count in self._counts.items()}

    def of_operator(
        self, batches: np.ndarray, neighbours: Neighbours, sizes: np.ndarray, power: float
    ) -> np.ndarray:
        """`sizes` is h_F as each cell sees it, and the penalty has this power of the smaller."""
        data, facets = self._empty(batches), cell_facets(self._problem.mesh)
        on_facets = data["facet"]
        kappa = np.zeros((*facets.shape, self._counts["share"]))
        for rows, cells in self._chunks(batches):
            kappa[cells], area = self._fill(data, rows, cells)
            _put(on_facets["penalty"], rows, area)

        fixed = np.zeros(facets.shape, bool)
        for part, _ in self._problem.weak_data():
            fixed |= np.isin(facets, part.facets)
        orders = np.array(list(self._reference.turns.values()))
        for rows, cells in self._chunks(batches):
            other = neighbours.cells[cells], neighbours.sides[cells]
            own, opposite, inner = kappa[cells], kappa[other], other[0] >= 0
            if kappa.shape[2] > 1:
                opposite = np.take_along_axis(opposite, orders[neighbours.turns[cells]], axis=2)
            self._require_declared_jumps(own, opposite, inner)
            weight = opposite / (own + opposite + TINY)
            weight[~inner] = fixed[cells][~inner, None]
            h = np.where(inner, np.minimum(sizes[cells], sizes[other]), sizes[cells]) ** power
            _put(on_facets["share"], rows, weight if self._tensor else weight * own)
            harmonic = weight * own * ((1 + inner) / h)[..., None]
            on_facets["penalty"][rows] *= _in_lanes(harmonic, batches.shape[1])
        self._fill_robin(data, batches, facets)
        return data

    def of_trace_inequality(self, batches: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For `trace_constant`, with a weight for each facet of each cell."""
        data = self._empty(batches)
        for rows, cells in self._chunks(batches):
            kappa, area = self._fill(data, rows, cells)
            factor = 1 / (kappa + TINY) if self._tensor else kappa
            _put(data["facet"]["penalty"], rows, weights[cells][..., None] * factor / area)
        data["reaction"] = 0
        return data

    def _empty(self, batches: np.ndarray) -> np.ndarray:
        dim, lanes = self._reference.dim, batches.shape[1]
        shapes = {"metric": (dim * (dim + 1) // 2,), "conormal": (dim,)}
        fields = [
            (name, float, (count, *shapes.get(name, ()), lanes))
            for name, count in self._counts.items()
        ]
        kind = np.dtype([*fields[:3], ("facet", fields[3:], (len(self._reference.sides),))])
        return aligned(len(batches) * kind.itemsize // 8).view(kind)

    def _chunks(self, batches: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        step = math.ceil(_CHUNK / batches.shape[1] / max(8, *self._counts.values()))
        for start in range(0, len(batches), step):
            yield slice(start, start + step), batches[start : start + step].ravel()

    def _at(self, sampler: Sampler, points: Points, varying: bool) -> np.ndarray:
        return sampler(points if varying else replace(points, reference=points.reference[:1]))

    def _fill(
        self, data: np.ndarray, rows: slice, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Put in what needs no neighbour. Returns n·Kn and the area, by cell, facet and point."""
        reference, dim = self._reference, self._reference.dim
        inside = replace(reference.inside, cells=cells)
        volume, inverse = inside.stretch, inside.inverse_jacobian
        K = self._at(self._diffusion, inside, self._varies)
        right = inverse
        if self._tensor:
            K = K.reshape(len(cells), -1, dim, dim)
            if np.abs(K - K.swapaxes(2, 3)).max() > 1e-15 * np.abs(K).max():
                raise NotCovered("the diffusion is not symmetric")
            right = inverse @ K
        i, j = np.tril_indices(dim)
        metric = np.einsum("cpki,cpki->cpk", right[:, :, i], inverse[:, :, j])
        _put(data["metric"], rows, metric * volume[..., None])
        _put(data["factor"], rows, np.ones((len(cells), 1)) if self._tensor else K[..., 0])
        if self._reaction:
            c = self._at(self._reaction, inside, self._counts["reaction"] > 1)[..., 0]
            _put(data["reaction"], rows, c * volume)

        kappas, areas = [], []
        for f, side in enumerate(reference.sides):
            side = inside.alike(side)
            normal, K = side.normal, self._at(self._diffusion, side, self._varies)
            direction, kappa = normal, K[..., 0]
            if self._tensor:
                direction = _times(K.reshape(len(cells), -1, dim, dim), normal)
                kappa = (direction * normal).sum(axis=2)
            area = side.stretch * self._reference_area(side)
            conormal = _times(side.inverse_jacobian, direction) * area[..., None]
            _put(data["facet"]["conormal"][:, f], rows, conormal)
            kappas.append(kappa)
            areas.append(area)
        return np.stack(kappas, axis=1), np.stack(areas, axis=1)

    def _reference_area(self, side: Points) -> float:
        """Of a facet of the reference cell, over that of the reference facet."""
        return float(np.asarray(side.reference_weights).sum() / self._reference.facet_rule[1].sum())

    def _fill_robin(self, data: np.ndarray, batches: np.ndarray, facets: np.ndarray) -> None:
        for part, expression in self._robin:
            sampler, here = Sampler(expression), np.isin(facets, part.facets)[batches]
            for f, side in enumerate(self._reference.sides):
                batch, lane = np.nonzero(here[..., f])
                points = replace(side, cells=batches[batch, lane])
                alpha = sampler(points)[..., 0] * points.stretch * self._reference_area(side)
                data["facet"]["robin"][batch, f, :, lane] = alpha

    def _require_declared_jumps(
        self, own: np.ndarray, opposite: np.ndarray, inner: np.ndarray
    ) -> None:
        """The form takes weighted means only where K holds a function, or across a seam."""
        problem = self._problem
        if not self._varies or problem.terms.domain.shifts:
            return
        jumps = (np.abs(own - opposite) > 1e-9 * np.abs(own))[inner].any()
        if jumps and not ufl.algorithms.extract_coefficients(problem.diffusion):
            raise NotCovered("the diffusion jumps on facets, but not by a region or by `where`")


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return sum(matrices[..., i] * vectors[..., i, None] for i in range(vectors.shape[-1]))


def _in_lanes(values: np.ndarray, lanes: int) -> np.ndarray:
    return np.moveaxis(values.reshape(-1, lanes, *values.shape[1:]), 1, -1)


def _put(field: np.ndarray, rows: slice, values: np.ndarray) -> None:
    field[rows] = _in_lanes(values, field.shape[-1])
