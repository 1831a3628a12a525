"""The diffusion of a conservation law, by the symmetric interior penalty method."""

import ufl
from ufl import dot, grad, inner

from dgstudy.errors import DataError
from dgstudy.fenicsx.mesh import facets_per_cell, is_simplex
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.interface import Penalised
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.penalty import interior_penalty
from dgstudy.problems.laws.law import ConservationLaw


def diffusion(
    s: Setting, law: ConservationLaw, u: Expr, v: Expr, factor: float
) -> tuple[Form, Form | None]:
    """Its terms in the residual, and the penalty term alone."""
    if not s.degree:
        raise DataError("problem.diffusion needs gradients in the cells. Take a degree from 1 up")
    if not factor > 0:
        raise DataError(f"penalty_factor must be positive, and not {factor}")
    operator, p, d = s.problem.principal(), s.degree, s.problem.dimension
    # With h_F = |K|/|F|, the trace inequality for gradients has this constant on each facet.
    trace = p * (p + d - 1) / d if is_simplex(s.mesh) else p**2
    sigma = factor * 2 * trace * (facets_per_cell(s.mesh) if is_simplex(s.mesh) else 2)
    a, L = operator.energy(u, v) * s.dx, ufl.Form([])
    for F in s.boundary("outflow"):
        L += inner(F.data, v) * F.measure
    for F in s.boundary("slip"):  # what the mirror reverses is zero, by Nitsche's terms
        fixed_u, fixed_v = ((w - law.mirror(w, F.n)) / 2 for w in (u, v))
        nu = law.at(law.stated.diffusion, u)
        consistency = inner(dot(grad(u), F.n), fixed_v) + inner(dot(grad(v), F.n), fixed_u)
        a += nu * (sigma / F.h * inner(fixed_u, fixed_v) - consistency) * F.measure
        L += inner(F.data, v - fixed_v) * F.measure
    forms = interior_penalty(s, Penalised(operator), u, v, sigma, -1, a, L)
    assert forms.a is not None
    return forms.a - forms.L if forms.L else forms.a, forms.penalty
