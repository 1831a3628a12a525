"""A grid spread over the ranks, as a DOLFINx mesh with its named parts."""

from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np

from dgstudy.fenicsx.mesh import create_mesh, with_own_nodes
from dgstudy.meshes import topology as connections
from dgstudy.meshes.cells import CELLS, all_affine, diameters
from dgstudy.meshes.grid import Grid, group
from dgstudy.meshes.sizes import PARTITIONS, Partition, diameters_by_label


@dataclass(frozen=True, eq=False)
class Domain:
    """One rank's share of a mesh. Indices are local, sorted, and cover ghost cells too.

    `h` (the largest cell diameter), `bounds`, `cells` and `affine` speak of the whole mesh and of
    its true cells, and `exterior` holds the facets on its boundary. Nothing here is collective.
    """

    mesh: dolfinx.mesh.Mesh
    h: float
    bounds: np.ndarray  # the lowest and the highest coordinates
    cells: int
    affine: bool
    exterior: np.ndarray
    boundaries: dict[str, np.ndarray]
    regions: dict[str, np.ndarray]
    shifts: list[list[float]]  # between periodic sides
    seams: np.ndarray  # the interior facets that these sides have become
    pieces: int  # the cells of `mesh`, of which a true cell may have several
    partition: Partition | None
    numbers: np.ndarray  # of the owned cells of `mesh` in the grid

    def facets(self, name: str) -> np.ndarray:
        """The exterior facets of a named boundary."""
        return group(self.boundaries, "boundary", name)

    def region(self, name: str) -> np.ndarray:
        """The cells of a named region."""
        return group(self.regions, "region", name)


def distribute(grid: Grid, comm: MPI.Comm) -> Domain:
    """Share out a grid that every rank holds, with ghost cells across facets. Collective."""
    boundaries = {name: grid.slots(name) for name in grid.boundaries}
    owner = _bisect(grid, comm.size)
    mine = grid.cells[owner == comm.rank]
    points = np.array_split(grid.points, comm.size)[comm.rank]
    handed_over = np.argsort(owner, kind="stable")  # DOLFINx numbers its input rank by rank
    destinations, seams = partial(_destinations, grid, owner, comm.rank), grid.exterior[:0]
    if grid.same is None:
        mesh = create_mesh(comm, grid.cell, grid.order, mine, points, destinations)
    else:
        vertices = grid.same[mine[:, : CELLS[grid.cell].size]]
        mesh = create_mesh(comm, grid.cell, 1, vertices, points, destinations)
        cells = grid.cells[handed_over[mesh.topology.original_cell_index]]
        mesh = with_own_nodes(mesh, grid.order, grid.points[cells])
        seams = np.flatnonzero((connections.twins(grid.cell, grid.cells) < 0) & (grid.twins >= 0))
    topology, dim = mesh.topology, grid.dim
    topology.create_entities(dim - 1)
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    topology.create_entity_permutations()

    # DOLFINx keeps the order of each cell's vertices, and so the order of its facets.
    sides = len(CELLS[grid.cell].facets)
    cell_facets = topology.connectivity(dim, dim - 1).array.reshape(-1, sides)
    local = np.full(len(grid.cells), -1, np.int32)
    local[handed_over[topology.original_cell_index]] = np.arange(len(cell_facets))

    def local_facets(slots: np.ndarray) -> np.ndarray:
        cells = local[slots // sides]
        return np.unique(cell_facets[cells[cells >= 0], slots[cells >= 0] % sides])

    owned = handed_over[topology.original_cell_index][: len(mine)]
    x, partition = grid.points[grid.cells[owned]], None
    sizes = diameters(grid.cell, x)
    if grid.parents is not None or grid.extra is not None:
        parents = np.arange(len(grid.cells)) if grid.parents is None else grid.parents
        extra = np.zeros(len(parents), int) if grid.extra is None else grid.extra[parents]
        sizes = diameters_by_label(x[:, : CELLS[grid.cell].size], parents[owned])
        within = (grid.twins >= 0) & (np.repeat(parents, sides) == parents[grid.twins // sides])
        partition = PARTITIONS[mesh] = Partition(
            parents[handed_over[topology.original_cell_index]],
            sizes,
            extra[owned] - extra.min(),
            int(extra.min()),
            int(np.ptp(extra)),
            grid.parents is not None,
            local_facets(np.flatnonzero(~within)),
        )
    shares = comm.allgather((float(sizes.max(initial=0)), all_affine(grid.cell, grid.order, x)))
    return Domain(
        mesh,
        h=max(h for h, _ in shares),
        bounds=np.array([grid.points.min(axis=0), grid.points.max(axis=0)]),
        cells=len(grid.cells) if grid.parents is None else int(grid.parents.max()) + 1,
        affine=all(affine for _, affine in shares),
        exterior=local_facets(grid.exterior),
        boundaries={name: local_facets(slots) for name, slots in boundaries.items()},
        regions={name: np.unique(local[c][local[c] >= 0]) for name, c in grid.regions.items()},
        shifts=[] if grid.same is None else [period.shift.tolist() for period in grid.periods],
        seams=local_facets(seams),
        pieces=len(grid.cells),
        partition=partition,
        numbers=owned,
    )


def _bisect(grid: Grid, ranks: int) -> np.ndarray:
    """The owner of each cell, by recursive coordinate bisection. A true cell is not cut."""
    if ranks == 1:
        return np.zeros(len(grid.cells), np.int32)
    corners = [grid.points[column] for column in grid.cells.T[: CELLS[grid.cell].size]]
    low, high = np.minimum.reduce(corners), np.maximum.reduce(corners)
    if grid.parents is not None:
        order = np.argsort(grid.parents, kind="stable")
        starts = np.flatnonzero(np.diff(grid.parents[order], prepend=-1))
        low, high = (
            np.minimum.reduceat(low[order], starts),
            np.maximum.reduceat(high[order], starts),
        )
    centres, owner = (low + high) / 2, np.zeros(len(low), np.int32)
    parts = [(np.arange(len(owner)), 0, ranks)]
    while parts:
        cells, first, count = parts.pop()
        if count == 1 or len(cells) <= 1:
            owner[cells] = first
            continue
        lower = count // 2
        cut = max(1, len(cells) * lower // count)
        # The cut that meets the fewest cells: on stretched cells, not across the longest side.
        x, below, above = centres[cells], low[cells], high[cells]
        plane = np.partition(x, cut, axis=0)[cut]
        axis = np.argmin(np.count_nonzero((below <= plane) & (plane < above), axis=0))
        cells = cells[np.argsort(x[:, axis], kind="stable")]
        parts += [(cells[:cut], first, lower), (cells[cut:], first + lower, count - lower)]
    return owner if grid.parents is None else owner[grid.parents]


def _destinations(grid: Grid, owner: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cell of `rank`: that rank, then the other ranks that own a neighbour."""
    twins = grid.twins.reshape(len(owner), -1)[owner == rank]
    others = np.where(twins < 0, rank, owner[twins // twins.shape[1]])
    ranks = np.column_stack([np.full(len(twins), rank), np.sort(others, axis=1)])
    keep = ranks != rank
    keep[:, 1:] &= ranks[:, 1:] != ranks[:, :-1]
    keep[:, 0] = True
    offsets = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
    return ranks[keep], offsets
