"""Notes on what a study or its functions give, and a case has no use for."""

from collections.abc import Iterator

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.study.catalogue import original_of
from dgstudy.study.plan import Plan


def unread(plan: Plan, d: Discretisation) -> Iterator[str]:
    problem, measure = d.problem, plan.measure
    table, equation, model = problem.terms.table, problem.equation, problem.model
    if not (problem.in_time or measure.eigenvalues):
        for key in filter(table.data.__contains__, equation.capacities.values()):
            yield f"problem.{key} has no effect without final_time or eigenvalues"
    if "regularity" in plan.resolved["problem"] and "regularity" not in table.numbers:
        yield "problem.regularity has no effect, as adapted meshes are to reach the full rates"
    if not (measure.errors and table.loaded):
        if measure.norms:
            yield "measure.norms has no effect, as no errors are measured"
        if "cea_ratio" in measure.constants:
            yield "cea_ratio has no value, as no errors are measured"
    for name in plan.idle_axes:
        yield f"sweep.{name} has no effect, as no method of the study takes it from there"
    swept, limiters = plan.resolved["sweep"], (f for c in plan.cases for f in c.functions[1:])
    if model.law and original_of(d.method):
        if "tvb" in swept and not any("tvb" in function.parameters for function in limiters):
            yield "sweep.tvb has no effect, as no limiter of the study takes it"
        if "penalty_factor" in swept and model.law.stated.diffusion is None:
            yield "sweep.penalty_factor has no effect without diffusion"
    for _, name, _ in d.forms.essential:
        unknown = d.layout.find(name)[0]
        if unknown.elements[0].discontinuous and not unknown.on_facets:
            yield f"Forms.essential has no effect on {name}, whose space has no boundary unknowns"
    for kind in sorted(model.natural.keys() - equation.boundaries.keys()):
        yield f'Model.natural["{kind}"] has no effect, as that is no kind of boundary'
    if model.mixed_operator and not equation.multipliers:
        yield "Model.mixed_operator has no effect, as the equation has no multipliers"
