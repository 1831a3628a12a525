"""Groups from the whole numbers that a file gives its elements, or from a second file."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes.formats.assembly import ElementBlock, Group, Listing, by_value
from dgstudy.meshes.validation.validity import position

type Tagged = list[tuple[str, int, ElementBlock]]  # the name of the data, a value, and its elements
type Names = Mapping[tuple[int, int], str]  # by dimension and number

_MOST_TAGS = 10_000  # cell data with more distinct values is a field, not a set of tags


def whole(values: np.ndarray) -> bool:
    return bool(np.all((values == np.rint(values)) & (np.abs(values) < 2**53)))


def is_tag(title: str) -> bool:
    """Whether cell data of that name is the user's, and not a program's bookkeeping."""
    return title == "gmsh:physical" or not title.startswith(("gmsh:", "vtk"))


def tagged(title: str, values: np.ndarray, blocks: list[ElementBlock]) -> Tagged:
    """The elements by their value of some cell data, or nothing if that cannot be tags."""
    sizes = [len(block.nodes) for block in blocks]
    if len(values) != sum(sizes) or not whole(values) or len(np.unique(values)) > _MOST_TAGS:
        return []
    if title == "gmsh:physical":  # whose sign only says that a group holds the entity reversed
        values = np.abs(values)
    shares = np.split(values.astype(np.int64), np.cumsum(sizes))
    return [
        (title, *piece)
        for block, share in zip(blocks, shares, strict=False)
        for piece in by_value(share, block)
    ]


def groups_of(tags: Tagged, names: Names) -> list[Group]:
    # A number that two sets of tags both use does not say which set is meant.
    uses = Counter(use[1:] for use in {(title, number, b.dim) for title, number, b in tags})
    return [
        Group(names.get((block.dim, number)) or str(number), number, block)
        if uses[number, block.dim] == 1
        else Group(f"{title} {number}", None, block)
        for title, number, block in tags
    ]


def with_facets(mesh: Listing, tags: Listing) -> Listing:
    """The mesh with the facet groups of another file in place of its own."""
    dim = mesh.dim - 1
    groups = [group for group in tags.groups if group.block.dim == dim and len(group.block.nodes)]
    if not groups:
        raise StudyError(
            f"it has no whole numbers on elements of dimension {dim}, which are the mesh's facets. "
            "Write the facets with their tags as cell data."
        )
    nodes = np.unique(np.concatenate([group.block.vertices.ravel() for group in groups]))
    if nodes[0] < 0 or nodes[-1] >= len(tags.points):
        raise StudyError("an element refers to a node that is not listed. Write the tags again.")
    number = np.zeros(len(tags.points), np.int64)
    number[nodes] = _same_nodes(mesh.points[:, : mesh.dim], tags.points[:, : mesh.dim], nodes)
    groups = [
        replace(g, block=ElementBlock(g.block.cell, 1, number[g.block.vertices])) for g in groups
    ]
    return replace(mesh, groups=[g for g in mesh.groups if g.block.dim != dim] + groups)


def _same_nodes(points: np.ndarray, others: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The rows of `points` that lie where these rows of `others` do."""
    if points.shape == others.shape and np.array_equal(points[nodes], others[nodes]):
        return nodes
    if points.shape[1] != others.shape[1] or not np.isfinite(np.vstack([points, others])).all():
        raise StudyError("its nodes are not those of the mesh. Write both files from one mesh.")
    from scipy.spatial import KDTree  # type: ignore[import-untyped, unused-ignore]

    distances, nearest = KDTree(points).query(others[nodes], k=2)
    # Text may have rounded the coordinates, but one node must be far nearer than the next.
    if len(unclear := nodes[~(distances[:, 0] < 1e-3 * distances[:, 1])]):
        raise StudyError(
            f"the mesh has no node, or several, at {position(others[unclear[0]])}. "
            "Write both files from one mesh, with the same points."
        )
    return nearest[:, 0]
