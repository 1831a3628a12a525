"""The wall time and the peak memory of whole processes."""

import os
import re
import resource
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from dgstudy.machine.stack import THREADS

MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
PEERS_PYTHON = Path(__file__).parent.parent / ".venv-peers" / "bin" / "python"
# Each rank reports its own peak as it ends.
_REPORTER = """
import atexit, os, resource, runpy, sys
atexit.register(lambda: os.write(2, b"peak %d\\n" % resource.getrusage(0).ru_maxrss))
del sys.argv[0]
run = runpy.run_path if sys.argv[0].endswith(".py") else runpy.run_module
run(sys.argv[0], run_name="__main__")
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float  # the sum of the ranks' peaks
    cpu: float  # seconds, over all ranks
    largest: float  # the greatest of those peaks


def measure(
    *arguments: object, ranks: int = 2, python: object = sys.executable, **env: str
) -> Cost:
    """Run a script or a module with its arguments."""
    launcher = [MPIRUN, "-n", ranks] if ranks > 1 else []
    command = [str(word) for word in (*launcher, python, "-c", _REPORTER, *arguments)]
    environment = os.environ | dict.fromkeys(THREADS, "1") | env
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    start, before = time.perf_counter(), _cpu()
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    seconds = time.perf_counter() - start
    if done.returncode:
        sys.exit(f"{arguments} failed:\n{done.stdout}{done.stderr}")
    unit = 1 if sys.platform == "darwin" else 1024  # of ru_maxrss, in bytes
    peaks = [int(peak) * unit / 1e9 for peak in re.findall(r"peak\s*(\d+)", done.stderr)]
    return Cost(seconds, sum(peaks), _cpu() - before, max(peaks))


def _cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def dgstudy(study: Path, out: Path, *flags: str, ranks: int = 2, **env: str) -> Cost:
    arguments = ("run", study, "--out", out, "--no-report", "--fresh", *flags)
    return measure("dgstudy", *arguments, ranks=ranks, **env)
