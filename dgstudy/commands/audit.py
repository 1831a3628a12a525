"""The command `dgstudy audit`, for a study file or a DOLFINx script."""

import argparse
import sys

from dgstudy.api.audit import AuditReport
from dgstudy.api.study import Study
from dgstudy.errors import StudyError
from dgstudy.machine import stack
from dgstudy.report.wording import count, printable, writable

_NAMES = ("a", "L", "F", "unknown", "bcs")


def audit(arguments: argparse.Namespace) -> int:
    stack.require_dolfinx()
    if arguments.study.suffix == ".py":
        return _of_script(arguments)
    for name in filter(vars(arguments).get, ("exact", *_NAMES)):
        raise StudyError(f"--{name} names a variable of a script. Leave it out for a study file.")
    if arguments.passed_on:
        raise StudyError("what follows -- is for a script. Leave it out for a study file.")
    return _of_study(arguments)


def _of_script(arguments: argparse.Namespace) -> int:
    """All ranks run the script, and audit its forms on the ranks of their mesh."""
    if arguments.methods:
        raise StudyError("--methods is for a study file. A script states its own forms.")
    from mpi4py import MPI

    from dgstudy.diagnosis.scripts.auditing import audit_statement
    from dgstudy.diagnosis.scripts.running import Script

    stack.require_one_world()
    script = Script(arguments.study, arguments.passed_on)
    statement = script.statement({name: getattr(arguments, name) for name in _NAMES})
    exact = script.exact(arguments.exact) if arguments.exact else None
    report = AuditReport(audit_statement(statement, exact))
    if MPI.COMM_WORLD.rank == 0:
        for line in str(report).splitlines():
            _say(line)
    failing = ("failed", *("suspect", "skipped") * arguments.strict)
    return MPI.COMM_WORLD.allreduce(int(bool(report._with(*failing))), op=MPI.MAX)


def _of_study(arguments: argparse.Namespace) -> int:
    """Audit a study's methods. This takes seconds, so the first rank does it alone."""
    from mpi4py import MPI

    from dgstudy.runner.auditing import audit_methods

    comm = MPI.COMM_WORLD
    study = Study.from_file(arguments.study, arguments.methods, comm=comm)
    failing = ("failed", *("suspect", "skipped") * arguments.strict)
    outcomes = []
    for label, audits in audit_methods(study._plan) if comm.rank == 0 else ():
        _say(label)
        for found in audits:
            cause = f" ({found.cause})" * bool(found.cause)
            _say(f"  {found.name}: {found.result}{cause}: {found.note}")
        outcomes.append({found.result for found in audits})
    if comm.rank == 0:
        faulty = sum("failed" in results for results in outcomes)
        sound = sum(results == {"passed"} for results in outcomes)
        numbers = {"sound": sound, "faulty": faulty, "undecided": len(outcomes) - sound - faulty}
        parts = ", ".join(f"{n} {word}" for word, n in numbers.items() if n)
        _say(f"{count(len(outcomes), 'method')}: {parts}.")
    return comm.bcast(int(any(not results.isdisjoint(failing) for results in outcomes)))


def _say(line: str) -> None:
    print(writable(printable(line), sys.stdout), flush=True)
