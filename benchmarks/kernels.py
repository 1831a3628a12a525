"""The rate of the operator without a matrix, on one core, against what that core can do.

Each figure is the best of several repeats. The bandwidth is that of copying 256 MB, counting what
is read and what is written, and the peak is that of the BLAS on a product of large matrices.
"""

import sys
import time
import tomllib
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dgstudy import Study
from dgstudy.discrete.matrix_free.penalty import PenaltyOperator
from dgstudy.machine.cache import Cache
from dgstudy.machine.team import Team
from dgstudy.runner.case import CaseRunner
from dgstudy.runner.outputs import Outputs


def best(step: Callable[[], object], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        step()
        times.append(time.process_time() - start)
    return min(times)


def operations(operator: PenaltyOperator) -> int:
    """On one cell, in the products with tables alone, for constant coefficients in 3D."""
    t = operator.reference.tables
    if operator.reference.simplex:
        facet = t["FACET_POINTS"] * (t["FACET_NODES"] + t["MODES"])
        return 2 * (3 * np.count_nonzero(t["GRADIENT"]) + 2 * t["FACETS"] * facet)
    n = t["LINE"]
    return 2 * (12 * n**4 + 2 * t["FACETS"] * 7 * n**3)


def report(name: str, bandwidth: float, peak: float) -> None:
    tables = tomllib.loads(Path(__file__).with_name(f"{name}.toml").read_text())
    plan = Study(**tables)._plan
    with closing(Team(MPI.COMM_SELF)) as team, closing(Cache(team)) as cache:
        d = CaseRunner(plan, cache, Outputs(plan, None)).system(plan.cases[0]).d
        operator = d.matrix_free.operator()
        x, y = np.random.default_rng(0).random((2, operator.size))
        seconds = best(lambda: operator.call("apply", x, x[:0], y))
        traffic = (operator.bytes + x.nbytes + y.nbytes) / seconds
        flops = operations(operator) * operator.cells / seconds
        print(
            f"  {name:<11} {operator.size / seconds / 1e6:4.0f} million unknowns/s, "
            f"{traffic / bandwidth:.0%} of the bandwidth, {flops / peak:.0%} of the peak"
        )


if __name__ == "__main__":
    source, target = np.ones((2, 2**25))
    square = np.ones((1500, 1500))
    bandwidth = 2 * source.nbytes / best(lambda: np.copyto(target, source), 3)
    peak = 2 * len(square) ** 3 / best(lambda: square @ square, 3)
    print(f"operator, on one core of {bandwidth / 1e9:.1f} GB/s and {peak / 1e9:.0f} Gflop/s")
    for workload in sys.argv[1:] or ["large", "high-order"]:
        report(workload, bandwidth, peak)
