"""The software that dgstudy runs on, and the launcher that started it."""

import importlib
import os
import platform
import shlex
import shutil
import sys
import sysconfig
from contextlib import suppress
from functools import cache

from dgstudy.errors import LauncherError, StudyError
from dgstudy.version import __version__

# Where launchers put the number of processes and the rank: MPICH, Open MPI, MVAPICH.
_LAUNCHERS = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
)
# These are set in the shell of `srun --pty` too, and in tasks that have nothing to do with MPI.
_SLURM = ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")
_SLURM_CURE = (
    "To use them all, start dgstudy with mpirun, or with srun and the --mpi=pmi2 or --mpi=pmix "
    "that your MPI needs."
)
# conda-forge lets the BLAS be OpenBLAS, BLIS, MKL or Apple's, and each starts threads of its own.
THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
GET_DOLFINX = (
    "Install DOLFINx 0.11 from conda-forge, as dgstudy's environment.yml does, or with Spack. "
    'On Linux x86-64, pip install ".[binary]" in dgstudy\'s source folder also serves.'
)


def launch() -> tuple[int, int]:
    """The number of processes and this one's rank, by the launcher's word. Starts no MPI."""
    if told := next(filter(None, map(_told_by, _LAUNCHERS)), None):
        return told
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized():
        return mpi.COMM_WORLD.size, mpi.COMM_WORLD.rank
    return ("PMIX_RANK" in os.environ and _told_by(_SLURM)) or (1, 0)


def _told_by(variables: tuple[str, str]) -> tuple[int, int] | None:
    with suppress(KeyError, ValueError):
        return int(os.environ[variables[0]]), int(os.environ.get(variables[1], 0))
    return None


def _slurm_tasks() -> int:
    return (_told_by(_SLURM) or (1, 0))[0]


def _allowed_cores() -> int:
    """Those that a batch system or taskset allows. A launcher may bind each rank to one of its
    own cores, so a rank counts its parent's too."""
    if not hasattr(os, "sched_getaffinity"):
        return os.cpu_count() or 1
    cores = os.sched_getaffinity(0)
    if "MPI_LOCALNRANKS" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ:
        with suppress(OSError):
            cores |= os.sched_getaffinity(os.getppid())
    return len(cores)


def share_cores() -> None:
    """Defaults for a parallel run. They have an effect only before NumPy and MPI are loaded."""
    local = os.environ.get("MPI_LOCALNRANKS", "")
    if local.isdigit() and int(local) > _allowed_cores():
        # A waiting MPICH rank spins, and would keep the rank that it waits for off the core.
        os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "1")
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # sleep, not just offer to
    if max(launch()[0], _slurm_tasks()) > 1 and "OMP_NUM_THREADS" not in os.environ:
        for name in THREADS:
            os.environ.setdefault(name, "1")


def require_one_world() -> None:
    from mpi4py import MPI

    if launch()[0] > 1 and MPI.COMM_WORLD.size == 1:
        raise _foreign_launcher()


def _foreign_launcher() -> LauncherError:
    if _slurm_tasks() > 1 and not {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"} & {*os.environ}:
        return LauncherError(
            f"Slurm's tasks cannot find one another through {_mpi_library()}, and each is rank 0 "
            f"of 1. {_SLURM_CURE} For a shell to work in, use srun --mpi=none --pty."
        )
    return LauncherError(
        "this mpirun belongs to another MPI library than the one in use, "
        f"{_mpi_library()}. Its processes cannot find one another, and each is rank 0 of 1. Use "
        "the library's own mpirun; conda and the binary extra put it in dgstudy's folder."
    )


def _start_mpi() -> None:
    """Under Open MPI's launcher, an MPICH without PMIx aborts as it starts. So look first."""
    import mpi4py

    if "mpi4py.MPI" in sys.modules or not {"OMPI_COMM_WORLD_SIZE", "PMIX_RANK"} <= {*os.environ}:
        importlib.import_module("mpi4py.MPI")
        return
    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    library = MPI.Get_library_version().lower()
    if "mpich" in library and "pmix" not in library:
        raise _foreign_launcher()
    MPI.Init_thread()


def require_dolfinx() -> None:
    try:
        _start_mpi()
        if "petsc4py.PETSc" not in sys.modules:
            # PETSc's handler takes a hang-up under nohup, or a closed pipe, for a crash.
            importlib.import_module("petsc4py").init(["dgstudy", "-no_signal_handler"])
        importlib.import_module("dolfinx")
        # On every rank, needed or not: the import adds a collective call to the process's exit.
        with suppress(ImportError):
            importlib.import_module("slepc4py.SLEPc")
    except (ImportError, RuntimeError) as error:
        raise StudyError(
            f"DOLFINx with PETSc is needed to solve ({error}). {GET_DOLFINX}"
        ) from None
    require_one_world()
    for fault in faults():
        raise StudyError(fault)
    _warn_once()


@cache
def _warn_once() -> None:
    import dolfinx

    from dgstudy.fenicsx.release import NEWEST_TESTED, RELEASE

    warnings = []
    if RELEASE > NEWEST_TESTED:
        warnings.append(
            f"DOLFINx {dolfinx.__version__} is newer than {'.'.join(map(str, NEWEST_TESTED))}, the "
            "newest that dgstudy is tested on. Check it on a study whose results you know, with "
            "`dgstudy reproduce`."
        )
    if launch()[0] == 1 < _slurm_tasks():
        warnings.append(f"this runs on one of Slurm's {_slurm_tasks()} tasks alone. {_SLURM_CURE}")
    for warning in warnings if launch()[1] == 0 else ():
        print(f"dgstudy: warning: {warning}", file=sys.stderr, flush=True)


def faults() -> list[str]:
    """What keeps an installed DOLFINx from serving."""
    import dolfinx
    from petsc4py import PETSc

    from dgstudy.fenicsx.release import OLDEST_TESTED, RELEASE

    found = []
    if RELEASE < OLDEST_TESTED:
        found.append(f"DOLFINx {dolfinx.__version__} is too old. {GET_DOLFINX}")
    if PETSc.ScalarType.__name__ != "float64" or not PETSc.Sys.hasExternalPackage("mumps"):
        found.append(f"PETSc must have real double precision scalars and MUMPS. {GET_DOLFINX}")
    if compiler() is None:  # a conda environment that is not activated may have one
        os.environ["PATH"] = f"{os.environ.get('PATH', os.defpath)}{os.pathsep}{sys.prefix}/bin"
    if compiler() is None:
        found.append("There is no C compiler, which the forms need. Install gcc, or set CC.")
    return found


def compiler() -> str | None:
    command = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    return shutil.which(shlex.split(command)[0])


def versions() -> dict[str, str]:
    from petsc4py import PETSc

    found = {"dgstudy": __version__, "python": platform.python_version()}
    for name in ("dolfinx", "basix", "ufl", "ffcx", "numpy", "mpi4py"):
        found[name] = importlib.import_module(name).__version__
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    with suppress(ImportError):
        found["slepc"] = importlib.import_module("slepc4py").__version__
    return found | {"mpi": _mpi_library()}


def machine() -> str:
    return f"{platform.system()} {platform.machine()}, {_allowed_cores()} cores"


def _mpi_library() -> str:
    from mpi4py import MPI

    return " ".join(
        MPI.Get_library_version().splitlines()[0].split(",")[0].replace("Version:", "").split()
    )
