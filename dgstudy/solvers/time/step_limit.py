"""The largest stable step of a scheme, from the eigenvalues λ of ẏ = λy. All collective."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from dgstudy.errors import CaseError
from dgstudy.solvers.eigen.arnoldi import dense_matrix, ritz_values
from dgstudy.solvers.problem import DiscreteProblem, Stage, Update
from dgstudy.solvers.time.slopes import Slopes
from dgstudy.solvers.time.stability import LeapfrogStability, StabilityFunction
from dgstudy.solvers.time.states import steady_force

DENSE = 700  # unknowns, up to which all eigenvalues are computed
_DENSE_AT_NEED = 2500  # the same where Arnoldi's method stalls, as on the curve of transport in 1D
_SYMMETRIC = 1e-10
_ROUND_OFF = 1e-13  # of the largest eigenvalue
_DOUBLE_ROOT = 1e-7  # the same for a double eigenvalue 0, such as that of a free rigid motion
_DIFFERENCE = 1e-8  # of the state
_UNCERTAIN, _USELESS = 1e-4, 0.2  # relative uncertainties that earn a note, and no number


@dataclass(frozen=True, eq=False)
class StepLimit:
    dt: float  # infinite if no step is amplified
    eigenvalues: np.ndarray  # those that decide it, at least
    uncertainty: float = 0.0  # relative

    @property
    def notes(self) -> Iterator[str]:
        growth, radius = (v.max(initial=0) for v in (self.eigenvalues.real, abs(self.eigenvalues)))
        if growth > _DOUBLE_ROOT * radius:
            yield (
                f"the discrete problem itself has a mode that grows like exp({growth:.3g} t), "
                "whatever the step. For dt_max it counts as one that decays as fast"
            )
        if self.dt == 0:
            yield "dt_max is 0, as the scheme amplifies undamped oscillations at every step"
        if self.uncertainty > _UNCERTAIN:
            yield (
                f"dt_max is uncertain by about {100 * self.uncertainty:.1g}%, as the eigenvalues "
                "are clustered or sensitive. With an inflow, smaller steps may grow for a while"
            )


class Linearised(ExitStack):
    """The problem near x at time t, as an operator that gives the highest derivative."""

    _krylov, _most_cycles, _converged = 48, 60, 1e-9
    _glance = 20, 1  # the vectors and cycles that find the largest eigenvalue to a few per cent

    def __init__(
        self,
        problem: DiscreteProblem,
        stability: StabilityFunction | LeapfrogStability,
        t: float,
        x: np.ndarray,
    ) -> None:
        super().__init__()
        self._unknowns, self._stability = problem.unknowns, stability
        *lower, mass = problem.masses
        problem.set_time(t)
        self._inverse = self.enter_context(closing(Slopes(problem, 1))).inverse(x)
        self._jacobian = self.enter_context(closing(problem.jacobian(x)))
        if mass and not (problem.linear or mass.constant or lower):
            rate = self._inverse(steady_force(problem, t, x[None]))
            if change := mass.derivative(x, rate):
                self._jacobian.add(1.0, self.enter_context(closing(change)))
        # Leapfrog takes the damping implicitly, which leaves its limit as it is.
        damped = lower and not isinstance(stability, LeapfrogStability)
        self._damping = lower[0].matrix(x) if damped and lower[0] else None
        self._squared = bool(lower) and not self._damping  # the operator's eigenvalues are λ²
        self._free = np.tile(~self._unknowns.constrained, 2 if self._damping else 1)
        self._size, self._frequency = self._unknowns.sum(float(self._free.sum())), 1.0
        if self._damping and self._size:  # the unit of ẋ that makes it as large as x
            signs, norm = self._unknowns.signs[0] * 1.0, self._unknowns.norm
            ratio = norm(self._inverse(self._jacobian @ signs)) / norm(signs)
            self._frequency = np.sqrt(ratio) or 1.0

    def estimate(self, enough: float = np.inf) -> float:
        """The limit to some per cent, for the price of a few steps, or less well above `enough`."""
        size, cycles = self._glance
        least = np.inf
        for values, _ in islice(self._cycles(size), cycles if self._size else 0):
            if (least := self._least(values)) > enough:
                break
        return least

    def limit(self) -> StepLimit:
        if self._size <= DENSE:
            return self._dense()
        found = self._iterated()
        if found.uncertainty > _UNCERTAIN and self._size <= _DENSE_AT_NEED:
            return self._dense()
        if self._jacobian.asymmetry > _SYMMETRIC and 0 < found.dt < np.inf:
            # Far from a normal matrix a small residual proves little, so another start must agree.
            other = self._iterated(self._product(self._start()))
            gap = abs(other.dt / found.dt - 1)
            found = replace(found, uncertainty=max(found.uncertainty, gap))
        return _usable(found)

    def transient_growth(self, dt: float, steps: int) -> float:
        """The most that these steps of an explicit scheme amplify a random disturbance by.

        It is 1 where the eigenvalues tell all, as they do for a symmetric operator.
        """
        function, norm = self._stability, self._unknowns.norm
        polynomial = isinstance(function, StabilityFunction) and not function.denominator[1:].any()
        if (
            not polynomial
            or self._squared
            or self._damping
            or self._jacobian.asymmetry <= _SYMMETRIC
        ):
            return 1.0
        assert isinstance(function, StabilityFunction)
        y, growth, most = self._unknowns.random(1)[0] * self._free, 1.0, 1.0
        while steps and (size := norm(y)) and most < 1e100:
            start, y, steps = y / size, function.numerator[-1] * y / size, steps - 1
            for coefficient in function.numerator[-2::-1]:
                y = coefficient * start + dt * self._product(y)
            most = max(most, growth := growth * norm(y))
        return most

    def _dense(self) -> StepLimit:
        comm = self._unknowns.comm
        matrix, found = dense_matrix(self._product, self._free, comm), None
        if comm.rank == 0:
            values = np.linalg.eigvals(matrix)
            dt = other = self._least(values)
            if np.iscomplexobj(values) and np.abs(values.imag).max() > 1e-8 * np.abs(values).max():
                # Far from a normal matrix, round-off moves the eigenvalues a long way.
                noise = np.random.default_rng(0).standard_normal(matrix.shape)
                other = self._least(np.linalg.eigvals(matrix + 1e-16 * abs(matrix).max() * noise))
            found = StepLimit(
                dt, self._rates(values), abs(other / dt - 1) if 0 < dt < np.inf else 0
            )
        return comm.bcast(found)

    def _iterated(self, start: np.ndarray | None = None) -> StepLimit:
        for values, residuals in islice(self._cycles(self._krylov, start), self._most_cycles):
            if (error := residuals[0] / (abs(values[0]) or 1.0)) < self._converged:
                break
        found = (residuals <= _UNCERTAIN * np.abs(values)) | (values == values[0])
        # A real part within the residual may be that of an eigenvalue on the imaginary axis.
        values = np.where(np.abs(values.real) < residuals, 1j * values.imag, values)
        return StepLimit(self._least(values[found]), self._rates(values[found]), error)

    def _cycles(
        self, size: int, start: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        start = self._start() if start is None else start
        return ritz_values(self._product, start, self._unknowns.comm, self._urgency, size)

    def _start(self) -> np.ndarray:
        return self._unknowns.random(2 if self._damping else 1).ravel() * self._free

    def _product(self, y: np.ndarray) -> np.ndarray:
        if not self._damping:
            return self._inverse(-(self._jacobian @ y))
        x, velocity = np.split(y, 2)
        force = self._jacobian @ x / self._frequency + self._damping @ velocity
        return np.concatenate([self._frequency * velocity, self._inverse(-force)])

    def _rates(self, values: np.ndarray) -> np.ndarray:
        """The λ of these eigenvalues of the operator, without what is only round-off."""
        noise = _ROUND_OFF * np.abs(values).max(initial=0)
        real, imaginary = (part * (np.abs(part) > noise) for part in (values.real, values.imag))
        rates = np.sqrt(real + 1j * imaginary) if self._squared else real + 1j * imaginary
        least = _DOUBLE_ROOT * np.abs(rates).max(initial=0)
        return rates * (np.abs(rates) > least)

    def _steps(self, values: np.ndarray) -> np.ndarray:
        """The limit for each. A mode that truly grows counts as one that decays as fast."""
        rates = self._rates(values)
        mirrored = (-np.abs(rates.real) + 1j * rates.imag).tolist()
        return np.array([self._stability.reach(z) if z else np.inf for z in mirrored])

    def _least(self, values: np.ndarray) -> float:
        return float(self._steps(values).min(initial=np.inf))

    def _urgency(self, values: np.ndarray) -> np.ndarray:
        """The rank of each by its limit, and among equal limits by its size."""
        return np.argsort(np.lexsort((-np.abs(values), self._steps(values))))


class Differenced(Linearised):
    """The same from differences of a problem's own stages, where a matrix would not be affordable.

    It gives at most three digits, with few vectors, which are of single precision.
    """

    _krylov, _most_cycles, _converged = 16, 15, 1e-3
    _glance = 5, 6

    def __init__(
        self,
        problem: DiscreteProblem,
        stability: StabilityFunction | LeapfrogStability,
        t: float,
        x: np.ndarray,
        stage: Stage,
    ) -> None:
        ExitStack.__init__(self)
        self._unknowns, self._stability = problem.unknowns, stability
        self._size, self._squared = self._unknowns.sum(float(len(x))), False
        self._stage, self._x, self._slope = partial(stage, t), x, np.empty_like(x)
        self._stage(x, [Update(self._slope, x, 0.0, 0.0, 1.0)])
        self._h = _DIFFERENCE * (self._unknowns.norm(x) or 1.0)

    def limit(self) -> StepLimit:
        """Its eigenvalues are rather too small than too large."""
        found = _usable(self._iterated())
        share = 1 - max(found.uncertainty, self._converged)
        return StepLimit(found.dt / share, found.eigenvalues * share, found.uncertainty)

    def transient_growth(self, dt: float, steps: int) -> float:
        """It is not sought, as that would cost as much as the run."""
        return 1.0

    def _start(self) -> np.ndarray:
        return self._unknowns.signs[0].astype(np.float32)

    def _product(self, y: np.ndarray) -> np.ndarray:
        """For a y of length 1."""
        moved = np.multiply(y, self._h, dtype=float)
        moved += self._x
        self._stage(moved, [Update(moved, self._slope, -1 / self._h, 0.0, 1 / self._h)])
        if not np.isfinite(self._unknowns.sum(moved @ moved)):
            raise CaseError("the problem is not defined near its state")
        return moved.astype(np.float32)


def _usable(found: StepLimit) -> StepLimit:
    if found.uncertainty > _USELESS:
        raise CaseError(
            "the eigensolver did not converge, as slow modes inside the spectrum decide the "
            f"limit. Take ssprk3 or rk4, or at most {_DENSE_AT_NEED} unknowns"
        )
    return found


def linearised(
    problem: DiscreteProblem,
    stability: StabilityFunction | LeapfrogStability,
    t: float,
    x: np.ndarray,
) -> Linearised:
    """The one that costs no more than some steps do."""
    if (stage := problem.stage(x)) and problem.unknowns.sum(float(len(x))) > DENSE:
        return Differenced(problem, stability, t, x, stage)
    return Linearised(problem, stability, t, x)


def fastest_rate(problem: DiscreteProblem, x: np.ndarray) -> float:
    """A typical |λ| of the finest modes. That of an algebraic field is infinite."""
    unknowns, mass = problem.unknowns, problem.masses[-1]
    if mass is None or unknowns.any(mass.matrix(x).diagonal() == 0):
        return np.inf
    rough = unknowns.random(1)[0]
    with closing(problem.jacobian(x)) as jacobian:
        ratio = unknowns.norm(jacobian @ rough) / unknowns.norm(mass.times(x, rough))
    return ratio ** (1 / len(problem.masses))
