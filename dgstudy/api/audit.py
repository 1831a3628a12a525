"""The audit of forms that are written in plain DOLFINx."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dgstudy.machine import stack
from dgstudy.results.evidence import Audit, AuditKind

if TYPE_CHECKING:
    from dolfinx.fem import DirichletBC

_WORDS = {"suspect": "warning", "skipped": "undecided"}


@dataclass(frozen=True, repr=False)
class AuditReport:
    """What `audit` returns. `print` shows each audit, with the faulty term and its repair."""

    _audits: Sequence[Audit]

    def _with(self, *results: str) -> list[Audit]:
        return [audit for result in results for audit in self._audits if audit.result == result]

    @property
    def passed(self) -> bool:
        """Whether no audit has failed. A form that only earns a warning passes."""
        return not self._with("failed")

    @property
    def cause(self) -> str:
        """The cause of the first failed audit, or else of the first warning, or else ""."""
        return next((str(audit.cause) for audit in self._with("failed", "suspect")), "")

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [
            f"{audit.name}: {_WORDS.get(audit.result, audit.result)}"
            + f" ({audit.cause})" * bool(audit.cause)
            + f": {audit.note}"
            for audit in self._audits
        ]
        return "\n".join([*lines, self._verdict()])

    def _verdict(self) -> str:
        if not self.passed:
            return "The form is faulty."
        if all(audit.name != AuditKind.CONSISTENCY for audit in self._audits):
            return "No fault was found. Consistency was not tested, as it needs an exact solution."
        if self._with("skipped"):
            return "No fault was found, but an audit could not decide."
        return f"The form is sound{', with a warning' * bool(self._with('suspect'))}."


def audit(
    a: Any, L: Any, exact: Any = None, bcs: "Sequence[DirichletBC]" = (), *, unknown: Any = None
) -> AuditReport:
    """Test forms for consistency, symmetry and stability, and name the term that is wrong.

    It uses the forms' own mesh, tags and data, and is collective over the mesh's ranks.

    Args:
        a: A bilinear UFL form, or a nested list of blocks; or else a nonlinear residual F.
        L: The linear form or its blocks. With a residual, None.
        exact: The solution, as a UFL expression or a Python function of x; for several fields, a
            list with one for each. With None, consistency is not tested.
        bcs: The strong boundary conditions.
        unknown: The Function that a residual is solved for, if it holds others of that space.

    Raises:
        StudyError: The arguments do not state a problem.
    """
    stack.require_dolfinx()
    from dgstudy.diagnosis.scripts.auditing import audit_statement
    from dgstudy.diagnosis.scripts.statement import statement_of
    from dgstudy.diagnosis.terms.notation import Notation
    from dgstudy.fenicsx.origins import Origins

    origins = Origins()
    origins.add_caller()
    return AuditReport(audit_statement(statement_of(a, L, bcs, unknown, Notation(origins)), exact))
