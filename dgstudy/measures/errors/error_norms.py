"""Error norms: all of them, cell by cell, from one pass over the mesh."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import compress

import numpy as np
import ufl
from dolfinx import fem, la

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.integrals import of_error
from dgstudy.discrete.solving.cases import CaseSolution
from dgstudy.errors import CaseError
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr, Form, Integral
from dgstudy.measures.columns import Column
from dgstudy.measures.errors.sampled import SampledNorms
from dgstudy.measures.errors.singular import Corrections, may_be_singular
from dgstudy.problems.interface import Fields
from dgstudy.quadrature.sampling import cells_of, extremes
from dgstudy.solvers.matrix import EPS

# Errors of polynomial solutions, which are all round-off, are 0.03 to 2.3 times the estimate.
_SAFETY = 10


class ErrorNorms:
    """The norms of the difference between the computed solution and `truth`.

    `truth` holds the exact or a reference solution by field, and `columns` the norms to take. All
    ranks must build it and call its methods together.
    """

    def __init__(self, d: Discretisation, truth: Fields, columns: Sequence[Column]) -> None:
        self._d, self.columns, self.names = d, columns, [column.name for column in columns]
        # At 0 the same compiled form measures a discrete function alone.
        self._switch = Scalar(d.space.mesh, 1)
        exact = {name: self._switch * value for name, value in d.counterparts(truth).items()}
        errors = {name: exact[name] - computed for name, computed in d.fields.items()}
        self._terms = [column.integrals(d, errors) for column in columns]
        self._jumps: list[Integral] = []
        self.energies = [i for i, c in enumerate(columns) if c.measure.energy]
        if (penalty := d.forms.penalty) is not None and self.energies:
            jumps = of_error(penalty, penalty.arguments(), d.layout.whole(exact), d.solution)
            if d.nonlinear:
                jumps = d.problem.at(ufl.Form(jumps), d.layout.fields(d.settled)).integrals()
            self._jumps = list(jumps)
        self._lifting = None
        # A weak gradient's term would count the gradient twice, unless nothing else sees jumps.
        if d.lifted and self.energies and (d.lifted.of_jumps or penalty is None):
            self._lifting = d.lifted.of_error(d.layout.whole(exact))

        self._space = fem.functionspace(d.space.mesh, ("DG", 0, (len(columns),)))
        cell = ufl.TestFunction(self._space)
        self.form = self.functional([*cell, sum(cell[i] for i in self.energies or [0])])
        self._vector = la.vector(self._space.dofmap.index_map, len(columns))
        self._powers = np.array([column.measure.power for column in columns])
        self._sampled = SampledNorms.of(d, truth, columns, self._terms, self._jumps, self._switch)
        self._noise: tuple[object, np.ndarray] = (None, np.zeros(0))
        self._singular = truth is d.problem.exact and may_be_singular(d.problem)
        self.inexact: list[str] = []  # the errors that were last integrated to no better than 0.1%

    def functional(self, weights: Sequence[Expr]) -> Form:
        """The form that sums the norms' powers and the penalty term, each times its weight."""
        return self._d.complete(weighted([*self._terms, self._jumps], weights))

    def by_cell(self) -> dict[str, np.ndarray]:
        """The errors on each owned cell. A partition's pieces have those of their true cell."""
        powers = self._d.problem.terms.domain.true_cell_sums(self._by_cell(finely=True))
        return dict(zip(self.names, (np.abs(powers) ** (1 / self._powers)).T, strict=True))

    def errors(self) -> dict[str, float]:
        return dict(zip(self.names, self._norms(finely=True).tolist(), strict=True))

    def is_resolved(self) -> bool:
        """Whether the compiled form alone gives the errors of the current solution."""
        count = len(self._unresolved(self._by_cell())) if self._singular else 0
        return not self._space.mesh.comm.allreduce(count)

    def floors(self, solution: CaseSolution) -> dict[str, float]:
        """An upper estimate of what round-off contributes to each error."""
        solved = solution.solved
        if self._noise[0] is not solved.noise:
            self._switch.value = 0
            try:
                with holding(solution, noise(solution)):
                    self._noise = solved.noise, self._norms()
            finally:
                self._switch.value = 1
        return dict(zip(self.names, (self._noise[1] * solved.noise_factor).tolist(), strict=True))

    def sizes(self) -> dict[str, float]:
        """The norms of the truth itself."""
        with _restoring(self._d) as functions:
            for function in functions:
                function.x.array[:] = 0
            return dict(zip(self.names, self._norms().tolist(), strict=True))

    def floors_of_truth(self, truth: CaseSolution) -> dict[str, float]:
        """An upper estimate of the round-off in a reference solution, in each norm."""
        with holding(truth, noise(truth) * truth.solved.noise_factor):
            return self.sizes()

    def _assembled(self) -> np.ndarray:
        self._vector.array[:] = 0
        fem.assemble_vector(self._vector.array, self._d.compiled(self.form))
        self._vector.scatter_reverse(la.InsertMode.add)
        nodes = self._space.dofmap.list[cells_of(self._space.mesh), 0]
        return self._vector.array.reshape(-1, len(self.names))[nodes]

    def _by_cell(self, finely: bool = False) -> np.ndarray:
        cells = self._sampled.by_cell() if self._sampled else None
        cells = self._assembled() if cells is None else cells
        if self._d.lifted and self._lifting:
            settled = self._d.settled if self._d.nonlinear else None
            cells[:, self.energies] += self._d.lifted.energies(self._lifting, settled)[:, None]
        if finely and self._singular:
            added, lacking = self._corrections.on(self._unresolved(cells))
            cells += added
            shares = (
                1e-3 * self._powers * self._space.mesh.comm.allreduce(np.abs(cells).sum(axis=0))
            )
            self.inexact = list(compress(self.names, lacking > shares))
        return cells

    @cached_property
    def _corrections(self) -> Corrections:
        sums = [[*own, *self._jumps * (i in self.energies)] for i, own in enumerate(self._terms)]
        completed = [self._d.complete(ufl.Form(own)).integrals() for own in sums]
        return Corrections(self._d.problem, completed)

    @cached_property
    def quadratic(self) -> list[bool]:
        """For each column, whether it integrates a quadratic form of the error."""
        return [column.is_quadratic(self._d) for column in self.columns]

    def _unresolved(self, cells: np.ndarray) -> np.ndarray:
        """The cells on which the fixed quadrature is inaccurate, judged by the built-in norms.

        A user's norm, such as that of |e|, may be rough everywhere.
        """
        watched = [
            index
            for index, column in enumerate(self.columns)
            if self.quadratic[index] and column.field not in (None, *self._d.on_facets)
        ]
        return self._corrections.unresolved(watched, cells)

    def _norms(self, finely: bool = False) -> np.ndarray:
        cells, equation = self._by_cell(finely), self._d.problem.equation
        rows = np.ascontiguousarray(cells.T)
        sums, sizes = self._space.mesh.comm.allreduce(np.array([rows.sum(1), abs(rows).sum(1)]))
        for column, total, size in zip(self.columns, sums, sizes, strict=True):
            if column.measure.energy and total < -1e-3 * size:
                raise CaseError(
                    f"the energy of {equation.label} is negative, so it is no norm. Check the "
                    "signs in Model.energy, Model.operator and Forms.penalty"
                )
            if total < -1e-3 * size:
                raise CaseError(
                    f"{column.measure.label} is negative, so it is no norm. Declare a signed "
                    'quantity with kind="functional"'
                )
        return np.abs(sums) ** (1 / self._powers)


def weighted(terms: Sequence[Sequence[Integral]], weights: Sequence[Expr]) -> Form:
    """The sum of each term's integrals times its weight, which is constant on cells."""
    return ufl.Form(
        [
            i.reconstruct(
                i.integrand() * (ufl.avg(w) if i.integral_type() == "interior_facet" else w)
            )
            for integrals, w in zip(terms, weights, strict=False)
            for i in integrals
        ]
    )


def noise(solution: CaseSolution) -> np.ndarray:
    """A generous estimate of what round-off has added to each unknown."""
    system, d = solution.system, solution.system.d
    x = d.unknowns_of(d.solution.x.array)
    # Far from the origin, the coordinates themselves have few digits left for the data.
    low, high = d.problem.terms.domain.bounds
    remoteness = max(1, np.abs([low, high]).max() / (high - low).max())
    total = solution.solved.noise() * d.subspace.round_off
    total += 4 * EPS * remoteness * x * system.unknowns.signs[3]
    if system.findings.noise:
        largest = extremes(np.abs(x), system.unknowns.comm)[1]
        total += system.findings.noise * np.where(system.unknowns.multiplier, 10 * largest, x)
    if share := system.findings.cancellation:
        largest = extremes(np.abs(x) * ~system.unknowns.multiplier, system.unknowns.comm)[1]
        total += share * largest * system.unknowns.signs[1]
    return _SAFETY * total


@contextmanager
def perturbed(solution: CaseSolution, change: np.ndarray) -> Iterator[None]:
    """Add a change to the solution for a while."""
    d = solution.system.d
    with _restoring(d):
        d.store(d.unknowns_of(d.solution.x.array) + change)
        solution.update_local()
        yield


@contextmanager
def holding(solution: CaseSolution, change: np.ndarray) -> Iterator[None]:
    """Put a change in the solution's place for a while.

    Fields that are computed cell by cell from the solution then hold the change's effect on them.
    """
    d = solution.system.d
    before = [problem.function.x.array.copy() for problem in d.local]
    with perturbed(solution, change):
        d.store(change)
        for problem, array in zip(d.local, before, strict=True):
            problem.function.x.array[:] -= array
        yield


@contextmanager
def _restoring(d: Discretisation) -> Iterator[list[fem.Function]]:
    functions = [d.solution, *(problem.function for problem in d.local)]
    arrays = [function.x.array.copy() for function in functions]
    try:
        yield functions
    finally:
        for function, array in zip(functions, arrays, strict=True):
            function.x.array[:] = array
