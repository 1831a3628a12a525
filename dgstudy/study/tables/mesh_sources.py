"""Meshes from files and functions, and which contacts between their cells a study accepts."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from operator import call
from pathlib import Path

from dgstudy.errors import StudyError
from dgstudy.examples import FOLDER as EXAMPLES
from dgstudy.formulas.parser import spelled_out
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import joining
from dgstudy.meshes.validation.contacts import contacts

_JOIN = "in Gmsh, with BooleanFragments or Coherence"
_FINDINGS = {
    "overlap": "cells overlap at {}, so a part of the domain is covered twice",
    "hanging": "the mesh has a hanging node, or facets that do not match, at {}, and these results "
    "treat its two sides as walls. Run the study again with --fresh, which joins them",
    "parts": "parts of the mesh touch at {} but have separate nodes there, so they are not "
    "connected",
    "slit": "the mesh has a slit at {}: its sides touch, and each is a boundary",
}
_CURES = {
    "overlap": f"Mesh each place once: cut the shapes against each other, {_JOIN}.",
    "parts": f'Join them, with touching = "join" in [mesh] or {_JOIN}. If the cut is meant, set '
    'touching = "cut".',
}


type Grids = dict[str, Grid]
type Parameters = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class MeshReader:
    """How a study comes by its mesh files."""

    open: Callable[..., Grid]  # like `read_mesh_file`, without the folder
    # It has one rank call a function, and gives all ranks the result.
    once: Callable[[Callable[[], Grids]], Grids] = call
    stored: bool = False  # the study is that of a results folder, and runs as it did then

    def files(
        self, names: Sequence[str], tags: Sequence[str], touching: str, surface: bool = False
    ) -> Grids:
        read = partial(self.open, surface=True) if surface and not self.stored else self.open
        return self.once(
            lambda: _settled(_from_files(names, tags, read), "mesh.file: {}".format, touching)
        )

    def function(
        self, function: object, sizes: Sequence[int], parameters: Parameters, touching: str
    ) -> tuple[Grids, list[str]]:
        """The grids by their `mesh_name`, and the parameters that they depend on."""

        def source(name: str) -> str:
            return f"mesh.function, {'n = ' * bool(sizes)}{name}" if name else "mesh.function"

        if function is self.open:  # in a results folder, files stand for the user's function
            names = [mesh_name(*mesh) for mesh in _meshes(sizes, parameters)]
            grids = self.once(lambda: _settled({n: self.open(n) for n in names}, source, touching))
            return grids, list(parameters)
        grids, used = _from_function(function, sizes, parameters)
        return _settled(grids, source, touching), used


def mesh_name(n: object, parameters: Mapping[str, float]) -> str:
    """That of a function's mesh, such as "16" or "16, eps=0.001"."""
    values = (f"{name}={value!r}" for name, value in sorted(parameters.items()))
    return ", ".join([str(n), *values] if n else values)


def _meshes(sizes: Sequence[int], parameters: Parameters) -> Iterator[tuple[int, dict[str, float]]]:
    for n, *values in product(sizes or [0], *parameters.values()):
        yield int(n), dict(zip(parameters, values, strict=True))


def _settled(grids: Grids, source: Callable[[str], str], touching: str) -> Grids:
    """Checked, hashed and counted, which no rank that gets them need do again."""
    for name, grid in grids.items():
        grids[name] = accepted(grid, source(name), touching)
        contacts(grids[name])
        grids[name].settle()
    return grids


def accepted(grid: Grid, source: str, touching: str) -> Grid:
    """The grid with its cells joined where they should be.

    A stored mesh stays as it was solved, so that its folder can be reproduced. If the first
    release solved it with hanging nodes, as separate domains, its notes say so.
    """
    if grid.stored or grid.space_dim > grid.dim:
        return grid
    try:
        _refuse(grid, ("overlap",) if touching else ("overlap", "parts"))
        joined = joining.join(grid, everything=touching == "join")
        meant = {"": ("slit",), "cut": ("slit", "parts"), "join": ()}[touching]
        for contact in contacts(joined):
            if contact.kind not in meant:
                raise joining.gap_error(contact.place)
        searched = touching == "join" or (joined.parents is not None and not touching)
        if searched and (place := joining.gap(joined, named=touching == "join")):
            raise joining.gap_error(place, ' If the opening is meant, set touching = "cut".')
    except StudyError as error:
        raise StudyError(f"{source}: {error}") from None
    return joined


def _refuse(grid: Grid, kinds: tuple[str, ...]) -> None:
    for contact in contacts(grid):
        if contact.kind in kinds:
            finding = _FINDINGS[contact.kind].format(contact.place)
            raise StudyError(f"{finding}. {_CURES[contact.kind]}")


def notes(grid: Grid, periodic: bool) -> tuple[str, ...]:
    findings = [_FINDINGS[contact.kind].format(contact.place) for contact in contacts(grid)]
    if grid.periods and not periodic:
        findings.append("the file's periodic sides are boundaries, unless mesh.periodic joins them")
    return tuple(f"{finding[0].upper()}{finding[1:]}." for finding in findings)


def read_mesh_file(folder: Path, name: str, facet_tags: str = "", surface: bool = False) -> Grid:
    from dgstudy.meshes.formats import files

    try:
        tags = _path(folder, facet_tags) if facet_tags else None
        return files.read(_path(folder, name), tags, surface)
    except StudyError as error:
        raise StudyError(f"mesh.file: {error}") from None


def _path(folder: Path, name: str) -> Path:
    if name.startswith("examples:"):
        folder, name = EXAMPLES, name.removeprefix("examples:")
    path = folder / os.path.expanduser(name.replace("\0", "?"))
    return path if os.path.exists(path) else folder / name.replace("\\", "/")


def _from_files(
    names: Sequence[str], tags: Sequence[str], open_mesh: Callable[..., Grid]
) -> dict[str, Grid]:
    """`tags` are the files of mesh.facet_tags, if there are any."""
    from dgstudy.meshes.formats import files, xdmf

    if tags and len(tags) != len(names):
        raise StudyError(
            f"mesh.facet_tags has {len(tags)} files, and mesh.file has {len(names)}. "
            "Give one for each mesh, in the same order."
        )
    grids = {name: open_mesh(name, *tags[i : i + 1]) for i, name in enumerate(names)}
    dim = max(grid.dim for grid in grids.values())
    for name, grid in grids.items():
        if (
            grid.dim < dim
            and grid.regions
            and not grid.stored
            and name.lower().endswith(files.XDMF)
        ):
            raise StudyError(
                f"mesh.file: {name} has {grid.dim}D cells, in a series of {dim}D meshes. "
                f"{xdmf.FACET_TAGS}"
            )
    return grids


def _from_function(
    function: object, sizes: Sequence[int], parameters: Parameters
) -> tuple[Grids, list[str]]:
    """Every rank builds the user's meshes, so the function may use any communicator."""
    from mpi4py import MPI

    from dgstudy.meshes.formats.conversion import as_grid

    if not callable(function):
        raise StudyError("mesh.function takes a Python function. In a study file, use mesh.file.")
    signature = inspect.signature(function).parameters
    accepted = [
        a
        for a in signature.values()
        if a.name != "comm" and a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)
    ]
    # Python has no argument called lambda, so lambda_ stands for it.
    by_word = {spelled_out(a.name).removesuffix("_"): a for a in accepted}
    by_word |= {spelled_out(a.name): a for a in accepted}
    named = {
        name: by_word[spelled_out(name)] for name in parameters if spelled_out(name) in by_word
    }
    size = _size_argument(accepted, [*named.values()]) if sizes else ""
    grids = {}
    for n, values in _meshes(sizes, {name: parameters[name] for name in named}):
        arguments: dict[str, object] = {size: n} if n else {}
        for name, value in values.items():
            counts = named[name].annotation in (int, "int") or type(named[name].default) is int
            arguments[named[name].name] = int(value) if counts and value.is_integer() else value
        try:
            mesh = function(**arguments | ({"comm": MPI.COMM_SELF} if "comm" in signature else {}))
            grids[mesh_name(n, values)] = as_grid(mesh)
        except Exception as error:
            raise StudyError(
                f"mesh.function failed on {arguments}: {type(error).__name__}: {error}. It takes n "
                "(if [sweep] has one), any of [parameters] and optionally comm, and returns a "
                "DOLFINx mesh."
            ) from error
    return grids, list(named)


def _size_argument(accepted: list[inspect.Parameter], named: list[inspect.Parameter]) -> str:
    """The argument that takes sweep.n. `named` are those that take parameters."""
    required = [a for a in accepted if a.default is a.empty and a not in named]
    candidates = [*required, *(a for a in accepted if a.name == "n"), *accepted]
    if candidates and candidates[0] in named:
        raise StudyError(
            f'mesh.function: its argument "{candidates[0].name}" is a parameter, so none is left '
            "for sweep.n. Give the function an argument n, or remove sweep.n."
        )
    return candidates[0].name if candidates else "n"
