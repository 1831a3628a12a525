"""All audits of a user's forms, in order."""

import sys
from collections.abc import Callable
from typing import Any

from dgstudy.diagnosis.audits.systems import AuditOutcome
from dgstudy.diagnosis.scripts.consistency import Consistency
from dgstudy.diagnosis.scripts.exact import Exact
from dgstudy.diagnosis.scripts.operator import ScriptOperator
from dgstudy.diagnosis.scripts.stability import ScriptStability
from dgstudy.diagnosis.scripts.statement import Statement
from dgstudy.errors import CaseError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.results.evidence import Audit, AuditKind


def audit_statement(statement: Statement, exact: Any) -> list[Audit]:
    """Without an exact solution, consistency is left out."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 20_000))  # for UFL's derivatives
    with Owner(statement.comm) as keep:
        operator = ScriptOperator(statement, keep)
        stability = ScriptStability(statement, operator)
        audits: dict[str, Callable[[], AuditOutcome]] = {}
        if exact is not None:
            consistency = Consistency(statement, Exact(statement, exact), operator)
            audits[AuditKind.CONSISTENCY] = consistency.of_forms
            if statement.bcs:
                audits["boundary values"] = consistency.of_boundary_values
        audits |= {AuditKind.ADJOINT: stability.symmetry, AuditKind.STABILITY: stability.stability}
        found = {name: _outcome(audit) for name, audit in audits.items()}
    if found.get(AuditKind.CONSISTENCY, found[AuditKind.ADJOINT]).result == "failed":
        del found[AuditKind.ADJOINT]  # which would blame the sound partner of a wrong flux
    return [Audit(str(name), *outcome) for name, outcome in found.items()]


def _outcome(audit: Callable[[], AuditOutcome]) -> AuditOutcome:
    try:
        return audit()
    except CaseError as error:
        return AuditOutcome("skipped", str(error))
