"""From the elements and groups that a mesh generator lists to a checked grid."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.generation import periodic
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import polygons
from dgstudy.meshes.topology import facet_points, find, keys
from dgstudy.meshes.validation.validity import defect, position

NO_BODY = (
    "Once there are physical groups, Gmsh saves only their elements: "
    "put every {0} of the domain in a Physical {1} and mesh it."
)


@dataclass(frozen=True, eq=False)
class ElementBlock:
    """Elements of one kind. `cell` may also be "point", or "polygon" with nodes that go round."""

    cell: str
    order: int
    nodes: np.ndarray

    @property
    def dim(self) -> int:
        return CELLS[self.cell].dim if self.cell in CELLS else 2 * (self.cell == "polygon")

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : CELLS[self.cell].size] if self.cell in CELLS else self.nodes


@dataclass(frozen=True, eq=False)
class Group:
    """Elements that carry a name. Several groups of one name are joined."""

    name: str
    number: int | None
    block: ElementBlock


@dataclass(frozen=True, eq=False)
class Listing:
    """The nodes, elements and groups that a mesh file lists, before any check.

    `numbering` is the order of an element's nodes: gmsh, vtk or dolfinx.
    """

    points: np.ndarray
    blocks: list[ElementBlock]
    groups: list[Group]
    numbering: str
    # For each periodic entity: its dimension, and rows of a node and the node that it copies.
    links: Sequence[tuple[int, np.ndarray]] = ()

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)


class FacetsOnlyError(StudyError):
    """The elements may be the boundary of a domain whose cells are not there."""

    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(f"{cause} {cure}")
        self.cause = cause


def assemble(listing: Listing, surface: bool = False) -> Grid:
    """The grid of the elements of highest dimension. Errors do not name the file.

    A `surface` keeps all three coordinates.
    """
    points, groups, dim = listing.points, listing.groups, listing.dim
    blocks = _bodies(listing)
    for nodes in (block.nodes for block in (*blocks, *(group.block for group in groups))):
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(points):
            raise StudyError("an element refers to a node that is not listed. Save the mesh again.")
    if surface and any(b.dim != 2 or b.vertices.shape[1] != 3 for b in blocks):
        raise StudyError("mesh.surface needs a mesh of triangles alone. In Gmsh, mesh it with -2.")
    if cell := _one_kind(listing, blocks):
        order, parents = blocks[0].order, None
        cells = np.concatenate([block.nodes for block in blocks])
        cells = cells[:, _permutation(cell, order, cells.shape[1], listing.numbering)]
        # Gmsh's format 2.2 lists an element once for each of its physical groups.
        cells = cells[np.sort(np.unique(keys(cells[:, : CELLS[cell].size]), return_index=True)[1])]
    else:
        cell, order = "triangle", 1
        cells, parents, groups = _in_triangles(listing, blocks)
    used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    number = np.cumsum(used) - 1
    x = np.pad(points[used], ((0, 0), (0, 3 - points.shape[1]))) if surface else points[used]
    grid = Grid(cell, _flatten(x, dim + surface), number[cells], order, parents=parents)
    if fault := defect(grid):
        raise StudyError(f"{fault}. Mend or optimise the mesh in its generator.")

    of_facets = [group for group in groups if group.block.dim == dim - 1]
    of_cells = [group for group in groups if group.block.dim == dim]
    slots = _locate(of_facets, facet_points(cell, cells), points, dim)
    outer = {name: found[grid.twins[found] < 0] for name, found in slots.items()}
    links = [(d, number[pairs[used[pairs].all(axis=1)]]) for d, pairs in listing.links]
    return replace(
        grid,
        periods=periodic.from_pairs(grid, links),
        boundaries={name: grid.facet_points(found) for name, found in outer.items() if len(found)},
        regions=_locate(of_cells, cells[:, : CELLS[cell].size], points, dim),
        numbers={"boundaries": _numbers(of_facets), "regions": _numbers(of_cells)},
        interfaces=tuple(name for name, found in outer.items() if not len(found)),
    )


def by_value(values: np.ndarray, block: ElementBlock) -> Iterator[tuple[int, ElementBlock]]:
    """The block's elements for each distinct value."""
    order = np.argsort(values, kind="stable")
    distinct, first = np.unique(values[order], return_index=True)
    for value, rows in zip(distinct, np.split(order, first[1:]), strict=False):
        yield int(value), replace(block, nodes=block.nodes[rows])


def run(stream: np.ndarray, start: int, width: int, columns: slice) -> np.ndarray:
    """The records of `width` numbers from `start` on, for as long as `columns` do not change."""
    records = stream[start : start + (len(stream) - start) // width * width].reshape(-1, width)
    count = 16
    while True:
        changed = np.flatnonzero((records[:count, columns] != records[:1, columns]).any(axis=1))
        if len(changed) or count >= len(records):
            return records[: changed[0]] if len(changed) else records
        count *= 8


def _bodies(listing: Listing) -> list[ElementBlock]:
    """The blocks of the highest dimension."""
    if (dim := listing.dim) == 0:
        cure = NO_BODY.format("part", "Curve, Surface or Volume")
        raise FacetsOnlyError("the mesh has no cells.", cure)
    blocks = [block for block in listing.blocks if len(block.nodes) and block.dim == dim]
    if len({block.order for block in blocks}) > 1:
        raise StudyError("the mesh has cells of mixed order. Give all cells the same order.")
    return blocks


def _one_kind(listing: Listing, blocks: list[ElementBlock]) -> str | None:
    """The type of all cells, or None if they are to be taken as polygons."""
    kinds = {block.cell for block in blocks}
    if "polygon" in kinds:
        sizes = {block.nodes.shape[1] for block in blocks}
        if sizes == {4} and polygons.convex(_plane(listing, blocks), _rings(listing, blocks)):
            return "quadrilateral"
        return "triangle" if sizes == {3} else None
    if len(kinds) > 1 and (listing.dim > 2 or blocks[0].order > 1):
        raise StudyError(
            f"the mesh has mixed cell types ({' and '.join(sorted(kinds))}), which only straight "
            "2D cells allow. Mesh it with one type: in Gmsh, leave out Recombine, or set "
            "Mesh.SubdivisionAlgorithm to subdivide all cells."
        )
    return kinds.pop() if len(kinds) == 1 else None


def _in_triangles(
    listing: Listing, blocks: list[ElementBlock]
) -> tuple[np.ndarray, np.ndarray, list[Group]]:
    """The pieces of polygons, their parents, and the groups with pieces in place of polygons."""
    points = _plane(listing, blocks)
    groups = [group for group in listing.groups if group.block.dim != 2]
    regions = defaultdict(list)
    for group in listing.groups:
        if group.block.dim == 2 and len(group.block.nodes):
            regions[group.name, group.number].append(group.block)
    cells, parents = polygons.pieces(points, _rings(listing, blocks))
    for (name, number), parts in regions.items():
        pieces = polygons.pieces(points, _rings(listing, parts))[0]
        groups.append(Group(name, number, ElementBlock("triangle", 1, pieces)))
    return cells, parents, groups


def _rings(listing: Listing, blocks: list[ElementBlock]) -> list[np.ndarray]:
    by_rows = listing.numbering == "dolfinx"
    return [
        b.vertices[:, [0, 1, 3, 2]] if by_rows and b.cell == "quadrilateral" else b.vertices
        for b in blocks
    ]


def _plane(listing: Listing, blocks: list[ElementBlock]) -> np.ndarray:
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    points = np.zeros((len(listing.points), 2))
    points[used] = _flatten(listing.points[used], 2)
    return points


def _permutation(cell: str, order: int, nodes: int, numbering: str) -> list[int]:
    if numbering == "dolfinx":
        return list(range(nodes))
    if order == 1:
        # Both formats go round a square, where DOLFINx goes row by row.
        return list(range(nodes)) if CELLS[cell].simplex else [0, 1, 3, 2, 4, 5, 7, 6][:nodes]
    from dgstudy.fenicsx.mesh import node_order

    return node_order(numbering, cell, nodes)


def _flatten(points: np.ndarray, dim: int) -> np.ndarray:
    """The points without the coordinates that the cells do not span."""
    if not np.isfinite(points).all():
        raise StudyError("a node has a coordinate that is NaN or infinite. Mesh the domain again.")
    if points.shape[1] < dim:
        raise StudyError(f"the {dim}D cells have {points.shape[1]}D nodes. Save the mesh again.")
    spread = np.ptp(points, axis=0)
    if np.any(spread[dim:] > 1e-9 * spread.max() + 1e-14 * np.abs(points).max()):
        if dim == 1:
            raise FacetsOnlyError(
                "the mesh has only lines, and they do not run along the x axis as a 1D mesh must, "
                "so they may be just the boundary.",
                NO_BODY.format("surface", "Surface"),
            )
        raise FacetsOnlyError(
            "the 2D cells do not lie in a plane z = constant. Move a 2D domain into the xy plane. "
            "For an equation on a surface, give a file with surface = true in [mesh]. "
            "Or they may be just the boundary of a 3D domain.",
            NO_BODY.format("volume", "Volume"),
        )
    return np.ascontiguousarray(points[:, :dim], np.float64)


def _locate(
    groups: list[Group], table: np.ndarray, points: np.ndarray, dim: int
) -> dict[str, np.ndarray]:
    """For each name, the rows of `table` that hold its elements."""
    groups = [group for group in groups if len(group.block.nodes)]
    groups.sort(key=lambda group: (group.number is None, group.number or 0))
    rows = [group.block.vertices for group in groups]
    fitting = [part for part in rows if part.shape[1] == table.shape[1]]
    found = find(np.concatenate(fitting), table) if fitting else np.zeros(0, int)
    parts: dict[str, list[np.ndarray]] = {}
    for group, part in zip(groups, rows, strict=True):
        here, found = found[: len(part)], found[len(part) :]
        fits = part.shape[1] == table.shape[1]
        if not fits or here.min() < 0:
            place = position(points[part[here.argmin() if fits else 0]].mean(axis=0)[:dim])
            body = ("curve", "surface", "volume")[dim - 1]
            raise StudyError(
                f'the element of "{group.name}" at {place} belongs to no cell, so part of the '
                f"domain may be missing. {NO_BODY.format(body, body.title())} "
                f"A group inside a {body} must be embedded in it."
            )
        parts.setdefault(group.name, []).append(here)
    return {name: np.unique(np.concatenate(indices)) for name, indices in parts.items()}


def _numbers(groups: list[Group]) -> dict[str, str]:
    names = {g.number: g.name for g in groups if g.number is not None and len(g.block.nodes)}
    numbers = {str(number): names[number] for number in sorted(names)}
    for number, name in numbers.items():
        if name != number and numbers.get(name) == name:
            raise StudyError(
                f'group {number} is named "{name}", which is also the number of a group without '
                "a name. Rename one of them."
            )
    return numbers
