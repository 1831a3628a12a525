"""What a case tells the verdicts besides its errors: above all, what could explain a poor rate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dgstudy.diagnosis.resolution import least_stretch, resolution, rough_data
from dgstudy.diagnosis.unseen import dirichlet_jumps, missed_peak
from dgstudy.discrete.system import System
from dgstudy.measures.constants.stability_norms import penalty_axis
from dgstudy.measures.errors.singular import may_be_singular
from dgstudy.problems.findings import Reason, because
from dgstudy.results.evidence import REVISION, Evidence
from dgstudy.solvers.time.schemes import SCHEMES
from dgstudy.study.catalogue import known_consistent
from dgstudy.study.recipe import Recipe

_SMALL = 0.25  # the size of cell from which h_F² is below a hundredth
_MISSED = (
    "the exact solution has an unresolved layer between the quadrature points, "
    "so the true errors {} larger"
)


def examine(system: System, recipe: Recipe, errors: bool) -> tuple[Evidence, list[str]]:
    """What holds for all cases with the current parameters, and the notes for their rows."""
    d, findings, problem = system.d, system.findings, system.d.problem
    terms, equation, degree = problem.terms, problem.equation, d.setting.degree
    notes = [*findings.notes, *findings.remarks]
    doubts, delays = list(findings.doubts), list(findings.delays)
    jumps = dirichlet_jumps(problem)
    if jumps and not errors:  # then no verdict would name them
        notes.append(jumps)
    causes = [*findings.notes, *findings.causes, *[because("regularity", jumps)] * bool(jumps)]
    best = best_rate = None
    if resolved := resolution(problem, degree):
        best = 1.0 if resolved.missed else resolved.best
        best_rate = problem.rates(degree, 0).get(equation.energy_name, degree) + equation.order
        # Cells in which the quadrature sees a singularity are subdivided.
        notes += [_MISSED.format("may be" if may_be_singular(problem) else "are")] * resolved.missed
    if missed := missed_peak(problem, degree):
        notes.append(missed)
    # A method whose test functions lean upstream has its upwinding.
    central = findings.central if d.forms.test is None else []
    if findings.layers and (resolved is None or resolved.localised):
        causes += [*findings.layers, *central]
    else:
        doubts += central
        delays += ["the terms of lower order dominate on these cells"] * bool(findings.layers)
    if d.forms.unstable:
        causes.append(because("inf-sup", "the pair does not satisfy the inf-sup condition"))
    if rough := rough_data(problem, degree):
        word = "interface" if rough[0] in equation.coefficients else "regularity"
        names = " and ".join(f"the {key}{' solution' * (key == 'exact')}" for key in rough)
        cure = "where quadrature cannot follow it. Fit the mesh to it"
        doubts.append(because(word, f"{names} jumps or is singular within cells, {cure}"))
    for name in findings.jumping:
        if name in d.layout.names and not d.layout.find(name)[0].elements[-1].discontinuous:
            text = f"the {name} jumps with the coefficients, which a continuous one cannot"
            doubts.append(because("interface", text))
    if (stretch := least_stretch(problem.mesh)) > 20:
        delays.append(f"the cells are stretched by about {stretch:.2g} to 1")
    if (penalty := d.forms.penalised) and penalty.power > 1 and terms.domain.h > _SMALL:
        delays.append("a higher power of h raises the penalty only on cells much smaller than 1")
    contradictions = [n for n in findings.notes if isinstance(n, Reason) and n.word == "data"]
    formulas = [terms.table.data.get(equation.key("exact", name)) for name in equation.fields]
    by_count = recipe.voronoi or recipe.agglomerate > 1
    evidence = Evidence(
        by_count=by_count,
        revision=REVISION,
        built_in=known_consistent(d.method, equation),
        dimension=problem.dimension,
        cells=terms.domain.cells,
        mean_size=terms.domain.cells ** (-1 / problem.dimension),
        smooth=terms.number("regularity") is None and not findings.irregular,
        analytic=bool(problem.exact) and not any(map(terms.may_be_rough, formulas)),
        irregular=findings.irregular or by_count or bool(recipe.perturbation),
        unstable=bool(d.forms.unstable),
        multipliers=equation.multipliers,
        best=best,
        best_rate=best_rate,
        localised=resolved is None or resolved.localised,
        contradiction=" and ".join(contradictions),
        gap=max((reason.gap or 0.0 for reason in contradictions), default=0.0),
        missed=missed,
        words={missed: "coarse" if missed.startswith("problem.exact") else "data"}
        if missed
        else {},
    )
    return _with_reasons(evidence, causes, doubts, delays), notes


def _with_reasons(
    evidence: Evidence, causes: Sequence[str], doubts: Sequence[str], delays: Sequence[str] = ()
) -> Evidence:
    words = {str(r): r.word for r in (*causes, *doubts, *delays) if isinstance(r, Reason)}
    return replace(
        evidence,
        causes=(*evidence.causes, *map(str, causes)),
        doubts=(*evidence.doubts, *map(str, doubts)),
        delays=(*evidence.delays, *map(str, delays)),
        words={**evidence.words, **words},
    )


def explained(
    system: System, row: Mapping[str, float], common: Evidence, scheme: str | None
) -> Evidence:
    """`common` with what the case's own σ and its measured constants add."""
    d, order = system.d, system.d.problem.equation.order
    causes: list[str] = []
    doubts: list[str] = []
    axis = penalty_axis(d)
    sigma, least = row.get(axis), row.get(f"{axis}_min", row.get("sigma_min"))
    if sigma is not None and least:
        if sigma <= least * 1.05:
            symbol = "σ" if axis == "sigma" else axis
            relation = "below" if sigma < least * (1 - 1e-9) else "too close to"
            causes.append(f"{symbol} = {sigma:.3g} is {relation} {axis}_min = {least:.3g}")
    elif sigma is not None and d.forms.penalised:
        safe, scale = d.trace.safe(row["epsilon"]), d.trace.safe(-1)
        if sigma <= safe * (1 + 1e-6) and safe:
            # The bound is seldom more than twice the threshold itself.
            (causes if sigma < safe / 2 else doubts).append(
                f"σ = {sigma:.3g} is below the safe value {safe:.3g}"
            )
        elif sigma < scale / 50:
            known = causes if d.setting.degree == order else doubts
            known.append(f"σ = {sigma:.3g} is below the safe value for controlling the jumps")
        elif d.forms.penalised.power < 1 and not d.setting.growth(d.axis_constants["sigma"]):
            doubts.append("the penalty grows more slowly than 1/h")
        elif (d.mixed or order == 2) and sigma > 100 * scale:
            doubts.append(
                because("locking", f"σ = {sigma:.3g} is so large that the method may lock")
            )
    if row.get("coercivity", 1) <= 0 and not system.findings.motions:
        doubts.append(f"the form is not coercive: coercivity = {row['coercivity']:.3g}")
    sure, doubtful = (
        [text if isinstance(text, Reason) else because("unstable", text) for text in texts]
        for texts in (causes, doubts)
    )
    common = replace(common, time_order=SCHEMES[scheme].order if scheme else 0)
    return _with_reasons(common, sure, doubtful)


def why_singular(error: Exception, system: System, evidence: Evidence) -> str:
    guess = "the method may be unstable, or part of the mesh may lack a boundary condition"
    if system.d.nonlinear and not system.d.problem.in_time:
        guess = "give problem.initial, a start at which the Jacobian is regular"
    elif system.d.mixed:
        guess = "the inf-sup condition may fail on this mesh"
    return "; ".join([str(error), *([*evidence.causes, *evidence.doubts] or [guess])])
