"""The range of a scalar law's data, in which its solution stays. Collective.

A sampled range would be too narrow by O(h²), and a limiter would cut that off each smooth extremum.
So the search closes in on the extremes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import basix
import numpy as np

from dgstudy.errors import ProblemDataError
from dgstudy.fenicsx.types import Expr
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Points, Sampler, cells_of, on_facets

_CANDIDATES, _ZOOMS = 3, 18  # cells on each rank, and the steps in each
_TIMES, _HALVINGS = 32, 20


def data_range(p: Problem) -> tuple[float, float]:
    """Of the initial value, and at all times of the outer states and of the exact solution."""
    table, terms, cell = p.terms.table, p.terms, p.mesh.basix_cell()
    if "source" in table.data and not p.exact:
        raise ProblemDataError(
            "problem.source: with a source, the solution need not stay within the bounds of its "
            'data. Take limiter = "minmod", or give problem.exact, whose range then counts'
        )
    lattice = basix.create_lattice(cell, 6, basix.LatticeType.equispaced, True)
    inside, now = [Points(p.mesh, cells_of(p.mesh), lattice)], terms.values["t"]
    data = [(p.u(p.exact), inside)] if p.exact else []
    for b in p.boundaries:
        if b.kind == "dirichlet" and (b.given or not p.exact):
            data.append((b.value, on_facets(p.mesh, 12, b.part.facets)))

    def largest(datum: Expr, places: list[Points]) -> Callable[[float], float]:
        return cache(partial(_largest_at, p, Sampler(datum), places))

    highest, lowest = (
        max(
            [
                largest(sign * p.initial, inside)(0.0),
                *(_over_time(largest(sign * g, on), terms.number("final_time")) for g, on in data),
            ]
        )
        for sign in (1, -1)
    )
    terms.set(terms.values, now)
    return -lowest, highest


def _largest_at(p: Problem, sampler: Sampler, places: list[Points], t: float) -> float:
    def sampled(points: Points) -> np.ndarray:
        return np.nan_to_num(sampler(points)[..., 0], nan=-np.inf)

    p.terms.set(p.terms.values, t)
    best = -np.inf
    for place in places:
        for row in np.argsort(-sampled(place).max(axis=1))[:_CANDIDATES]:
            points = replace(place, cells=place.cells[row : row + 1])
            for zoom in range(1, _ZOOMS + 1):
                values = sampled(points)[0]
                best, centre = max(best, values.max()), points.reference[values.argmax()]
                closer = centre + 0.5**zoom * (place.reference - centre)
                points = replace(points, reference=np.vstack([centre, closer]))
    return float(max(p.mesh.comm.allgather(best)))


def _over_time(largest: Callable[[float], float], final: float | None) -> float:
    times = np.linspace(0, final or 0, _TIMES + 1).tolist()
    t, step = max(times, key=largest), times[1]
    if largest(t) - min(map(largest, times)) <= 1e-10 * abs(largest(t)):
        return largest(t)
    for _ in range(_HALVINGS):
        step /= 2
        t = max([t, max(t - step, 0.0), min(t + step, times[-1])], key=largest)
    return largest(t)
