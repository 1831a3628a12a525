"""Whether the whole form stays invertible as h falls, and keeps the sign of its equation.

Both are read off the solution operator A⁻¹M, with M the mass matrix of one field. Fields of the
method's own are thereby eliminated, whatever the signs of their equations, and a pressure's
stabilisation counts.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import ufl

from dgstudy.diagnosis.audits import half_planes, locating
from dgstudy.diagnosis.audits.boxes import AuditBox
from dgstudy.diagnosis.audits.manufactured import ManufacturedProblem
from dgstudy.diagnosis.audits.systems import AuditedMethod, AuditOutcome, BoxSystem, rates_of
from dgstudy.errors import CaseError, SingularError, StudyError
from dgstudy.finding import Cause
from dgstudy.methods.interface import PENALTY
from dgstudy.problems import checks
from dgstudy.problems.complex_problem import joined, split
from dgstudy.solvers.matrix import EPS

_GROWTH = 0.7  # the power of 1/h; an inf-sup constant that falls like h gives 2
_SHRINKING = (1e-5, 1e-2, 1.0)  # the first that round-off allows stands for h → 0
_MOST_DENSE = 1800  # unknowns
_ITERATIONS = 8

_UPWIND = "Check that the numerical flux takes the value from upwind"
_STABLE = AuditOutcome("passed", "the form is uniformly stable")
_COERCIVE = AuditOutcome("passed", "the form is coercive and uniformly stable")
_INDEFINITE = AuditOutcome("passed", "the form is uniformly stable, though not coercive")
_GROWING = AuditOutcome(
    "suspect",
    "the form has modes that grow in time. Check the sign of the penalty against the capacity's",
    Cause.UNSTABLE,
)
_UNSIGNED = AuditOutcome(
    "skipped",
    "the stability audit did not look for a flux from downwind or a penalty that is too small, as "
    f"the smallest box has more than {_MOST_DENSE:,} unknowns. Audit a lower degree or dimension",
)


def stability(method: AuditedMethod) -> AuditOutcome:
    box, elliptic = method.boxes.resolved()
    problem = method.boxes.problem(box)
    evolves = problem.in_time and not (problem.capacities or problem.own_time_orders)
    hyperbolic = evolves and problem.first_order
    signed = hyperbolic or (elliptic and is_coercive(problem))
    carried = evolves and problem.model.wind is not None
    found = _check_sign(method, box) if signed else _STABLE
    if found.result == "passed" and evolves and not hyperbolic and _amplifies(method, box):
        return AuditOutcome(
            "failed", f"the form amplifies waves on the study's cells. {_UPWIND}", Cause.UNSTABLE
        )
    if found.result == "passed":
        if (fault := _check_inverse(method, box)) is None:
            return _UNSIGNED if (signed or carried) and not _dense_size(method, box) else found
        found = fault
    result, note, cause, *_ = found
    # Other meshes may make up for a small penalty, but not for a flux that leans downwind.
    unlike = not (method.boxes.style.counts and elliptic) and not (signed and problem.first_order)
    if result == "suspect" and not unlike:
        result = "failed"
    return AuditOutcome(result, note + " (found on a box)" * (result == "suspect"), cause)


def is_coercive(problem: ManufacturedProblem) -> bool:
    """Whether the principal part of the equation is coercive, or i or −i times a complex one."""
    if problem.model.inspect:  # which has checked the signs of the coefficients
        return True
    if problem.model.flux is None:
        return False
    factors = (1, 1j, -1j) if problem.model.stated else (1,)
    return any(_has_positive_energy(problem, factor) for factor in factors)


def _has_positive_energy(problem: ManufacturedProblem, factor: complex) -> bool:
    """Whether the principal part is positive for each linear w, tested with `factor` times w."""
    for slopes in np.random.default_rng(0).normal(size=(16, *problem.shape, problem.dimension)):
        w = ufl.dot(ufl.as_tensor(slopes.tolist()), problem.x)
        v = w if factor == 1 else split(ufl.as_ufl(factor) * joined(w, problem.shape))
        energy = problem.at(problem.principal().energy(w, v), problem.primal)
        if not checks.span(problem, energy)[0] > 0:
            return False
    return True


def _check_sign(method: AuditedMethod, box: AuditBox) -> AuditOutcome:
    """Whether the discrete operator's eigenvalues keep to one half plane as h → 0.

    A box that shrinks with all its cells has the local behaviour of a mesh that is refined.
    """
    first = next(method.series(box))
    if not (n := _dense_size(method, box)):
        return _STABLE
    box = replace(box, n=n, uniform=True)
    check = _check_complex_spectrum if first.problem.model.stated else _check_spectrum
    for factor in _SHRINKING:
        with suppress(CaseError, StudyError, np.linalg.LinAlgError):
            small = replace(box, scale=max(box.scale * factor, 1e-9))
            if found := check(method.on(small)):
                return found
            if first.problem.first_order:
                return AuditOutcome(
                    "suspect", f"the form amplifies waves. {_UPWIND}", Cause.UNSTABLE
                )
            if factor < 1 and check(method.on(box)) not in (None, _GROWING):
                note = "the form loses its coercivity as h falls. Check the penalty's power of h"
                return AuditOutcome("failed", note, Cause.UNSTABLE)
            cure = "Raise the penalty, or check its sign"
            if PENALTY.name in first.d.axis_constants:
                cure = 'Raise sigma above sigma_min, or check the penalty against SIPG\'s at "auto"'
            return AuditOutcome("suspect", f"the form is not coercive. {cure}", Cause.UNSTABLE)
    return _STABLE


def _dense_size(method: AuditedMethod, box: AuditBox) -> int:
    """The most cells a side with which all eigenvalues can be found, or 0."""
    boxes, dim = method.boxes, method.boxes.original.dimension
    each = next(method.series(box)).d.dofs / boxes.sizes[0] ** dim
    sizes = (4, 3) if boxes.periodic else (4, 2, 1)
    return next((n for n in sizes if each * n**dim <= (400 if n == 4 else _MOST_DENSE)), 0)


def _amplifies(method: AuditedMethod, box: AuditBox) -> bool:
    """Whether modes grow in time where advection leads on the study's finest cells.

    Diffusion hides a downwind flux as h → 0, but the study may be far from that limit.
    """
    boxes, problem = method.boxes, method.boxes.problem(box)
    if problem.model.wind is None or problem.nonlinear or not boxes.style.counts:
        return False
    n = _dense_size(method, box)
    scale = min(n / min(boxes.style.counts), 1.0)
    if scale <= box.scale:
        return False
    with suppress(CaseError, StudyError, np.linalg.LinAlgError):
        return _check_spectrum(method.on(replace(box, n=n, scale=scale, uniform=True))) is None
    return False


def _primal_inverse(discrete: BoxSystem) -> tuple[np.ndarray, np.ndarray, float]:
    """The free primal unknowns, their block of A⁻¹, and its relative round-off."""
    rows, columns = discrete.matrix.scales
    scaled, modes = discrete.dense / rows[:, None] / columns, discrete.system.unknowns.weights
    right, below = (m / np.abs(m).max(1, keepdims=True) for m in (modes / rows, modes / columns))
    bordered = np.block([[scaled, right.T], [below, np.zeros((len(modes),) * 2)]])
    inverse = np.linalg.inv(bordered)
    noise = max(1e-8, 10 * EPS * np.linalg.norm(bordered, 1) * np.linalg.norm(inverse, 1))
    if not noise < 1e-4:
        raise CaseError("round-off hides the eigenvalues")
    own = np.flatnonzero(discrete.primal & discrete.free)
    return own, inverse[np.ix_(own, own)] / columns[own, None] / rows[own], noise


def _check_complex_spectrum(discrete: BoxSystem) -> AuditOutcome | None:
    """None if no open half plane holds the eigenvalues.

    A steady equation may be multiplied by any e^{iθ}. In time, the capacity fixes the half plane
    in which no mode grows.
    """
    own, block, noise = _primal_inverse(discrete)
    if not len(own):
        return _COERCIVE
    pairs = half_planes.paired_unknowns(discrete.d, own)
    inverse = half_planes.complex_matrix(block, np.searchsorted(own, pairs))
    mass = half_planes.complex_matrix(discrete.mass.toarray(), pairs)
    angles = half_planes.directions(np.linalg.eigvals(inverse @ mass), noise)
    if not len(angles):
        return None
    if discrete.problem.in_time and not discrete.d.forms.time_terms:
        capacity = half_planes.complex_matrix(discrete.capacity.toarray(), pairs)
        capacity *= np.linalg.norm(mass) / (np.linalg.norm(capacity) or 1)
        # The shift becomes that of an implicit step, which has the capacity in place of the mass.
        step = np.eye(len(mass)) + discrete.shift * inverse @ (capacity - mass)
        if _signs(np.linalg.eigvals(np.linalg.solve(step, inverse @ capacity)), noise)[0]:
            return _GROWING
    return _COERCIVE if half_planes.is_coercive(inverse, angles, noise) else _INDEFINITE


def _signs(values: np.ndarray, noise: float) -> tuple[int, int]:
    """How many eigenvalues are clearly to the left of the imaginary axis, and to its right."""
    least = noise * np.abs(values).max() + 0.01 * np.abs(values)
    return (values.real < -least).sum(), (values.real > least).sum()


def _check_spectrum(discrete: BoxSystem) -> AuditOutcome | None:
    """None if the discrete operator has eigenvalues on both sides of the imaginary axis."""
    own, block, noise = _primal_inverse(discrete)
    values = np.linalg.eigvalsh(block + block.T)
    if not len(own) or values[0] >= -noise * values[-1]:
        return _COERCIVE
    values = np.linalg.eigvals(block @ discrete.mass[own][:, own].toarray())
    negative, positive = _signs(values, noise)
    if not negative:  # only a form that is not symmetric can be so
        return _INDEFINITE
    if discrete.problem.in_time and not discrete.d.forms.time_terms:
        return None
    # A steady form may be written with the other sign, but for the motions that a shift holds.
    if discrete.problem.first_order and discrete.problem.terms.domain.shifts:
        source = discrete.vector_of(discrete.problem.named(discrete.problem.source))
        return None if source @ (discrete.unshifted @ discrete.interpolant) > 0 else _STABLE
    return None if positive > 6 * bool(discrete.shift) else _STABLE


def _check_inverse(method: AuditedMethod, box: AuditBox) -> AuditOutcome | None:
    """A fault if the matrix is singular, or if its inverse grows under refinement."""
    layout = next(method.series(box)).d.layout
    pair = "Take a stable pair, or stabilise the " + " and ".join(layout.multipliers)
    if _is_singular(method, box):
        if box.scale < 1 and not _is_singular(method, replace(box, scale=1.0)):
            raise CaseError("round-off hides the form's constants")
        if layout.multipliers:
            return AuditOutcome("suspect", f"the pair has spurious modes. {pair}", Cause.INF_SUP)
        note = "the form has a null space. Check the penalty, the boundary terms and the quadrature"
        return AuditOutcome("suspect", note, Cause.UNSTABLE)
    for fields in (*([name] for name in layout.multipliers), layout.problem.equation.primal):
        measure = amplification if fields[0] in layout.multipliers else _rough_amplification
        powers = growth(method.series(box), partial(measure, fields=fields), _GROWTH)
        # A constant on its way to a limit has powers that halve at each step.
        if len(powers) < 2 or (power := powers[-1]) < 0.75 * powers[-2]:
            continue
        if fields[0] in layout.multipliers:
            note = f"the inf-sup constant of the whole form falls like h^{power / 2:.1f}. {pair}"
            return AuditOutcome("suspect", note, Cause.INF_SUP)
        note = f"the form's inverse grows like h^-{power:.1f}. Check the penalty's power of h"
        return AuditOutcome("suspect", note, Cause.UNSTABLE)
    return None


def _is_singular(method: AuditedMethod, box: AuditBox) -> bool:
    """The coarsest mesh alone may be too coarse for a pair."""
    for discrete, _ in zip(method.series(box), range(2), strict=False):
        with suppress(SingularError):
            discrete.solve(np.ones(discrete.d.owned))
            return False
    return True


def growth(
    systems: Iterable[BoxSystem], measure: Callable[[BoxSystem], float], least: float
) -> np.ndarray:
    """The powers of 1/h that the measure grows like; none if one is below `least`."""
    sizes, values, powers = [], [], np.zeros(0)
    for discrete in systems:
        with suppress(SingularError):
            values.append(measure(discrete))
            sizes.append(discrete.h)
        powers = -rates_of(sizes, values)
        if len(powers) and not powers[-1] > least:
            return np.zeros(0)
    return powers


def _rough_amplification(discrete: BoxSystem, fields: Sequence[str]) -> float:
    """The amplification over that of a smooth load, which grows too while a method unlocks."""
    bump = discrete.cached("smooth", lambda: locating.continuous_bump(discrete)) * discrete.primal
    load = discrete.mass @ bump
    x = discrete.solve(load) * discrete.primal
    return amplification(discrete, fields) / np.sqrt(x @ (discrete.mass @ x) / (bump @ load))


def amplification(discrete: BoxSystem, fields: Sequence[str]) -> float:
    """The spectral radius of A⁻¹M within these fields, by the power method."""
    mask = discrete.mask(fields)
    x = (np.random.default_rng(0).standard_normal(len(mask)) + 0.3) * mask
    size = 1.0
    for _ in range(_ITERATIONS):
        x = discrete.solve(discrete.mass @ x * mask / size) * mask
        size = float(np.sqrt(x @ (discrete.mass @ x))) or 1.0
    return size
