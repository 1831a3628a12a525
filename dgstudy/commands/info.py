"""The command `dgstudy info`, which describes the installed software."""

import platform

from dgstudy.errors import StudyError
from dgstudy.machine import stack
from dgstudy.version import __version__


def info() -> int:
    facts = {
        "dgstudy": __version__,
        "python": platform.python_version(),
        "machine": stack.machine(),
    }
    missing = []
    try:
        stack.require_dolfinx()
    except StudyError as error:
        missing.append(f"{error} `dgstudy report` works without it.")
    else:
        facts |= stack.versions() | _solver_facts()
        if "slepc" not in facts:
            missing.append(
                "SLEPc, which measure.constants needs. Install slepc4py beside petsc4py."
            )
    if stack.launch()[1] == 0:
        for name, value in facts.items():
            print(f"{name:<10}{value}")
        print("\n" + ("\n".join(f"Missing: {line}" for line in missing) or "Nothing is missing."))
    return 0


def _solver_facts() -> dict[str, str]:
    from mpi4py import MPI

    import numpy as np
    from petsc4py import PETSc

    packages = [
        name for name in ("mumps", "superlu_dist", "hypre") if PETSc.Sys.hasExternalPackage(name)
    ]
    return {
        "ranks": str(MPI.COMM_WORLD.size),
        "indices": f"{np.iinfo(PETSc.IntType).bits}-bit",
        "solvers": ", ".join([*packages, "gamg"]),
        "compiler": str(stack.compiler()),
    }
