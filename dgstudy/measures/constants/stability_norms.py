"""The norms in which the constants of the theory are measured, and what they apply to."""

from collections.abc import Sequence

import ufl
from ufl import div, dot, grad, inner

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.interface import PENALTY
from dgstudy.methods.layout import Layout
from dgstudy.problems.facets import Facets, FacetSize


def conforming_flux(layout: Layout) -> str | None:
    """The name of the flux, if the method is a pair in H(div) × L2."""
    (first, *_), last = layout.elements, layout.unknowns[-1]
    if len(layout.elements) != 2 or not (first.discontinuous and last.counterpart):
        return None
    conforms = not last.on_facets and last.elements[0].sobolev_space <= ufl.HDiv
    shape = (*layout.problem.shape, layout.problem.dimension)
    return (
        last.names[0]
        if conforms and layout.extended({})[last.names[0]].ufl_shape == shape
        else None
    )


def penalty_axis(d: Discretisation) -> str:
    """The name of the method's penalty: σ, or else the one axis in its term on facets."""
    if PENALTY.name in d.axis_constants:
        return PENALTY.name
    integrals = d.forms.penalty.integrals() if d.forms.penalty else ()
    forms = [ufl.Form([i for i in integrals if i.integral_type() != "cell"])]
    forms += [d.forms.lifting.term] if d.forms.lifting else []
    held = [c for form in forms for c in form.constants()]
    axes = [name for name, constant in d.axis_constants.items() if any(c is constant for c in held)]
    return axes[0] if len(axes) == 1 else PENALTY.name


def jumps(d: Discretisation, u: Expr, v: Expr, traces: Sequence[tuple[Expr, Expr]] = ()) -> Form:
    """Σ_F ∫ [u][v]/h_F, as far as the space needs it. With a trace, the jumps are against that."""
    s, problem, terms = d.setting, d.problem, d.forms.penalised
    size: FacetSize = terms.size if terms else "volume"
    total = ufl.Form([])
    for F in s.boundary("slip", size=size) if problem.slip else ():
        total += dot(u, F.n) * dot(v, F.n) / F.h * F.measure
    for u_hat, v_hat in traces:
        F = s.cell_boundaries(size)
        total += inner(u - u_hat, v - v_hat) / F.h * F.measure
    penalties = d.forms.penalty.integrals() if d.forms.penalty else ()
    penalised = any(integral.integral_type() != "cell" for integral in penalties)
    broken = any(element.discontinuous for element in d.layout.unknowns[0].elements)
    if d.forms.strong and (traces or not (penalised or broken)):
        return total
    jump = problem.principal().jump if problem.has_principal else Facets.jump
    for F in s.facets(size):
        if not (F.interior and (traces or (terms and terms.continuous))):
            total += inner(jump(F, u), jump(F, v)) / F.h * F.measure
    return total


def full(d: Discretisation, u: Expr, v: Expr, traces: Sequence[tuple[Expr, Expr]] = ()) -> Form:
    """The H1 norm, or that of the equation's order."""
    s, order, b = d.setting, d.problem.equation.order, d.problem.model.wind
    if order or b is None:
        second = inner(grad(grad(u)), grad(grad(v))) if order == 2 else 0
        inside = inner(u, v) + inner(grad(u), grad(v)) + second
        return d.complete(inside * s.dx + jumps(d, u, v, traces))
    total = inner(u, v) * s.dx + (d.forms.penalty or ufl.Form([]))
    for F in (s.facets()[0], *s.boundary()):
        total += abs(dot(F.mean(b), F.n)) / 2 * inner(F.jump(u), F.jump(v)) * F.measure
    return d.complete(total)


def of_multipliers(d: Discretisation) -> Form:
    """The L2 norm, in which a trace counts with h_F."""
    s, layout = d.setting, d.layout
    test, trial = (layout.fields(argument) for argument in d.a.arguments())
    total = ufl.Form([])
    for unknown, parts in layout.parts():
        if parts[0] in layout.constraining:
            product, F = inner(*(f[unknown.names[0]] for f in (trial, test))), s.cell_boundaries
            total += F().h * product * F().measure if unknown.on_facets else product * s.dx
    return d.complete(total)


def of_flux(d: Discretisation, q: Expr, r: Expr) -> Form:
    return d.complete((inner(q, r) + inner(div(q), div(r))) * d.setting.dx)
