"""PETSc's options database, used without leaving anything in it.

PETSc is silent about an option that reaches no object, so whoever sets options reads them back.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

from petsc4py import PETSc

from dgstudy.errors import CaseError

# MUMPS has crashed on a distributed right-hand side.
CENTRAL_LOAD = {"mat_mumps_icntl_20": 0}
# Options that leave a factorisation exact and its pivots countable: printing, ordering and memory.
HARMLESS = r".*(monitor|view|converged_reason).*|mat_mumps_(icntl_([1-47]|14|2[02389])|ooc_tmpdir)"
# PETSc holds ICNTL(20) back until a solve.
_CONTROL = re.compile(r"mat_mumps_(i?)cntl_(?!20$)(\d+)")


@dataclass(frozen=True)
class OptionsInForce:
    prefix: str
    values: Mapping[str, str]
    replaced: bool  # the user has chosen another type of solver, which reads other options

    def unread(self, comm: PETSc.Comm) -> list[str]:
        """The options that no object on any rank has asked for. Collective."""
        database = PETSc.Options()
        read = [name for name in self.values if database.used(self.prefix + name)]
        anywhere = comm.tompi4py().allreduce(read, MPI.SUM)
        return [name for name in self.values if name not in anywhere]

    def read_back(self, solver: PETSc.Object, optional: Collection[str] = ()) -> None:
        """Raise unless PETSc has read every option, and a factor holds MUMPS's. Collective."""
        if self.replaced:
            return
        missed = [name for name in self.unread(solver.comm) if name not in optional]
        if isinstance(solver, PETSc.Mat):
            for name, value in self.values.items():
                if control := _CONTROL.fullmatch(name):
                    held = solver.getMumpsIcntl if control[1] else solver.getMumpsCntl
                    if name not in missed and not _same(held(int(control[2])), value):
                        missed.append(name)
            missed = solver.comm.tompi4py().bcast(missed)
        if missed:
            names = ", ".join(f"-{self.prefix}{name}" for name in missed)
            raise CaseError(
                f"PETSc did not take up {names}, so the result could be wrong. "
                "Unset PETSC_OPTIONS; if that does not help, this PETSc is not supported"
            )


@contextmanager
def options_set(prefix: str, options: Mapping[str, object]) -> Iterator[OptionsInForce]:
    """Options that the user has set already, as in PETSC_OPTIONS, take precedence."""
    database, present = PETSc.Options(prefix), users_options(prefix)
    added = [name for name in options if name not in present]
    values = {name: present.get(name, str(value)) for name, value in options.items()}
    replaced = any(values[name] != options[name] for name in options if name.endswith("_type"))
    try:
        for name in added:
            database[name] = options[name] if options[name] != "" else None
        yield OptionsInForce(prefix, values, replaced)
    finally:
        for name in added:
            database.delValue(name)


def users_options(prefix: str) -> dict[str, str]:
    """What the database holds under the prefix, in lower case, as PETSc ignores case."""
    entries = ((name.lower(), value) for name, value in PETSc.Options().getAll().items())
    return {name[len(prefix) :]: value or "" for name, value in entries if name.startswith(prefix)}


def departures(prefix: str, harmless: str, own: Mapping[str, object]) -> list[str]:
    """The user's options under the prefix that neither match `harmless` nor repeat our `own`."""
    return [
        f"-{prefix}{name}"
        for name, value in users_options(prefix).items()
        if not re.fullmatch(harmless, name) and not _same(own.get(name), value)
    ]


def _same(held: object, value: str) -> bool:
    try:
        # A factor in single precision rounds its controls.
        return abs(float(str(held)) - float(value)) <= 1e-6 * abs(float(value))
    except ValueError:
        return str(held) == value


def require_whole_storage(matrix: PETSc.Mat) -> None:
    """DOLFINx obeys -mat_type, and symmetric storage would drop the lower triangle unseen."""
    if "sbaij" in (kind := matrix.getType()):
        raise CaseError(f"the matrix is stored as {kind}. Take -mat_type out of PETSC_OPTIONS")


def reason_of(solver: PETSc.Object) -> str:
    """The name of a KSP's, SNES's or EPS's convergence reason."""
    code = solver.getConvergedReason()
    return next((k for k, v in vars(solver.ConvergedReason).items() if v == code), str(code))


def message_of(error: PETSc.Error) -> str:
    """PETSc's own words, without its call stack."""
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
    return " ".join(line for line in lines if ") at " not in line)[:300]
