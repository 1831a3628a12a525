"""Waiting for other ranks, but not for ever."""

import math
import sys
import time

from mpi4py import MPI

PATIENCE = 20.0  # seconds that a rank which has failed waits for the others, at the least


def wait(request: MPI.Request, deadline: float = math.inf) -> bool:
    """Wait without taking a core from ranks that still work; False if the deadline passes."""
    start = time.monotonic()
    while not request.Test():
        now = time.monotonic()
        if now > deadline:
            return False
        if now - start > 0.002:
            time.sleep(min((now - start) / 20, 0.02))
    return True


def abort(comm: MPI.Comm, cause: object) -> None:
    print(
        f"dgstudy: rank {comm.rank} failed while the others wait for it in a "
        f"collective call, so the run stops. Finished cases are kept. {cause}",
        file=sys.stderr,
        flush=True,
    )
    time.sleep(0.2)  # for the launcher to pass the message on
    comm.Abort(1)


def before_clean_up(comm: MPI.Comm) -> None:
    """Destroying a factorisation is collective. A rank that has failed alone would hang in it."""
    if comm.size > 1:
        error = sys.exception()
        if not wait(comm.Ibarrier(), time.monotonic() + PATIENCE if error else math.inf):
            abort(comm, repr(error))
