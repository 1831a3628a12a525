"""XDMF as DOLFINx writes it (tags in grids of their own) and as meshio does (cell data)."""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes.cells import lattice
from dgstudy.meshes.formats import hdf5
from dgstudy.meshes.formats.assembly import ElementBlock, Listing, run
from dgstudy.meshes.formats.tags import Tagged, groups_of, is_tag, tagged, whole

FACET_TAGS = "If it holds the tags of another file's facets, give it as mesh.facet_tags."
_AGAIN = "Write the mesh again with DOLFINx or meshio."
_CELLS = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
}
# The codes inside a topology of type "Mixed".
_CODES = {
    1: ("polyvertex", 1),
    2: ("polyline", 2),
    3: ("polygon", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("edge", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


def read(path: Path, points: np.ndarray | None = None) -> Listing:
    """The elements in a file. `points` serve if it has none. Errors do not name the file."""
    folder = path.parent
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise StudyError(f"the file is truncated or is not XDMF ({error}). {_AGAIN}") from None
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    geometries = [item for grid in grids for item in grid.findall("Geometry/DataItem")]
    if len({(item.text or "").strip() for item in geometries}) > 1:
        raise StudyError("the file holds several meshes. Write each to a file of its own.")
    if geometries:
        points = _array(geometries[0], folder)
    if points is None:
        cure = FACET_TAGS if grids else _AGAIN
        raise StudyError(f"the file holds no XDMF grid with a topology and a geometry. {cure}")
    if points.ndim != 2:
        raise StudyError(f"the geometry is not a table with one point in each row. {_AGAIN}")

    blocks: list[ElementBlock] = []
    tags: Tagged = []
    for grid in grids:
        parts = _blocks(grid, folder)
        if grid.find("Geometry") is not None:
            blocks += parts
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            title, item = attribute.get("Name", ""), attribute.find("DataItem")
            if item is not None and is_tag(title):
                tags += tagged(title, _array(item, folder).ravel(), parts)
    return Listing(points, blocks, groups_of(tags, {}), "vtk")


def _blocks(grid: Element, folder: Path) -> list[ElementBlock]:
    topology = grid.findall("Topology")[0]
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    values = _array(grid.findall("Topology/DataItem")[0], folder)
    if not whole(values) or (kind != "mixed" and values.ndim != 2):
        raise StudyError(f"the topology is not a table of node numbers. {_AGAIN}")
    nodes = values.astype(np.int64)
    if kind != "mixed":
        return [replace(_kind(kind, nodes.shape[1]), nodes=nodes)]
    blocks, stream, at = [], nodes.ravel(), 0
    while at < len(stream):
        name, width = _CODES.get(int(stream[at]), (f"type {stream[at]}", 0))
        if name == "polygon":
            width = int(stream[at + 1 : at + 2].sum().clip(1, len(stream)))
        block = _kind(name, width)
        lead = 2 if name.startswith("poly") else 1  # these also give their number of nodes
        records = run(stream, at, lead + width, slice(0, lead))
        if not len(records) or (lead == 2 and records[0, 1] != width):
            raise StudyError(f"the mixed topology is truncated or damaged. {_AGAIN}")
        blocks.append(replace(block, nodes=records[:, lead:]))
        at += records.size
    return blocks


def _kind(name: str, width: int) -> ElementBlock:
    """An empty block of the elements of that name with `width` nodes."""
    if name == "polygon" and width:
        return ElementBlock(name, 1, np.zeros((0, width), np.int64))
    cell = next((cell for start, cell in _CELLS.items() if name.startswith(start)), None)
    if cell is None:
        raise StudyError(
            f'the mesh has "{name}" cells, which are not supported. Use intervals, triangles, '
            "quadrilaterals, tetrahedra or hexahedra, and no prisms or pyramids."
        )
    for order in (1, 2):
        if width == (1 if cell == "point" else len(lattice(cell, order))):
            return ElementBlock(cell, order, np.zeros((0, width), np.int64))
    raise StudyError(
        f"{cell} cells with {width} nodes (serendipity, or above order 2) are not supported in "
        "XDMF. Use complete cells of order 1 or 2."
    )


def _array(item: Element, folder: Path) -> np.ndarray:
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    try:
        if storage == "HDF":
            file, _, name = text.rpartition(":")
            values = hdf5.read(_data_file(folder, file), name)
        elif storage == "BINARY":
            kind = item.get("DataType") or item.get("NumberType") or "Float"
            endian = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            dtype = f"{endian}{kind[:1].lower()}{item.get('Precision', '4')}"
            values = np.fromfile(_data_file(folder, text), dtype).astype(float)
        else:
            values = np.array(text.split(), float)
        return values.reshape([int(size) for size in item.get("Dimensions", "-1").split()])
    except StudyError:
        raise
    except (ValueError, TypeError, OverflowError):
        raise StudyError(
            f"an array is truncated, or does not hold the numbers that it declares. {_AGAIN}"
        ) from None


def _data_file(folder: Path, name: str) -> Path:
    # meshio records a binary file's path as it was when written; the files may have moved since.
    for path in (folder / name, folder / Path(name).name):
        if path.is_file():
            return path
    raise StudyError(f"its data file {name} is missing. Copy that file into the same folder.")
