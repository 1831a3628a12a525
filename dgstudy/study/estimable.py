"""Whether a study's cases have an error estimator, before any is computed."""

from collections.abc import Sequence

from dgstudy.errors import StudyError
from dgstudy.measures.estimators.estimator import why_no_estimator
from dgstudy.study.cases import Case
from dgstudy.study.probe import Probe


def require_estimator(cases: Sequence[Case], probe: Probe, place: str) -> None:
    """`place` is the key that asks for it. A method that fails is left to its rows."""
    for case in {(c.method, c.degree, c.structure, c.variant): c for c in cases}.values():
        for name in sorted({"estimator", "effectivity"} & {*case.axes, *case.parameters}):
            raise StudyError(f"{place} would overwrite the column {name}. Rename that axis.")
        if (found := probe.forms(case)) and (reason := why_no_estimator(*found)):
            raise StudyError(f"{place}: {case.method.name} has no error estimator, as {reason}.")
