"""Solutions written out to be looked at: in ParaView, and as samples for the report."""

import io
from collections.abc import Mapping
from itertools import product
from pathlib import Path

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.functions import broken
from dgstudy.discrete.spaces.interpolation import cell_unknowns
from dgstudy.fenicsx.mesh import cell_nodes, coordinate_map
from dgstudy.fenicsx.spaces import evaluate
from dgstudy.measures.errors.error_norms import ErrorNorms
from dgstudy.problems.sizes import with_ghosts
from dgstudy.quadrature.sampling import Points, Sampler, cell_facets, cells_of

_PICTURE_POINTS = 40_000
_PICTURED_FIELDS = 2


class ParaviewFile:
    """A .pvd file for ParaView, which its first frame creates. Collective."""

    def __init__(self, d: Discretisation) -> None:
        self._d, self.frames = d, 0
        self._file: dolfinx.io.VTKFile | None = None

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None

    def write(
        self, path: Path, fields: Mapping[str, fem.Function], norms: ErrorNorms | None
    ) -> None:
        """Add the fields, and the errors by cell, at the problem's present time.

        Each cell gets its own nodes, so that jumps stay.
        """
        d, mesh = self._d, self._d.space.mesh
        degree = max(d.degree, coordinate_map(mesh).degree)
        functions = [broken(f, degree, basix.LagrangeVariant.equispaced) for f in fields.values()]
        for name, function in zip(fields, functions, strict=True):
            function.x.array[cell_unknowns(function.function_space)[~d.lives_on(name)]] = np.nan
        by_cell = {f"error_{name}": row for name, row in norms.by_cell().items()} if norms else {}
        if partition := d.setting.partition:
            owned = partition.parents[: len(partition.extra)]
            by_cell |= {"cell": owned, "degree": d.setting.degree + partition.extra}
        for name, values in by_cell.items():
            functions.append(with_ghosts(d.problem.terms, values))
            functions[-1].name = name
        self._file = self._file or dolfinx.io.VTKFile(mesh.comm, path, "w")
        self._file.write_function(functions, d.problem.terms.values["t"])
        self.frames += 1


def companions(path: Path, rank: int, frame: int) -> tuple[Path, Path]:
    """The files of a frame in a .pvd file: the index of the pieces, and one rank's piece."""
    return (
        path.with_name(f"{path.stem}{frame:06d}.pvtu"),
        path.with_name(f"{path.stem}_p{rank}_{frame:06d}.vtu"),
    )


def picture(d: Discretisation, fields: Mapping[str, fem.Function], error: bool) -> bytes | None:
    """On rank 0, an archive of the solution on a finer mesh of segments or triangles."""
    mesh, problem = d.space.mesh, d.problem
    room = (_PICTURE_POINTS / problem.terms.domain.pieces) ** (1 / mesh.topology.dim)
    pieces = int(np.clip(room - 1, 1, 12 if mesh.topology.dim == 1 else d.layout.degree + 3))
    reference, simplices = _lattice(mesh.topology.cell_name(), pieces)
    points = Points(mesh, cells_of(mesh), reference)
    x, cells = points.x.reshape(-1, mesh.topology.dim), np.repeat(points.cells, len(reference))
    names = [name for name in problem.equation.fields if name in fields][:_PICTURED_FIELDS]
    arrays = {name: evaluate(fields[name], x, cells) for name in names}
    if error and problem.exact:
        first = arrays[names[0]]
        arrays["error"] = Sampler(problem.exact[names[0]])(points).reshape(first.shape) - first
        if mesh.topology.dim == 1:  # where it can be drawn behind the computed one
            arrays |= {
                f"exact {n}": Sampler(problem.exact[n])(points).reshape(arrays[n].shape)
                for n in names
                if n in problem.exact
            }
    for name, values in arrays.items():
        field = names[0] if name == "error" else name.removeprefix("exact ")
        values[~d.lives_on(field)[cells]] = np.nan
    if partition := d.setting.partition:
        arrays["edges"] = _edges(mesh, partition.facets)
    shares = mesh.comm.gather(arrays | {"points": x})
    if shares is None:
        return None
    arrays = {name: np.concatenate([share[name] for share in shares]) for name in shares[0]}
    starts = np.arange(0, len(arrays["points"]), len(reference), dtype=np.int32)
    arrays["cells"] = (starts[:, None, None] + simplices).reshape(-1, simplices.shape[1])
    archive = io.BytesIO()
    np.savez(archive, **arrays)  # type: ignore[arg-type]
    return archive.getvalue()


def _edges(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """The two ends of each of these facets, from the owned cells."""
    cells, sides = cells_of(mesh), basix.topology(mesh.basix_cell())[-2]
    ends = mesh.geometry.x[cell_nodes(mesh)[cells][:, sides], :2]
    return ends[np.isin(cell_facets(mesh)[cells], facets)]


def _lattice(cell: str, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of the reference cell, and the segments or triangles between them."""
    steps = range(pieces + 1)
    if cell == "interval":
        return np.array(steps)[:, None] / pieces, np.array([steps[:-1], steps[1:]], np.int32).T
    nodes = [(i, j) for i, j in product(steps, steps) if cell != "triangle" or i + j <= pieces]
    index = {node: k for k, node in enumerate(nodes)}
    triangles = [
        [index[corner] for corner in corners]
        for i, j in nodes
        for corners in (((i, j), (i + 1, j), (i, j + 1)), ((i + 1, j), (i + 1, j + 1), (i, j + 1)))
        if all(corner in index for corner in corners)
    ]
    return np.array(nodes) / pieces, np.array(triangles, np.int32)
