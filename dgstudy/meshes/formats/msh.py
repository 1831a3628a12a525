"""Gmsh's mesh formats 2.2 and 4.1."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes.cells import lattice
from dgstudy.meshes.formats.assembly import NO_BODY, ElementBlock, Group, Listing, by_value, run
from dgstudy.meshes.formats.foreign import convert
from dgstudy.meshes.formats.sections import (
    SAVE_AGAIN,
    NumberReader,
    Section,
    damaged,
    head,
    split,
    unicode_name,
)

# Gmsh's element types, by rising order.
_TYPES = {
    "point": (15,),
    "interval": (1, 8, 26),
    "triangle": (2, 9, 21),
    "quadrilateral": (3, 10, 36),
    "tetrahedron": (4, 11, 29),
    "hexahedron": (5, 12),
}
_PRISMS_AND_PYRAMIDS = (6, 7, 13, 14, 18, 19, 90, 91, 111, 118, 119, 125)
_SERENDIPITY = (16, 17, 20, 39, 99, 137)
_WHOLE = (
    "Save the whole mesh in one file, without partitions (gmsh.model.mesh.unpartition): "
    "dgstudy does its own partitioning."
)

type Elements = list[tuple[ElementBlock, list[int]]]  # each block with its physical numbers
type ByEntity = dict[tuple[int, int], list[int]]  # by dimension and tag


def read(path: Path) -> Listing:
    """The elements and physical groups in a file. Errors do not name the file."""
    _check_start(path)
    sections = split(path.read_bytes())
    names = _names(sections)
    physicals, partitions = _entities(sections)
    model_dim = max((dim for dim, _ in physicals), default=0)
    nodes = [
        _nodes_2(section) if section.major == 2 else _nodes_4(section.numbers())
        for section in _named(sections, "Nodes", "ParametricNodes")
    ]
    elements: Elements = []
    for section in _named(sections, "Elements"):
        if section.major == 2:
            elements += _elements_2(section)
        else:
            elements += _elements_4(section.numbers(), physicals, partitions)

    dim = max((block.dim for block, _ in elements if len(block.nodes)), default=0)
    model_dim = max([model_dim, *(dim for dim, _ in names)])
    if 0 < dim < model_dim:
        body = "surface" if model_dim == 2 else "volume"
        raise StudyError(
            f"the model has a {body}, but the file holds only boundary elements, of dimension "
            f"{dim}. {NO_BODY.format(body, body.title())}"
        )

    listed_tags, listed_points = map(np.concatenate, zip(*nodes, strict=True))
    tags, first, again = np.unique(listed_tags, return_index=True, return_inverse=True)
    points = listed_points[first]
    # A view that is appended to a file repeats its mesh, perhaps with a digit fewer.
    if len(tags) < len(again) and not np.allclose(points[again], listed_points, 1e-14, 0):
        raise damaged("Nodes", "two nodes have the same tag, as if the file held two meshes")
    padded = np.append(tags, -1)
    blocks, groups = [], []
    for block, numbers in elements:
        index = np.searchsorted(tags, block.nodes)
        listed = padded[index] == block.nodes
        blocks.append(replace(block, nodes=np.where(listed, index, -1)))
        # A negative number only says that the entity is in the group the other way round.
        for number in sorted({abs(number) for number in numbers} - {0}):
            groups.append(Group(names.get((block.dim, number)) or str(number), number, blocks[-1]))
    links = []
    for dim, pairs in _links(sections):
        index = np.searchsorted(tags, pairs)
        links.append((dim, index[(padded[index] == pairs).all(axis=1) & (pairs >= 0).all(axis=1)]))
    return Listing(points, blocks, groups, "gmsh", links)


def _links(sections: list[Section]) -> list[tuple[int, np.ndarray]]:
    """The periodic entities. Most studies ignore them, so a damaged section only gives none."""
    links = []
    try:
        for section in (section for section in sections if section.name == "Periodic"):
            if section.major == 2:  # text even in a binary file, and the map is optional
                body = re.sub(rb"Affine[^\n]*", b"", section.body)
                section = replace(section, body=body, types=None)
            numbers = section.numbers()
            for _ in range(numbers.one("size")):
                dim = int(numbers.take("int", 3)[0])
                numbers.take("float", numbers.one("size") if section.major == 4 else 0)
                links.append((dim, numbers.records(numbers.one("size"), ("size", 2))[0]))
    except StudyError:
        return []
    return links


def _check_start(path: Path) -> None:
    """Refuse another kind of file by its first bytes, as it may be huge."""
    start = head(path).lstrip()
    if start.startswith((b"$NOD", b"$PTS")):
        raise StudyError(f"Gmsh's format 1 is not supported. {SAVE_AGAIN}")
    if start.startswith(b"$Comments") or re.search(rb"(?m)^[ \t]*\$MeshFormat", start):
        return
    if re.match(rb"\(\d+\s", start):
        raise StudyError(
            "this is not a Gmsh mesh but an ANSYS one, which is what meshio writes for the ending "
            f".msh. Give the file that it was made from. {convert(path, 'Or convert')}"
        )
    raise StudyError(
        "this is not a Gmsh mesh: it has no $MeshFormat. Mesh the geometry in Gmsh and save "
        "it in format 4.1 or 2.2."
    )


def _named(sections: list[Section], *names: str) -> list[Section]:
    if not (found := [section for section in sections if section.name in names]):
        raise StudyError(
            f"there is no section ${names[0]}: the file is truncated, or was saved before the "
            f"geometry was meshed. {SAVE_AGAIN}"
        )
    return found


def _kind(code: int) -> tuple[str, int, int]:
    """The cell, order and number of nodes of an element type."""
    for cell, codes in _TYPES.items():
        if code in codes:
            order = codes.index(code) + 1
            return cell, order, 1 if cell == "point" else len(lattice(cell, order))
    if code in _PRISMS_AND_PYRAMIDS:
        raise StudyError(
            "the mesh has prisms or pyramids, which are not supported. "
            "Mesh it with tetrahedra only, or with hexahedra only."
        )
    if code in _SERENDIPITY:
        raise StudyError(
            "the mesh has serendipity (incomplete) cells, which are not supported. "
            "Set Mesh.SecondOrderIncomplete = 0 in Gmsh and mesh it again."
        )
    raise StudyError(
        f"Gmsh's element type {code} is not supported. Use cells of order 1, 2 or 3 "
        "(hexahedra: 1 or 2), set by Mesh.ElementOrder."
    )


def _names(sections: list[Section]) -> dict[tuple[int, int], str]:
    names = {}
    for body in (section.body for section in sections if section.name == "PhysicalNames"):
        for line in filter(bytes.strip, body.strip().splitlines()[1:]):
            if not (
                entry := re.fullmatch(rb'\s*([0-3])\s+-?(\d{1,20})\s+"?(.*?)"?', line.rstrip())
            ):
                raise damaged("PhysicalNames", 'a line is not of the form: dimension number "name"')
            names[int(entry[1]), int(entry[2])] = unicode_name(entry[3])
    return names


def _nodes_2(section: Section) -> tuple[np.ndarray, np.ndarray]:
    numbers = section.numbers(counted=True)
    if section.name == "ParametricNodes":
        rows = [numbers.records(0, ("int", 1), ("float", 3))]
        for _ in range(numbers.count):
            *node, entity = numbers.records(1, ("int", 1), ("float", 3), ("int", 2))
            numbers.take("float", int(entity[0, 0]) % 3)  # only curves and surfaces have any
            rows.append(node)
        tags, points = map(np.concatenate, zip(*rows, strict=True))
    else:
        tags, points = numbers.records(numbers.count, ("int", 1), ("float", 3))
    numbers.finish()
    return tags.ravel(), points


def _elements_2(section: Section) -> Elements:
    numbers = section.numbers(counted=True)
    stream = numbers.rest()
    numbers.finish()
    elements: Elements = []
    partitions: set[int] = set()
    at = total = 0
    while at + 3 <= len(stream):
        # Text: tag, type, number of labels. Binary: type, number of elements, number of labels.
        first, second, labels = map(int, stream[at : at + 3])
        cell, order, nodes = _kind(first if section.types else second)
        width = labels + nodes
        if not 0 <= labels < len(stream) or second < 1:
            break
        if not section.types:
            records = run(stream, at, 3 + width, slice(1, 3))
            rows = records[:, 3:]
        else:
            if second * (1 + width) > len(stream):
                break
            records = run(stream, at, 3 + second * (1 + width), slice(0, 3))
            rows = records[:, 3:].reshape(-1, 1 + width)[:, 1:]
        if not len(rows):
            break
        at, total = at + records.size, total + len(rows)
        physical = rows[:, 0] if labels else np.zeros(len(rows), int)
        block = ElementBlock(cell, order, rows[:, labels:])
        elements += [(part, [number]) for number, part in by_value(physical, block)]
        if labels > 3:
            partitions.update(rows[rows[:, 2] > 0, 3].tolist())
    if at != len(stream) or total != numbers.count:
        raise damaged("Elements", "it is truncated, or a count in it is wrong")
    if len(partitions) == 1 and partitions != {0}:
        raise StudyError(
            "the file may hold only part of a partitioned mesh: all its elements lie in one "
            f"partition, and format 2.2 does not say whether there are others. {_WHOLE}"
        )
    return elements


def _entities(sections: list[Section]) -> tuple[ByEntity, ByEntity]:
    """The physical numbers of each entity, and the partitions that it lies in."""
    physicals, partitions = {}, {}
    for section in sections:
        if section.major != 4 or section.name not in ("Entities", "PartitionedEntities"):
            continue
        numbers = section.numbers()
        partitioned = section.name != "Entities"
        if partitioned:
            numbers.one("size")
            numbers.take("int", 2 * numbers.one("size"))
        for dim, count in enumerate(numbers.take("size", 4)):
            for _ in range(count):
                tag, parent_dim = numbers.one("int"), dim
                if partitioned:
                    parent_dim = int(numbers.take("int", 2)[0])
                    partitions[dim, tag] = numbers.take("int", numbers.one("size")).tolist()
                numbers.take("float", 6 if dim else 3)
                groups = numbers.take("int", numbers.one("size")).tolist()
                # A cut between partitions carries the numbers of the body that it cuts.
                physicals[dim, tag] = groups if parent_dim == dim else []
                if dim:
                    numbers.take("int", numbers.one("size"))
        numbers.finish()
    return physicals, partitions


def _nodes_4(numbers: NumberReader) -> tuple[np.ndarray, np.ndarray]:
    blocks, total = numbers.take("size", 4)[:2]
    tags, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(blocks):
        dim, _, parametric = map(int, numbers.take("int", 3))
        if not 0 <= dim <= 3:
            raise damaged("Nodes", "a count in it is wrong")
        count = numbers.one("size")
        tags.append(numbers.take("size", count))
        points.append(numbers.records(count, ("float", 3 + dim * bool(parametric)))[0][:, :3])
    numbers.finish()
    if sum(map(len, tags)) != total:
        raise damaged("Nodes", "it is truncated, or a count in it is wrong")
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: NumberReader, physicals: ByEntity, partitions: ByEntity) -> Elements:
    blocks, total = numbers.take("size", 4)[:2]
    elements = []
    absent = {part for parts in partitions.values() for part in parts}
    for _ in range(blocks):
        dim, tag, code = map(int, numbers.take("int", 3))
        cell, order, nodes = _kind(code)
        (rows,) = numbers.records(numbers.one("size"), ("size", 1 + nodes))
        elements.append((ElementBlock(cell, order, rows[:, 1:]), physicals.get((dim, tag), [])))
        if len(rows) and len(partitions.get((dim, tag), [])) == 1:
            absent -= set(partitions[dim, tag])
    if absent:
        raise StudyError(f"the file holds only part of a partitioned mesh. {_WHOLE}")
    numbers.finish()
    if sum(len(block.nodes) for block, _ in elements) != total:
        raise damaged("Elements", "it is truncated, or a count in it is wrong")
    return elements
