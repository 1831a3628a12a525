"""Mesh files: which reader takes which, and the archives that `Grid.save` writes."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes.formats import abaqus, foreign, msh, xdmf
from dgstudy.meshes.formats.assembly import FacetsOnlyError, Listing, assemble
from dgstudy.meshes.formats.tags import with_facets
from dgstudy.meshes.grid import Grid, load

XDMF = (".xdmf", ".xmf")
_READERS = {
    **dict.fromkeys((".msh", ".msh2", ".msh22", ".msh4", ".msh41"), msh.read),
    **dict.fromkeys(XDMF, xdmf.read),
    ".vtu": foreign.read_vtu,
    ".vtk": foreign.read_vtk,
    ".inp": abaqus.read,
    ".mesh": foreign.read_medit,
    **dict.fromkeys((".vol", ".vol.gz"), foreign.read_netgen),
}


def read(path: Path, facet_tags: Path | None = None, surface: bool = False) -> Grid:
    """The checked grid in a file, with the boundaries of a second one. Not collective."""
    path = Path(path)
    if path.suffix.lower() == ".npz" and os.path.isfile(path) and not facet_tags:
        return load(path)
    with _naming(path):
        listing = _listing(path)
    if facet_tags:
        with _naming(facet_tags):
            if facet_tags.suffix.lower() not in XDMF:
                raise StudyError(f"mesh.facet_tags must be XDMF. {foreign.convert(facet_tags)}")
            # DOLFINx writes tags without points, which are then those of its mesh file.
            points = listing.points if path.suffix.lower() in XDMF else None
            listing = with_facets(listing, xdmf.read(facet_tags, points))
    with _naming(path):
        try:
            return assemble(listing, surface)
        except FacetsOnlyError as error:
            if path.suffix.lower() not in XDMF:
                raise
            raise StudyError(f"{error.cause} {xdmf.FACET_TAGS}") from None


def _listing(path: Path) -> Listing:
    suffix = ".vol.gz" if path.name.lower().endswith(".vol.gz") else path.suffix.lower()
    if suffix in _READERS:
        return _READERS[suffix](path)
    cure = {
        ".geo": f"This is a geometry: mesh it first, with gmsh -3 {shlex.quote(path.name)} "
        "(-2 in 2D).",
        ".h5": "Name the .xdmf file that goes with it.",
        ".gz": "Unpack it first.",
    }.get(suffix, foreign.convert(path))
    raise StudyError(
        f"a mesh file must be Gmsh (.msh), XDMF (.xdmf), .vtu, .vtk, .inp, .mesh, .vol or "
        f".vol.gz. {cure}"
    )


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        if not path.is_file():
            cause = "this is not a file" if path.exists() else "the mesh file does not exist"
            raise StudyError(f"{cause}. Check the path, which is relative to the study file.")
        if not path.stat().st_size:
            raise StudyError("the file is empty. Write the mesh again.")
        with np.errstate(all="ignore"):  # a damaged file holds any number, and is refused for it
            yield
    except StudyError as error:
        raise StudyError(f"{path}: {error}") from None
    except OSError as error:
        raise StudyError(
            f"{path}: cannot be read ({error.strerror}). Check its path and permissions."
        ) from None
    except MemoryError:
        raise StudyError(
            f"{path}: the mesh does not fit into memory, or a count in the file is wrong. Give a "
            "coarser mesh with sweep.refine, which each rank applies to its own share."
        ) from None
