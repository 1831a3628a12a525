"""Integration by repeated halving, towards whatever the integrand has of singularities.

Each cell or facet is the image of a unit cube, collapsed for a simplex, so that its vertices and
edges lie along the cube's axes. A box in the cube is halved in the direction where that changes its
integral most, and so an edge takes little more work than a corner.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dgstudy.fenicsx.mesh import cell_nodes, is_simplex
from dgstudy.quadrature.points import PointSets
from dgstudy.quadrature.sampling import CHUNK, Sampler

TOLERANCE = 5e-5  # of a cell's integral: what halving a box may still change
_NARROWEST = 2.0**-30  # of a box. What lies within is extrapolated
_DIGITS_LEFT = 1e-11  # the least width of a box over its distance from the origin
_MOST_POINTS = 60_000_000  # on all ranks together: about a minute's work
_AT_ONCE = 1_000_000  # points
_COLLAPSE = 0.01  # of the gain from one halving to the next, which shows a smooth integrand
_DIVERGENT = 0.97  # ratio of successive gains
_AGREEMENT = 40  # tolerances, within which two extrapolations must lie: 0.1% of a norm
_BIAS = np.array([1, 0.93, 0.87])  # so that round-off does not choose between equal directions


@dataclass(frozen=True, eq=False)
class IntegrationRegion:
    """Cells, or one facet of each, with what is to be integrated over them."""

    mesh: Mesh
    integrands: Sampler  # of a vector, in terms of the reference cell
    degree: int  # of the quadrature
    cells: np.ndarray
    sides: np.ndarray | None = None

    @property
    def dim(self) -> int:
        return self.mesh.topology.dim - (self.sides is not None)

    def by_rule(self, degree: int, shift: float = 0) -> np.ndarray:
        """The terms of the form compiler's rule, by entity, point and integrand."""
        kind = basix.cell.subentity_types(self.mesh.basix_cell())[self.dim][0]
        points, weights = basix.make_quadrature(kind, degree)
        rows = np.arange(len(self.cells))
        return self._at(rows, points[None] * (1 - shift), 0 * rows) * weights[:, None]

    def in_boxes(self, rows: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """The integrals over boxes, each a lower corner and the widths, in these entities."""
        nodes, weights = gauss(self.degree, self.dim)
        found, step = [np.zeros((0, *self.integrands.shape))], _AT_ONCE // len(nodes) + 1
        for start in range(0, len(rows), step):
            distinct, sets = np.unique(boxes[start : start + step], axis=0, return_inverse=True)
            points = distinct[:, :1] + distinct[:, 1:] * nodes
            scaled = distinct[:, 1:].prod(axis=2) * weights
            left = np.ones(scaled.shape)
            for axis in range(self.dim * is_simplex(self.mesh)):
                scaled *= left
                points[..., axis], left = left * points[..., axis], left * (1 - points[..., axis])
            values = self._at(rows[start : start + step], points, sets := sets.ravel())
            found.append(np.einsum("rp,rpi->ri", scaled[sets], values))
        return np.concatenate(found)

    @cached_property
    def narrowest(self) -> np.ndarray:
        nodes = self.mesh.geometry.x[cell_nodes(self.mesh)[self.cells]]
        remoteness = np.abs(nodes).max(axis=(1, 2)) / np.ptp(nodes, axis=1).max(axis=1)
        return np.maximum(_NARROWEST, _DIGITS_LEFT * remoteness)

    def _at(self, rows: np.ndarray, points: np.ndarray, sets: np.ndarray) -> np.ndarray:
        if self.sides is None:
            return self._sampled(self.cells[rows], 0 * rows, points, sets)
        cell = self.mesh.basix_cell()
        corners = basix.geometry(cell)[basix.topology(cell)[self.dim]]
        axes = corners[:, 1 : self.dim + 1] - corners[:, :1]
        placed = np.concatenate([own[0] + points @ a for own, a in zip(corners, axes, strict=True)])
        sides = self.sides[rows]
        return self._sampled(self.cells[rows], sides, placed, sides * len(points) + sets)

    def _sampled(
        self, cells: np.ndarray, sides: np.ndarray, points: np.ndarray, sets: np.ndarray
    ) -> np.ndarray:
        """The integrands by cell, point and entry, where each cell takes one of the sets of points.

        Where an integrand is undefined, as at the very singularity, it counts as zero.
        """
        values = np.empty((len(cells), points.shape[1], *self.integrands.shape))
        order, step = np.argsort(sets, kind="stable"), max(1, CHUNK // points.shape[1])
        for start in range(0, len(cells), step):
            rows = order[start : start + step]
            used, starts = np.unique(sets[rows], return_index=True)
            at = PointSets(self.mesh, cells[rows], points[used], cuts=starts[1:], sides=sides[rows])
            for index, found in enumerate(self.integrands.components(at)):
                values[rows, :, index] = found
        return np.nan_to_num(values, copy=False, posinf=0, neginf=0)


@cache
def gauss(degree: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The product rule on the unit cube."""
    nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    points, factors = (np.array(list(product(a / 2, repeat=dim))) for a in (nodes + 1, weights))
    return points, factors.prod(axis=1)


def subdivided(entities: IntegrationRegion, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The integrals by adaptive quadrature, and an estimate of what each still lacks.

    Changes below `least` do not count. An integral that does not converge lacks infinitely much.
    All ranks must call it together.
    """
    dim, comm = entities.dim, entities.mesh.comm
    rows = np.arange(len(entities.cells))
    boxes = np.tile([np.zeros(dim), np.ones(dim)], (len(rows), 1, 1))
    values = entities.in_boxes(rows, boxes)
    history, lacking = [values.copy()], np.zeros(values.shape)
    before = np.full(len(rows), 2.0)  # the gains of each box's forebears, over what is allowed
    left = _MOST_POINTS // (2 * dim * len(gauss(entities.degree, dim)[0]))
    while active := comm.allreduce(len(rows)):
        left -= active
        halves, each = _halves(boxes), np.arange(len(rows))
        parts = entities.in_boxes(np.repeat(rows, 2 * dim), halves.reshape(-1, 2, dim))
        parts = parts.reshape(len(rows), dim, 2, values.shape[1])
        gains = parts.sum(axis=2) - values[:, None]
        allowed = np.maximum(TOLERANCE * np.abs(history[-1]), least) + 1e-300
        excess = (np.abs(gains) / allowed[rows, None]).max(axis=2) * _BIAS[:dim]
        axis, worst = excess.argmax(axis=1), excess.max(axis=1)
        # At a corner, one halving may gain little and the next much. Elsewhere the gains collapse.
        going = (worst > 1) | ((before > 1) & (worst > _COLLAPSE * before))
        history.append(totals := history[-1].copy())
        np.add.at(totals, rows, np.where(going[:, None], gains[each, axis], gains.sum(axis=1)))

        stalled = np.unique(rows[going & (boxes[each, 1, axis] <= entities.narrowest[rows])])
        rest = _remainder([own[stalled] for own in history], allowed[stalled], dim)
        totals[stalled] += np.where(np.isfinite(rest), rest, 0)
        lacking[stalled] += np.where(np.isfinite(rest), 0, np.inf)
        going &= ~np.isin(rows, stalled)
        if left < 2 * comm.allreduce(int(going.sum())):
            np.add.at(lacking, rows[going], gains[each, axis][going])
            break
        before = np.repeat(np.maximum(worst, before / 3)[going], 2)
        rows, chosen = np.repeat(rows[going], 2), (each[going], axis[going])
        boxes, values = (
            halves[chosen].reshape(-1, 2, dim),
            parts[chosen].reshape(-1, least.shape[1]),
        )
    return history[-1], lacking


def _halves(boxes: np.ndarray) -> np.ndarray:
    """Both halves of each box in each direction, by box, direction and half."""
    dim = boxes.shape[2]
    halves = np.tile(boxes[:, None, None], (1, dim, 2, 1, 1))
    for axis in range(dim):
        halves[:, axis, :, 1, axis] /= 2
        halves[:, axis, 1, 0, axis] += halves[:, axis, 1, 1, axis]
    return halves


def _remainder(history: list[np.ndarray], allowed: np.ndarray, dim: int) -> np.ndarray:
    """What further halving would add. Towards a power of the distance, the gains are geometric."""
    period = (1, 2, 6)[dim - 1]  # whether one, two or three directions take turns
    lag = (len(history) - 1 - period) // (3 * period) * period
    if lag <= 0:
        return np.where(np.abs(history[-1] - history[-2]) > _AGREEMENT * allowed, np.inf, 0)

    def limit(end: int) -> np.ndarray:
        before, last = np.diff([history[end - 2 * lag], history[end - lag], history[end]], axis=0)
        ratio = last / before
        rest = np.where(np.abs(ratio) < _DIVERGENT, last * ratio / (1 - ratio), np.inf)
        return history[end] + np.where(np.abs(last) > allowed, rest, 0)

    with np.errstate(all="ignore"):
        agreed = np.abs(limit(-1) - limit(-1 - period)) < _AGREEMENT * allowed
        return np.where(agreed, limit(-1) - history[-1], np.inf)
