"""Where on the user's mesh a residual lives."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import exterior_facet_indices

from dgstudy.diagnosis.scripts.statement import Field, Statement
from dgstudy.fenicsx.mesh import cell_nodes
from dgstudy.quadrature.sampling import Sampler, cell_facets, cells_of, extremes, on_facets

_FLAT = 12  # a boundary with more directions than this is taken for a curve


class Place(NamedTuple):
    text: str
    on_boundary: bool


def of_residual(s: Statement, scaled: np.ndarray) -> Place:
    """`scaled` is above 1 where the residual is wrong."""
    wrong = np.abs(scaled) > 1
    fields = [field for field in s.fields if s.comm.allreduce(bool((wrong & field.rows).any()))]
    numbers = " and ".join(str(s.fields.index(field)) for field in fields)
    equation = f", in the equation of field {numbers}" * (len(s.fields) > 1)
    if not s.comm.allreduce(bool((wrong & ~_rows_near(s, _exterior(s))).any())):
        return Place(of_boundary_rows(s, wrong) + equation, True)
    inside = "in the cells"
    if any(term.kind == "interior_facet" for term in s.terms) or any(map(_is_broken, fields)):
        inside = "in the cells or on the interior facets"
    return Place(f"{inside}{_extent(s, wrong)}{equation}", False)


def of_boundary_rows(s: Statement, wrong: np.ndarray) -> str:
    """The tagged parts on most of which these rows lie, and their extent."""
    data, values = s.tags.get("exterior_facet", (None, []))
    parts, exterior = [], _exterior(s)
    for tag in values:
        cells = _cells_at(s, np.intersect1d(data.find(tag), exterior))
        hit, count = s.comm.allreduce(np.array([_cells_with(s, wrong)[cells].sum(), cells.sum()]))
        if hit > count / 2:
            parts.append(f"ds({tag})")
    return "on the boundary" + f", on {' and '.join(parts)}" * bool(parts) + _extent(s, wrong)


def is_curved(s: Statement) -> bool:
    normal = Sampler(ufl.FacetNormal(s.mesh))
    sides = [normal(points)[:, 0] for points in on_facets(s.mesh, 1, _exterior(s))]
    own = np.unique(np.round(np.concatenate(sides), 3) + 0.0, axis=0)[: _FLAT + 1]
    return len(np.unique(np.concatenate(s.comm.allgather(own)), axis=0)) > _FLAT


def _is_broken(field: Field) -> bool:
    return field.space.ufl_element().discontinuous


def _exterior(s: Statement) -> np.ndarray:
    topology = s.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    return exterior_facet_indices(topology)


def _cells_at(s: Statement, facets: np.ndarray) -> np.ndarray:
    return np.isin(cell_facets(s.mesh)[cells_of(s.mesh)], facets).any(axis=1)


def _cells_with(s: Statement, rows: np.ndarray) -> np.ndarray:
    return np.any([np.append(rows, False)[field.cells].any(axis=1) for field in s.fields], axis=0)


def _rows_near(s: Statement, facets: np.ndarray) -> np.ndarray:
    """The unknowns of the cells at these facets, whichever rank has the cell."""
    cells, marks = np.flatnonzero(_cells_at(s, facets)), []
    for space in s.spaces:
        mark = fem.Function(space).x
        mark.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]] = 1
        mark.scatter_reverse(la.InsertMode.add)
        marks.append(mark.array.copy())
    return s.joined(marks) > 0


def _extent(s: Statement, rows: np.ndarray) -> str:
    """The box around the cells with these rows, in the directions where it is not the mesh's."""
    x, ranges = s.mesh.geometry.x, []
    own = x[cell_nodes(s.mesh)[np.flatnonzero(_cells_with(s, rows))]].reshape(-1, 3)
    for axis, name in enumerate("xyz"[: s.mesh.geometry.dim]):
        (low, high), (least, most) = extremes(own[:, axis], s.comm), extremes(x[:, axis], s.comm)
        if high - low < 0.8 * (most - least):
            ranges.append(f"{low:.3g} ≤ {name} ≤ {high:.3g}")
    return f", within {' and '.join(ranges)}" * bool(ranges)
