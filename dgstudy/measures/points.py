"""The solution at named points."""

from collections.abc import Mapping
from typing import Any

import basix
import numpy as np

from dgstudy.errors import DataError
from dgstudy.fenicsx.mesh import cell_nodes, coordinate_map
from dgstudy.fenicsx.spaces import evaluate
from dgstudy.problems.problem import Fields
from dgstudy.problems.sampling import cells_of

# In reference coordinates: for points typed onto a slanted boundary, and onto a curve that the
# cells only approximate.
_SLACK, _CURVED_SLACK = 1e-7, 1e-2


def locate(mesh: Any, name: str, point: np.ndarray) -> np.ndarray:
    """The owned cells that hold the point. Collective."""
    geometry, cell, dim = mesh.geometry, mesh.basix_cell(), mesh.topology.dim
    nodes = geometry.x[:, :dim][cell_nodes(mesh)[cells_of(mesh)]]
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    padding = (high - low) / 4  # a curved cell bulges past its nodes
    normals = basix.cell.facet_outward_normals(cell)
    offsets = (normals * basix.geometry(cell)[[f[0] for f in basix.topology(cell)[dim - 1]]]).sum(
        axis=1
    )
    excess = {}
    for index in np.flatnonzero(((low - padding <= point) & (point <= high + padding)).all(axis=1)):
        try:
            reference = coordinate_map(mesh).pull_back(point[None], nodes[index])[0]
        except RuntimeError:  # Newton's method, on a point outside the cell
            continue
        excess[index] = (normals @ reference - offsets).max()
    least = min(mesh.comm.allgather(min(excess.values(), default=np.inf)))
    if least > (_CURVED_SLACK if coordinate_map(mesh).degree > 1 else _SLACK):
        raise DataError(
            f"measure.points.{name}: the point {point.tolist()} is outside the mesh. "
            "Give one inside it or on its boundary"
        )
    return np.array([i for i in excess if excess[i] <= max(least, 0) + _SLACK], dtype=np.int32)


def point_values(
    fields: Fields, points: Mapping[str, tuple[np.ndarray, np.ndarray]]
) -> dict[str, float]:
    """Where cells meet, the mean of their values. `points` holds each one's place and cells."""
    comm = fields.u.function_space.mesh.comm
    columns: dict[str, float] = {}
    names = [f"u{axis}" for axis in "xyz"] if fields.u.ufl_shape else ["u"]
    for name, (point, cells) in points.items():
        for function, suffixes in ((fields.u, names), (fields.pressure, ["pressure"])):
            if function is not None:
                local = evaluate(function, np.tile(point, (len(cells), 1)), cells)
                mean = np.concatenate(comm.allgather(local)).mean(axis=0)
                columns |= {f"{name}_{s}": float(v) for s, v in zip(suffixes, mean, strict=False)}
    return columns
