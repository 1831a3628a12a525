"""Audits of a conservation law and its numerical flux, on sampled states. They solve nothing."""

from functools import cached_property

import numpy as np
import ufl

from dgstudy.diagnosis.audits.systems import AuditOutcome
from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Expr
from dgstudy.finding import Cause
from dgstudy.methods.conservation.interface import NumericalFlux
from dgstudy.problems.laws.states import AtStates
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Sampler, in_cells, on_facets
from dgstudy.study.catalogue import original_of

_SAMPLES = 1000
_ROUND_OFF = 1e-8  # of the terms that should cancel
_STEP = 1e-6  # of the states' size, in difference quotients
_SLOPE = 1e-3  # of the wave speed, which such a quotient resolves also beside a kink
_THIN = 0.02  # of its largest value. States with less density or pressure are not sampled.
_PATH = np.polynomial.legendre.leggauss(32)  # between two states


class SampledLaw:
    """The law at the states that the study's data take, and at others around them."""

    def __init__(self, problem: Problem) -> None:
        assert problem.model.law
        self.problem, self.law, self.at = problem, problem.model.law, AtStates(problem)
        self._random = np.random.default_rng(0)
        normals = self._random.standard_normal((_SAMPLES, problem.dimension))
        self.n = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self.left, self.right = self._states(), self._states()
        self.size = np.abs(self.left).max()

    def _admissible(self, states: np.ndarray) -> np.ndarray:
        states = states[np.isfinite(states).all(axis=1)]
        for value in self.law.positive(self.at.left).values():
            found = np.nan_to_num(self.at(value, states)[:, 0], posinf=0)
            states = states[found > _THIN * np.median(np.abs(found)) if len(states) else []]
        return states

    @cached_property
    def data(self) -> np.ndarray:
        p = self.problem
        found = [Sampler(p.initial).distinct(in_cells(p.mesh, 12))]
        for b in (b for b in p.boundaries if b.kind == "dirichlet"):
            found += map(Sampler(b.value).distinct, on_facets(p.mesh, 4, b.part.facets))
        states = self._admissible(np.concatenate(found))
        return states if states.any() else states[:0]

    def _states(self) -> np.ndarray:
        """A scalar keeps to the range of its data, as its solution does. A system does not."""
        data = self.data
        low, high = (data.min(axis=0), data.max(axis=0)) if len(data) else (-2.0, 2.0)
        if len(data) and not (self.law.scalar and np.ptp(data)):
            margin = 0.3 * np.where(np.abs(data).max(axis=0), np.abs(data).max(axis=0), data.std())
            low, high = low - margin, high + margin
        drawn = self._admissible(self._random.uniform(low, high, (10 * _SAMPLES, data.shape[1])))
        states = np.concatenate([self._random.permutation(data)[: _SAMPLES // 4], drawn])
        if not len(states):
            raise CaseError("no admissible state was found. Give problem.initial")
        return np.resize(states, (_SAMPLES, data.shape[1]))

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        count = self.left.shape[1]
        jacobian = self.at(self.law.jacobian(self.at.left, self.at.n), self.left, self.n)
        return np.linalg.eigvals(jacobian.reshape(-1, count, count))

    @property
    def speed(self) -> float:
        return float(np.abs(self.eigenvalues).max())

    def physical(self, states: np.ndarray) -> np.ndarray:
        return self.at(self.law.flux(self.at.left, self.at.n), states, self.n)

    def place(self, i: int, pair: bool = False) -> str:
        states = f"u⁻ = {_shown(self.left[i])}, u⁺ = {_shown(self.right[i])}"
        return f"at {states if pair else 'u = ' + _shown(self.left[i])} and n = {_shown(self.n[i])}"


def _shown(values: np.ndarray) -> str:
    text = ", ".join(f"{value + 0:.4g}" for value in values)
    return text if len(values) == 1 else f"({text})"


def _first(excess: np.ndarray) -> int | None:
    """The sample with the greatest excess, if any has one. One without a value counts."""
    excess = np.nan_to_num(excess.reshape(len(excess), -1), nan=np.inf).max(axis=1)
    return int(excess.argmax()) if excess.max() > 0 else None


def wave_speed(s: SampledLaw) -> AuditOutcome:
    """The stated speeds bound the eigenvalues of the Jacobian of F·n."""
    law, at, speeds = s.law, s.at, s.eigenvalues.real
    if (i := _first(np.abs(s.eigenvalues.imag) - _SLOPE * s.speed)) is not None:
        note = f"{law.label} is not hyperbolic {s.place(i)}: its wave speeds are complex"
        return AuditOutcome("suspect", note, Cause.UNSTABLE)
    bounds = ufl.as_vector([law.wave_speed(at.left, at.n), *law.waves(at.left, at.n)])
    fastest, lowest, highest = at(bounds, s.left, s.n).T
    for name, stated, true, sign in (
        ("wave speed", fastest, np.abs(speeds).max(axis=1), 1),
        ("lowest wave speed", lowest, speeds.min(axis=1), -1),
        ("highest wave speed", highest, speeds.max(axis=1), 1),
    ):
        excess = sign * (true - stated) - 1e-6 * s.speed
        # A system's solution need not reach the states around its data.
        sure = _SAMPLES if law.scalar or not len(s.data) else min(len(s.data), _SAMPLES // 4)
        if (i := _first(excess[:sure])) is not None or (i := _first(excess)) is not None:
            note = (
                f"the stated {name} is {stated[i]:.4g} {s.place(i)}, but a wave has the speed "
                f"{true[i]:.4g}. Correct it, or leave it out so that it is derived"
            )
            return AuditOutcome("failed" if i < sure else "suspect", note, Cause.UNSTABLE)
    return AuditOutcome("passed", "no wave is faster than the wave speed")


class SampledFlux:
    """A numerical flux on those states."""

    def __init__(self, states: SampledLaw, flux: NumericalFlux) -> None:
        self.s, self.flux, self.name = states, flux, f"the numerical flux {flux.name}"
        self._expression: Expr = flux.of(states.law, states.at.left, states.at.right, states.at.n)
        # One that comes with dgstudy has known limits, unless the law has brought its code.
        own = flux.name in states.law.stated.fluxes and not original_of(states.problem.equation)
        self._known = bool(original_of(flux)) and not own
        self._scale = states.speed * states.size + np.abs(states.physical(states.left)).max()

    def _at(self, left: np.ndarray, right: np.ndarray, sign: int = 1) -> np.ndarray:
        return self.s.at(self._expression, left, sign * self.s.n, right)

    def consistency(self) -> AuditOutcome:
        s = self.s
        found, wanted = self._at(s.left, s.left), s.physical(s.left)
        if (i := _first(np.abs(found - wanted) - _ROUND_OFF * self._scale)) is None:
            return AuditOutcome("passed", "F̂(u, u, n) = F(u)·n")
        note = (
            f"{self.name} is not consistent: {s.place(i)}, F̂(u, u, n) is {_shown(found[i])} and "
            f"F(u)·n is {_shown(wanted[i])}"
        )
        return AuditOutcome("failed", note, Cause.INCONSISTENT)

    def conservation(self) -> AuditOutcome:
        s = self.s
        out, back = self._at(s.left, s.right), self._at(s.right, s.left, -1)
        # The search for a sonic point ends a little differently from each side.
        allowed = _SLOPE if self._known else _ROUND_OFF
        if (i := _first(np.abs(out + back) - allowed * self._scale)) is None:
            return AuditOutcome("passed", "F̂(u⁻, u⁺, n) = −F̂(u⁺, u⁻, −n)")
        note = (
            f"{self.name} is not conservative: {s.place(i, True)}, {_shown(out[i])} leaves one "
            f"cell, and seen from the other {_shown(-back[i])} enters it"
        )
        return AuditOutcome("failed", note, Cause.INCONSISTENT)

    def dissipation(self) -> AuditOutcome:
        """Small jumps must not grow. A fault at large ones does no harm to smooth solutions."""
        s = self.s
        by_left, by_right = self._slopes(s.left, s.left)
        if (i := _first(0 * (by_left + by_right))) is not None:
            note = f"{self.name} has no value beside the state {s.place(i).removeprefix('at ')}"
            return AuditOutcome("failed", note, Cause.UNSTABLE)
        damping = np.linalg.eigvals(by_left - by_right).real
        if (i := _first(-damping - _SLOPE * s.speed)) is not None:
            note = (
                f"{self.name} amplifies small jumps {s.place(i)}, where its viscosity is "
                f"{damping[i].min():.3g}. Check the sign of its term in u⁺ − u⁻"
            )
            return AuditOutcome("failed", note, Cause.UNSTABLE)
        if not self.flux.dissipative:
            return AuditOutcome("passed", "it is declared not to damp jumps, and amplifies none")
        if damping.max() < _SLOPE * s.speed:
            note = f"{self.name} damps no jump. If that is meant, declare it dissipative=False"
            return AuditOutcome("suspect", note, Cause.CENTRAL_FLUX)
        if not s.law.scalar and s.law.stated.entropy is None:
            return AuditOutcome("passed", "it damps small jumps. The law states no entropy")
        fault = self._not_monotone() if s.law.scalar else self._produces_entropy()
        if not fault:
            return AuditOutcome("passed", "it is monotone" if s.law.scalar else "entropy stable")
        if self._known:
            return AuditOutcome("passed", f"it damps small jumps. As is known, it {fault}")
        note = f"{self.name} {fault}. At a shock it may oscillate, or find the wrong solution"
        return AuditOutcome("suspect", note, Cause.UNSTABLE)

    def _slopes(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobians of F̂ by both states."""
        sizes = np.abs(self.s.left).max(axis=0)
        steps = list(zip(np.diag(_STEP * sizes), 2 * _STEP * sizes, strict=True))
        one = [(self._at(left + e, right) - self._at(left - e, right)) / h for e, h in steps]
        other = [(self._at(left, right + e) - self._at(left, right - e)) / h for e, h in steps]
        return np.stack(one, axis=2), np.stack(other, axis=2)

    def _not_monotone(self) -> str:
        by_left, by_right = self._slopes(self.s.left, self.s.right)
        for wrong, how in (-by_left, "falls with u⁻"), (by_right, "rises with u⁺"):
            if (i := _first(wrong - _SLOPE * self.s.speed)) is not None:
                return f"is not monotone: it {how} {self.s.place(i, True)}"
        return ""

    def _produces_entropy(self) -> str:
        """Tadmor's condition, as ∫ (F̂ − F·n)·dw ≤ 0 in the entropy variables w."""
        s, law = self.s, self.s.law
        hessian = ufl.diff(ufl.diff(law.entropy(s.at.left), s.at.left), s.at.left)
        change = ufl.dot(hessian, s.at.right)
        both = ufl.as_vector([*change, *law.flux(s.at.left, s.at.n)])
        jump, across = s.right - s.left, self._at(s.left, s.right)
        produced, size = np.zeros((2, _SAMPLES))
        for point, weight in zip(*_PATH, strict=True):
            dw, flux = np.split(s.at(both, s.left + (point + 1) / 2 * jump, s.n, jump), 2, axis=1)
            produced += weight / 2 * ((across - flux) * dw).sum(axis=1)
            size += weight / 2 * np.abs(flux * dw).sum(axis=1)
        if (i := _first(produced - _SLOPE * size - 1e-12 * size.max())) is None:
            return ""
        return f"is not entropy stable: it produces {produced[i]:.3g} {s.place(i, True)}"
