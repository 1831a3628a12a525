"""Steady cases that differ only in the method's constants, and the work that they share.

If the forms are affine in those constants, as K + εS + σP is, the problem at a few corners of their
ranges gives it everywhere. Cases with a penalty then share a reduced basis too. All is collective.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.solving.structure import is_regular
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Matrix, Solved
from dgstudy.solvers.problem import DiscreteProblem, Wrapper, load_of, matrix_of
from dgstudy.solvers.reduced_basis import ReducedBasis, fits

type Values = Mapping[str, float]

# The ratio of the largest σ to the least among cases that share a factorisation. Cases with one ε
# need about 30 vectors over the wide band; with several ε they need as many over the narrow one.
_BAND, _LINE_BAND = 12, 1000
_LINE = 10  # cases with one ε that are worth a factorisation of their own
FEWEST_MEMBERS = 3


class Corners:
    """The lowest values of some cases' constants, and those with each in turn at its highest."""

    def __init__(self, cases: Sequence[Values]) -> None:
        self._ranges = {
            name: (min(values), max(values))
            for name in (cases[0] if cases else ())
            if len(values := {case[name] for case in cases}) > 1
        }
        self.varying = list(self._ranges)
        lowest = {**(cases[0] if cases else {}), **{n: low for n, (low, _) in self._ranges.items()}}
        self.values = [lowest, *(lowest | {n: high} for n, (_, high) in self._ranges.items())]

    def weights(self, values: Values) -> np.ndarray:
        """Those with which the corners add up to these values."""
        shares = [(values[n] - low) / (high - low) for n, (low, high) in self._ranges.items()]
        return np.array([1 - sum(shares), *shares])

    def each(self, d: Discretisation) -> Iterator[None]:
        """Sets the constants to each corner in turn."""
        with _restoring(d):
            for values in self.values:
                d.set(values)
                yield


class Combined(Wrapper):
    """A linear problem whose matrices and loads are sums of those at the corners."""

    def __init__(self, inner: DiscreteProblem, d: Discretisation, corners: Corners) -> None:
        super().__init__(inner)
        self._d, self._corners, self._exits = d, corners, ExitStack()

    def close(self) -> None:
        self._exits.close()

    def residual(self, x: np.ndarray) -> np.ndarray:
        if self.unknowns.any(x != self.constraints().values):
            return self.inner.residual(x)
        return -self._corners.weights(self._d.values()) @ self._loads

    def jacobian(self, x: np.ndarray) -> Matrix:
        (weight, first), *others = zip(
            self._corners.weights(self._d.values()), self._matrices, strict=True
        )
        total = first.copy(weight)
        for weight, matrix in others:
            if weight:
                total.add(weight, matrix)
        return total

    @cached_property
    def _loads(self) -> np.ndarray:
        return np.array([load_of(self.inner) for _ in self._corners.each(self._d)])

    @cached_property
    def _matrices(self) -> list[Matrix]:
        zero, keep = np.zeros(self._d.owned), self._exits.enter_context
        return [keep(closing(self.inner.jacobian(zero))) for _ in self._corners.each(self._d)]


def penalties(d: Discretisation, cases: Sequence[Values]) -> np.ndarray:
    """A row with σ and ε for each case of a method with interior penalty terms."""
    terms, rows = d.forms.penalised, []
    assert terms
    with _restoring(d):
        for values in cases:
            d.set(values)
            rows.append((float(terms.sigma), float(terms.epsilon)))
    return np.reshape(rows, (len(cases), 2))


def solving_order(d: Discretisation, cases: Sequence[Values]) -> list[int]:
    """The cases' indices, with those of each family in a row."""
    if d.forms.penalised is None:
        return list(range(len(cases)))
    sigmas, epsilons = penalties(d, cases).T
    return np.lexsort((sigmas, np.where(_on_a_line(epsilons), epsilons, -np.inf))).tolist()


def _on_a_line(epsilons: np.ndarray) -> np.ndarray:
    counts = Counter(epsilons.tolist())
    return np.array([counts[epsilon] >= _LINE for epsilon in epsilons.tolist()], bool)


class Families:
    """Solves the regular cases in bands of σ. They are best taken in `solving_order`."""

    def __init__(
        self, system: System, problem: DiscreteProblem, cases: Sequence[Values], factorises: bool
    ) -> None:
        self._system, self._problem, self._factorises = system, problem, factorises
        self._cases, self._d = cases, system.d
        self._sigmas, self._epsilons = penalties(system.d, cases).T
        self._members: list[Values] = []
        self._basis: ReducedBasis | None = None

    def close(self) -> None:
        if self._basis:
            self._basis.close()
        self._basis = None

    def solve(self) -> Solved | None:
        """The present case, which is regular, unless it must be solved by itself."""
        if (values := self._d.values()) not in self._members and values in self._cases:
            self.close()
            # After a failure each case gets a solver, and so a cause, of its own.
            with _restoring(self._d), suppress(CaseError):
                self._start(self._cases.index(values))
        if not (self._basis and values in self._members):
            return None
        solved = self._basis.solve(self._members.index(values))
        return solved and replace(solved, x=solved.x + self._problem.constraints().values)

    def _start(self, first: int) -> None:
        band, offset = self._band(first)
        members = [i for i in np.flatnonzero(band).tolist() if self._is_regular(self._cases[i])]
        self._members = [self._cases[i] for i in members]
        corners, problem = Corners(self._members), self._problem
        rows = self._d.dofs / problem.unknowns.comm.size
        if len(members) < FEWEST_MEMBERS or not (
            self._factorises or fits(len(corners.values), rows)
        ):
            return
        # A symmetric matrix has the cheaper factorisation, and takes fewer Krylov iterations.
        epsilons, logs = self._epsilons[members], np.log(self._sigmas[members] - offset)
        epsilon = -1 if -1 in epsilons else np.sort(epsilons)[len(epsilons) // 2]
        anchor = np.lexsort((np.abs(logs - (logs.min() + logs.max()) / 2), epsilons != epsilon))[0]
        # Along a line the residuals have few directions, and rough factors would add more.
        rough = not (
            _on_a_line(self._epsilons)[first] or self._d.mixed or self._system.findings.motions
        )

        def solver_of(member: int) -> LinearSolver:
            self._d.set(self._members[member])
            matrix = matrix_of(problem)
            return (
                LinearSolver(matrix, rough=rough)
                if self._factorises
                else problem.linear_solver(matrix)
            )

        with ExitStack() as exits:
            loads = np.array([load_of(problem) for _ in corners.each(self._d)])
            parts = [
                exits.enter_context(closing(matrix_of(problem))) for _ in corners.each(self._d)
            ]
            weights = np.array([corners.weights(values) for values in self._members])
            self._basis = ReducedBasis(parts, loads, weights, int(anchor), solver_of)

    def _band(self, first: int) -> tuple[np.ndarray, float]:
        """The cases that may share a basis with this one, and the origin for ratios of σ."""
        if not self._factorises:  # each vector is then a member's solution, whatever its σ
            return np.ones(len(self._cases), bool), 0.0
        line = _on_a_line(self._epsilons)[first]
        alike = (self._epsilons == self._epsilons[first]) | ~line
        # Near the threshold, σ's distance from it is what changes the matrix.
        threshold = max(map(self._d.trace.safe, set(self._epsilons[alike].tolist())))
        offset = 0.7 * min(threshold, self._sigmas[first])
        ratios = (self._sigmas - offset) / (self._sigmas[first] - offset)
        return alike & (ratios >= 1) & (ratios <= (_LINE_BAND if line else _BAND)), offset

    def _is_regular(self, values: Values) -> bool:
        self._d.set(values)
        return is_regular(self._system)


@contextmanager
def _restoring(d: Discretisation) -> Iterator[None]:
    present = d.values()
    try:
        yield
    finally:
        d.set(present)
