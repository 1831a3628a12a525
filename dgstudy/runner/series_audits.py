"""Audits that take up the cases of a series again, on one rank."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

from dgstudy.diagnosis.audits.stability import amplification, growth
from dgstudy.diagnosis.audits.systems import AuditOutcome, BoxSystem
from dgstudy.discrete.solving.cases import Solving
from dgstudy.errors import CaseError
from dgstudy.finding import Cause
from dgstudy.results.columns import Row
from dgstudy.results.history import SMALL_SHARE, shares, tolerance
from dgstudy.results.rates import rate
from dgstudy.results.series import Series
from dgstudy.runner.case import CaseRunner
from dgstudy.solvers.time.properties import properties_of
from dgstudy.solvers.time.schemes import SCHEMES, more_accurate
from dgstudy.solvers.time.step_limit import fastest_rate
from dgstudy.study.cases import Case

_MOST_UNKNOWNS = {1: 100_000, 2: 70_000, 3: 20_000}
_MOST_WORK = 20_000_000  # unknowns times steps
_RESONANT = 1.5  # an eigenvalue converges at rate 2 at least
_SCATTER = 0.25  # far from resonance, successive powers differ by more than this share
_MORE_STEPS = 3  # with a more accurate scheme, which leaves a tenth of the error in time
_LARGE_SHARE = 0.3  # of the error, which takes 0.4 off a rate


def time_step(runner: CaseRunner, series: Series, cases: Sequence[Case]) -> AuditOutcome:
    """How much of the finest case's error is left with better steps, and what that explains."""
    case, row = cases[-1], series.entries[-1].row
    steps, scheme = row["steps"], case.scheme
    assert scheme
    if row["dofs"] > _most_unknowns(case) or row["dofs"] * steps * _MORE_STEPS > _MOST_WORK:
        raise CaseError("the finest case is too large to be solved again")
    better = more_accurate(scheme, runner.problem(case).model.lower_bound is not None)
    if runner.problem(case).model.law and properties_of(scheme).explicit:
        # It is not stiff at these steps, and a limiter needs the stages of an SSP scheme.
        better = SCHEMES["ssprk3" if runner.system(case).d.forms.limiter else "rk4"]
    # Crank–Nicolson does not damp rough modes, and more steps of it are no cure for that.
    undamped = scheme.name == "crank-nicolson" and series.against == "h"
    for count in (*[steps] * undamped, _MORE_STEPS * steps):
        ((_, record),) = runner.records([replace(case, scheme=better, steps=count, cfl=None)])
        if record.failure:
            raise CaseError(record.row["note"])
        left = _shares_left(series, record.row)
        reduced = {norm: left[norm] for norm in left if _may_be_reduced(series, norm, left[norm])}
        if reduced and (series.against == "h" or _is_stiff(runner, case, row["dt"])):
            note = _reduction(series, scheme.name, max(reduced.values()))
            return AuditOutcome("explains", note, Cause.ORDER_REDUCTION, tuple(reduced), left)
        if blamed := {norm: left[norm] for norm in left if _hides(series, norm, left[norm])}:
            norm, ratio = min(blamed.items(), key=lambda item: item[1])
            cure = "Take more steps"
            if count == steps:
                cure = 'Crank–Nicolson does not damp rough data. Take scheme = "bdf2"'
            name = better.name.replace("bdf", "BDF")
            note = f"{count} steps of {name} give {ratio:.2g} times the error in {norm}"
            note += f", so {shares(ratio)}" * (ratio < 1 and count > steps)
            return AuditOutcome("explains", f"{note}. {cure}", Cause.TIME_STEP, tuple(blamed), left)
    if series.against == "dt":
        return AuditOutcome("passed", "no order reduction is seen", in_space=left)
    return AuditOutcome("passed", "more steps leave the errors as they are", in_space=left)


def _shares_left(series: Series, better: Row) -> dict[str, float]:
    """The errors with better steps over the finest case's, in the norms whose rate is short."""
    found = {}
    for norm, verdict in series.verdicts.items():
        errors = [r.get(f"error_{norm}", 0.0) for r in (series.entries[-1].row, better)]
        if not (all(errors) and verdict.expected and verdict.rate is not None):
            continue
        if verdict.rate < verdict.expected - tolerance(verdict.expected):
            found[norm] = errors[1] / errors[0]
    return found


def _hides(series: Series, norm: str, left: float) -> bool:
    """Whether the error in time is what shortens a rate against h."""
    (before, row), expected = (e.row for e in series.entries[-2:]), series.verdicts[norm].expected
    if series.against != "h" or not (expected and before.get(f"error_{norm}")):
        return False
    errors = [before[f"error_{norm}"], left * row[f"error_{norm}"]]
    mended = (rate([before["h"], row["h"]], errors) or 0.0) >= expected - tolerance(expected)
    return abs(left - 1) > _LARGE_SHARE or (before["dt"] == row["dt"] and mended)


def _may_be_reduced(series: Series, norm: str, left: float) -> bool:
    """Whether the error is the scheme's, and its rate in the step near the stage order."""
    evidence, rows = series.entries[-1].evidence, [entry.row for entry in series.entries[-2:]]
    least, order = evidence.stage_order, evidence.order_in_time(norm)
    observed = rate([r["dt"] for r in rows], [r.get(f"error_{norm}", 0.0) for r in rows])
    if not 0 < least < order or observed is None:
        return False
    if evidence.analytic:  # a scheme that does not damp loses up to one more in the gradient
        least = max(least - 1, 1)
    share = SMALL_SHARE if series.against == "dt" else 1 - _LARGE_SHARE
    return left <= share and least - tolerance(least) <= observed < order - tolerance(order)


def _is_stiff(runner: CaseRunner, case: Case, dt: float) -> bool:
    """On one mesh, the full order returns once the step resolves the fastest modes."""
    system = runner.prepared(case)
    with closing(Solving(system, runner.plan.solver, [])) as solving:
        return (
            dt * fastest_rate(solving.problem, system.d.unknowns_of(system.d.solution.x.array)) > 1
        )


def _reduction(series: Series, scheme: str, left: float) -> str:
    evidence = series.entries[-1].evidence
    rough = "" if evidence.analytic else ", unless the solution is not smooth in time"
    return (
        f"order reduction: {shares(left)}. {scheme} has order {evidence.time_order}, but on a "
        f"stiff problem only its stage order {evidence.stage_order} is sure. Take a scheme of "
        f"higher stage order{rough}"
    )


def resonance(runner: CaseRunner, series: Series, cases: Sequence[Case]) -> AuditOutcome:
    """Whether an eigenvalue of the form tends to zero, as it does at one of the equation's."""
    rows = (entry.row for entry in series.entries)
    small = [c for c, row in zip(cases, rows, strict=True) if row["dofs"] <= _most_unknowns(c)]

    def systems() -> Iterator[BoxSystem]:
        for case in small[-3:]:
            with closing(BoxSystem(runner.prepared(case))) as discrete:
                yield discrete

    powers = growth(
        systems(), partial(amplification, fields=runner.plan.equation.primal), _RESONANT
    )
    if len(powers) < 2 or abs(powers[-1] - powers[-2]) > _SCATTER * powers[-1]:
        return AuditOutcome("passed", "no eigenvalue of the form tends to zero")
    note = (
        f"the problem is at a resonance: an eigenvalue of the form falls like h^{powers[-1]:.1f}, "
        "so the solution is not unique. Move the reaction away from it"
    )
    return AuditOutcome("explains", note, Cause.RESONANCE)


def _most_unknowns(case: Case) -> int:
    return _MOST_UNKNOWNS[len(case.recipe.per_direction)]
