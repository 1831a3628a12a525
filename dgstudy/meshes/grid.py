"""A mesh as plain arrays, with its named boundaries and regions."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from dgstudy.errors import StudyError, suggest
from dgstudy.meshes import topology
from dgstudy.meshes.cells import CELLS

_FORMATS = (1, 2)  # the second holds partitions, whose pieces an older dgstudy would take for cells


@dataclass(frozen=True, eq=False)
class Period:
    """Exterior facets, by their vertices, that stand again at a shift."""

    shift: np.ndarray
    facets: np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    """A whole mesh, or the cells of a `Share`.

    `cells` indexes `points` in DOLFINx's node order, vertices first, and `order` is the degree of
    the geometry, with equispaced nodes. `boundaries` holds the vertices of exterior facets and
    `regions` holds cell indices; groups may overlap and need not cover the mesh. `numbers` gives
    the name of each physical number, under "boundaries" and "regions". `interfaces` names the
    groups of facets that lie wholly inside the domain. Without any boundary group, "boundary"
    holds every exterior facet. A `stored` grid comes from a results folder. `periods` are
    those that a file declares or a study asks for. Once they are joined, `same` gives each point's
    representative.
    """

    cell: str
    points: np.ndarray
    cells: np.ndarray
    order: int = 1
    boundaries: dict[str, np.ndarray] = field(default_factory=dict)
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    numbers: dict[str, dict[str, str]] = field(default_factory=dict)
    interfaces: tuple[str, ...] = ()
    stored: bool = False
    periods: tuple[Period, ...] = ()
    same: np.ndarray | None = None
    # In a partition, `cells` are the conforming pieces of the true cells, and this gives each
    # piece's true cell, numbered from 0. True cells carry polynomials of total degree.
    parents: np.ndarray | None = None
    extra: np.ndarray | None = None  # for each true cell, what is added to the degree
    original: "Grid | None" = None  # in 3D, the true cells that do not match, for refinement
    surface: str = ""  # of triangles in 3D: a formula that vanishes on the exact surface, if known

    def __post_init__(self) -> None:
        numbers = {kind: self.numbers.get(kind, {}) for kind in ("boundaries", "regions")}
        object.__setattr__(self, "numbers", numbers)
        if not self.boundaries:
            object.__setattr__(self, "boundaries", {"boundary": self.facet_points(self.exterior)})

    @property
    def dim(self) -> int:
        return CELLS[self.cell].dim

    @property
    def space_dim(self) -> int:
        """The number of coordinates, which on a surface exceeds the cells' `dim`."""
        return self.points.shape[1]

    @property
    def joined_cells(self) -> np.ndarray:
        """`cells` as the topology has them."""
        return self.cells if self.same is None else self.same[self.cells]

    @cached_property
    def twins(self) -> np.ndarray:
        """For each facet slot, the neighbour's slot of that facet or -1: see `topology`."""
        return topology.twins(self.cell, self.joined_cells)

    @cached_property
    def exterior(self) -> np.ndarray:
        """The slots of the exterior facets."""
        return np.flatnonzero(self.twins < 0)

    @cached_property
    def entities(self) -> list[int]:
        """The number of vertices, edges and so on, up to the cells."""
        reference, counts = CELLS[self.cell], []
        vertices = tuple((vertex,) for vertex in range(reference.size))
        for corners in (vertices, reference.edges, reference.faces)[: self.dim]:
            rows = self.joined_cells[:, np.array(corners)].reshape(-1, len(corners[0]))
            counts.append(len(np.unique(topology.keys(rows))))
        return [*counts, len(self.cells)]

    def settle(self) -> None:
        """Compute and cache what a study asks of its meshes, so that a copy on another rank has it.

        The table of neighbours, which is large, is dropped.
        """
        _ = self.exterior, self.entities, self._fingerprint
        vars(self).pop("twins", None)

    def facet_points(self, slots: np.ndarray) -> np.ndarray:
        """The vertices of the facets in these slots."""
        return topology.facet_points(self.cell, self.cells, slots)

    def slots(self, boundary: str) -> np.ndarray:
        """The slots of a boundary's facets."""
        found = topology.find(self.boundaries[boundary], self.facet_points(self.exterior))
        if np.any(found < 0):
            raise StudyError(
                f'mesh: the boundary "{boundary}" holds facets that are not on the outside of '
                "the mesh. Leave them out of it."
            )
        return self.exterior[found]

    def slots_of(self, facets: np.ndarray) -> np.ndarray:
        """The slots of exterior facets that are given by their vertices."""
        return self.exterior[topology.find(facets, self.facet_points(self.exterior))]

    def fingerprint(self) -> str:
        """A hash of the content, names included, but for periods that may go unused."""
        return self._fingerprint

    @cached_property
    def _fingerprint(self) -> str:
        digest = hashlib.sha256(json.dumps(self._header(), sort_keys=True).encode())
        for array in self._arrays().values():
            digest.update(repr(array.shape).encode())
            digest.update(array.tobytes())
        return digest.hexdigest()

    def save(self, path: Path) -> None:
        """Write the grid as a NumPy archive."""
        with open(path, "wb") as file:
            np.savez_compressed(file, **self._entries())  # type: ignore[arg-type]

    @staticmethod
    def load(path: Path) -> "Grid":
        """Read what `save` wrote."""
        return load(path)

    def _entries(self) -> dict[str, np.ndarray]:
        entries = {"header": np.array(json.dumps(self._header())), **self._arrays()}
        for i, period in enumerate(self.periods):
            entries |= {f"shift{i}": period.shift, f"period{i}": period.facets}
        inner = self.original._entries() if self.original else {}
        return entries | {f"original.{name}": array for name, array in inner.items()}

    def _header(self) -> dict[str, object]:
        return {
            "format": _FORMATS[self.parents is not None or self.extra is not None],
            "cell": self.cell,
            "order": self.order,
            "boundaries": list(self.boundaries),
            "regions": list(self.regions),
            "numbers": self.numbers,
            "interfaces": list(self.interfaces),
        }

    def _arrays(self) -> dict[str, np.ndarray]:
        indices = {"cells": self.cells}
        indices |= {f"boundary{i}": rows for i, rows in enumerate(self.boundaries.values())}
        indices |= {f"region{i}": rows for i, rows in enumerate(self.regions.values())}
        optional = {"parents": self.parents, "extra": self.extra}
        indices |= {name: rows for name, rows in optional.items() if rows is not None}
        arrays = {name: np.asarray(rows, "<i8") for name, rows in indices.items()}
        return arrays | {"points": np.asarray(self.points + 0.0, "<f8")}  # -0.0 + 0.0 is 0.0


def load(path: Path) -> Grid:
    """Read a grid that `Grid.save` wrote."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            if json.loads(str(archive["header"]))["format"] in _FORMATS:
                return _from_entries(archive)
    except OSError as error:
        raise StudyError(f"{path}: {error.strerror or error}. Check the mesh's path.") from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise StudyError(
            f"{path}: this is not a mesh that dgstudy saved, or it is damaged. "
            "Give the original Gmsh or XDMF file."
        ) from None
    raise StudyError(f"{path}: a newer dgstudy saved this mesh. Upgrade dgstudy to read it.")


def _from_entries(entries: Mapping[str, np.ndarray]) -> Grid:
    header = json.loads(str(entries["header"]))
    inner = {n.partition(".")[2]: entries[n] for n in entries if n.startswith("original.")}
    return Grid(
        header["cell"],
        entries["points"],
        entries["cells"],
        header["order"],
        {name: entries[f"boundary{i}"] for i, name in enumerate(header["boundaries"])},
        {name: entries[f"region{i}"] for i, name in enumerate(header["regions"])},
        header["numbers"],
        tuple(header["interfaces"]),
        periods=tuple(
            Period(entries[name], entries[name.replace("shift", "period")])
            for name in entries
            if name.startswith("shift")
        ),
        parents=entries.get("parents"),
        extra=entries.get("extra"),
        original=_from_entries(inner) if inner else None,
    )


def group(groups: dict[str, np.ndarray], kind: str, name: str) -> np.ndarray:
    """The boundary or region of that name."""
    if name not in groups:
        raise StudyError(f'mesh: there is no {kind} "{name}". {suggest(name, groups)}')
    return groups[name]
