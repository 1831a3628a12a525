"""Who meets whom across facets, and the order in which the kernels take the cells."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dgstudy.discrete.matrix_free.reference import ReferenceTables
from dgstudy.fenicsx.mesh import vertices_per_cell
from dgstudy.quadrature.sampling import cell_facets


@dataclass(frozen=True, eq=False)
class Neighbours:
    """By cell, ghosts included, and by its facet."""

    cells: np.ndarray  # −1 where this rank has none
    sides: np.ndarray  # the facet's number in that cell
    turns: np.ndarray  # the place in `Reference.turns`


def neighbours_in(mesh: Mesh, reference: ReferenceTables) -> Neighbours:
    facets = cell_facets(mesh)
    count, flat = facets.shape[1], facets.ravel()
    slots = np.arange(len(flat))
    # Of two slots at a facet, each is their sum less the other. A lone one is its own twin.
    paired = np.bincount(flat)[flat] == 2
    twins = np.where(paired, np.bincount(flat, slots)[flat].astype(np.intp) - slots, slots)

    vertices = mesh.topology.connectivity(reference.dim, 0).array
    corners = np.array(basix.topology(mesh.basix_cell())[-2])
    size = corners.shape[1]
    own = vertices.reshape(-1, vertices_per_cell(mesh)).T[corners.T].transpose(0, 2, 1)
    own = own.reshape(size, -1)
    other, turns = own[:, twins], np.zeros(len(flat), np.uint8)
    for index, turn in enumerate(reference.turns):
        turns[(own[0] == other[turn[0]]) & (own[1] == other[turn[1]])] = index
    cells, sides = np.divmod(twins, count)
    return Neighbours(*(a.reshape(-1, count) for a in (np.where(paired, cells, -1), sides, turns)))


def batched(cells: np.ndarray, lanes: int) -> np.ndarray:
    """A row for each batch. The last cell fills up the last row."""
    return np.append(cells, np.repeat(cells[-1:], -len(cells) % lanes)).reshape(-1, lanes)


def schedule(
    neighbours: Neighbours, owned: int, lanes: int, points: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The cells by batch and lane, and the arrays of `struct operator` that say where traces go."""
    total, facets = neighbours.cells.shape
    own, ghosts = batched(np.arange(owned), lanes), batched(np.arange(owned, total), lanes)
    other, sides, turns = (
        a[own].transpose(0, 2, 1) for a in (neighbours.cells, neighbours.sides, neighbours.turns)
    )
    is_ghost, numbers = other >= owned, np.arange(len(own))
    batch, lane = np.divmod(np.where(is_ghost, other - owned, other), lanes)

    # The ring holds all batches from the first that is still needed to the last that is so far.
    needed = np.where(is_ghost | (other < 0), numbers[:, None, None], batch)
    ahead = np.maximum.accumulate(np.maximum(needed.max(axis=(1, 2), initial=0), numbers)) + 1
    ring = (ahead - np.minimum(needed.min(axis=(1, 2), initial=total), numbers)).max(initial=1)
    first = 1 + len(ghosts)
    slot = np.where(is_ghost, 1 + batch, first + batch % ring)
    twins = np.where(other < 0, 0, (slot * facets + sides) * 2 * points * lanes + lane)
    arrays = {
        "slots": np.append(first + numbers % ring, np.arange(1, first)).astype(np.int32),
        "ahead": ahead.astype(np.int32),
        "twins": twins.astype(np.int64),
        "turns": turns,
        "exterior": ((other < 0).any(axis=2) @ 2 ** np.arange(facets)).astype(np.uint8),
        "traces": aligned((first + ring) * facets * 2 * points * lanes),
    }
    return np.vstack([own, ghosts]), {name: np.ascontiguousarray(a) for name, a in arrays.items()}


def aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    room = np.zeros(size + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size]
