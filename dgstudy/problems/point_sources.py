"""Dirac loads: where they lie, and whether the exact solution has them. All collective."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import basix
import numpy as np
import ufl

from dgstudy.fenicsx.mesh import cell_nodes, coordinate_map
from dgstudy.fenicsx.types import Expr
from dgstudy.problems.location import excess, locate
from dgstudy.problems.problem import Problem
from dgstudy.problems.sampling import Points, Sampler
from dgstudy.problems.terms import Terms

_RADIUS = 1e-3  # of a cell
_AGREEMENT = 0.02  # the sphere's directions resolve a boundary through the point no better


@dataclass(frozen=True, eq=False)
class Located:
    point: np.ndarray
    value: np.ndarray  # by component
    places: list[Points]  # in this rank's cells
    sharing: int  # cells on all ranks


def located(terms: Terms) -> Iterator[Located]:
    for index, source in enumerate(terms.table.point_sources):
        point, value = (
            np.array([formula.value(terms.values) for formula in formulas])
            for formulas in (source.at, source.value)
        )
        places = locate(terms.mesh, f"problem.point_sources[{index}]", point)
        yield Located(point, value, places, terms.mesh.comm.allreduce(len(places)))


def shares(problem: Problem, integrand: Callable[[Expr], Expr]) -> Iterator[np.ndarray]:
    """What each load adds to the integral of this function of the source."""
    for source in located(problem.terms):
        entries = source.value.tolist()
        load = ufl.as_vector(entries) if problem.shape else ufl.as_ufl(entries[0])
        values = [Sampler(integrand(load))(place)[0, 0] for place in source.places]
        yield problem.mesh.comm.allreduce(sum(values)) / source.sharing


def misfits(problem: Problem) -> Iterator[str]:
    """The exact solution's flux into a small sphere round each point must be the load there."""
    flux = problem.flux(problem.exact) if problem.exact else None
    if flux is None:
        return
    sources = list(located(problem.terms))
    for index, source in enumerate(sources):
        load = sum(s.value for s in sources if np.array_equal(s.point, source.point))
        local = [_inflow(Sampler(flux), place, source.point) for place in source.places]
        found = problem.mesh.comm.allreduce(sum(local, 0 * source.value))
        if np.any(load) and not np.abs(found - load).max() <= _AGREEMENT * np.abs(load).max():
            implied = ", ".join(f"{entry:.3g}" for entry in found)
            yield f"problem.point_sources[{index}] is not the {implied} that problem.exact implies"


def _inflow(flux: Sampler, place: Points, point: np.ndarray) -> np.ndarray:
    """Through the part of the sphere that lies in the cell."""
    mesh, dim = place.mesh, len(point)
    nodes = mesh.geometry.x[:, :dim][cell_nodes(mesh)[place.cells[0]]]
    middle = Points(mesh, place.cells, basix.geometry(mesh.basix_cell()).mean(axis=0)[None])
    radius = _RADIUS * np.linalg.norm(nodes - middle.x[0], axis=1).min()
    directions, area = _directions(dim), (2, 2 * np.pi * radius, 4 * np.pi * radius**2)[dim - 1]
    reference = coordinate_map(mesh).pull_back(point + radius * directions, nodes)
    inside = excess(mesh, reference) < 0
    values = flux(Points(mesh, place.cells, reference))[0].reshape(len(directions), -1, dim)
    return -np.einsum("pcd,pd->c", values[inside], directions[inside]) * area / len(directions)


def _directions(dim: int) -> np.ndarray:
    """Evenly spread, and in no plane that a mesh is likely to have."""
    if dim == 1:
        return np.array([[-1.0], [1.0]])
    count = 720 if dim == 2 else 4000
    steps = np.arange(count) + 0.5
    angles = 2 * np.pi * steps * (1 / count if dim == 2 else (1 + 5**0.5) / 2)
    heights = (1 - 2 * steps / count) * (dim == 3)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])[:, :dim]


def remarks(problem: Problem) -> list[str]:
    unbounded = problem.dimension >= 2 * problem.equation.order
    return [
        "a point source gives the solution infinite energy, so of its errors only that in L2 "
        "has a meaning"
    ] * (unbounded and bool(problem.terms.table.point_sources))


def limited(problem: Problem, degree: int, rates: dict[str, float]) -> dict[str, float]:
    """Those of a method's rates that are left beside a point source, as far as they hold."""
    if not problem.terms.table.point_sources:
        return rates
    most = problem.rates(degree, 1) if problem.has_principal else {}
    return {name: min(rate, most[name]) for name, rate in rates.items() if name in most}
