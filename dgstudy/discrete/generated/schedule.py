"""The facets of a form's integrals, and the order in which the generated code takes them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import la

from dgstudy.discrete.generated.bases import TabulatedBasis
from dgstudy.discrete.subdomains import entities_of
from dgstudy.fenicsx.types import Integral
from dgstudy.problems.terms import Terms
from dgstudy.quadrature.interior_facets import Sides, pairs
from dgstudy.quadrature.sampling import cell_facets, cells_by_side, cells_of

CHUNK = 128  # cells, whose traces and loads should fit in the second-level cache

type FacetGroup = tuple[Sides, ...]  # facets that are alike, from one side or from both


class FacetBatches:
    """Both ranks at a facet integrate over it, so that no load has to be sent."""

    def __init__(self, terms: Terms, basis: TabulatedBasis) -> None:
        self._terms, self._mesh, self._basis = terms, terms.mesh, basis
        self._owned = len(cells_of(terms.mesh))

    def of(self, integral: Integral) -> list[FacetGroup]:
        """Collective."""
        entities, numbers = entities_of(integral, self._terms), cell_facets(self._mesh)
        if integral.integral_type() == "exterior_facet":
            if entities is None:
                cells = cells_by_side(self._mesh, self._terms.domain.exterior)
            else:
                cells = [entities[entities[:, 1] == side, 0] for side in range(numbers.shape[1])]
            groups = zip(cells, self._basis.corners, range(len(cells)), strict=True)
            return [(Sides(*group),) for group in groups if len(group[0])]
        if entities is None:
            return self._interior
        marks = la.vector(self._mesh.topology.index_map(self._basis.dim - 1))
        marks.array[numbers[entities[:, 0], entities[:, 1]]] = 1
        marks.scatter_forward()
        chosen = (_part(g, marks.array[numbers[g[0].cells, g[0].side]] > 0) for g in self._interior)
        return [group for group in chosen if len(group[0].cells)]

    @cached_property
    def _interior(self) -> list[FacetGroup]:
        """The "+" side is that of the rank that owns the facet, as in DOLFINx."""
        groups, numbers = [], cell_facets(self._mesh)
        owned = self._mesh.topology.index_map(self._basis.dim - 1).size_local
        for plus, minus in pairs(self._mesh):
            near = plus.cells < self._owned
            foreign = (numbers[plus.cells, plus.side] >= owned) & (minus.cells >= self._owned)
            groups += [_part((plus, minus), near & ~foreign)]
            # The first side's corners are to be in their usual order.
            usual = self._basis.corners[minus.side]
            order = np.abs(usual[:, None] - minus.corners).sum(axis=2).argmin(axis=1)
            swapped = (Sides(s.cells, s.corners[order], s.side) for s in (minus, plus))
            groups += [_part(tuple(swapped), near & foreign)]
        return [group for group in groups if len(group[0].cells)]


def _part(group: FacetGroup, chosen: np.ndarray) -> FacetGroup:
    return tuple(Sides(each.cells[chosen], each.corners, each.side) for each in group)


@dataclass(frozen=True, eq=False)
class CellSchedule:
    """The arrays of `struct operator` in kernels/residual.c."""

    ring: int
    slots: int  # batches in the ring, and those of the ghost cells
    ahead: np.ndarray
    last_job: np.ndarray
    jobs: np.ndarray
    turns: np.ndarray  # by turn and facet node
    positions: dict[int, list[np.ndarray]]  # by integral and group: batch × lanes + lane
    batches: dict[int, int]  # by integral


def schedule(
    groups: dict[int, list[FacetGroup]], basis: TabulatedBasis, owned: int, ghosts: int, lanes: int
) -> CellSchedule:
    """A facet belongs to the first chunk that has one of its cells."""
    chunks, facets, per_chunk = -(-owned // CHUNK), len(basis.corners), CHUNK // lanes
    ahead = np.minimum(np.arange(1, chunks + 1) * per_chunk, -(-owned // lanes))
    turns = {basis.turn(0, basis.corners[0]): 0}
    positions: dict[int, list[np.ndarray]] = {}
    batches, heads, slots = {}, [np.zeros((0, 5), int)], [np.zeros((0, 2, lanes), int)]
    for integral, own in groups.items():
        positions[integral], batches[integral] = [], 0
        if not own:
            continue
        sizes = [len(group[0].cells) for group in own]
        numbers = [turns.setdefault(basis.turn(g[-1].side, g[-1].corners), len(turns)) for g in own]
        slot = np.hstack([[s.cells * facets + s.side for s in (g[0], g[-1])] for g in own])
        cells, turn = slot // facets, np.repeat(numbers, sizes)
        chunk = cells.min(axis=0) // CHUNK
        np.maximum.at(ahead, chunk, np.where(cells < owned, cells, 0).max(axis=0) // lanes + 1)
        position, members = _batched(chunk * len(turns) + turn, slot.min(axis=0), lanes)
        positions[integral] = np.split(position, np.cumsum(sizes)[:-1])
        batches[integral], first = len(members), members[:, 0]
        head = chunk[first], integral, np.arange(len(members)), len(own[0]), turn[first]
        heads.append(np.column_stack(np.broadcast_arrays(*head)))
        # A spare lane reads the batch's first facet, and is marked by a negative number.
        chosen = slot[:, np.where(members < 0, first[:, None], members)]
        slots.append(np.where(members < 0, ~chosen, chosen).transpose(1, 0, 2))
    ahead = np.maximum.accumulate(ahead)
    ring = int((ahead - np.arange(chunks) * per_chunk).max(initial=1))
    total, table, marked = ring - (-ghosts // lanes), np.vstack(heads), np.vstack(slots)
    cell, side = np.divmod(np.where(marked < 0, ~marked, marked), facets)
    traces = (
        np.where(cell < owned, cell % (ring * lanes), ring * lanes + cell - owned) * facets + side
    )
    loads = np.where((marked < 0) | (cell >= owned), ring * lanes * facets, traces)  # a spare row
    jobs = np.hstack([table[:, 1:], *(rows.reshape(-1, 2 * lanes) for rows in (traces, loads))])
    jobs = jobs[np.argsort(table[:, 0], kind="stable")]
    last_job = np.cumsum(np.bincount(table[:, 0], minlength=chunks))
    arrays = (np.ascontiguousarray(a, np.int32) for a in (ahead, last_job, jobs, list(turns)))
    return CellSchedule(
        ring, total, next(arrays), next(arrays), next(arrays), next(arrays), positions, batches
    )


def _batched(kinds: np.ndarray, ranks: np.ndarray, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each item's position, in batches of one kind, and each batch's items, filled up with −1."""
    order = np.lexsort([ranks, kinds])
    counts = np.bincount(kinds)
    spare = -counts % lanes
    positions = np.empty(len(kinds), int)
    positions[order] = np.arange(len(kinds)) + np.repeat(np.cumsum(spare) - spare, counts)
    members = np.full(len(kinds) + spare.sum(), -1)
    members[positions] = np.arange(len(kinds))
    return positions, members.reshape(-1, lanes)
