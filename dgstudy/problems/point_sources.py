"""Dirac loads: where they lie, and whether the exact solution has them. All collective."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import basix
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import has_type
from ufl.classes import Grad

from dgstudy.errors import DataError
from dgstudy.fenicsx.mesh import cell_nodes, coordinate_map
from dgstudy.fenicsx.types import Expr
from dgstudy.problems.expressions import components
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.location import excess, images, locate, normals_at
from dgstudy.quadrature.sampling import Points, Sampler

_RADIUS = 1e-3  # of a cell
_AGREEMENT = 0.02  # the sphere's directions resolve a boundary through the point no better
# Angles below which two facets are one slip wall. Curved cells meet at slight kinks.
_KINK, _CURVED_KINK = 1e-7, 0.1


@dataclass(frozen=True, eq=False)
class Located:
    """A point source, with the cells that hold it."""

    points: np.ndarray  # the point, then its periodic images
    value: np.ndarray  # by component, without what the boundary holds
    places: list[Points]  # in this rank's cells
    sharing: int  # cells on all ranks
    held: bool  # it lies where the boundary prescribes the solution, or its normal component


def located(problem: Problem) -> Iterator[Located]:
    terms = problem.terms
    for index, source in enumerate(terms.table.point_sources):
        point, value = (
            np.array([formula.value(terms.values) for formula in formulas])
            for formulas in (source.at, source.value)
        )
        place = f"problem.point_sources[{index}]"
        places, points = locate(terms.domain, place, point), np.array(images(terms.domain, point))
        held = _held_directions(problem, place, points)
        free = value - held.T @ (held @ value)
        yield Located(points, free, places, terms.mesh.comm.allreduce(len(places)), len(held) > 0)


def _held_directions(problem: Problem, place: str, points: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the components of u that the boundary prescribes at the points.

    The test functions of the continuous problem vanish in these, so a load along them does no
    work. Those of a method that imposes the condition weakly do not, and must not see the load.
    """
    touched = {}
    for index, boundary in enumerate(problem.boundaries):
        normals = np.vstack([normals_at(problem.mesh, x, boundary.part.facets) for x in points])
        if len(normals):
            touched[index] = normals
    count = math.prod(problem.shape)
    if any(_holds_all(problem, problem.boundaries[index].kind) for index in touched):
        return np.eye(count)
    walls = [np.zeros((0, count))]
    for index, normals in touched.items():
        boundary = problem.boundaries[index]
        if problem.is_slip(boundary.kind) and count == problem.dimension:
            walls.append(normals)
        elif problem.is_slip(boundary.kind) or not _is_natural(problem, boundary.kind):
            raise DataError(
                f"{place} lies at {points[0].tolist()} on problem.boundary.{boundary.part.name}, "
                f"whose {boundary.kind} condition does not say how much of the load enters the "
                "domain. Move the load inside, or remove it"
            )
    _, sizes, directions = np.linalg.svd(np.vstack(walls), full_matrices=False)
    return directions[sizes > (_CURVED_KINK if coordinate_map(problem.mesh).degree > 1 else _KINK)]


def _holds_all(problem: Problem, kind: str) -> bool:
    """Whether the condition prescribes all of u. In transport, that depends on the flow."""
    equation = problem.equation
    if not equation.order or kind not in (*equation.essential, "dirichlet"):
        return False
    if equation.boundaries[kind] == "pair" or kind not in problem.model.boundary:
        return True
    return bool(problem.boundary_value(kind, problem.symbols) == problem.state)


def _is_natural(problem: Problem, kind: str) -> bool:
    """Whether each component of the condition holds a derivative, as a flux does."""
    if not problem.equation.order or kind in problem.equation.essential:
        return False
    if kind not in problem.model.boundary or kind in problem.model.natural:
        return True
    condition = components(problem.boundary_value(kind, problem.symbols))
    return all(has_type(expand_indices(expand_derivatives(c)), Grad) for c in condition)


def shares(problem: Problem, integrand: Callable[[Expr], Expr]) -> Iterator[np.ndarray]:
    """What each load adds to the integral of this function of the source."""
    for source in located(problem):
        entries = source.value.tolist()
        load = ufl.as_vector(entries) if problem.shape else ufl.as_ufl(entries[0])
        values = [Sampler(integrand(load))(place)[0, 0] for place in source.places]
        yield problem.mesh.comm.allreduce(sum(values)) / source.sharing


def misfits(problem: Problem) -> Iterator[str]:
    """Describe each point source that the exact solution does not have.

    The exact solution's flux into a small sphere round each point must be the load there.
    """
    flux = problem.flux(problem.exact) if problem.exact else None
    if flux is None:
        return
    sources = list(located(problem))
    for index, source in enumerate(sources):
        load = sum(s.value for s in sources if (s.points == source.points[0]).all(axis=1).any())
        local = [_inflow(Sampler(flux), place) for place in source.places]
        found = problem.mesh.comm.allreduce(sum(local, 0 * source.value))
        agrees = np.abs(found - load).max() <= _AGREEMENT * np.abs(load).max()
        if np.any(load) and not (agrees or source.held):
            implied = ", ".join(f"{entry:.3g}" for entry in found)
            yield f"problem.point_sources[{index}] is not the {implied} that problem.exact implies"


def _inflow(flux: Sampler, place: Points) -> np.ndarray:
    """The flux into a small sphere round a point, through the part of it that lies in the cell."""
    mesh, point, dim = place.mesh, place.x[0, 0], place.mesh.topology.dim
    nodes = mesh.geometry.x[:, :dim][cell_nodes(mesh)[place.cells[0]]]
    middle = Points(mesh, place.cells, basix.geometry(mesh.basix_cell()).mean(axis=0)[None])
    radius = _RADIUS * np.linalg.norm(nodes - middle.x[0], axis=1).min()
    directions, area = _directions(dim), (2, 2 * np.pi * radius, 4 * np.pi * radius**2)[dim - 1]
    reference = coordinate_map(mesh).pull_back(point + radius * directions, nodes)
    inside = excess(mesh, reference) < 0
    values = flux(Points(mesh, place.cells, reference))[0].reshape(len(directions), -1, dim)
    return -np.einsum("pcd,pd->c", values[inside], directions[inside]) * area / len(directions)


def _directions(dim: int) -> np.ndarray:
    """Unit vectors that are evenly spread, and in no plane that a mesh is likely to have."""
    if dim == 1:
        return np.array([[-1.0], [1.0]])
    count = 720 if dim == 2 else 4000
    steps = np.arange(count) + 0.5
    angles = 2 * np.pi * steps * (1 / count if dim == 2 else (1 + 5**0.5) / 2)
    heights = (1 - 2 * steps / count) * (dim == 3)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])[:, :dim]


def remarks(problem: Problem) -> list[str]:
    sources = list(located(problem))
    found = [
        f"problem.point_sources[{index}] lies on a boundary that prescribes the solution, so "
        + ("only its part along the wall acts" if source.value.any() else "it has no effect there")
        for index, source in enumerate(sources)
        if source.held
    ]
    acting = any(problem.in_time or source.value.any() or not source.held for source in sources)
    if acting and problem.dimension >= 2 * problem.equation.order:
        found.append(
            "a point source gives the solution infinite energy, so of its errors only that in L2 "
            "has a meaning"
        )
    return found


def limited(problem: Problem, degree: int, rates: dict[str, float]) -> dict[str, float]:
    """Those of a method's rates that are left beside a point source, as far as they hold."""
    if not problem.terms.table.point_sources:
        return rates
    most = problem.rates(degree, 1) if problem.has_principal else {}
    return {name: min(rate, most[name]) for name, rate in rates.items() if name in most}
