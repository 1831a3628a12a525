"""UFL's integrals over cells and the boundary, without FFCx: at high degree they are products of
dense matrices, which the compiled forms are not."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from dgstudy.discrete.matrix_free.formulas import CompiledProgram
from dgstudy.fenicsx.types import Expr, Form, Integral
from dgstudy.formulas.tree import Program
from dgstudy.problems.expressions import replaced
from dgstudy.problems.terms import Terms
from dgstudy.quadrature.sampling import Points, Sampler, cells_of, in_cells, on_side, tabulated

_CHUNK = 16384  # points at a time
_KEPT = 500_000  # points, up to which a rule's geometry is kept for the next case

type _Place = tuple[str, int | str, int]  # the type of integral, its subdomain and its degree


def can_sample(integrals: Sequence[Integral]) -> bool:
    return all(
        i.metadata().keys() == {"quadrature_degree"}
        and (i.integral_type(), type(i.subdomain_id())) in (("cell", str), ("exterior_facet", int))
        for i in integrals
    )


def place_of(integral: Integral) -> _Place:
    degree = integral.metadata()["quadrature_degree"]
    assert isinstance(degree, int)
    return integral.integral_type(), integral.subdomain_id(), degree


def points_of(terms: Terms, place: _Place, among: np.ndarray | None = None) -> Iterator[Points]:
    """Its rule on the owned cells, or on some of them, a few at a time."""
    (kind, subdomain, degree), mesh = place, terms.mesh
    if kind == "cell":
        rules = [in_cells(mesh, degree, among)]
    else:
        pairs = dict(terms.sides)[int(subdomain)].reshape(-1, 2)
        cells, sides = (pairs if among is None else pairs[np.isin(pairs[:, 0], among)]).T
        rules = [on_side(mesh, degree, cells[sides == f], int(f)) for f in np.unique(sides)]
    for rule in rules:
        yield from replace(rule, affine=terms.one_jacobian).parts(_CHUNK // len(rule.reference) + 1)


class _Rules:
    """`points_of` for any place, with little work where they are few and have been asked for."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._kept = terms, dict[_Place, list[Points]]()

    def __call__(self, place: _Place) -> Iterator[Points]:
        if place in self._kept:
            yield from self._kept[place]
            return
        parts, count = list[Points](), 0
        for points in points_of(self._terms, place):
            count += len(points.cells) * len(points.reference)
            parts = [*parts, points] if count <= _KEPT else []
            yield points
        if count <= _KEPT:
            self._kept[place] = parts


def _sampler(place: _Place, integrands: list[Expr], notes: set[str]) -> Sampler:
    """The boundary has too few points to repay the compiler."""
    compiled = partial(CompiledProgram, notes=notes)
    return Sampler(ufl.as_vector(integrands), compiled if place[0] == "cell" else Program)


class CellSums:
    """Several sums of integrals, each cell by cell. Not collective."""

    def __init__(self, terms: Terms, sums: Sequence[Sequence[Integral]], notes: set[str]) -> None:
        self._rules, self._shape = _Rules(terms), (len(sums), len(cells_of(terms.mesh)))
        integrands: dict[_Place, dict[int, Expr]] = {}
        for index, integrals in enumerate(sums):
            for integral in integrals:
                here = integrands.setdefault(place_of(integral), {})
                here[index] = here.get(index, 0) + integral.integrand()
        self._samplers = [
            (place, list(here), _sampler(place, list(here.values()), notes))
            for place, here in integrands.items()
        ]

    def __call__(self) -> np.ndarray:
        """A row for each owned cell."""
        result = np.zeros(self._shape)
        for place, indices, sampler in self._samplers:
            for points in self._rules(place):
                for index, values in zip(indices, sampler.components(points), strict=True):
                    result[index, points.cells] += _weighted(values, points, 1.0)[:, 0]
        return result.T


class Load:
    """A linear form in a scalar test function and its gradient. Not collective."""

    def __init__(self, terms: Terms, space: fem.FunctionSpace, form: Form, notes: set[str]) -> None:
        self._rules, self._space, (v,) = _Rules(terms), space, form.arguments()
        dim, integrands = space.mesh.geometry.dim, dict[_Place, Expr]()
        for integral in form.integrals():
            place = place_of(integral)
            integrands[place] = integrands.get(place, 0) + expand_derivatives(integral.integrand())
        self._samplers = []
        for place, integrand in integrands.items():
            plain = ufl.grad(v) not in set(unique_post_traversal(integrand))
            factors = [
                replaced(integrand, {ufl.grad(v): ufl.as_vector(unit[1:]), v: ufl.as_ufl(unit[0])})
                for unit in np.eye(dim + 1)[: 1 if plain else None].tolist()
            ]
            self._samplers.append((place, _sampler(place, factors, notes)))

    def add_to(self, b: np.ndarray) -> None:
        element, nodes = self._space.ufl_element(), self._space.dofmap.list
        for place, sampler in self._samplers:
            for points in self._rules(place):
                value, *slopes = sampler.components(points)
                table = tabulated(element, 1, points.reference)
                local = _weighted(value, points, table[0])
                for k in range(len(slopes)):
                    inverse = points.inverse_jacobian[:, :, k]
                    slope = sum(inverse[..., i] * s for i, s in enumerate(slopes))
                    local += _weighted(slope, points, table[1 + k])
                b[nodes[points.cells]] += local


def _weighted(values: np.ndarray, points: Points, functions: np.ndarray | float) -> np.ndarray:
    """The integrals of the values times each function, by cell."""
    table, stretch = np.asarray(points.reference_weights)[:, None] * functions, points.stretch
    return stretch * (values @ table) if stretch.shape[1] == 1 else (stretch * values) @ table
