"""dgstudy audit."""

import argparse
import sys

from dgstudy.api.study import Study
from dgstudy.machine import stack
from dgstudy.report.wording import count, printable, writable


def audit(arguments: argparse.Namespace) -> int:
    """The first rank does the work, which takes seconds."""
    stack.require_dolfinx()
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
