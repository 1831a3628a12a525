"""What a case tells the verdicts besides its errors: above all, what could explain a poor rate."""

from collections.abc import Mapping
from dataclasses import replace

from dgstudy.diagnosis.resolution import least_stretch, resolution, rough_data
from dgstudy.diagnosis.shocks import with_barrier
from dgstudy.diagnosis.unseen import dirichlet_jumps, missed_peak
from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.system import System
from dgstudy.finding import Cause, Finding
from dgstudy.measures.constants.stability_norms import penalty_axis
from dgstudy.measures.errors.singular import may_be_singular
from dgstudy.methods.interface import PENALTY, SYMMETRY
from dgstudy.problems.waves import pollution
from dgstudy.results.evidence import Evidence
from dgstudy.solvers.time.properties import multiplier_order, properties_of
from dgstudy.solvers.time.schemes import Scheme
from dgstudy.study.catalogue import known_consistent
from dgstudy.study.recipe import Recipe

_SMALL = 0.25  # the size of cell from which h_F² is below a hundredth
_STRETCHED = 20  # the aspect ratio from which a study's few meshes seldom reach the rate
_MARGIN = 1.05  # within 5% of its threshold, the coercivity constant is next to nothing
# Against SIPG's safe penalty, with which the jumps and the gradient weigh alike:
_TINY_PENALTY, _HUGE_PENALTY = 0.02, 100
_MISSED = (
    "the exact solution has an unresolved layer between the quadrature points, "
    "so the true errors {} larger"
)


def examine(system: System, recipe: Recipe, errors: bool) -> tuple[Evidence, list[str]]:
    """What holds for all cases with the current parameters, and the notes for their rows."""
    d, findings, problem = system.d, system.findings, system.d.problem
    terms, equation, degree = problem.terms, problem.equation, d.setting.degree
    notes = [*(finding.text for finding in findings.notes), *findings.remarks]
    notes += terms.embedding.remarks(degree, bool(problem.exact), errors)
    doubts, delays = list(findings.doubts), list[str]()
    jumps = dirichlet_jumps(problem)
    if jumps and not errors:  # then no verdict would name them
        notes.append(jumps)
    causes = [*findings.notes, *findings.causes, *[Finding(Cause.REGULARITY, jumps)] * bool(jumps)]
    best = best_rate = None
    if resolved := resolution(problem, degree):
        best = 1.0 if resolved.missed else resolved.best
        best_rate = problem.rates(degree, 0).get(equation.energy_name, degree) + equation.order
        # Cells in which the quadrature sees a singularity are subdivided.
        notes += [_MISSED.format("may be" if may_be_singular(problem) else "are")] * resolved.missed
    if missed := missed_peak(problem, degree):
        notes.append(missed.text)
    # A method whose test functions lean upstream has its upwinding.
    central = findings.central if d.forms.test is None else []
    if findings.layers and (resolved is None or resolved.localised):
        causes += [*findings.layers, *central]
    else:
        doubts += central
        delays += ["the terms of lower order dominate on these cells"] * bool(findings.layers)
    if d.forms.unstable:
        causes.append(Finding(Cause.INF_SUP, "the pair does not satisfy the inf-sup condition"))
    if rough := rough_data(problem, degree):
        cause = Cause.INTERFACE if rough[0] in equation.coefficients else Cause.REGULARITY
        names = " and ".join(f"the {key}{' solution' * (key == 'exact')}" for key in rough)
        cure = "where quadrature cannot follow it. Fit the mesh to it"
        doubts.append(Finding(cause, f"{names} jumps or is singular within cells, {cure}"))
    for name in findings.jumping:
        if name in d.layout.names and not d.layout.find(name)[0].elements[-1].discontinuous:
            text = f"the {name} jumps with the coefficients, which a continuous one cannot"
            doubts.append(Finding(Cause.INTERFACE, text))
    if (stretch := least_stretch(problem.mesh)) > _STRETCHED:
        delays.append(f"the cells are stretched by about {stretch:.2g} to 1")
    if (penalty := d.forms.penalised) and penalty.power > 1 and terms.domain.h > _SMALL:
        delays.append("a higher power of h raises the penalty only on cells much smaller than 1")
    contradiction = " and ".join(n.text for n in findings.notes if n.cause is Cause.DATA)
    formulas = [terms.table.data.get(equation.key("exact", name)) for name in equation.fields]
    by_count = recipe.voronoi or recipe.agglomerate > 1
    evidence = Evidence(
        by_count=by_count,
        mixed=d.mixed,
        built_in=known_consistent(d.method, equation),
        dimension=problem.mesh.topology.dim,
        cells=terms.domain.cells,
        mean_size=terms.domain.cells ** (-1 / problem.mesh.topology.dim),
        smooth=terms.number("regularity") is None and not findings.irregular,
        analytic=bool(problem.exact) and not any(map(terms.may_be_rough, formulas)),
        irregular=findings.irregular or by_count or bool(recipe.perturbation),
        unstable=bool(d.forms.unstable),
        multipliers=equation.multipliers,
        best=best,
        best_rate=best_rate,
        localised=resolved is None or resolved.localised,
        contradiction=Finding(Cause.DATA, contradiction) if contradiction else None,
        gap=findings.gap,
        missed=missed,
        causes=tuple(causes),
        doubts=tuple(doubts),
        delays=(
            *findings.delays,
            *filter(None, [pollution(problem, degree)]),
            *(Finding(Cause.NONE, text) for text in delays),
        ),
    )
    if (evidence := with_barrier(evidence, problem, degree)).barrier:
        notes = [note for note in notes if note != _MISSED.format("may be") and note != jumps]
    return evidence, notes


def explained(
    system: System, row: Mapping[str, float], common: Evidence, scheme: Scheme | None
) -> Evidence:
    """`common` with what the case's own penalty and its measured constants add."""
    causes, doubts = list(common.causes), list(common.doubts)
    if found := _of_penalty(system.d, row):
        finding, certain = found
        (causes if certain else doubts).append(finding)
    if row.get("coercivity", 1) <= 0 and not system.findings.motions:
        text = f"the coercivity constant is {row['coercivity']:.3g}, and must be positive"
        doubts.append(Finding(Cause.UNSTABLE, text))
    if scheme:
        common = replace(
            common,
            time_order=scheme.order,
            stage_order=properties_of(scheme).stage_order,
            multiplier_order=multiplier_order(scheme),
        )
    return replace(common, causes=tuple(causes), doubts=tuple(doubts))


def _of_penalty(d: Discretisation, row: Mapping[str, float]) -> tuple[Finding, bool] | None:
    """What is wrong with its size, if anything, and whether that is certain to cost order."""
    axis, order = penalty_axis(d), d.problem.equation.order
    penalty, least = row.get(axis), row.get(f"{axis}_min", row.get(PENALTY.threshold))
    if penalty is not None and least:
        symbol = "σ" if axis == PENALTY.name else axis
        relation = "below" if penalty < least * (1 - 1e-9) else "too close to"
        text = f"{symbol} = {penalty:.3g} is {relation} {axis}_min = {least:.3g}"
        return (Finding(Cause.UNSTABLE, text), True) if penalty <= least * _MARGIN else None
    if penalty is None or not d.forms.penalised:
        return None
    safe, scale = d.trace.safe(SYMMETRY.value_in(row)), d.trace.safe(-1)
    below = f"σ = {penalty:.3g} is below the safe value"
    if penalty <= safe * (1 + 1e-6) and safe:
        # The bound is seldom more than twice the threshold itself.
        return Finding(Cause.UNSTABLE, f"{below} {safe:.3g}"), penalty < safe / 2
    if penalty < _TINY_PENALTY * scale:
        lowest = d.setting.degree == order
        return Finding(Cause.UNSTABLE, f"{below} for controlling the jumps"), lowest
    if d.forms.penalised.power < 1 and not d.setting.growth(d.axis_constants[axis]):
        return Finding(Cause.UNSTABLE, "the penalty grows more slowly than 1/h"), False
    if (d.mixed or order == 2) and penalty > _HUGE_PENALTY * scale:
        text = f"σ = {penalty:.3g} is so large that the method may lock"
        return Finding(Cause.LOCKING, text), False
    return None


def why_singular(error: Exception, system: System, evidence: Evidence) -> str:
    guess = "the method may be unstable, or part of the mesh may lack a boundary condition"
    if system.d.nonlinear and not system.d.problem.in_time:
        guess = "give problem.initial, a start at which the Jacobian is regular"
    elif system.d.mixed:
        guess = "the inf-sup condition may fail on this mesh"
    known = [finding.text for finding in (*evidence.causes, *evidence.doubts)]
    return "; ".join([str(error), *(known or [guess])])
