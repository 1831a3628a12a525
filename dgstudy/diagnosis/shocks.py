"""What limits the rate of a conservation law: a jump, the flux, the quadrature or a limiter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.finding import Cause, Finding
from dgstudy.formulas.tree import numeric
from dgstudy.problems.data import formulas_in
from dgstudy.problems.laws.states import AtStates
from dgstudy.problems.problem import Problem
from dgstudy.results.evidence import OF_A_LAW, Evidence

_ALONG, _ACROSS = 1001, (0.13, 0.37, 0.5, 0.61, 0.89)  # the lines on which jumps are sought
_HALVINGS = 32  # after which a smooth change is gone
_JUMP = 1e-5  # of the solution's size


@dataclass(frozen=True)
class Barrier:
    """A feature of the exact solution, with the rate in L1 that it leaves. L2 has half of it."""

    finding: Finding
    rate: float


def barrier(problem: Problem, degree: int) -> Barrier | None:
    """The worst one, if the exact solution of a law jumps at the final time or at the start."""
    if not (problem.model.law and problem.exact):
        return None
    final = problem.terms.number("final_time") or 0.0
    left, right, normals = _jumps(problem, final)
    if len(left) and problem.mesh.comm.allreduce(int(_has_contact(problem, left, right, normals))):
        rate, text = (2 / 3, "⅔") if degree else (0.5, "½")
        text = f"a contact, which nothing steepens again, is sure only of the rate {text} in L1"
        return Barrier(Finding(Cause.CONTACT, text), rate)
    if not (len(left) or len(_jumps(problem, 0.0)[0])):
        return None
    # Kuznetsov's ½ is all that is known of a monotone scheme in a fan, where h log h is usual.
    rate, wave = 1.0 if degree else 0.5, "a shock" if len(left) else "a fan from a jump"
    text = f"{wave} allows no rate above 1 in L1, whatever the degree"
    return Barrier(Finding(Cause.SHOCK, text), rate)


def _jumps(problem: Problem, t: float) -> list[np.ndarray]:
    """The variables of `exact` on both sides of each jump that lines along the axes meet."""
    terms, equation, dim = problem.terms, problem.equation, problem.dimension
    data = [terms.table.data[equation.key("exact", name)] for name in equation.primal]
    if any(isinstance(datum, dict) for datum in data) or not terms.kinked(data):
        return [np.zeros((0, 0))] * 3

    def values(x: np.ndarray) -> np.ndarray:
        names = {**terms.values, "t": t, **dict(zip("xyz", x.T, strict=False))}
        return np.stack([numeric(f.tree, names) + 0 * x[:, 0] for f in formulas_in(data)], axis=1)

    low, high = np.array(terms.domain.bounds)[:, :dim]
    along = np.linspace(1e-7, 1 - 2e-7, _ALONG)
    lines = [
        low + (high - low) * np.insert(np.tile(across, (_ALONG, 1)), axis, along, axis=1)
        for axis, across in product(range(dim), product(_ACROSS, repeat=dim - 1))
    ]
    a, b = (np.concatenate([line[part] for line in lines]) for part in (np.s_[:-1], np.s_[1:]))
    normals = (b - a) / np.linalg.norm(b - a, axis=1, keepdims=True)
    left, right = values(a), values(b)
    sizes = np.maximum(np.abs(left).max(axis=0), 1e-8 * np.abs(left).max() + 1e-300)
    for _ in range(_HALVINGS):
        kept = (np.abs(right - left) / sizes).max(axis=1) > _JUMP
        a, b, left, right, normals = (own[kept] for own in (a, b, left, right, normals))
        between = values(middle := (a + b) / 2)
        first = (np.abs(between - left) / sizes).sum(1) > (np.abs(right - between) / sizes).sum(1)
        a, b = np.where(first[:, None], a, middle), np.where(first[:, None], middle, b)
        left, right = np.where(first[:, None], [left, between], [between, right])
    return [left, right, normals]


def _has_contact(problem: Problem, left: np.ndarray, right: np.ndarray, n: np.ndarray) -> bool:
    """Whether a family of waves has one speed on both sides of some jump."""
    law, at = problem.model.law, AtStates(problem)
    assert law
    jacobian, count = law.jacobian(law.conserved(law.fields(at.left)), at.n), left.shape[1]
    matrices = (np.nan_to_num(at(jacobian, u, n)).reshape(-1, count, count) for u in (left, right))
    one, other = (np.sort(np.linalg.eigvals(matrix).real) for matrix in matrices)
    return bool((np.abs(one - other) <= 1e-7 * np.abs([one, other]).max()).any())


def with_barrier(evidence: Evidence, problem: Problem, degree: int) -> Evidence:
    """What was found of the jump itself is no news then: the expected rates allow for it."""
    if not (found := barrier(problem, degree)):
        return evidence
    doubts = tuple(doubt for doubt in evidence.doubts if doubt.cause is not Cause.REGULARITY)
    causes = tuple(cause for cause in evidence.causes if cause.cause is not Cause.REGULARITY)
    rough = replace(evidence, smooth=False, best=None, missed=None, causes=causes, doubts=doubts)
    return replace(rough, barrier=found.finding)


def with_choices(evidence: Evidence, d: Discretisation, axes: Mapping[str, object]) -> Evidence:
    """What the axes of a law's method mean for its rate, and the audits that it gets."""
    if not d.problem.model.law:
        return evidence
    doubts, found, p = list(evidence.doubts), evidence.barrier, d.setting.degree
    if not (found or getattr(axes.get("numerical_flux"), "dissipative", True)) and p % 2:
        text = "a flux that damps no jump loses an order at odd degrees. Take an upwind one"
        found = Finding(Cause.CENTRAL_FLUX, text)
    # Cockburn, Hou and Shu (1990) need the degree 2p in cells.
    if isinstance(rule := axes.get("quadrature"), int | float) and 0 <= rule < 2 * p:
        text = f"aliasing: quadrature = {rule:g} is too low for the flux. Take at least {2 * p + 1}"
        doubts.append(Finding(Cause.ALIASING, text))
    limiter = getattr(axes.get("limiter"), "name", "none")
    if limiter not in ("none", "bounds") and p and evidence.smooth:
        text = (
            f"the limiter {limiter} may clip smooth extrema, which leaves second order at most. "
            "Take a TVB constant of the size of u″ there, or the limiter bounds"
        )
        doubts.append(Finding(Cause.LIMITER, text))
    return replace(evidence, doubts=tuple(doubts), barrier=found, audits=OF_A_LAW)
