"""Parting the terms with `Dt` from the rest of a method's forms."""

import math
from dataclasses import replace

import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.interface import Forms
from dgstudy.methods.layout import Layout
from dgstudy.problems.problem import Problem
from dgstudy.problems.time_derivative import derivatives_in, steady_part, terms_in


def zero_form(problem: Problem, *arguments: Expr) -> Form:
    """A form in these arguments that vanishes, where an empty one could not be assembled."""
    factors = (argument[(0,) * len(argument.ufl_shape)] for argument in arguments)
    return math.prod(factors, start=problem.terms.zero) * ufl.Measure("dx", problem.mesh)


def with_trial_function(forms: Forms, problem: Problem) -> Forms:
    """A form that holds nothing but `Dt` of its trial function gets a term in that, of zero."""
    whole = isinstance(forms, Forms) and (forms.residual or forms.a)
    if not (isinstance(whole, ufl.Form) and derivatives_in(whole)):
        return forms
    if len(steady_part(whole).arguments()) == 2:
        return forms
    test = whole.arguments()[0]
    whole += zero_form(problem, test, ufl.TrialFunction(test.ufl_function_space()))
    return replace(forms, residual=whole) if forms.residual else replace(forms, a=whole)


def parted(forms: Forms, problem: Problem) -> Forms:
    """The steady forms, with the other terms as `time_terms`."""
    lifting = forms.lifting
    if lifting and derivatives_in(lifting.term, lifting.equation.lhs, lifting.equation.rhs):
        raise CaseError("Dt may not stand in a Lifting. Make the lifted function a further field")
    symbols = derivatives_in(forms.residual, forms.a, forms.L)
    own: Form | None = None
    if symbols:
        whole = forms.residual or forms.a
        assert whole is not None
        own = terms_in(whole - forms.L if forms.L else whole, symbols)
        names = ("a", "L", "residual", "penalty")
        forms = replace(forms, **{name: steady_part(getattr(forms, name)) for name in names})
    if not problem.in_time:
        return forms
    _require_orders(problem, own)
    return replace(forms, time_terms=own)


def _require_orders(problem: Problem, own: Form | None) -> None:
    orders, label = {symbol.order for symbol in derivatives_in(own)}, problem.equation.label
    if max(orders, default=0) > problem.time_order:
        raise CaseError(
            f"its form has a derivative in time of order {max(orders)}, and {label} has none. "
            "Give problem.time_derivative = 2, or take it out"
        )
    for order in problem.own_time_orders - orders:
        raise CaseError(
            f"its form lacks the terms with {'Dt(' * order}...{')' * order} of {label}. Write them "
            "with dgstudy.Dt, in the form or in Model.volume"
        )
    if own and problem.time_order in orders - problem.own_time_orders:
        held = {node for i in own.integrals() for node in traverse_unique_terminals(i.integrand())}
        for name, capacity in problem.capacities.items():
            if not held >= set(traverse_unique_terminals(capacity)):
                raise CaseError(
                    "its terms with Dt take the place of the equation's, but lack the capacity. "
                    f'Multiply them by s.problem.capacities["{name}"]'
                )


def time_terms(forms: Forms, layout: Layout) -> dict[int, Form]:
    """By the order of their derivative: the method's own terms, or else the equation's.

    They are in the trial function and its derivatives.
    """
    problem, whole = layout.problem, forms.residual or forms.a
    assert whole is not None
    test, trial = map(layout.fields, whole.arguments())
    v = problem.u(test) if forms.test is None else forms.test
    added = ufl.inner(problem.added_time_term, v) * ufl.Measure("dx", problem.mesh)
    found = {problem.time_order: problem.at(added, trial)} if added.integrals() else {}
    if forms.time_terms:
        own = problem.at(forms.time_terms, trial)
        symbols = derivatives_in(own)
        for order in {symbol.order for symbol in symbols}:
            found[order] = terms_in(own, [symbol for symbol in symbols if symbol.order == order])
    return found
