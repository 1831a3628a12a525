"""Interpolation of data, with a result that does not depend on how the mesh is partitioned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from dgstudy.discrete.integrals import data_degree
from dgstudy.discrete.spaces.supports import within
from dgstudy.fenicsx.elements import Trace, stored_components, trace_in
from dgstudy.fenicsx.mesh import facets_per_cell
from dgstudy.fenicsx.types import Element, Expr
from dgstudy.quadrature.sampling import Points, Sampler, cells_by_side, cells_of, on_side


@dataclass(frozen=True, eq=False)
class Patch:
    """Data for some nodes of one part's element, in some cells."""

    part: int
    data: Sampler
    cells: np.ndarray
    nodes: Sequence[int]
    side: int | None = None  # the facet that the nodes lie on
    projected: bool = False  # moments on the facet take the quadrature of data, not the element's


def part_of(space: fem.FunctionSpace, part: int) -> fem.FunctionSpace:
    """The view of one part of a space that may be mixed."""
    return space.sub(part) if space.ufl_element().is_mixed else space


def is_nodal(element: Element) -> bool:
    """Whether one table of its basis serves every cell."""
    scalar = element.basix_element
    return scalar.map_type == basix.MapType.identity and scalar.dof_transformations_are_permutations


def cell_unknowns(view: fem.FunctionSpace) -> np.ndarray:
    """Indices into the whole space's array, by cell, node and component."""
    dofmap, nodes = view.dofmap, view.ufl_element().basix_element.dim
    unrolled = dofmap.list[:, :, None] * dofmap.bs + np.arange(dofmap.bs)
    return unrolled.reshape(len(unrolled), nodes, view.ufl_element().dim // nodes)


def facet_patches(
    space: fem.FunctionSpace, part: int, facets: np.ndarray | None, value: Expr
) -> list[Patch]:
    """The nodes on the given facets, or on all. A discontinuous space has none."""
    mesh, element = space.mesh, part_of(space, part).ufl_element().basix_element
    closures = element.entity_closure_dofs[mesh.topology.dim - 1]
    if not any(closures):
        return []
    sides = [cells_of(mesh)] * len(closures) if facets is None else cells_by_side(mesh, facets)
    sides, data = [within(space, part, cells) for cells in sides], Sampler(value)
    return [Patch(part, data, cells, closures[side], side) for side, cells in enumerate(sides)]


def interpolate(function: fem.Function, patches: Sequence[Patch]) -> np.ndarray:
    """Set the function at the patches' nodes and to zero elsewhere. Collective.

    Where patches or cells disagree about a node, it takes their mean. It returns their number.
    """
    total, count = np.zeros((2, len(function.x.array)))
    parts = {patch.part for patch in patches}
    unknowns = {part: cell_unknowns(part_of(function.function_space, part)) for part in parts}
    for patch in patches:
        indices = unknowns[patch.part][patch.cells][:, patch.nodes]
        np.add.at(total, indices, _values(function, patch, indices))
        np.add.at(count, indices, 1)
    for array in (count, total):
        function.x.array[:] = array
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
        array[:] = function.x.array
    function.x.array[:] = total / np.maximum(count, 1)
    return count


def _values(function: fem.Function, patch: Patch, indices: np.ndarray) -> np.ndarray:
    """By cell, node and component."""
    view = part_of(function.function_space, patch.part)
    mesh, element = view.mesh, view.ufl_element().basix_element
    if trace := trace_in(view.ufl_element()):
        return _packed(_projected(trace, patch, mesh), view.ufl_element())
    if is_nodal(view.ufl_element()):
        # Only the points that these nodes depend on: the data may be undefined elsewhere.
        matrix = element.interpolation_matrix[list(patch.nodes)]
        needed = np.abs(matrix).max(axis=0) > 1e-14
        points = Points(mesh, patch.cells, element.points[needed], None, patch.side)
        return _packed(matrix[:, needed] @ patch.data(points), view.ufl_element())
    if patch.projected:
        trace = Trace(mesh.topology.cell_name(), element.embedded_superdegree)
        table = np.split(trace.tabulate(0, element.points)[0], facets_per_cell(mesh), axis=1)
        samples = table[patch.side or 0] @ _projected(trace, patch, mesh)
    else:
        samples = patch.data(Points(mesh, patch.cells, element.points, None, patch.side))
    flat = np.ascontiguousarray(samples.reshape(-1, samples.shape[2]).T)
    target = function.sub(patch.part) if view is not function.function_space else function
    target.interpolate(lambda _: flat, patch.cells)
    return function.x.array[indices]


def _packed(values: np.ndarray, element: Element) -> np.ndarray:
    """The components that the element stores: of a symmetric tensor, the mean of each pair."""
    if not element.is_symmetric:
        return values
    places = stored_components(element)
    return values @ (np.eye(places.max() + 1)[places] / np.bincount(places))


def _projected(trace: Trace, patch: Patch, mesh: Mesh) -> np.ndarray:
    assert patch.side is not None
    rule = on_side(mesh, data_degree(trace.embedded_superdegree), patch.cells, patch.side)
    assert rule.reference_weights is not None
    return trace.projection(rule.reference, rule.reference_weights, patch.side) @ patch.data(rule)


def interpolated(function: fem.Function, values: Mapping[int, Expr]) -> np.ndarray:
    """Set the function's parts to the values, and the others to zero. The array has its ghosts."""
    space, patches = function.function_space, []
    for part, value in values.items():
        element = part_of(space, part).ufl_element()
        if trace_in(element):
            patches += facet_patches(space, part, None, value)
        else:
            nodes = range(element.basix_element.dim)
            patches.append(Patch(part, Sampler(value), within(space, part), nodes))
    interpolate(function, patches)
    return function.x.array.copy()
