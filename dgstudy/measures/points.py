"""The solution at named points."""

import math
from collections.abc import Iterator, Mapping

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgstudy.errors import DataError
from dgstudy.fenicsx.mesh import cell_nodes, coordinate_map
from dgstudy.fenicsx.spaces import evaluate
from dgstudy.measures.scalars import Value, suffixes
from dgstudy.problems.interface import Fields
from dgstudy.problems.sampling import Points, Sampler, cells_of
from dgstudy.solvers.system import EPS

# In reference coordinates: for points typed onto a slanted boundary, and onto a curve that the
# cells only approximate.
_SLACK, _CURVED_SLACK = 1e-7, 1e-2


def locate(mesh: Mesh, name: str, point: np.ndarray) -> list[Points]:
    """The point in each owned cell that holds it. Collective."""
    geometry, cell, dim = mesh.geometry, mesh.basix_cell(), mesh.topology.dim
    nodes = geometry.x[:, :dim][cell_nodes(mesh)[cells_of(mesh)]]
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    padding = (high - low) / 4  # a curved cell bulges past its nodes
    normals = basix.cell.facet_outward_normals(cell)
    offsets = (normals * basix.geometry(cell)[[f[0] for f in basix.topology(cell)[dim - 1]]]).sum(
        axis=1
    )
    excess, references = {}, {}
    for index in np.flatnonzero(((low - padding <= point) & (point <= high + padding)).all(axis=1)):
        try:
            reference = coordinate_map(mesh).pull_back(point[None], nodes[index])[0]
        except RuntimeError:  # Newton's method, on a point outside the cell
            continue
        references[index] = reference
        excess[index] = (normals @ reference - offsets).max()
    least = min(mesh.comm.allgather(min(excess.values(), default=np.inf)))
    if least > (_CURVED_SLACK if coordinate_map(mesh).degree > 1 else _SLACK):
        raise DataError(
            f"measure.points.{name}: the point {point.tolist()} is outside the mesh. "
            "Give one inside it or on its boundary"
        )
    holding = [i for i in excess if excess[i] <= max(least, 0) + _SLACK]
    return [Points(mesh, np.array([i], np.int32), references[i][None]) for i in holding]


def point_values(
    functions: Mapping[str, fem.Function], exact: Fields | None, points: Mapping[str, list[Points]]
) -> Iterator[Value]:
    """Where cells meet, the mean of their values. Collective."""
    for name, places in points.items():
        for field, function in functions.items():
            comm, labels = function.function_space.mesh.comm, suffixes(function.ufl_shape)
            values = _mean([evaluate(function, p.x[0], p.cells)[0] for p in places], comm)
            true = [math.nan] * len(labels)
            if exact:
                true = _mean([Sampler(exact[field])(p)[0, 0] for p in places], comm)
            for label, value, known in zip(labels, values, true, strict=True):
                floor = 100 * EPS * max(map(abs, values))
                yield Value(
                    f"{name}_{field}{label}",
                    value,
                    known if math.isfinite(known) else None,
                    floor,
                    field,
                )


def _mean(rows: list[np.ndarray], comm: MPI.Comm) -> list[float]:
    return np.mean([row for share in comm.allgather(rows) for row in share], axis=0).tolist()
