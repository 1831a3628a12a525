"""The form is the definition: a few cells of every operator are compared with its integrands."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.discrete.matrix_free.neighbours import Neighbours
from dgstudy.discrete.matrix_free.penalty import PenaltyOperator
from dgstudy.discrete.matrix_free.reference import NotCovered
from dgstudy.discrete.matrix_free.sampled import place_of, points_of
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.problems.terms import Terms
from dgstudy.quadrature.sampling import Points, Sampler, on_side

_TOLERANCE = 1e-11  # of the size of the terms


def require_agreement(
    operator: PenaltyOperator, neighbours: Neighbours, terms: Terms, a: Form, sigma: Scalar
) -> None:
    """a(u, v) both ways, for a random u and a random v on a few cells, and then the jumps of u
    that the energy norm takes. Collective to begin with."""
    space, random = a.arguments()[0].ufl_function_space(), np.random.default_rng(0)
    v, u = fem.Function(space), fem.Function(space)  # which a rank without cells must join
    if not operator.cells:
        return
    cells, size = _sample(operator.cells, neighbours, terms), operator.size
    u.x.array[:] = random.random(len(u.x.array)) - 0.5
    v.x.array[space.dofmap.list[cells]] = random.random(
        (len(cells), operator.reference.element.dim)
    )

    integrands: dict[tuple[str, int | str, int], Expr] = {}
    for integral in a.integrals():
        place = place_of(integral)
        integrands[place] = integrands.get(place, 0) + integral.integrand()
    total = scale = 0.0
    on_facets = []
    for place, integrand in integrands.items():
        sampler = Sampler(ufl.replace(integrand, dict(zip(a.arguments(), (v, u), strict=True))))
        rules = points_of(terms, place, cells)
        if place[0] == "interior_facet":
            rules = _on_interior_facets(terms, neighbours, cells, place[2])
            on_facets += [
                (sampler, p) for p in _on_interior_facets(terms, neighbours, cells[-1:], place[2])
            ]
        for points in rules:
            parts = sampler(points)[..., 0] * points.weights
            total, scale = total + parts.sum(), scale + np.abs(parts).sum()
    product = np.empty(size)
    operator.call("apply", u.x.array[:size], u.x.array[size:], product)
    if not abs(gap := v.x.array[:size] @ product - total) <= _TOLERANCE * scale:
        raise NotCovered(f"the kernels differ from the form by {abs(gap) / scale:.0e}")

    v.x.array[:], current, sums = u.x.array, float(sigma), []
    for sigma.value in (0.0, current):  # the penalty term is the part that σ multiplies
        sums.append(np.array([(f(p)[..., 0] * p.weights).sum() for f, p in on_facets]))
    gap = 2 * operator.jump_energies(u.x.array)[cells[-1]] - (sums[1] - sums[0]).sum()
    if not abs(gap) <= _TOLERANCE * np.abs(sums).sum():
        raise NotCovered("the kernels' jumps differ from those of the form")


def _sample(owned: int, neighbours: Neighbours, terms: Terms) -> np.ndarray:
    """The last cell, and one at each part of the boundary, at another rank and at a seam."""
    groups = [sides[::2] for _, sides in terms.sides]
    groups.append(np.flatnonzero((neighbours.cells[:owned] >= owned).any(axis=1)))
    at_facet = terms.mesh.topology.connectivity(
        terms.mesh.topology.dim - 1, terms.mesh.topology.dim
    )
    groups += [at_facet.links(facet) for facet in terms.domain.seams[:1]]
    cells = np.unique([owned - 1, *(group[len(group) // 2] for group in groups if len(group))])
    return cells[cells < owned].astype(np.int32)


def _on_interior_facets(
    terms: Terms, neighbours: Neighbours, cells: np.ndarray, degree: int
) -> Iterator[Points]:
    """Each once. The two sides' points are paired by position, and not as the kernels do it."""
    for cell in cells:
        for side, other in enumerate(neighbours.cells[cell]):
            if other < 0 or (other < cell and other in cells):
                continue
            here = on_side(terms.mesh, degree, np.array([cell]), side)
            there = on_side(terms.mesh, degree, np.array([other]), neighbours.sides[cell, side])
            x, y = (points.x[0] - points.x[0].mean(axis=0) for points in (here, there))
            order = np.abs(x[:, None] - y).sum(axis=2).argmin(axis=1)
            yield replace(here, behind=replace(there, reference=there.reference[order]))
