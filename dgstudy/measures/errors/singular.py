"""What the fixed quadrature misses of integrals that hold a singular exact solution."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import ufl

from dgstudy.discrete.subdomains import entities_of, subdomain_key
from dgstudy.fenicsx.lowering import on_reference
from dgstudy.fenicsx.types import Integral
from dgstudy.formulas.tree import Node, walk
from dgstudy.measures.errors.subdivision import TOLERANCE, IntegrationRegion, subdivided
from dgstudy.problems.data import formulas_in
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Sampler, cell_facets, cells_of

_HIGHER = 4  # the degree of the second rule over that of the first
_CELLS_AT_ONCE = 20_000


def may_be_singular(problem: Problem) -> bool:
    """Whether the exact solution's formulas have anything that could make it so."""
    terms, equation = problem.terms, problem.equation
    data = [terms.table.data.get(equation.key("exact", name)) for name in equation.fields]
    nodes = (
        node for datum in data for formula in formulas_in(datum) for node in walk(formula.tree)
    )
    return any(map(terms.may_be_rough, data)) or any(map(_divides_by_position, nodes))


def _divides_by_position(node: Node) -> bool:
    if node.operation not in ("/", "^"):
        return False
    first, second = node.operands
    if node.operation == "^" and second.operation == "number" and second.value >= 0:
        return False
    divisor = second if node.operation == "/" else first
    return any(n.operation == "name" and n.value in ("x", "y", "z") for n in walk(divisor))


class Corrections:
    """What adaptive quadrature adds, on each owned cell, to integrals by the fixed rule.

    Each entry of `sums` lists the integrals that make up one quantity. Those over interior facets
    are left alone, as the exact solution has no jumps. All ranks must call it together.
    """

    def __init__(self, problem: Problem, sums: Sequence[Sequence[Integral]]) -> None:
        self._problem, self._count = problem, len(sums)
        groups: dict[object, list[list[Integral]]]
        groups = defaultdict(lambda: [[] for _ in sums])
        for index, integrals in enumerate(sums):
            for i in filter(self._is_plain, integrals):
                groups[subdomain_key(i), i.metadata()["quadrature_degree"]][index].append(i)
        self._groups: list[IntegrationRegion] = []
        for own in groups.values():
            first = next(i for integrals in own for i in integrals)
            # A user's integrand may hold a function that formulas do not have.
            integrands = _sampler(own) or _sampler([s if _sampler([s]) else [] for s in own])
            assert integrands
            self._groups.append(self._entities(first, integrands))

    def unresolved(self, watched: Sequence[int], known: np.ndarray | None = None) -> np.ndarray:
        """The cells where a higher rule changes one of the watched sums.

        If these are over cells alone, `known` saves taking them by the fixed rule again.
        """
        cells, found = cells_of(self._problem.mesh), [np.zeros(0, np.int32)]
        groups = [group for group in self._groups if known is None or group.sides is None]
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            some = cells[start : start + _CELLS_AT_ONCE]
            gaps, sizes = np.zeros((2, len(cells), self._count))
            for group in (_on(group, some) for group in groups):
                terms = group.by_rule(group.degree + _HIGHER)
                fixed = group.by_rule(group.degree).sum(axis=1) if known is None else 0
                np.add.at(gaps, group.cells, terms.sum(axis=1) - fixed)
                np.add.at(sizes, group.cells, np.abs(terms).sum(axis=1))
            gaps = gaps[some] - (0 if known is None else known[some])
            found.append(some[(np.abs(gaps) > 2 * TOLERANCE * sizes[some])[:, watched].any(axis=1)])
        return np.concatenate(found)

    def on(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What to add on each owned cell, and what each sum may still lack over all ranks."""
        mesh = self._problem.mesh
        added, lacking = np.zeros((len(cells_of(mesh)), self._count)), np.zeros(self._count)
        for group in (_on(group, cells) for group in self._groups):
            terms = group.by_rule(group.degree)
            # At points a hair's breadth away only the round-off differs, which no halving cures.
            noise = np.abs(group.by_rule(group.degree, 1e-9) - terms).sum(axis=1)
            least = TOLERANCE * np.abs(terms).sum(axis=1) + 10 * noise
            totals, open_ = subdivided(group, least)
            np.add.at(added, group.cells, np.where(np.isinf(open_), 0, totals - terms.sum(axis=1)))
            lacking += open_.sum(axis=0)
        return added, np.abs(mesh.comm.allreduce(lacking))

    def _is_plain(self, integral: Integral) -> bool:
        """Whether it is over cells or their sides, by the usual kind of rule."""
        kind = integral.integral_type()
        known = kind == "cell" or (kind == "exterior_facet" and self._problem.dimension > 1)
        return known and integral.metadata().keys() == {"quadrature_degree"}

    def _entities(self, integral: Integral, sums: Sampler) -> IntegrationRegion:
        terms, cells = self._problem.terms, cells_of(self._problem.mesh)
        degree = cast(int, integral.metadata()["quadrature_degree"])
        if (entities := entities_of(integral, terms)) is not None:
            return IntegrationRegion(terms.mesh, sums, degree, *entities.T)
        if integral.integral_type() == "cell":
            return IntegrationRegion(terms.mesh, sums, degree, cells)
        outside = np.isin(cell_facets(terms.mesh)[cells], terms.domain.exterior)
        return IntegrationRegion(terms.mesh, sums, degree, *np.nonzero(outside))


def _sampler(sums: Sequence[Sequence[Integral]]) -> Sampler | None:
    """The integrands of these sums of integrals, or None if NumPy cannot evaluate them."""
    try:
        sampler = Sampler(ufl.as_vector([sum(map(on_reference, own), ufl.zero()) for own in sums]))
    except ValueError:
        return None
    return sampler if sampler.suits_point_sets else None


def _on(group: IntegrationRegion, cells: np.ndarray) -> IntegrationRegion:
    kept = np.isin(group.cells, cells)
    sides = None if group.sides is None else group.sides[kept]
    return replace(group, cells=group.cells[kept], sides=sides)
