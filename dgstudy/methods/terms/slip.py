"""Slip walls, for every method that does not take them up itself.

A space in H(div) has unknowns for the normal component, which are prescribed. Any other gets
Nitsche's terms for that component, so the walls may have any direction.
"""

from dataclasses import replace

import ufl
from ufl import dot

from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Expr
from dgstudy.methods.interface import Forms
from dgstudy.methods.layout import Layout
from dgstudy.methods.setting import Setting
from dgstudy.problems.facets import Facets
from dgstudy.problems.interface import Fields


def with_slip(s: Setting, layout: Layout, forms: Forms) -> Forms:
    problem, whole = s.problem, forms.residual or forms.a
    if not problem.slip or s.takes_slip or whole is None:
        return forms
    if any(unknown.counterpart for unknown in layout.unknowns):
        raise CaseError('it has further fields, so it must treat s.boundary("slip") itself')
    if problem.principals_in_time:
        raise CaseError('the flux holds Dt, so the method must treat s.boundary("slip") itself')
    test, trial = (layout.fields(argument) for argument in whole.arguments())
    u, v, operator = problem.u(trial), problem.u(test), problem.principal(bool(layout.multipliers))
    strongly = forms.strong and layout.elements[0].sobolev_space == ufl.HDiv
    # The trace inequality's constant is at most (p + 1)² for each of the walls that a cell has.
    # Four times that leaves nearly all of the cell's energy to the method's own facet terms.
    sigma = 4 * problem.dimension * (layout.degree + 1) ** 2

    def of_multipliers(F: Facets, fields: Fields) -> Expr:
        return dot(problem.flux(fields | problem.named(0 * u)), F.n)

    a = L = ufl.Form([])
    essential = list(forms.essential)
    for F in s.boundary("slip"):
        given, normal_u, normal_v = (dot(w, F.n) * F.n for w in (F.data, u, v))
        L += dot(F.data - given, v) * F.measure
        if strongly:
            essential.append((F, layout.names[0], given))
            continue
        consistency = -dot(operator.flux(F, u) + of_multipliers(F, trial), normal_v)
        tested = operator.adjoint_flux(F, v) + of_multipliers(F, test)
        a += (consistency - dot(tested, normal_u)) * F.measure
        a += sigma / F.h * operator.weight(F, normal_u, normal_v) * F.measure
        L += (sigma / F.h * operator.weight(F, given, normal_v) - dot(tested, given)) * F.measure
    if forms.residual is not None:
        return replace(forms, residual=whole + a - L, essential=essential)
    return replace(forms, a=whole + a, L=L + (forms.L or ufl.Form([])), essential=essential)
