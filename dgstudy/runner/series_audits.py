"""Audits that take up the cases of a series again, on one rank."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

from dgstudy.diagnosis.audits.stability import amplification, growth
from dgstudy.diagnosis.audits.systems import AuditOutcome, BoxSystem
from dgstudy.errors import CaseError
from dgstudy.finding import Cause
from dgstudy.results.history import tolerance
from dgstudy.results.rates import rate
from dgstudy.results.series import Series
from dgstudy.runner.case import CaseRunner
from dgstudy.study.cases import Case

_MOST_UNKNOWNS = {1: 100_000, 2: 70_000, 3: 20_000}
_MOST_WORK = 20_000_000  # unknowns times steps
_RESONANT = 1.5  # an eigenvalue converges at rate 2 at least
_SCATTER = 0.25  # far from resonance, successive powers differ by more than this share
_MORE_STEPS = 3  # with BDF2, which leaves a tenth of a second-order scheme's error
_LARGE_SHARE = 0.3  # of the error, which takes 0.4 off a rate


def time_step(runner: CaseRunner, series: Series, cases: Sequence[Case]) -> AuditOutcome:
    """Whether the finest case has another error with better steps."""
    case, (before, row) = cases[-1], (entry.row for entry in series.entries[-2:])
    steps = case.steps or 1
    if row["dofs"] > _most_unknowns(case) or row["dofs"] * steps * _MORE_STEPS > _MOST_WORK:
        raise CaseError("the finest case is too large to be solved again")
    # Crank–Nicolson does not damp rough modes, and more steps of it are no cure for that.
    for count in (*[steps] * (case.scheme == "crank-nicolson"), _MORE_STEPS * steps):
        ((_, record),) = runner.records([replace(case, scheme="bdf2", steps=count)])
        if record.failure:
            raise CaseError(record.row["note"])
        shares = {}
        for norm, verdict in series.verdicts.items():
            errors = [r.get(f"error_{norm}", 0.0) for r in (before, row, record.row)]
            if not (all(errors) and verdict.expected and verdict.rate is not None):
                continue
            least = verdict.expected - tolerance(verdict.expected)
            mended = rate([before["h"], row["h"]], errors[::2]) or 0.0
            share = abs(errors[2] / errors[1] - 1)
            fixed = before["dt"] == row["dt"]
            if verdict.rate < least and (share > _LARGE_SHARE or (fixed and mended >= least)):
                shares[norm] = errors[2] / errors[1]
        if shares:
            norm, ratio = min(shares.items(), key=lambda item: item[1])
            cure = "Take more steps"
            if count == steps:
                cure = 'Crank–Nicolson does not damp rough data. Take scheme = "bdf2"'
            note = f"{count} steps of BDF2 give {ratio:.2g} times the error in {norm}. {cure}"
            return AuditOutcome("explains", note, Cause.TIME_STEP, tuple(shares))
    return AuditOutcome("passed", "more steps leave the errors as they are")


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
