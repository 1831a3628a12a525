"""The formats that meshio reads for us: VTK, Medit and Netgen, and Abaqus in a file of its own.

Where meshio would drop cells or names silently, the file is refused or the names are read here.
"""

import gzip
import io
import re
import shlex
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes.cells import CELLS, lattice
from dgstudy.meshes.formats.assembly import ElementBlock, Listing
from dgstudy.meshes.formats.sections import decoded, head, unicode_name
from dgstudy.meshes.formats.tags import Names, groups_of, is_tag, tagged

if TYPE_CHECKING:
    from meshio import Mesh  # type: ignore[import-untyped, unused-ignore]

_CELLS = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "pixel": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}
# With those that meshio refuses, so that they are not skipped.
_MEDIT_CELLS = ("Edges", "Tri", "Quad", "Tetra", "Hexa", "Prism", "Pyramid", "Penta", "Poly")
_NETGEN_CELLS = ("pointelements", "edgesegments", "surfaceelements", "volumeelements")


def convert(path: Path, verb: str = "Convert") -> str:
    """The cure for a format that is not read. meshio takes the ending .msh for ANSYS."""
    names = shlex.join([path.name, f"{path.stem}.xdmf"])
    return f"{verb} it with: meshio convert {names}"


def read_vtu(path: Path) -> Listing:
    expect(path, rb"<VTKFile[^>]*UnstructuredGrid", "VTK unstructured grid")
    markup = re.sub(rb"(?s)<!--.*?-->", b"", path.read_bytes().partition(b"<AppendedData")[0])
    if len(re.findall(rb"<Piece\b", markup)) > 1:
        raise StudyError("the file holds several pieces. Merge them into one, and save it again.")
    import meshio

    with reading("VTK"):
        declared = re.search(rb"<Piece\b[^>]*NumberOfCells\s*=\s*.\s*(\d+)", markup)
        return _complete(meshio.vtu.read(str(path)), declared)


def read_vtk(path: Path) -> Listing:
    expect(path, rb"\A# vtk DataFile", "legacy VTK file")
    import meshio

    with reading("VTK"):
        declared = re.search(rb"(?i)\n\s*CELL_TYPES[ \t]+(\d+)", path.read_bytes())
        return _complete(meshio.vtk.read(str(path)), declared)


def _complete(mesh: "Mesh", declared: re.Match[bytes] | None) -> Listing:
    """meshio skips the types that it does not know, so its cells are counted against the file's."""
    if declared and (missing := int(declared[1]) - sum(map(len, mesh.cells))) > 0:
        raise unsupported(f"{missing} of its {int(declared[1])}")
    return listing_of(mesh, {})


def read_medit(path: Path) -> Listing:
    expect(path, rb"MeshVersionFormatted", "Medit mesh")
    words = re.split(rb"(?<!\S)([A-Z]\w+)", re.sub(rb"#.*", b"", decoded(path.read_bytes())))
    # meshio would read version 1 in single precision, and needs each count on a line of its own.
    text = [b"MeshVersionFormatted 2"]
    for keyword, body in zip(words[1::2], words[2::2], strict=True):
        if keyword.decode().startswith(("Dimension", "Vertices", *_MEDIT_CELLS)):
            count, *rest = body.split(None, 1) or [b""]
            size = int(count) if count.isdigit() and len(count) < 20 else -1
            if keyword != b"Dimension" and not 0 <= size <= len(body):
                raise StudyError(f"the count of {keyword.decode()} is wrong. Save the mesh again.")
            text += [keyword, count, *rest] if size else []
    import meshio

    with tempfile.TemporaryDirectory() as folder, reading("Medit"):
        (copy := Path(folder, "copy.mesh")).write_bytes(b"\n".join([*text, b"End\n"]))
        return listing_of(meshio.medit.read(str(copy)), {})


def read_netgen(path: Path) -> Listing:
    content = decoded(_netgen_bytes(path)).partition(b"\nendmesh")[0]  # the geometry may follow
    words = re.split(rb"(?m)^([a-z]\w+)[ \t\r]*$", content)
    sections = dict(zip(map(bytes.decode, words[1::2]), words[2::2], strict=True))
    if "edgesegmentsgi3" in sections:  # newer than meshio: two nodes first, a number from 0 last
        sections["edgesegments"] = re.sub(
            rb"(?m)^ *(\d+) +(\d+)(?: +\S+){4} +(-?\d{1,9})[ \r]*$",
            lambda row: b"%d 0 %s %s" % (int(row[3]) + 1, row[1], row[2]),
            sections.pop("edgesegmentsgi3"),
        )
    # meshio stops at a section that it does not know, and keeps one number of each name.
    text = "mesh3d\n" + "".join(
        name + body.decode(errors="replace")
        for name, body in sections.items()
        if name in ("dimension", "points") or name.startswith(_NETGEN_CELLS)
    )
    import meshio

    with reading("Netgen"):
        dim = int(sections["dimension"].split()[0])
        names = {
            (dim - codim, int(number)): unicode_name(name.strip())
            for codim, section in enumerate(("materials", "bcnames"))
            for number, name in re.findall(rb"(?m)^ *(\d+)[ \t]+(.*)", sections.get(section, b""))
            if name.strip() != b"default"  # Netgen's word for no name, and ours for the rest
        }
        return listing_of(meshio.netgen.read(io.StringIO(text)), names)


def _netgen_bytes(path: Path) -> bytes:
    """The file's content, which Netgen compresses unless it is told not to."""
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            expect(path, rb"(?m)^mesh3d", "Netgen mesh")
            return path.read_bytes()
    try:
        with gzip.open(path) as packed:
            if b"mesh3d" not in (start := packed.read(2**16)):
                raise StudyError("what it packs is no Netgen mesh. Save the mesh again as one.")
            return start + packed.read()
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise StudyError("the packed file is truncated or damaged. Save the mesh again.") from None


def expect(path: Path, start: bytes, kind: str) -> None:
    """Refuse another kind of file by its first bytes, as it may be huge."""
    if not re.search(start, head(path)):
        raise StudyError(f"by its first bytes, this is no {kind}. Save the mesh again as one.")


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn any exception of meshio's into an error about the file, and silence its warnings."""
    try:
        with redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
            yield
    except (StudyError, MemoryError):
        raise
    except Exception as error:
        raise StudyError(
            f"the file is truncated or damaged, or holds a kind of {kind} data that meshio does "
            f"not read ({type(error).__name__}: {str(error)[:100]}). Save the mesh again, or as "
            "Gmsh or XDMF."
        ) from None


def unsupported(name: str) -> StudyError:
    return StudyError(
        f"{name} cells are not supported. Use intervals, triangles, quadrilaterals, tetrahedra "
        "or hexahedra, of order 1 or complete of order 2, or polygons."
    )


def block_of(name: str, nodes: np.ndarray) -> ElementBlock:
    """The block of elements of the type that meshio calls `name`."""
    if name.startswith("polyhedron"):
        raise StudyError(
            "polyhedra are not read. Give tetrahedra or hexahedra, and use mesh.agglomerate."
        )
    kind, width = name.lower().removeprefix("vtk_lagrange_"), nodes.shape[1]
    if kind == "polygon" and width:
        return ElementBlock(kind, 1, np.asarray(nodes, np.int64))
    cell = next((cell for start, cell in _CELLS.items() if kind.startswith(start)), "")
    nodes = np.asarray(nodes[:, [0, 1, 3, 2]] if kind == "pixel" else nodes, np.int64)
    if cell == "point":
        return ElementBlock(cell, 1, nodes)
    # The order of a Lagrange hexahedron's nodes depends on the version of VTK.
    for order in (1,) if name == "VTK_LAGRANGE_HEXAHEDRON" else (1, 2):
        if cell in CELLS and width == len(lattice(cell, order)):
            return ElementBlock(cell, order, nodes)
    raise unsupported(f'its "{name}"')


def points_of(mesh: "Mesh") -> np.ndarray:
    points = np.asarray(mesh.points, float)
    if points.ndim != 2:
        raise ValueError("it has no table of points")
    return points


def listing_of(mesh: "Mesh", names: Names) -> Listing:
    blocks = [block_of(cells.type, cells.data) for cells in mesh.cells]
    tags = [
        tag
        for title, arrays in mesh.cell_data.items()
        if is_tag(title) and arrays
        for tag in tagged(title, np.concatenate([a.ravel() for a in arrays]).astype(float), blocks)
    ]
    return Listing(points_of(mesh), blocks, groups_of(tags, names), "vtk")
