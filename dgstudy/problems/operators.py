"""The interior penalty terms' ingredients, from an equation's flux alone.

With G the derivative of the flux by the gradient, the energy is G∇u : ∇v and the weight n·Gn.
"""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from dolfinx.mesh import Mesh
from ufl import dot, grad, inner, outer
from ufl.algorithms import expand_derivatives

from dgstudy.fenicsx.types import Expr
from dgstudy.formulas.complex_parts import unconjugated
from dgstudy.problems.expressions import replaced, symbol
from dgstudy.problems.facets import TINY, Facets
from dgstudy.problems.interface import Operator
from dgstudy.problems.time_derivative import derivatives_in, terms_in


@dataclass(frozen=True)
class Principal:
    """An `Operator` with nothing left out."""

    energy: Callable[[Expr, Expr], Expr]
    flux: Callable[[Facets, Expr], Expr]
    adjoint_flux: Callable[[Facets, Expr], Expr]  # of the test function, in the symmetry term
    jump: Callable[[Facets, Expr], Expr]
    weight: Callable[[Facets, Expr, Expr], Expr]
    trace: Callable[[Facets, Expr, Expr], Expr]


def principal(mesh: Mesh, state: Expr, flux: Expr | None, given: Operator) -> Principal | None:
    """The `given` ingredients, completed from the flux, or None if that is needed and missing.

    `flux` is in terms of `state`, and so is what comes of a nonlinear one.
    """
    jump = given.jump or Facets.jump
    if given.energy and given.flux and given.weight and given.trace:
        return Principal(given.energy, given.flux, given.flux, jump, given.weight, given.trace)
    if flux is None:
        return None
    G = by_gradient(mesh, state, flux)
    rows, columns = (ufl.indices(len(flux.ufl_shape)) for _ in range(2))

    def times(X: Expr, transposed: bool = False) -> Expr:
        entry = G[*columns, *rows] if transposed else G[*rows, *columns]
        return ufl.as_tensor(entry * X[columns], rows)

    def mean_flux(F: Facets, u: Expr) -> Expr:
        return dot(F.mean(replaced(flux, {state: u})), F.n)

    def adjoint_flux(F: Facets, v: Expr) -> Expr:
        return dot(F.mean(times(grad(v), transposed=True)), F.n)

    def natural_weight(F: Facets, a: Expr, b: Expr) -> Expr:
        A, B = (outer(unconjugated(w), F.n) if w.ufl_shape else w * F.n for w in (a, b))
        return F.mean(G)[*rows, *columns] * A[columns] * B[rows]

    weight = given.weight or natural_weight

    def trace(F: Facets, u: Expr, v: Expr) -> Expr:
        a, b = (dot(times(grad(w)), F.n) for w in (u, v))
        return _in_inverse(lambda x, y: weight(F, x, y), a, b)

    return Principal(
        given.energy or (lambda u, v: inner(times(grad(u)), grad(v))),
        given.flux or mean_flux,
        given.flux or adjoint_flux,
        jump,
        weight,
        given.trace or trace,
    )


def principals_in_time(mesh: Mesh, state: Expr, flux: Expr) -> dict[int, Principal]:
    """By the order of each derivative in time that the flux holds, the ingredients for that."""
    found, symbols = {}, derivatives_in(flux)
    for order in sorted({w.order for w in symbols}):
        part = without_dt(terms_in(flux, [w for w in symbols if w.order == order]))
        if operator := principal(mesh, state, part, Operator()):
            found[order] = operator
    return found


def without_dt(flux: Expr) -> Expr:
    """With each field in the place of its derivatives in time."""
    return ufl.replace(flux, {w: w.of for w in derivatives_in(flux)})


def by_gradient(mesh: Mesh, state: Expr, flux: Expr) -> Expr:
    """G, the derivative of the flux by the gradient of `state`."""
    gradient = symbol(mesh, flux.ufl_shape)
    opened = replaced(expand_derivatives(flux), {grad(state): gradient})
    return replaced(expand_derivatives(ufl.diff(opened, gradient)), {gradient: grad(state)})


def _in_inverse(weight: Callable[[Expr, Expr], Expr], a: Expr, b: Expr) -> Expr:
    """a·W⁻¹b for the symmetric part W of the weight's matrix, by Gaussian elimination."""
    if not a.ufl_shape:
        return a * b / (weight(ufl.as_ufl(1), ufl.as_ufl(1)) + TINY)
    units = [ufl.unit_vector(i, len(a)) for i in range(len(a))]
    rows = [
        [*((weight(e, f) + weight(f, e)) / 2 for f in units), a[i], b[i]]
        for i, e in enumerate(units)
    ]
    total = ufl.zero()
    while rows:
        (pivot, *first), *rows = rows
        total += first[-2] * first[-1] / (pivot + TINY)
        rows = [
            [
                entry - row[0] * above / (pivot + TINY)
                for entry, above in zip(row[1:], first, strict=True)
            ]
            for row in rows
        ]
    return total
