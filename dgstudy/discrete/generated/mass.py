"""The inverse of a mass matrix that has one block for each cell and component."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from dolfinx.mesh import Mesh

from dgstudy.discrete.generated.algebra import Depends
from dgstudy.discrete.generated.bases import TabulatedBasis
from dgstudy.discrete.generated.integrands import Integrand, PointValue
from dgstudy.discrete.generated.stored import first_point, sampled
from dgstudy.discrete.matrix_free.reference import NotCovered
from dgstudy.formulas.tree import Node
from dgstudy.quadrature.sampling import Points, cells_of

_ROUNDING = 1e-13  # of the diagonal
_BLOCK = 500_000  # entries of the blocks that are held at a time


class InverseMass:
    """It is `after` × a diagonal × `before`, with tables for all cells, or else a full block.

    The diagonal is one number if the weight is constant in each cell. On a quadrilateral with
    straight sides the mass is diagonal in the Lagrange basis of the Gauss points. Collective.
    """

    def __init__(
        self, mesh: Mesh, basis: TabulatedBasis, integrand: Integrand, weights: list[Node]
    ) -> None:
        """`weights` has one for each component."""
        self.weights = list(dict.fromkeys(weights))
        self.weight_of = np.array([self.weights.index(weight) for weight in weights])
        self._rule = rule = basis.rule_of(integrand.integral)
        self._points = Points(mesh, cells_of(mesh), rule.points)
        self._table, nodes = basis.table(rule.points), len(basis.nodes)
        self.before: list[np.ndarray] = []
        self.after: list[np.ndarray] = []
        self._constant = not any(integrand.algebra.depends[w] & Depends.POINT for w in weights)
        if self._constant:
            factors = zip(*(basis.factors(rule, (), w) for w in (True, False)), strict=True)
            self.entries, self.before = 1, [_inverse(a.T @ b) for a, b in factors]
            return
        self.entries = nodes**2
        if (gauss := basis.rule(2 * basis.degree)).factor:
            after = [np.linalg.inv(table) for table in basis.factors(gauss, (), weighted=False)]
            table = self._table @ reduce(np.kron, after)
            diagonal = all(_is_diagonal(blocks) for _, blocks in self._blocks(table))
            if all(mesh.comm.allgather(diagonal)):
                self.entries, self._table = nodes, table
                self.before, self.after = [each.T for each in after], after

    def values(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the cells at a time, with their entries by cell and weight."""
        if self._constant:
            for rows, weights in sampled(self.weights, first_point(self._points)):
                yield self._points.cells[rows], _reciprocal(weights)
            return
        for cells, blocks in self._blocks(self._table):
            yield cells, _reciprocal(blocks.diagonal(0, 2, 3)) if self.after else _inverse(blocks)

    def _blocks(self, table: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        step = max(1, _BLOCK // table.size)
        for rows, values in sampled(self.weights, self._points):
            cells, weights = (
                self._points.cells[rows],
                values.transpose(0, 2, 1) * self._rule.weights,
            )
            for start in range(0, len(cells), step):
                part = slice(start, start + step)
                yield cells[part], table.T * weights[part, :, None] @ table


def weights_of(integrands: list[Integrand], components: int) -> list[Node] | None:
    """The w_i of a bilinear form Σ (w_i u_i, v_i) that does not change, or None for any other."""
    if len(integrands) != 1:
        return None
    (mass,) = integrands
    if mass.kind != "cell" or not isinstance(mass.integral.subdomain_id(), str):
        return None
    weights = {}
    for test, factor in mass.factors.items():
        terms = mass.algebra.factors(factor, Depends.STATE)
        weight = terms.get(PointValue(False, *test[1:]))
        if any(test.derivative) or len(terms) > 1 or not (weight and mass.algebra.is_fixed(weight)):
            return None
        weights[test.component] = weight
    return [weights[i] for i in range(components)] if len(weights) == components else None


def _inverse(blocks: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        raise NotCovered("the mass matrix is singular") from None


def _reciprocal(values: np.ndarray) -> np.ndarray:
    if not values.all():
        raise NotCovered("the mass matrix is singular")
    return 1 / values


def _is_diagonal(blocks: np.ndarray) -> bool:
    diagonal = blocks.diagonal(0, 2, 3)[..., None]
    gaps = np.abs(blocks - diagonal * np.eye(blocks.shape[-1]))
    return bool((gaps <= _ROUNDING * np.abs(diagonal)).all())
