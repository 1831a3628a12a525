import inspect
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Some tests run themselves as scripts under mpirun, and import `studies` there.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # conda-forge's OpenBLAS heeds only this one
# Tests run more ranks than a small machine has cores, so waiting ranks must not spin.
os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "1")
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")
os.environ.setdefault("OMPI_MCA_btl", "self,sm")  # one machine, which may have no network
# CI and containers run as root, which Open MPI wants to be told twice.
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
# What Open MPI's mpirun adds when a rank exits with an error.
LAUNCHERS_BANNER = re.compile(r"^-{74}\n.*?^-{74}\n", re.MULTILINE | re.DOTALL)
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


# Dense and sparse eigensolvers and factorisations of nearly singular matrices.
ROUNDING = ("test_constants", "test_solvers")


def pytest_configure(config):
    if config.option.markexpr == "not long":  # half of that time goes to compiling forms
        os.environ.setdefault("_DGSTUDY_FORM_OPTIMISATION", "-O1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Choose for `make test-stacks`. A test or a fixture that speaks of ranks joins by itself."""
    for item in items:
        if any(item.callspec.id in mark.args for mark in item.iter_markers("long_for")):
            item.add_marker(pytest.mark.long(on_stacks=True))
        fixtures = [d.func for ds in item._fixtureinfo.name2fixturedefs.values() for d in ds]
        parallel = "python" in item.fixturenames and any(
            map(sets_ranks, [item.function, *fixtures])
        )
        if parallel or item.path.name.startswith("test_mesh"):  # HDF5 and mesh creation differ too
            item.add_marker("stacks")
        if item.path.name.startswith(ROUNDING):
            item.add_marker("rounding")


@cache
def sets_ranks(function):
    return function.__module__ != __name__ and "ranks=" in inspect.getsource(function)


def python_command(*arguments, ranks=1):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


@pytest.fixture(scope="session")
def python():
    """Run Python with the given arguments in new processes, under mpirun if `ranks` > 1."""

    def run(*arguments, ranks=1, status=0, timeout=400, **options):
        command = python_command(*arguments, ranks=ranks)
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
        assert status is None or done.returncode == status, done.stdout + done.stderr
        done.stderr = LAUNCHERS_BANNER.sub("", done.stderr)
        return done

    return run
