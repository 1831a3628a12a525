"""Rate checks and audits for pytest."""

import math
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import nullcontext
from numbers import Real
from typing import TYPE_CHECKING, Any

from dgstudy.api.audit import audit as audit_forms
from dgstudy.api.functions import ClaimedRates, FunctionStudy, run_of
from dgstudy.api.results import Results
from dgstudy.errors import StudyError, suggest
from dgstudy.machine import stack
from dgstudy.results import store
from dgstudy.results.columns import Row
from dgstudy.results.evidence import Audit
from dgstudy.results.history import FAILING, UNDECIDED, Verdict
from dgstudy.results.series import Series, describe

if TYPE_CHECKING:
    from dgstudy.api.study import Study, StudyTable
    from dgstudy.methods.interface import Method

__all__ = ["assert_converges", "assert_sound", "convergence"]

_PASSING = ("ok", "better", "round-off")


def assert_converges(
    results: Results, norms: str | Collection[str] | None = None, *, strict: bool = True
) -> None:
    """Fail, showing the tables, unless every case solved and every series meets its rates.

    The verdicts `ok`, `better` and `round-off` pass.

    Args:
        results: What `Study.run`, `Results.load` or `convergence` returns.
        norms: The norms to check, as in `["u_L2"]`. By default, all with a guaranteed rate.
        strict: If false, `pre-asymptotic` and `unknown` pass too: a series may then be too short
            or too coarse to judge.
    """
    __tracebackhide__ = True
    from dgstudy.report.terminal import as_text

    if not isinstance(results, Results):
        raise StudyError(
            f"assert_converges takes what study.run() or convergence() returns, not a "
            f"{type(results).__name__}."
        )
    known = dict.fromkeys(norm for series in results._series for norm in series.measured)
    chosen = None if norms is None else [norms] if isinstance(norms, str) else list(norms)
    accepted = _PASSING if strict else _PASSING + UNDECIDED
    faults = [f"{results._missing} cases have not been computed"] * bool(results._missing)
    failing, checked = [], 0
    for series in results._series:
        unclaimed = dict.fromkeys(series.measured, Verdict.of("unknown", "no rate is guaranteed"))
        verdicts = {
            norm: verdict
            for norm, verdict in (unclaimed | series.verdicts).items()
            if (norm in chosen if chosen is not None else _is_promised(series, norm))
            or (chosen is None and verdict.name in FAILING)
        }
        checked += len(verdicts)
        own = _unsolved(series) + [
            f"{series.label or 'series'}: {norm} is {verdict.name}"
            + (
                f" (rate {verdict.rate:.2f}, expected {verdict.expected:g})"
                if series.against != "degree"
                and verdict.rate is not None
                and verdict.expected is not None
                else ""
            )
            + (f": {verdict.note}" if verdict.note else "")
            for norm, verdict in verdicts.items()
            if verdict.name not in accepted
        ]
        if chosen is None and not own:
            own = [f"{series.label} is {name}: {f.text}" for f, name in series.faults.items()]
        faults += own
        failing += [series] * bool(own)
    if faults:
        raise AssertionError("\n".join([*faults, "", as_text(results, failing or None)]))
    for norm in set(chosen or ()) - set(known):
        raise StudyError(f'assert_converges: there is no norm "{norm}". {suggest(norm, known)}')
    if not checked:
        raise AssertionError("no error has a guaranteed rate, so there is nothing to check")


def assert_sound(
    subject: "Study | FunctionStudy | Method | Any",
    problem: "StudyTable | Any" = None,
    mesh: "StudyTable | str | Any" = None,
    *bcs: Any,
    strict: bool = False,
    **sweep: Any,
) -> None:
    """Fail if an audit refutes the rates that a method claims. No case of the study is solved.

    Forms are given as to `dgstudy.audit`, as in `assert_sound(a, L, exact, bcs)`.

    Args:
        subject: A whole study, which takes no further tables; or else one method.
        problem: The coefficients and the kinds of boundary to audit the method with, as in
            `[problem]`.
        mesh: A `[mesh]` table or a cell's name. By default triangles, if the method has them.
        *bcs: With forms, the list of their strong boundary conditions.
        strict: Also fail if an audit cannot decide, which otherwise gives a warning.
        **sweep: Axes of `[sweep]`, as in `degree=[1, 2]`.
    """
    __tracebackhide__ = True
    stack.require_dolfinx()
    from dgstudy.fenicsx.blocked import is_form
    from dgstudy.runner.auditing import audit_methods

    found: Iterable[tuple[str, Sequence[Audit]]]
    if is_form(subject):
        forms = audit_forms(subject, problem, sweep.pop("exact", mesh), *bcs, **sweep)
        found = [("the forms", forms._audits)]
    elif bcs:
        raise StudyError("assert_sound takes a fourth argument only with forms: their bcs.")
    elif isinstance(subject, FunctionStudy) and not (problem or mesh or sweep):
        found = subject._audits()
        if not all(audits for _, audits in found):
            raise StudyError("assert_sound needs forms, but the function returns a solution.")
    else:
        found = audit_methods(_study_of(subject, problem, mesh, sweep)._plan)
    faults = []
    for label, audits in found:
        for audit in audits:
            line = f"{label}: {audit.note}" + f" (cause: {audit.cause})" * bool(audit.cause)
            if audit.result == "failed" or (strict and audit.result != "passed"):
                faults.append(line)
            elif audit.result != "passed":
                warnings.warn(line, stacklevel=2)
    if faults:
        raise AssertionError("\n".join(faults))


def _study_of(
    subject: object,
    problem: "StudyTable | None",
    mesh: "StudyTable | str | None",
    sweep: "StudyTable",
) -> "Study":
    from dgstudy.api.study import Study
    from dgstudy.methods.interface import Method

    if isinstance(subject, Study) and not (problem or mesh or sweep):
        return subject
    if not isinstance(subject, Method):
        raise StudyError(
            "assert_sound takes a Study alone, or a function that is decorated with "
            "@dgstudy.method, as in assert_sound(mine, degree=[1, 2])."
        )
    mesh = mesh or ("triangle" if "triangle" in subject.cells else subject.cells[0])
    return Study(
        {"equation": subject.equations[0], **(problem or {})},
        {"cell": mesh} if isinstance(mesh, str) else mesh,
        {"method": subject, **({} if "file" in mesh else {"n": 4}), **sweep},
        measure={"errors": False},  # so that it needs no data
    )


def _is_promised(series: Series, norm: str) -> bool:
    """A verdict on the decay in p has no rate to expect, but its rows do."""
    return (norm in series.verdicts and series.verdicts[norm].expected is not None) or (
        series.against == "degree" and f"expected_{norm}" in series.entries[-1].row
    )


def _unsolved(series: Series) -> list[str]:
    return [
        f"{describe(entry.axes)}: {entry.row['status']}: {entry.row.get('note')}"
        for entry in series.entries
        if entry.row["status"] != "ok"
    ]


def convergence[N: float](
    solve: Callable[[N], tuple[Any, ...]],
    n: Iterable[N],
    expected: float | Mapping[str, float] | None = None,
    *,
    round_off: float = 0.0,
    solution_norm: float | None = None,
) -> Results:
    """Rates and verdicts for a solver of your own. Needs no DOLFINx.

    Args:
        solve: A function of n that returns h and the errors by name, or h and one error. Or it
            returns forms or a solution, as for `Study.from_function`. Forms are audited too.
        n: The values to call it with.
        expected: The rate of each error by its name, or one rate for all. With forms or a
            solution, one rate is that of `u_L2`, and the default is the best approximation's.
        round_off: Errors up to this count as round-off, which dgstudy cannot see in your solver.
        solution_norm: The size of the solution in the norm of the first error. With it, an error
            of many times the solution fails at any rate. One that grows fails in any case.
    """
    if solution_norm is not None and not 0 < solution_norm < math.inf:
        raise StudyError(f"convergence: solution_norm must be positive, not {solution_norm}.")
    cases, records = [], {}
    values = sorted(set(n))
    for value in values:
        returned = _called(solve, value)
        if not isinstance(returned, Iterable):
            if round_off or solution_norm:
                raise StudyError("convergence: with forms, leave out round_off and solution_norm.")
            return _of_forms(solve, values, returned, expected)
        if expected is None:
            raise StudyError("convergence: expected is missing. Give the rate of each error.")
        h, errors = returned
        errors = errors if isinstance(errors, Mapping) else {"u": errors}
        rates = expected if isinstance(expected, Mapping) else dict.fromkeys(errors, expected)
        for name in rates.keys() - errors.keys():
            raise StudyError(
                f'convergence: solve returns no error "{name}". {suggest(name, errors)}'
            )
        row: Row = {"h": float(h), "status": "ok"}
        if 0 < h < math.inf and all(0 <= error < math.inf for error in errors.values()):
            row |= {f"error_{name}": float(error) for name, error in errors.items()}
            row |= {f"expected_{name}": float(rate) for name, rate in rates.items()}
        else:
            row |= {
                "status": "failed",
                "note": f"solve returned h = {h} and the errors {dict(errors)}",
            }
        cases.append(
            {"key": str(value), "axes": {"n": getattr(value, "item", lambda v=value: v)()}}
        )
        relative = float(next(iter(errors.values()), 0)) / solution_norm if solution_norm else 0.0
        evidence = {"floors": dict.fromkeys(errors, round_off), "relative": relative}
        records[str(value)] = {"row": row, "evidence": evidence}
    return Results(
        {"format": store.FORMAT, "study": {}, "axes": ["n"], "cases": cases, "records": records}
    )


def _called(solve: Callable[[Any], Any], n: float) -> Any:
    """Without DOLFINx it cannot return forms, and so DOLFINx is not loaded for it."""
    if "dolfinx" not in sys.modules:
        value = solve(n)
        if "dolfinx" not in sys.modules or isinstance(value[0], Real):
            return value
    from dgstudy.diagnosis.scripts.solving import call

    return call(lambda: solve(n))


def _of_forms(
    solve: Callable[[Any], Any], values: list[Any], first: Any, expected: ClaimedRates
) -> Results:
    from dgstudy.diagnosis.scripts.solving import required

    def make(axes: Row) -> Any:
        return required(first if axes["n"] == values[0] else _called(solve, axes["n"]))

    cases = [{"n": value.item() if hasattr(value, "item") else value} for value in values]
    return Results(run_of(cases, make, expected, nullcontext), None, first.statement.comm.rank == 0)
