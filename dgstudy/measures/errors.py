"""Error norms: all of them, cell by cell, from one pass over the mesh."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.integrals import data_degree, of_error
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.problems.problem import Fields
from dgstudy.problems.sampling import Sampler, cells_of, extremes, in_cells, integrals
from dgstudy.solvers.system import EPS, Solved

# Errors of polynomial solutions, which are all round-off, are 0.03 to 2.3 times the estimate.
_SAFETY = 10


class ErrorNorms:
    """The distance of the discretisation's solution from `truth`. Collective."""

    def __init__(
        self, d: Discretisation, truth: Fields, source: Discretisation | None = None
    ) -> None:
        """`source` is the discretisation whose solution is the truth, if it is not exact."""
        self._d, self.source = d, source
        # At 0 the same compiled form measures a discrete function alone.
        self._switch = Scalar(d.mesh, 1)
        computed = d.fields(d.solution)
        exact = Fields(self._switch * truth.u, self._switch * truth.pressure if d.mixed else None)
        error = Fields(
            exact.u - computed.u, exact.pressure - computed.pressure if d.mixed else None
        )
        self._squares = d.problem.norms(error, computed)
        self.names = list(self._squares)
        self._jumps = []
        if (penalty := d.forms.penalty) is not None:
            whole = ufl.as_vector([*exact.u, exact.pressure]) if d.mixed else exact.u
            self._jumps = of_error(penalty, penalty.arguments(), whole, d.solution)

        self._space = fem.functionspace(d.mesh, ("DG", 0, (len(self.names),)))
        cell = ufl.TestFunction(self._space)
        self.form = self.functional([*cell, cell[self.names.index("u_energy")]])
        self._vector = la.vector(self._space.dofmap.index_map, len(self.names))
        self._noise: tuple[Any, np.ndarray] = (None, np.zeros(0))

    def functional(self, weights: Sequence[Any]) -> ufl.Form:
        """The squared norms' cell terms and then the penalty term, each times a weight."""
        d = self._d
        cells = sum(w * square for w, square in zip(weights, self._squares.values(), strict=False))
        inside = {"interior_facet": ufl.avg(weights[-1])}
        jumps = [
            integral.reconstruct(
                integral.integrand() * inside.get(integral.integral_type(), weights[-1])
            )
            for integral in self._jumps
        ]
        return d.complete(cells * d.setting.dx(degree=data_degree(d.element)) + ufl.Form(jumps))

    def by_cell(self) -> np.ndarray:
        """The squared errors, a row for each owned cell and a column for each norm."""
        self._vector.array[:] = 0
        fem.assemble_vector(self._vector.array, self._d.compiled(self.form))
        self._vector.scatter_reverse(la.InsertMode.add)
        nodes = self._space.dofmap.list[cells_of(self._d.mesh), 0]
        return self._vector.array.reshape(-1, len(self.names))[nodes]

    def errors(self) -> dict[str, float]:
        return dict(zip(self.names, self._norms().tolist(), strict=True))

    def floors(self, solved: Solved) -> dict[str, float]:
        """An upper estimate of what round-off contributes to each error."""
        if self._noise[0] is not solved.noise:
            self._switch.value = 0
            try:
                with _holding(self._d, _noise(self._d, solved)):
                    self._noise = solved.noise, self._norms()
            finally:
                self._switch.value = 1
        return dict(zip(self.names, (self._noise[1] * solved.noise_factor).tolist(), strict=True))

    def sizes(self) -> dict[str, float]:
        """The norms of the truth itself."""
        with _holding(self._d, np.zeros(self._d.owned)):
            return self.errors()

    def floors_of_truth(self, solved: Solved) -> dict[str, float]:
        """The same for the solve that gave `source` its solution."""
        assert self.source
        noise = _noise(self.source, solved) * solved.noise_factor
        with _holding(self.source, noise):
            return self.sizes()

    def _norms(self) -> np.ndarray:
        squares = self._d.unknowns.sum(self.by_cell().sum(axis=0))
        self._d.require_finite(squares)
        return np.sqrt(np.abs(squares))


def _noise(d: Discretisation, solved: Solved) -> np.ndarray:
    x = d.solution.x.array[: d.owned]
    # Far from the origin, the coordinates themselves have few digits left for the data.
    low, high = d.problem.terms.domain.bounds
    remoteness = max(1, np.abs([low, high]).max() / (high - low).max())
    noise = solved.noise() + 4 * EPS * remoteness * x * d.unknowns.signs[3]
    if d.findings.noise:
        largest = extremes(np.abs(x), d.mesh.comm)[1]
        noise += d.findings.noise * np.where(d.unknowns.multiplier, 10 * largest, x)
    return _SAFETY * noise


@contextmanager
def _holding(d: Discretisation, x: np.ndarray) -> Iterator[None]:
    """Put x in the solution's place for a while."""
    solution = d.solution.x.array.copy()
    d.store(x)
    try:
        yield
    finally:
        d.solution.x.array[:] = solution


def offset_to_exact(d: Discretisation) -> np.ndarray:
    """The part of the exact solution in the null space, which a solve leaves out."""
    unknowns, exact = d.unknowns, d.problem.exact
    if exact is None or not len(unknowns.kernel):
        return np.zeros(d.owned)
    moments = [ufl.inner(exact.u, motion) for motion in d.findings.motions if not d.problem.in_time]
    moments += [exact.pressure] * (len(unknowns.kernel) - len(moments))
    terms = [(Sampler(ufl.as_vector(moments)), in_cells(d.mesh, data_degree(d.element)))]
    return (
        np.linalg.solve(unknowns.gram, integrals(terms, len(moments), d.mesh.comm)[0])
        @ unknowns.kernel
    )
