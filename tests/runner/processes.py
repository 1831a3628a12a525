"""Runs in processes of their own, for tests that disturb them."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
from conftest import python_command

from dgstudy import Results, Study

RUN = ("-m", "dgstudy", "run", "study.toml", "--out", "out", "--no-report")


def descendants(pid):
    children = []
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, path.read_text().split())
    return [pid, *(each for child in children for each in descendants(child))]


@contextmanager
def started(folder, ranks, until, *flags, **options):
    """A run, from the moment when `until` holds; on leaving, all its processes are killed."""
    command = python_command(*RUN, *flags, ranks=ranks)
    process = subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )
    try:
        while not until():
            assert process.poll() is None, "the run ended too early"
            time.sleep(0.002)
        yield process
    finally:
        for pid in descendants(process.pid)[::-1] if process.poll() is None else ():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.wait()


def assert_like_undisturbed(folder):
    tables = (
        Results.load(folder / "out").to_pandas(),
        Study.from_file(folder / "study.toml").run().to_pandas(),
    )
    varying = ["seconds", "ranks", "residual"]
    pd.testing.assert_frame_equal(*(table.drop(columns=varying) for table in tables), rtol=1e-6)
