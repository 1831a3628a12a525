"""Calling a method in complex terms, and splitting its forms.

The trial function is complex. The basis functions are real, and so is the test function: each
complex equation a(u, v) = L(v) gives two real ones, whether or not the method conjugates v.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms.map_integrands import map_integrands

from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Element, Expr, Form
from dgstudy.formulas.complex_parts import is_complex, parts, phases
from dgstudy.methods.interface import Forms, Lifting, Method
from dgstudy.methods.layout import Layout, Unknown
from dgstudy.methods.setting import Setting
from dgstudy.problems.complex_problem import ComplexProblem, half, joined, split

_OWN_SPACES = "with complex data, it must give s.arguments one space for each field"


class ComplexSetting(Setting):
    """The `real` setting in complex terms. Its spaces have two parts for each component."""

    problem: ComplexProblem

    def __init__(self, real: Setting) -> None:
        vars(self).update(vars(real), problem=real.problem.model.stated)
        self.real = real

    def _space(self, layout: Layout, whole: bool) -> fem.FunctionSpace:
        raise CaseError(_OWN_SPACES)

    def _arguments(self, layout: Layout, whole: bool) -> tuple[Any, Any]:
        doubled = Layout(self.real.problem, [self._doubled(u) for u in layout.unknowns])
        space, shapes = self.real._space(doubled, whole), list(map(layout.shape, layout.unknowns))
        trial = tuple(map(joined, doubled.split(ufl.TrialFunction(space)), shapes))
        test = tuple(map(half, doubled.split(ufl.TestFunction(space)), shapes, [0] * len(shapes)))
        return (trial, test) if len(trial) > 1 else (trial[0], test[0])

    def _doubled(self, unknown: Unknown) -> Unknown:
        problem, own = self.problem, unknown.counterpart
        return replace(
            unknown,
            elements=tuple(map(_with_two_parts, unknown.elements)),
            counterpart=own and (lambda fields: split(own(problem.joined_fields(fields)))),
        )


def _with_two_parts(element: Element) -> Element:
    shape = element.reference_value_shape
    if len(shape) > 1 or (shape and not element.sub_elements):
        raise CaseError(
            "with complex data, a field must be a scalar or a vector of scalar elements, such as "
            '"DG" or "Lagrange". Take ldg or hdg for a method with a flux'
        )
    scalar = element.sub_elements[0] if shape else element
    return basix.ufl.blocked_element(scalar, (2 * max(shape, default=1),))


def forms_of(method: Method, setting: Setting, arguments: Mapping[str, object]) -> Forms:
    """What the method returns, in real terms."""
    if setting.problem.model.stated is None:
        forms = method(setting, **arguments)
        if isinstance(forms, Forms) and any(map(is_complex, (forms.a, forms.L, forms.residual))):
            raise CaseError(
                f"{method.label} has a complex form, but the problem is real. To solve for a "
                'complex solution, add "+ 0j" to a formula in [problem]'
            )
        return forms
    s = ComplexSetting(setting)
    forms = method(s, **arguments)
    return _split_forms(forms, s) if isinstance(forms, Forms) else forms


def _split_forms(forms: Forms, s: ComplexSetting) -> Forms:
    problem = s.problem
    if forms.estimator is not None or forms.limiter is not None:
        raise CaseError("with complex data, a method may have no estimator or limiter. Remove it")
    written = phases(problem.strong_form(problem.symbols), lambda w: w is problem.state)
    linear = not (problem.nonlinear or forms.residual or -1 in written)

    def tested(form: Any) -> Any:
        if not isinstance(form, ufl.Form) or not form.arguments():
            return form
        if not any(form.arguments()[0].ufl_function_space() is space for space, _ in s._layouts):
            raise CaseError(_OWN_SPACES)
        if linear:
            _require_linear(form)
        other = _to_imaginary(form.arguments()[0])
        return map_integrands(
            lambda term: parts(term)[0] + parts(ufl.replace(term, other))[1], problem.in_parts(form)
        )

    def equation(e: Any) -> Any:
        return tested(e.lhs) == tested(e.rhs) if isinstance(e, ufl.equation.Equation) else e

    flux, test, lifting, penalised = forms.flux, forms.test, forms.lifting, forms.penalised
    if isinstance(flux, list):
        flux = [(F, split(value)) for F, value in flux]
    elif flux is not None:
        flux = split(flux)
    if test is not None:
        (v,) = ufl.algorithms.extract_arguments(test)
        test = split(test + 1j * ufl.replace(test, _to_imaginary(v)))
    if isinstance(lifting, Lifting):
        lifting = replace(lifting, equation=equation(lifting.equation), term=tested(lifting.term))
    whole: dict[str, Any] = {
        n: tested(getattr(forms, n)) for n in ("a", "L", "residual", "penalty")
    }
    return replace(
        forms,
        **whole,
        essential=[(F, name, split(value)) for F, name, value in forms.essential],
        local={name: equation(e) for name, e in forms.local.items()},
        flux=flux,
        test=test,
        lifting=lifting,
        penalised=penalised and replace(penalised, operator=problem.real.principal()),
    )


def _to_imaginary(test: Expr) -> dict[Expr, Expr]:
    """From the test functions of the real parts to those of the imaginary parts."""
    return {test[i]: test[i + 1] for i in range(0, len(test), 2)}


def _require_linear(form: Form) -> None:
    trial = form.arguments()[1:]
    if any(-1 in phases(i.integrand(), lambda w: w in trial) for i in form.integrals()):
        raise CaseError(
            "its form conjugates the trial function, as inner does its second argument and outer "
            "its first. Write inner(u, v), with the test function second, or use dot"
        )
