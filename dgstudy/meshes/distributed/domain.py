"""The ranks' shares of a mesh put together, as a DOLFINx mesh with its named parts."""

from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np

from dgstudy.fenicsx.mesh import create_mesh, with_own_nodes
from dgstudy.meshes import topology as connections
from dgstudy.meshes.cells import CELLS, all_affine, diameters
from dgstudy.meshes.distributed.partition import PARTITIONS, Partition, diameters_by_label
from dgstudy.meshes.distributed.share import OUTSIDE, SEAMS, Share, bisect, cut
from dgstudy.meshes.grid import Grid, group

_BATCH = 2**14  # cells whose coordinates are held at a time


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
    numbers: np.ndarray  # of the owned cells of `mesh` in the whole grid
    surface: str = ""  # as in `Grid`

    def facets(self, name: str) -> np.ndarray:
        """The exterior facets of a named boundary."""
        return group(self.boundaries, "boundary", name)

    def region(self, name: str) -> np.ndarray:
        """The cells of a named region."""
        return group(self.regions, "region", name)

    @property
    def polytopal(self) -> Partition | None:
        """The partition, if its true cells are polygons or polyhedra rather than its pieces."""
        return self.partition if self.partition and self.partition.total_degree else None

    @property
    def true_facets(self) -> np.ndarray:
        """The local facets that do not lie within a true cell: on a conforming mesh, all."""
        if self.partition:
            return self.partition.facets
        facets = self.mesh.topology.index_map(self.mesh.topology.dim - 1)
        return np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)

    def true_cell(self, piece: int) -> int:
        """A label that the local pieces of one true cell share."""
        return self.partition.parents[piece] if self.partition else piece

    def true_cell_sums(self, values: np.ndarray) -> np.ndarray:
        """For each owned piece, the sum of the values, or rows, of its true cell's pieces."""
        return self.partition.totals(values) if self.partition else values


def distribute(grid: Grid, comm: MPI.Comm) -> Domain:
    """Share out a grid that every rank holds. Collective."""
    return connect(cut(grid, bisect(grid, comm.size), comm.rank), comm)


def connect(share: Share, comm: MPI.Comm) -> Domain:
    """Join each rank's share to the others, with ghost cells across facets. Collective."""
    grid, slots = share.grid, share.slots
    mesh, held = _mesh(share, comm)
    topology, dim = mesh.topology, grid.dim
    topology.create_entities(dim - 1)
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    topology.create_entity_permutations()

    # DOLFINx keeps the order of each cell's vertices, and so the order of its facets.
    sides = len(CELLS[grid.cell].facets)
    cell_facets = topology.connectivity(dim, dim - 1).array.reshape(-1, sides)
    local = np.full(len(grid.cells), -1, np.int32)
    local[held] = np.arange(len(held))

    def local_facets(slots: np.ndarray) -> np.ndarray:
        cells = local[slots // sides]
        return np.unique(cell_facets[cells[cells >= 0], slots[cells >= 0] % sides])

    owned, partition = held[: topology.index_map(dim).size_local], None
    h, affine, low, high = _extent(grid, owned)
    if share.inner is not None:
        parents = (share.numbers if grid.parents is None else grid.parents)[held]
        own = parents[: len(owned)]
        extra = np.zeros(share.true_cells, int) if grid.extra is None else grid.extra
        sizes = diameters_by_label(grid.points[grid.cells[owned, : CELLS[grid.cell].size]], own)
        h = float(sizes.max(initial=0))
        partition = PARTITIONS[mesh] = Partition(
            parents,
            sizes,
            extra[own] - extra.min(),
            int(extra.min()),
            int(np.ptp(extra)),
            grid.parents is not None,
            local_facets(np.flatnonzero(~share.inner)),
            tuple(local_facets(named) for named in slots.values()),
        )
    largest, straight, lows, highs = zip(*comm.allgather((h, affine, low, high)), strict=True)
    boundaries = {name: local_facets(own) for name, own in slots.items()}
    exterior, seams = boundaries.pop(OUTSIDE), boundaries.pop(SEAMS)
    return Domain(
        mesh,
        h=max(largest),
        bounds=np.array([np.min(lows, axis=0), np.max(highs, axis=0)]),
        cells=share.true_cells or share.pieces,
        affine=all(straight),
        exterior=exterior,
        boundaries=boundaries,
        regions={name: np.unique(local[c][local[c] >= 0]) for name, c in grid.regions.items()},
        shifts=share.shifts,
        seams=seams,
        pieces=share.pieces,
        partition=partition,
        numbers=share.numbers[owned],
        surface=grid.surface,
    )


def _extent(grid: Grid, cells: np.ndarray) -> tuple[float, bool, np.ndarray, np.ndarray]:
    """These cells' largest diameter, whether all are affine, and the corners of their box."""
    h, affine, used = 0.0, True, np.zeros(len(grid.points), bool)
    for start in range(0, len(cells), _BATCH):
        nodes = grid.cells.take(cells[start : start + _BATCH], axis=0)
        used[nodes] = True
        x = grid.points.take(nodes, axis=0)
        h = max(h, float(diameters(grid.cell, x).max()))
        affine = affine and all_affine(grid.cell, grid.order, x)
    x = grid.points[used]
    return h, affine, x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)


def _mesh(share: Share, comm: MPI.Comm) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The DOLFINx mesh, and the index in the share of each of its cells."""
    grid, mine = share.grid, share.owners == comm.rank
    joined = grid.same is not None
    nodes = grid.joined_cells[:, : CELLS[grid.cell].size] if joined else grid.cells
    points, kept, inputs = _numbered(share, nodes, comm)
    mesh = create_mesh(
        comm,
        grid.cell,
        1 if joined else grid.order,
        points[nodes[mine]],
        grid.points[kept],
        partial(_destinations, share, nodes),
    )
    order = np.argsort(inputs, kind="stable")
    held = order[np.searchsorted(inputs[order], mesh.topology.original_cell_index)]
    if joined:
        mesh = with_own_nodes(mesh, grid.order, grid.points[grid.cells[held]])
    return mesh, held


def _numbered(
    share: Share, nodes: np.ndarray, comm: MPI.Comm
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The global numbers of points and cells, as DOLFINx counts its input, rank by rank.

    It returns the numbers of the own cells' points, whether this rank hands each point over, and
    the numbers of all cells. A point is handed over by the lowest rank that has a cell at it.
    """
    owners, mine = share.owners, share.owners == comm.rank
    kept = np.zeros(len(share.grid.points), bool)
    kept[nodes[mine]] = True
    kept[nodes[owners < comm.rank]] = False
    counts = np.array(comm.allgather((np.count_nonzero(kept), np.count_nonzero(mine))))
    first_point, first_cell = counts[: comm.rank].sum(axis=0)
    points = np.where(kept, first_point + np.cumsum(kept) - 1, -1)
    cells = first_cell + np.cumsum(mine) - 1

    def answer(numbers: np.ndarray) -> np.ndarray:
        own = np.searchsorted(share.numbers, numbers)
        return np.column_stack([cells[own], points[nodes[own]]])

    others = {int(r): np.flatnonzero(owners == r) for r in np.unique(owners[~mine])}
    asked = [share.numbers[others[r]] if r in others else None for r in range(comm.size)]
    answers = comm.alltoall([a if a is None else answer(a) for a in comm.alltoall(asked)])
    for rank, theirs in others.items():
        cells[theirs] = answers[rank][:, 0]
        np.maximum.at(points, nodes[theirs], answers[rank][:, 1:])
    return points, kept, cells


def _destinations(share: Share, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each own cell: this rank, then the other ranks that own a neighbour."""
    grid, mine = share.grid, share.owners == share.rank
    border = np.flatnonzero(connections.touching(nodes, nodes[~mine], len(grid.points)))
    twins, sides = connections.twins(grid.cell, nodes[border]), len(CELLS[grid.cell].facets)
    own, other = border.repeat(sides), border[twins // sides]
    across = (twins >= 0) & mine[own] & ~mine[other]
    pairs = np.column_stack([(np.cumsum(mine) - 1)[own[across]], share.owners[other[across]]])
    cells, ranks = np.unique(pairs, axis=0).T
    count = np.count_nonzero(mine)
    offsets = np.append(0, np.cumsum(1 + np.bincount(cells, minlength=count)))
    return np.insert(np.full(count, share.rank), cells + 1, ranks), offsets
