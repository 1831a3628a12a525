"""The one interface between a discretised problem and the ways to solve it.

A problem is M(t, x) ẋ + R(t, x) = 0 for a vector x of unknowns, with constraints on x. A steady one
is R(x) = 0, and one of second order in time has a further term N(t, x) ẍ. Solvers know nothing else
of the PDE or the method. A time step is itself a steady problem, so Newton's method and bounds
serve it unchanged. Everything here is collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dgstudy.solvers.direct.factorisation import Analysis
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Matrix, Solved, Unknowns


@dataclass(frozen=True, eq=False)
class Constraints:
    """What is prescribed of x at one time."""

    values: np.ndarray  # of the unknowns that `Unknowns.constrained` marks, and zero elsewhere
    lower: np.ndarray | None = None  # a bound for each unknown, which is −inf if it has none


class Mass(Protocol):
    """The operator that multiplies one derivative in time."""

    constant: bool  # it depends on neither t nor x

    def times(self, x: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """M(x) rate."""

    def matrix(self, x: np.ndarray) -> Matrix:
        """M(x), which the caller may use until its next call, but may not change."""

    def derivative(self, x: np.ndarray, rate: np.ndarray) -> Matrix | None:
        """That of M(x) rate by x, for the caller to close. None if M does not depend on x."""


class Update(NamedTuple):
    """out = a base + b x + c ẋ, for the x of a Runge–Kutta stage and its slope ẋ."""

    out: np.ndarray
    base: np.ndarray
    a: float
    b: float
    c: float


# Given t and x, it carries out the updates. Only the last may have x as its `out`.
type Stage = Callable[[float, np.ndarray, Sequence[Update]], None]


class DiscreteProblem(ABC):
    """Residuals and matrices are those at the time that was last set."""

    unknowns: Unknowns
    linear: bool  # R is affine in x, and no mass depends on x
    bounded: bool = False  # its constraints have a lower bound
    masses: Sequence[Mass | None] = ()  # of the first derivative in time, then of the second

    @abstractmethod
    def set_time(self, t: float) -> None: ...

    @abstractmethod
    def constraints(self) -> Constraints: ...

    @abstractmethod
    def residual(self, x: np.ndarray) -> np.ndarray:
        """R(x). The rows of constrained unknowns have no meaning."""

    @abstractmethod
    def jacobian(self, x: np.ndarray) -> Matrix:
        """The derivative of R at x, without constraints, for the caller to change and to close."""

    @abstractmethod
    def version(self) -> Hashable:
        """A linear problem's matrices stay the same for as long as this does."""

    @abstractmethod
    def linear_solver(self, matrix: Matrix, analysis: Analysis | None = None) -> LinearSolver:
        """One that suits this problem's Jacobians. It takes over the matrix."""

    @abstractmethod
    def fields(self) -> np.ndarray:
        """For each field that must converge by itself, a row that is 1 at its unknowns."""

    def split(self) -> "tuple[DiscreteProblem, Callable[[np.ndarray], np.ndarray] | None]":
        """For an IMEX scheme: the problem without its explicit terms, and their residual."""
        return self, None

    def stage(self, x: np.ndarray) -> Stage | None:
        """For explicit steps from x, if the problem has a faster way than by its residual."""
        return None

    def limited(self, t: float, x: np.ndarray) -> np.ndarray:
        """What takes the place of the initial value or of a stage. It may check that too."""
        return x

    def require_admissible(self, t: float, x: np.ndarray) -> None:  # noqa: B027
        """Raise a StateError if the equation has no meaning at x, as at a negative density."""

    def remark(self) -> str:
        """What the row should say of the run that has just ended."""
        return ""

    def require_finite(self, values: np.ndarray) -> None:  # noqa: B027
        """Raise an error that names the data, if a value is NaN or infinite."""

    def close(self) -> None:  # noqa: B027
        """Free the matrices that it keeps."""


class Wrapper(DiscreteProblem):
    """Another problem, of which a subclass changes a part. Closing it leaves that one open."""

    def __init__(self, inner: DiscreteProblem) -> None:
        self.inner, self.unknowns, self.masses = inner, inner.unknowns, inner.masses
        self.linear, self.bounded = inner.linear, inner.bounded

    def set_time(self, t: float) -> None:
        self.inner.set_time(t)

    def constraints(self) -> Constraints:
        return self.inner.constraints()

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.inner.residual(x)

    def jacobian(self, x: np.ndarray) -> Matrix:
        return self.inner.jacobian(x)

    def version(self) -> Hashable:
        return self.inner.version()

    def linear_solver(self, matrix: Matrix, analysis: Analysis | None = None) -> LinearSolver:
        return self.inner.linear_solver(matrix, analysis)

    def fields(self) -> np.ndarray:
        return self.inner.fields()

    def limited(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.inner.limited(t, x)

    def require_admissible(self, t: float, x: np.ndarray) -> None:
        self.inner.require_admissible(t, x)

    def remark(self) -> str:
        return self.inner.remark()

    def require_finite(self, values: np.ndarray) -> None:
        self.inner.require_finite(values)


def load_of(problem: DiscreteProblem) -> np.ndarray:
    """The right-hand side of a linear problem, for its solution less the prescribed values."""
    b = -problem.residual(problem.constraints().values)
    problem.require_finite(b)
    return b * ~problem.unknowns.constrained


def matrix_of(problem: DiscreteProblem) -> Matrix:
    """The matrix that goes with that, whose constrained rows and columns are the identity's."""
    return problem.jacobian(np.zeros(len(problem.unknowns.constrained))).constrain(problem.unknowns)


class SteadySolver(Protocol):
    """Solves one problem again and again as its data change, and reuses what it can."""

    def solve(self, start: np.ndarray) -> Solved:
        """The result's `noise` is good until the next call."""

    def close(self) -> None: ...
