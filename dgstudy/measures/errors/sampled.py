"""The usual error norms of a problem without a matrix, from the same integrals but uncompiled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.matrix_free.matrix_free import MatrixFree
from dgstudy.discrete.matrix_free.sampled import CellSums, can_sample
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Integral
from dgstudy.measures.columns import Column
from dgstudy.problems.expressions import replaced
from dgstudy.problems.interface import Fields


@dataclass(frozen=True, eq=False)
class SampledNorms:
    """The L2, H1 and energy errors of a matrix-free problem, evaluated without compiled forms.

    The operator's kernels add the penalty on interior facets. All ranks must call it together.
    """

    d: Discretisation
    free: MatrixFree
    sums: list[list[Integral]]
    switch: Scalar  # the factor of the exact solution

    @classmethod
    def of(
        cls,
        d: Discretisation,
        truth: Fields,
        columns: Sequence[Column],
        terms: Sequence[Sequence[Integral]],
        jumps: Sequence[Integral],
        switch: Scalar,
    ) -> "SampledNorms | None":
        if not (d.matrix_free and truth is d.problem.exact):
            return None
        *others, last = (column.measure.energy for column in columns)
        if any(others) or not last or not all(column.is_quadratic(d) for column in columns):
            return None
        outer = d.complete(ufl.Form([i for i in jumps if i.integral_type() != "interior_facet"]))
        sums = [list(integrals) for integrals in terms]
        sums[-1] += outer.integrals()
        return cls(d, d.matrix_free, sums, switch) if all(map(can_sample, sums)) else None

    def by_cell(self) -> np.ndarray | None:
        """The squared errors on each owned cell, or None if the kernels cannot serve."""
        if (operator := self.free.operator()) is None:
            return None
        cells = (self._of_error if float(self.switch) else self._of_solution)()
        cells[:, -1] += operator.jump_energies(self.d.solution.x.array)
        return cells

    @cached_property
    def _of_error(self) -> CellSums:
        return CellSums(self.d.problem.terms, self.sums, self.free.notes)

    @cached_property
    def _of_solution(self) -> CellSums:
        """The norms of the discrete function alone, for estimates of round-off.

        A rule that is exact for polynomials is enough for those.
        """

        def alone(integral: Integral) -> Integral:
            integrand = replaced(
                expand_derivatives(integral.integrand()), {self.switch: ufl.zero()}
            )
            return integral.reconstruct(
                integrand, metadata={"quadrature_degree": 2 * self.d.degree}
            )

        sums = [[*map(alone, each)] for each in self.sums]
        return CellSums(self.d.problem.terms, sums, self.free.notes)
