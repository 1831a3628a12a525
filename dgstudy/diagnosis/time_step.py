"""A case's step limit, and the number of steps that its `cfl` gives. All collective."""

import math
from collections.abc import Generator, Mapping
from dataclasses import replace

from dgstudy import limits
from dgstudy.diagnosis.measuring import Piece
from dgstudy.discrete.solving.cases import Solving
from dgstudy.discrete.solving.stepping import step_limit
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.machine.cache import Cache
from dgstudy.results.columns import STEP_LIMIT
from dgstudy.solvers.time.properties import properties_of
from dgstudy.solvers.time.step_limit import StepLimit
from dgstudy.study.cases import Case


def with_step_limit(
    case: Case, system: System, values: Mapping[str, float], solving: Solving, cache: Cache
) -> Generator[Piece, None, Case]:
    """Yield the limit's column, and return the case with the steps that `cfl` asks for."""
    scheme = case.scheme
    assert scheme
    if reason := properties_of(scheme).why_no_limit:
        yield f"dt_max has no value, as {scheme.name} {reason}"
        return case
    try:
        with cache.team.guard():
            needs = (system, dict(values), scheme)
            limit = cache.get(StepLimit, needs, lambda: step_limit(system, solving.problem, scheme))
    except CaseError as error:
        failure = CaseError(f"dt_max could not be measured: {error}")
        if case.cfl:
            raise failure from None
        yield failure
        return case
    yield (
        {STEP_LIMIT: limit.dt} if limit.dt < math.inf else "dt_max has no value: no step amplifies"
    )
    yield from limit.notes
    if not case.cfl:
        return case
    final = system.d.problem.terms.number("final_time") or 0.0
    if not final / limits.STEPS <= case.cfl * limit.dt < math.inf:
        raise CaseError(
            f"cfl gives no number of steps from 1 to {limits.STEPS:,}, as dt_max is "
            f"{limit.dt:.3g}. Give sweep.steps, or take another scheme"
        )
    return replace(case, steps=math.ceil(final / (case.cfl * limit.dt) * (1 - 1e-12)))
