"""Calling a measure on complex fields, and taking a real number from what it returns."""

from typing import Any

import ufl
from ufl.algorithms.map_integrands import map_integrands

from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.formulas.complex_parts import parts, phases
from dgstudy.measures.interface import Measure
from dgstudy.methods.complex_forms import ComplexSetting
from dgstudy.methods.setting import Setting
from dgstudy.problems.expressions import symbol
from dgstudy.problems.interface import Fields


def measured(measure: Measure, real: Setting, own: Expr, others: Fields, part: int) -> Form | Expr:
    """The real (0) or imaginary (1) `part` of a functional, a norm, or a maximum's modulus."""
    s = ComplexSetting(real)

    def of(fields: Fields) -> Any:
        return measure(s, fields[""], **measure.others(fields))

    fields = s.problem.joined_fields({**others, "": own})
    found = of(fields)
    if measure.kind == "maximum":
        return map_integrands(lambda value: parts(abs(value))[0], found)
    if not isinstance(found, ufl.Form):
        return found
    if measure.kind == "norm":
        symbols = {name: symbol(s.mesh, value.ufl_shape) for name, value in fields.items()}
        terms = (integral.integrand() for integral in of(symbols).integrals())
        if any(phases(term, lambda w: w in symbols.values()) - {0} for term in terms):
            raise CaseError(
                f"{measure.label} is not real for a complex error. Write inner(e, e) or abs(e)**2 "
                "in place of e**2 or dot(e, e)"
            )
    # A part that UFL knows to vanish would leave the form empty.
    return map_integrands(lambda term: parts(term)[part] + real.problem.terms.zero, found)
