"""Solutions written out to be looked at: in ParaView, and as samples for the report."""

import io
from itertools import product
from pathlib import Path
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.integrals import degree_of
from dgstudy.fenicsx.mesh import coordinate_map
from dgstudy.fenicsx.spaces import evaluate
from dgstudy.measures.errors import ErrorNorms
from dgstudy.problems.sampling import Points, Sampler, cells_of
from dgstudy.results import store

_PICTURE_POINTS = 40_000


def write_paraview(d: Discretisation, norms: ErrorNorms | None, path: Path) -> None:
    """Each cell gets its own nodes, so that jumps stay. Collective."""
    mesh = d.mesh
    degree = max(degree_of(d.element), coordinate_map(mesh).degree)
    variant = basix.LagrangeVariant.equispaced
    functions = []
    for source in filter(lambda field: field is not None, vars(d.functions()).values()):
        element = basix.ufl.element(
            "DG", mesh.basix_cell(), degree, variant, shape=source.ufl_shape or None
        )
        functions.append(fem.Function(fem.functionspace(mesh, element), name=source.name))
        functions[-1].interpolate(source)
    if norms:
        for name, squares in zip(norms.names, norms.by_cell().T, strict=True):
            values = np.zeros(len(cells_of(mesh, ghosts=True)))
            values[: len(squares)] = np.sqrt(np.abs(squares))
            functions.append(d.problem.terms.cellwise(values))
            functions[-1].name = f"error_{name}"
    for function in functions:
        function.x.scatter_forward()
    with dolfinx.io.VTKFile(mesh.comm, path, "w") as file:
        file.write_function(functions)
    # DOLFINx does not report a write that fails.
    index, piece = _companions(path, mesh.comm.rank)
    for part in [piece, *[index, path] * (mesh.comm.rank == 0)]:
        with store.writing(part), open(part, "rb") as written:
            written.seek(max(0, part.stat().st_size - 32))
            if b"</VTKFile>" not in written.read():
                raise OSError("it was cut short")


def _companions(path: Path, rank: int) -> tuple[Path, Path]:
    """The files that go with a .pvd file: the index of the pieces, and one rank's piece."""
    return (
        path.with_name(f"{path.stem}000000.pvtu"),
        path.with_name(f"{path.stem}_p{rank}_000000.vtu"),
    )


def claim_paraview(path: Path, ranks: int) -> None:
    """Before the files are written."""
    for part in {path, *(part for rank in range(ranks) for part in _companions(path, rank))}:
        store.claim(part)


def picture(d: Discretisation, norms: ErrorNorms | None) -> bytes | None:
    """On rank 0, an archive of the solution on a finer mesh of segments or triangles."""
    mesh = d.mesh
    room = (_PICTURE_POINTS / d.problem.terms.domain.cells) ** (1 / mesh.topology.dim)
    pieces = int(np.clip(room - 1, 1, 12 if mesh.topology.dim == 1 else degree_of(d.element) + 3))
    reference, simplices = _lattice(mesh.topology.cell_name(), pieces)
    points = Points(mesh, cells_of(mesh), reference)
    x, cells = points.x.reshape(-1, mesh.topology.dim), np.repeat(points.cells, len(reference))
    fields = d.functions()
    arrays: dict[str, Any] = {"points": x, "u": evaluate(fields.u, x, cells)}
    if fields.pressure is not None:
        arrays["pressure"] = evaluate(fields.pressure, x, cells)[:, 0]
    if norms and d.problem.exact:
        arrays["error"] = (
            Sampler(d.problem.exact.u)(points).reshape(arrays["u"].shape) - arrays["u"]
        )
    shares = mesh.comm.gather(arrays)
    if shares is None:
        return None
    arrays = {name: np.concatenate([share[name] for share in shares]) for name in arrays}
    starts = np.arange(0, len(arrays["points"]), len(reference), dtype=np.int32)
    arrays["cells"] = (starts[:, None, None] + simplices).reshape(-1, simplices.shape[1])
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    return archive.getvalue()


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
