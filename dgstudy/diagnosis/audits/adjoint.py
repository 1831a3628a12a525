"""Adjoint consistency, which a claimed gain in the weaker norms rests on.

For a smooth z without boundary data, r* = a(·, z) − (·, L*z) must vanish, or else its dual norm
must fall at the rate that is gained. Where the adjoint of the method's own fields is not known,
the error's moments stand in: they converge no slower than its L2 norm.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dgstudy.diagnosis.audits.boxes import AuditBoxes
from dgstudy.diagnosis.audits.systems import (
    AuditedMethod,
    AuditOutcome,
    BoxSystem,
    falls_short,
    rates_of,
)
from dgstudy.discrete.integrals import completed
from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.finding import Cause
from dgstudy.problems.expressions import replaced, symbol

_ALLOWED = 0.3  # a wrong sign on the boundary alone costs 1/2
_ADVECTIVE = 1 / 32  # the share of the domain on which diffusion keeps up with advection


def adjoint_consistency(method: AuditedMethod) -> AuditOutcome:
    box, elliptic = method.boxes.resolved()
    first = next(method.series(box))
    d, problem, claims = first.d, first.problem, method.claims(first.d)
    equation = problem.equation
    best = d.layout.elements[0].embedded_subdegree + 1 - equation.order
    base = claims.get(equation.energy_name, best)
    norms = [f"{name}_{n}" for name in equation.primal for n in ("L2", "H1")[: equation.order]]
    gains = {name: claims[name] - base for name in norms if claims.get(name, 0) > base + _ALLOWED}
    advective = problem.model.wind is not None and box.scale < _ADVECTIVE
    if not gains or not elliptic or advective:
        return AuditOutcome("passed", "no claimed rate rests on duality")
    if first.matrix.symmetric:
        return AuditOutcome("passed", "the form is symmetric")
    further = any(unknown.counterpart for unknown in d.layout.unknowns)
    direct = not (further or d.nonlinear or d.forms.lifting)
    needed = gains if direct else {name: claims[name] for name in gains}
    # A penalty with a higher power of h gains its rate only on cells much smaller than 1.
    low, high = problem.terms.domain.bounds
    box = replace(box, scale=box.scale / max(1.0, float((high - low).max())))
    sizes, values = [], []
    for discrete in method.series(box):
        sizes.append(discrete.h)
        values.append(_dual_norm(method.boxes, discrete) if direct else _moments(discrete))
        rates = rates_of(sizes, values)
        if not values[-1] or (len(rates) and rates[-1] > max(needed.values()) - _ALLOWED):
            return AuditOutcome(
                "passed", "the form is adjoint consistent, as far as its rates need"
            )
    short = tuple(name for name, rate in needed.items() if falls_short(rates, rate - _ALLOWED))
    note = (
        "the form is not adjoint consistent, which the claimed rate needs. Check the sign of the "
        "symmetry term, or claim s.rates(symmetric=False)"
    )
    return AuditOutcome(
        "failed" if short else "suspect", note, Cause.ADJOINT, short or tuple(needed)
    )


def _dual_norm(boxes: AuditBoxes, discrete: BoxSystem) -> float:
    """The dual norm of r* in the method's own energy, relative to z; 0 within round-off."""
    problem = discrete.problem
    orders = {side: boxes.order(side) for side in range(2 * problem.dimension)}
    entries = [
        problem.bubble(orders) * (1 + problem.xi[i % problem.dimension] / (2 + i))
        for i in range(math.prod(problem.shape))
    ]
    z = ufl.as_vector(entries) if problem.shape else entries[0]
    degree = sum(orders.values()) if is_simplex(problem.mesh) else 2 * max(orders.values())
    form = discrete.cached("adjoint", lambda: _residual_form(discrete, z, degree + 1))
    residual, vector = (
        discrete.d.vector(form) * discrete.primal,
        discrete.vector_of(problem.named(z)),
    )
    square = abs(residual * discrete.free @ discrete.solve(residual))
    share = math.sqrt(square / abs(vector @ (discrete.unshifted @ vector)))
    return share if share > 1e-8 else 0.0


def _residual_form(discrete: BoxSystem, z: Expr, degree: int) -> Form:
    d, problem = discrete.d, discrete.problem
    assert d.forms.a is not None
    test, unknown = d.forms.a.arguments()
    form = replaced(d.forms.a, {test: d.layout.whole(problem.named(z)), unknown: test})
    load = sum(_adjoint_terms(discrete, z))
    form -= ufl.inner(load, problem.u(d.layout.fields(test))) * d.setting.dx
    return completed(form, problem.terms, (d.degree + degree) // 2)


def _adjoint_terms(discrete: BoxSystem, z: Expr) -> Iterator[Expr]:
    """The terms of L*z: the cell terms of the weak form, integrated by parts."""
    problem = discrete.problem
    w = symbol(problem.mesh, problem.shape)
    volume = problem.volume(w, z)
    if discrete.d.mixed and problem.model.mixed_operator:
        volume += problem.principal(mixed=True).energy(w, z) - problem.principal().energy(w, z)
    derivatives = [w, ufl.grad(w), ufl.grad(ufl.grad(w))][: problem.equation.order + 1]
    symbols = [symbol(problem.mesh, derivative.ufl_shape) for derivative in derivatives]
    opened = replaced(expand_derivatives(volume), dict(zip(derivatives, symbols, strict=True)))
    for order, variable in enumerate(symbols):
        term = expand_derivatives(ufl.diff(opened, variable))
        if not isinstance(term, ufl.classes.Zero):
            for _ in range(order):
                term = -ufl.div(term)
            yield term


def _moments(discrete: BoxSystem) -> float:
    """The error's moments of degree 0 and 1, relative to the solution's; 0 within round-off."""
    problem = discrete.problem
    ones = ufl.as_vector([1.0] * problem.shape[0]) if problem.shape else 1.0
    tests = [discrete.vector_of(problem.named(w * ones)) for w in (problem.terms.one, *problem.xi)]
    error, size = (
        np.linalg.norm(np.array(tests) @ (discrete.mass @ x))
        for x in (discrete.error, discrete.interpolant)
    )
    return float(error / size) if error > 1e-11 * size else 0.0
