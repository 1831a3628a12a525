"""Calling a method's function, and checking what it returns."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real

import ufl
from ufl.corealg.traversal import unique_pre_traversal

from dgstudy.errors import CaseError, suggest
from dgstudy.fenicsx.faults import placed
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Form
from dgstudy.methods.complex_forms import forms_of
from dgstudy.methods.in_time import parted, with_trial_function
from dgstudy.methods.interface import Forms, Lifting, Method
from dgstudy.methods.layout import Layout
from dgstudy.methods.partitions import require_degrees, why_not_on_partitions
from dgstudy.methods.regions import require_interfaces
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms import convection
from dgstudy.methods.terms.slip import with_slip


def call(
    method: Method, setting: Setting, arguments: Mapping[str, object]
) -> tuple[dict[str, Scalar], Forms, Layout]:
    """The method's constants, forms and layout. An argument not yet known stands at 1."""
    require_degrees(method, setting.partition, setting.degree, setting.mesh.basix_cell().name)
    axis_constants = {
        name: Scalar(setting.mesh, float(value) if isinstance(value, Real) else 1.0)
        for name, value in arguments.items()
        if method.axes[name].kind == "constant"
    }
    try:
        with placed(), convection.in_the_source(method, setting):
            forms = forms_of(method, setting, {**arguments, **axis_constants})
    except SystemExit as error:
        raise CaseError(f"{method.label} called sys.exit({error.code!r})") from error
    try:
        forms = with_trial_function(forms, setting.problem)
        layout = _checked_layout(forms, setting)
        require_interfaces(setting.problem, forms.a, forms.L, forms.residual)
        if setting.partition and (reason := why_not_on_partitions(forms, layout)):
            raise CaseError(f"it cannot run on a partition, because {reason}")
        if (vet := setting.problem.model.vet) and (whole := forms.residual or forms.a):
            vet(whole, layout.elements[0])
        forms = with_slip(setting, layout, convection.completed(method, setting, layout, forms))
        forms = parted(forms, setting.problem)
    except CaseError as error:
        raise type(error)(f"{method.label}: {error}") from None
    # A sum over no facets is a plain 0.
    penalised = isinstance(forms.penalty, ufl.Form) and forms.penalty.integrals()
    return axis_constants, forms if penalised else replace(forms, penalty=None), layout


def _checked_layout(forms: Forms, setting: Setting) -> Layout:
    if not isinstance(forms, Forms):
        raise CaseError("it must return dgstudy.Forms(a, L, rates)")
    if forms.residual is None:
        whole = _required("Forms.a", forms.a, 2, "a bilinear UFL form")
        _required("Forms.L", forms.L, 1, "a linear UFL form")
    elif forms.a is not None or forms.L is not None:
        raise CaseError("Forms.residual takes the place of a and L. Give the rates by keyword")
    else:
        whole = _required("Forms.residual", forms.residual, 2, "a UFL form in both u and v")
    layout = setting.layout_of(whole)
    for form in filter(None, (forms.a, forms.L, forms.residual)):
        _require_traces_on_facets(form, layout)
    for name, problem in forms.local.items():
        if not isinstance(problem, ufl.equation.Equation):
            raise CaseError(f'Forms.local["{name}"] must be an equation of two forms: a == L')
        _required(f'the left side of Forms.local["{name}"]', problem.lhs, 2, "a bilinear UFL form")
        if not setting.layout_of(problem.lhs).unknowns[0].counterpart:
            raise CaseError(
                f'Forms.local["{name}"] has not the shape of u, so it needs its exact value. '
                "Give it as s.local(..., exact=lambda u: ...)"
            )
        if name in layout.names:
            raise CaseError(f'Forms.local: there is a field "{name}" already. Rename one')
    if forms.lifting is not None:
        _check_lifting(forms.lifting, whole)
    for _, name, _ in forms.essential:
        if name not in layout.names:
            raise CaseError(f'Forms.essential: "{name}" is no field. {suggest(name, layout.names)}')
    return layout


def _check_lifting(lifting: Lifting, whole: Form) -> None:
    if not isinstance(lifting, Lifting) or not isinstance(lifting.equation, ufl.equation.Equation):
        raise CaseError("Forms.lifting must be dgstudy.Lifting(left == right, term)")
    left = _required("the left side of a Lifting", lifting.equation.lhs, 2, "a bilinear UFL form")
    wanted = "a UFL form in u and the lifting's test function"
    right = _required("the right side of a Lifting", lifting.equation.rhs, 2, wanted)
    if right.arguments() != (left.arguments()[0], whole.arguments()[1]):
        raise CaseError(f"the right side of a Lifting must be {wanted}")
    wanted = "a form over cells in the lifting's trial and test functions"
    term = _required("the term of a Lifting", lifting.term, 2, wanted)
    if term.arguments() != left.arguments() or "interior_facet" in _kinds(term):
        raise CaseError(f"the term of a Lifting must be {wanted}")
    if lifting.each_facet and "cell" in _kinds(right):
        raise CaseError(
            "with each_facet, the right side of a Lifting may integrate over facets only"
        )


def _kinds(form: Form) -> set[str]:
    return {integral.integral_type() for integral in form.integrals()}


def _required(name: str, form: Form | None, arity: int, wanted: str) -> Form:
    if form is None or not isinstance(form, ufl.Form) or len(form.arguments()) != arity:
        raise CaseError(f"{name} must be {wanted}")
    return form


def _require_traces_on_facets(form: Form, layout: Layout) -> None:
    """Within a cell a trace would silently be zero."""
    if not any(unknown.on_facets for unknown in layout.unknowns):
        return
    inside = [i.integrand() for i in form.integrals() if i.integral_type() == "cell"]
    nodes = {node for integrand in inside for node in unique_pre_traversal(integrand)}
    for argument in form.arguments():
        for unknown, value in zip(layout.unknowns, layout.split(argument), strict=True):
            if unknown.on_facets and not nodes.isdisjoint(value if value.ufl_shape else [value]):
                raise CaseError(
                    f"{unknown.names[0]} exists on facets only, but stands in an integral over "
                    "cells. Integrate it over s.cell_boundaries()"
                )


def checked_rates(forms: Forms, columns: Collection[str] | None) -> dict[str, float]:
    """`Forms.rates` at the current Constants. A misspelt norm would go unchecked."""
    rates = forms.rates() if callable(forms.rates) else forms.rates
    if not isinstance(rates, Mapping):
        raise CaseError(f'Forms.rates must be by norm, as in {{"u_L2": 2}}, not {rates!r}')
    for norm, rate in rates.items():
        if columns is not None and norm not in columns:
            raise CaseError(f'Forms.rates: "{norm}" is not a norm. {suggest(str(norm), columns)}')
        if not isinstance(rate, Real) or not math.isfinite(rate):
            raise CaseError(f"Forms.rates: the rate of {norm} must be a number, not {rate!r}")
    return {norm: float(rate) for norm, rate in rates.items()}
