"""A grid from a mesh that the user has built, with DOLFINx or meshio."""

from dataclasses import replace
from typing import TYPE_CHECKING

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from dgstudy.errors import StudyError
from dgstudy.fenicsx.mesh import belong_to, cell_nodes, coordinate_map, has_one_cell_type
from dgstudy.meshes.cells import CELLS, FACET_TYPES, lagrange, lattice
from dgstudy.meshes.formats.assembly import ElementBlock, Group, Listing, assemble, by_value
from dgstudy.meshes.formats.foreign import listing_of
from dgstudy.meshes.generation.shapes import SIDES
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.topology import facet_points

if TYPE_CHECKING:
    from meshio import Mesh  # type: ignore[import-untyped, unused-ignore]


def as_grid(value: object) -> Grid:
    """The grid of whatever a mesh function returns."""
    if isinstance(value, Grid):
        return value
    if type(value).__module__.partition(".")[0] != "meshio":
        return from_dolfinx(value)
    try:
        return assemble(_from_meshio(value))
    except StudyError as error:
        raise StudyError(f"mesh function: {error}") from None


def _from_meshio(mesh: "Mesh") -> Listing:
    """Cell data give an element one number, so only `cell_sets` know all of its groups."""
    # Gmsh's names, each with a number and a dimension. Of Netgen's, meshio keeps only some numbers.
    names = {
        (int(entry[1]), int(entry[0])): name
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu"
        if "netgen:index" not in mesh.cell_data
    }
    numbers = {(dim, name): number for (dim, number), name in names.items()}
    listing, groups = listing_of(mesh, names), []
    for name, members in mesh.cell_sets.items():
        if str(name).startswith("gmsh:"):
            continue
        try:
            for block, rows in zip(listing.blocks, members, strict=True):
                if rows is not None and len(rows):
                    nodes = block.nodes[np.asarray(rows)].reshape(-1, block.nodes.shape[1])
                    number = numbers.get((block.dim, name))
                    groups.append(Group(str(name), number, replace(block, nodes=nodes)))
        except (IndexError, TypeError, ValueError):
            raise StudyError(
                f'the cell set "{name}" does not fit the cells. Give one array for each block of '
                "cells, with indices that count from 0 in that block."
            ) from None
    return replace(listing, groups=listing.groups + groups)


def from_dolfinx(value: object) -> Grid:
    """The grid of a Mesh, a tuple of a Mesh and MeshTags, or Gmsh's MeshData.

    Collective over the mesh's communicator. Points and cells are ordered by position, so the
    partition leaves no trace.
    """
    try:
        return _convert(*_unpack(value))
    except StudyError as error:
        raise StudyError(f"mesh function: {error}") from None


def _unpack(
    value: object,
) -> tuple[dolfinx.mesh.Mesh, list[dolfinx.mesh.MeshTags], dict[tuple[int, int], str]]:
    names = {}
    if groups := getattr(value, "physical_groups", None):
        names = {(dim, tag): name for name, (dim, tag) in groups.items()}
    if groups is not None:
        value = [getattr(value, part) for part in ("mesh", "cell_tags", "facet_tags")]
    parts = value if isinstance(value, tuple | list) else [value]
    meshes = [part for part in parts if isinstance(part, dolfinx.mesh.Mesh)]
    tags = [part for part in parts if isinstance(part, dolfinx.mesh.MeshTags)]
    if len(meshes) != 1 or len(tags) + 1 != sum(part is not None for part in parts):
        found = ", ".join(type(part).__name__ for part in parts[:6]) or "nothing"
        raise StudyError(
            f"it returned {found}. Return a DOLFINx Mesh, a tuple of a Mesh and its MeshTags, "
            "the MeshData of dolfinx.io.gmsh, or a meshio.Mesh."
        )
    topology = meshes[0].topology
    if not all(belong_to(tag, meshes[0]) for tag in tags):
        raise StudyError("the MeshTags belong to another mesh. Return the tags of this mesh.")
    tags = [tag for tag in tags if tag.dim >= topology.dim - 1]
    if len({tag.dim for tag in tags}) < len(tags):
        raise StudyError(
            "it returned two MeshTags of one dimension, whose numbers could clash. "
            "Join them into one for cells and one for facets."
        )
    return meshes[0], tags, names


def _convert(
    mesh: dolfinx.mesh.Mesh, tags: list[dolfinx.mesh.MeshTags], names: dict[tuple[int, int], str]
) -> Grid:
    topology, geometry, dim = mesh.topology, mesh.geometry, mesh.topology.dim
    if not has_one_cell_type(mesh) or topology.cell_type.name not in CELLS:
        raise StudyError(
            "mixed cell types, prisms and pyramids are not supported. "
            f"Use one of: {', '.join(CELLS)}. For triangles beside quadrilaterals, return a "
            "meshio.Mesh."
        )
    cell, order = topology.cell_type.name, coordinate_map(mesh).degree
    dofmap, nodes = cell_nodes(mesh), geometry.index_map()
    if dofmap.shape[1] != len(lattice(cell, order)):
        raise StudyError("serendipity cells are not supported. Use a Lagrange geometry.")

    def gather(array: np.ndarray) -> np.ndarray:
        return np.concatenate(mesh.comm.allgather(array))

    everywhere = np.arange(nodes.size_local + nodes.num_ghosts, dtype=np.int32)
    local_cells = nodes.local_to_global(everywhere)[dofmap]
    points = gather(geometry.x[: nodes.size_local]).astype(np.float64)
    cells = gather(local_cells[: topology.index_map(dim).size_local])
    number = _number_by_position(points, cells)
    points, cells = points[np.argsort(number)], number[cells]
    if order == 1 and CELLS[cell].simplex:
        cells.sort(axis=1)
    cells = cells[np.lexsort(np.sort(cells, axis=1).T[::-1])]
    if order > 2:
        element = lagrange(cell, order, coordinate_map(mesh).variant)  # to equispaced nodes
        points[cells] = element.tabulate(0, lattice(cell, order))[0, :, :, 0] @ points[cells]

    groups = []
    for tag in tags:
        if tag.dim == dim:
            kind, rows = cell, local_cells[tag.indices]
        else:
            topology.create_connectivity(dim, dim - 1)
            facets = topology.connectivity(dim, dim - 1).array
            slot = np.zeros(facets.max(initial=0) + 1, np.int64)
            slot[facets] = np.arange(len(facets))
            rows = facet_points(cell, local_cells, slot[tag.indices])
            kind = FACET_TYPES[rows.shape[1]]
        values, block = gather(tag.values), ElementBlock(kind, 1, number[gather(rows)])
        if not np.all(np.isfinite(values) & (values == np.rint(values))):
            raise StudyError("the MeshTags hold values that are not whole numbers. Use integers.")
        for value, part in by_value(values, block):
            groups.append(Group(names.get((tag.dim, value)) or str(value), value, part))

    grid = assemble(Listing(points, [ElementBlock(cell, order, cells)], groups, "dolfinx"))
    if any(group.block.dim < dim for group in groups):
        return grid
    return replace(grid, boundaries=grid.boundaries | _sides(grid, np.finfo(geometry.x.dtype).eps))


def _number_by_position(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """New numbers for the points. The cells tell apart the points on the two lips of a slit."""
    centres = np.sort(points[cells], axis=1).sum(axis=1)
    first_cell = np.full(len(points), len(cells))
    rank = np.argsort(np.lexsort(centres.T))
    np.minimum.at(first_cell, cells.ravel(), np.repeat(rank, cells.shape[1]))
    return np.argsort(np.lexsort([first_cell, *points.T]))


def _sides(grid: Grid, precision: float) -> dict[str, np.ndarray]:
    """The exterior facets in each side of the bounding box that has some."""
    facets = grid.facet_points(grid.exterior)
    sides = {}
    for index, name in enumerate(SIDES[: 2 * grid.dim]):
        x = grid.points[:, index // 2]
        distance = np.abs(x - (x.max() if index % 2 else x.min()))
        # On a strongly graded mesh a whole facet can be very near a side that it is not in.
        parent = grid.cells[grid.exterior // len(CELLS[grid.cell].facets)]
        tolerance = 1e-8 * np.ptp(x[parent], axis=1) + 4 * precision * np.abs(x[parent]).max(axis=1)
        if np.any(inside := distance[facets].max(axis=1) <= tolerance):
            sides[name] = facets[inside]
    return sides
