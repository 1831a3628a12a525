"""UFL's integrals over cells and the boundary, by NumPy: they need no compiler, and at high degree
they are products of dense matrices, which the compiled forms are not."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dgstudy.fenicsx.types import Expr, Form, Integral
from dgstudy.formulas.tree import Operations
from dgstudy.problems.expressions import replaced
from dgstudy.problems.sampling import Points, Sampler, cells_of, in_cells, on_side, tabulated
from dgstudy.problems.terms import Terms

_CHUNK = 16384  # points at a time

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
        pairs = terms.sides[int(subdomain)][1].reshape(-1, 2)
        cells, sides = (pairs if among is None else pairs[np.isin(pairs[:, 0], among)]).T
        rules = [on_side(mesh, degree, cells[sides == f], int(f)) for f in np.unique(sides)]
    for rule in rules:
        yield from replace(rule, affine=terms.one_jacobian).parts(_CHUNK // len(rule.reference) + 1)


class CellSums:
    """Several sums of integrals, each cell by cell. Not collective."""

    def __init__(self, terms: Terms, sums: Sequence[Sequence[Integral]]) -> None:
        self._terms, self._count = terms, len(sums)
        integrands: dict[_Place, dict[int, Expr]] = {}
        for index, integrals in enumerate(sums):
            for integral in integrals:
                here = integrands.setdefault(place_of(integral), {})
                here[index] = here.get(index, 0) + integral.integrand()
        self._samplers = [
            (place, list(here), Sampler(ufl.as_vector(list(here.values()))))
            for place, here in integrands.items()
        ]

    def __call__(self, faster: Operations) -> np.ndarray:
        """A row for each owned cell."""
        result = np.zeros((len(cells_of(self._terms.mesh)), self._count))
        for place, indices, sampler in self._samplers:
            for points in points_of(self._terms, place):
                for index, values in zip(indices, sampler.components(points, faster), strict=True):
                    result[points.cells, index] += np.einsum("cp,cp->c", values, points.weights)
        return result


class Load:
    """A linear form in a scalar test function and its gradient. Not collective."""

    def __init__(self, terms: Terms, space: fem.FunctionSpace, form: Form) -> None:
        self._terms, self._space, (v,) = terms, space, form.arguments()
        dim, integrands = space.mesh.geometry.dim, dict[_Place, Expr]()
        for integral in form.integrals():
            place = place_of(integral)
            integrands[place] = integrands.get(place, 0) + expand_derivatives(integral.integrand())
        self._samplers = []
        for place, integrand in integrands.items():
            factors = [
                replaced(integrand, {ufl.grad(v): ufl.as_vector(unit[1:]), v: ufl.as_ufl(unit[0])})
                for unit in np.eye(dim + 1).tolist()
            ]
            plain = all(isinstance(factor, ufl.classes.Zero) for factor in factors[1:])
            self._samplers.append((place, Sampler(ufl.as_vector(factors[: 1 if plain else None]))))

    def add_to(self, b: np.ndarray, faster: Operations) -> None:
        element, nodes = self._space.ufl_element(), self._space.dofmap.list
        for place, sampler in self._samplers:
            for points in points_of(self._terms, place):
                value, *slopes = (c * points.weights for c in sampler.components(points, faster))
                table = tabulated(element, 1, points.reference)
                local = value @ table[0]
                for k in range(len(slopes)):
                    inverse = points.inverse_jacobian[:, :, k]
                    local += sum(inverse[..., i] * s for i, s in enumerate(slopes)) @ table[1 + k]
                b[nodes[points.cells]] += local
