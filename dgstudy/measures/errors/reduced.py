"""Error norms for a large family of solutions, without a pass over the mesh for each.

The solutions share a small basis. With e the error of the first and d a solution's difference from
it, ‖e − d‖² = ‖e‖² − 2 (e, d) + ‖d‖² is a quadratic in d's few coefficients. All three terms are of
the size of the errors, not of the solution, so little cancels.
"""

from contextlib import ExitStack, closing

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.system import System
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.measures.constants.stability_norms import penalty_axis
from dgstudy.measures.errors.error_norms import ErrorNorms, weighted
from dgstudy.problems.expressions import degrees_in
from dgstudy.solvers.matrix import Span

_WORTHWHILE = 30  # solutions in one basis
# A squared error that is less than this share of its terms is integrated instead: of the three
# terms above, and of those in ‖d‖² itself, which cancel where d has no divergence or no jumps.
_CANCELLATION, _INNER_CANCELLATION = 1e-5, 1e-8


class ReducedNorms:
    """The error norms of solutions that lie in one reduced basis, as quadratics in it.

    The quadratics have one part for each norm's cell terms, and a last for the penalty term. All
    ranks must build it and call its methods together.
    """

    def __init__(self, system: System, norms: ErrorNorms) -> None:
        self._system, self._d, self._norms = system, system.d, norms
        d = system.d
        self._penalty = d.axis_constants[penalty_axis(d)]
        self._weights = [Scalar(d.space.mesh) for _ in range(len(norms.names) + 1)]
        self._functional = norms.functional(self._weights)
        self._slope = expand_derivatives(-0.5 * ufl.derivative(self._functional, d.solution))
        negated = {name: -field for name, field in d.fields.items()}  # as they stand in the error
        cells = weighted(
            [ufl.as_ufl(c.of(d, negated)).integrals() for c in norms.columns], self._weights
        )
        second = ufl.derivative(ufl.derivative(0.5 * cells, d.solution), d.solution)
        self._products = (
            d.complete(expand_derivatives(second)),
            d.complete(d.forms.penalty or ufl.Form([])),
        )
        self._span: Span | None = None
        self._resolved = norms.is_resolved()

    @staticmethod
    def suit(system: System, norms: ErrorNorms, span: Span) -> bool:
        """Whether the expansion holds for these norms, and is worth its set-up."""
        d = system.d
        if d.matrix_free and d.matrix_free.extent.is_large():  # the norms' matrices are too
            return False
        if span.members < _WORTHWHILE or d.problem.exact is None or not norms.energies:
            return False
        return d.layout.plain and not d.lifted and all(norms.quadratic) and _scales_with_penalty(d)

    def errors(self, span: Span) -> dict[str, float]:
        """The errors of the current solution, which lies in this span."""
        if not self._resolved:  # at a singularity, the quadrature depends on the solution
            return self._norms.errors()
        if self._span is None or self._span.basis is not span.basis:
            self._expand_about(span)
        assert self._span
        step = span.coefficients - self._span.coefficients
        inner = (self._lengths @ np.abs(step)) ** 2
        terms = np.array(
            [self._squares, -2 * self._slopes @ step, self._grams @ step @ step, inner]
        )
        terms[:, self._norms.energies] += float(self._penalty) * terms[:, -1:]
        outer, inner = terms[:3, :-1], terms[3, :-1]
        squares = outer.sum(axis=0)
        least = _CANCELLATION * np.abs(outer).sum(axis=0) + _INNER_CANCELLATION * inner
        if not (squares > least).all():
            return self._norms.errors()
        return dict(zip(self._norms.names, np.sqrt(squares).tolist(), strict=True))

    def _expand_about(self, span: Span) -> None:
        d, penalty = self._d, self._penalty
        squares, slopes, grams, diagonals = [], [], [], []
        with ExitStack() as stack:
            stack.callback(setattr, penalty, "value", float(penalty))
            penalty.value = 1
            for part in self._weights:
                for weight in self._weights:
                    weight.value = weight is part
                squares.append(fem.assemble_scalar(d.compiled(self._functional)))
                slopes.append(span.basis @ d.vector(self._slope))
                with closing(
                    self._system.unconstrained(self._products[part is self._weights[-1]])
                ) as matrix:
                    grams.append(span.basis @ (matrix @ span.basis).T)
                    diagonals.append(span.basis**2 @ np.abs(matrix.diagonal()))
        self._squares, self._slopes, self._grams = (
            self._system.unknowns.sum(np.array(a)) for a in (squares, slopes, grams)
        )
        self._lengths = np.sqrt(self._system.unknowns.sum(np.array(diagonals)))
        self._span = span


def _scales_with_penalty(d: Discretisation) -> bool:
    """Whether the penalty term is a multiple of σ, and free of the method's other constants."""
    axis, integrals = penalty_axis(d), d.forms.penalty.integrals() if d.forms.penalty else ()
    return axis in d.axis_constants and all(
        degrees_in(integral.integrand(), [constant]) <= {int(name == axis)}
        for name, constant in d.axis_constants.items()
        for integral in integrals
    )
