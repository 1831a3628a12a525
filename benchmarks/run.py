"""dgstudy against hand-written loops.

    run.py [sweep] [scan] [large] [high-order] [variable] [operator] [hdg] [heat] [wave]
           [euler] [euler-size]

Whole processes on 2 ranks with a warm form cache. A workload that is named is also timed on one
rank. docs/performance.md has the method and figures.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import condensation
import explicit
import numpy as np
import pandas as pd
import stepping
from processes import PEERS_PYTHON, dgstudy, measure

from dgstudy.machine.stack import THREADS

HERE = Path(__file__).parent
AXES = ["n", "degree", "sigma", "epsilon"]
NORMS = ["u_L2", "u_H1", "u_energy"]
WITH_A_BASELINE = ["sweep", "scan", "large"]
NGSOLVE = {"sweep": "ngsolve_peer.py", "large": "ngsolve_large.py"}
STRIDE = {"scan": 5}  # the baseline takes only some σ, as each costs it the same


def disagreement(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    both = ours.merge(theirs, on=AXES, validate="1:1")
    assert len(both) == len(theirs) > 0
    worst = max(np.abs(both[f"error_{norm}"] / both[norm] - 1).max(skipna=False) for norm in NORMS)
    if not worst < 1e-3:
        sys.exit(f"the errors differ by {worst:.2%}")
    return worst


def benchmark(name: str, scratch: Path, on_one_rank: bool) -> float:
    """Returns the seconds for each unknown."""
    study, out, cache = HERE / f"{name}.toml", scratch / name, str(scratch / f"cache-{name}")
    cold = dgstudy(study, out, XDG_CACHE_HOME=cache)
    serial = on_one_rank and dgstudy(study, out, ranks=1, XDG_CACHE_HOME=cache)
    repeats = 3 if name in WITH_A_BASELINE else 1
    runs = [dgstudy(study, out, XDG_CACHE_HOME=cache) for _ in range(repeats)]
    warm = sorted(runs, key=lambda cost: cost.seconds)[repeats // 2]
    ours = pd.read_csv(out / "results.csv")
    each = warm.seconds / ours.dofs.sum()
    print(
        f"{name}: {len(ours)} cases, {', '.join(ours.solver.unique())}\n"
        f"  dgstudy   {warm.seconds:7.2f} s  {warm.gigabytes:5.2f} GB  "
        f"{1e6 * each:.1f} µs per unknown, cold cache {cold.seconds:.1f} s"
        + (f", {serial.seconds / warm.seconds:.2f}x from 1 to 2 ranks" if serial else ""),
        flush=True,
    )
    if name in WITH_A_BASELINE:
        compare(name, ours, warm.seconds, scratch, cache)
    return each


def compare(name: str, ours: pd.DataFrame, seconds: float, scratch: Path, cache: str) -> None:
    work = {axis: ours[axis].unique().tolist() for axis in AXES}
    work |= {"dim": 3 if name == "large" else 2, "sigma": work["sigma"][:: STRIDE.get(name, 1)]}
    small, whole, rows = (scratch / f"{file}.json" for file in ("small", "whole", "rows"))
    small.write_text(json.dumps(work | {"n": [4], "sigma": work["sigma"][-1:]}))
    whole.write_text(json.dumps(work))
    peers = {"baseline": (HERE / "baseline.py", {"XDG_CACHE_HOME": cache})}
    if name in NGSOLVE and PEERS_PYTHON.exists():
        peers["NGSolve"] = (HERE / NGSOLVE[name], {"ranks": 1, "python": PEERS_PYTHON})
    elif name in NGSOLVE:
        print("  NGSolve is left out; `make bench-peers` installs it")
    for peer, (script, options) in peers.items():
        measure(script, small, rows, **options)  # warms its cache
        cost = measure(script, whole, rows, **options)
        theirs, total = pd.DataFrame(json.loads(rows.read_text())), cost.seconds
        if left_out := len(ours) - len(theirs):
            total += left_out * theirs.seconds.median()
        print(
            f"  {peer:<9} {total:7.2f} s  {cost.gigabytes:5.2f} GB  dgstudy is "
            f"{total / seconds:.1f}x as fast; errors agree to {disagreement(ours, theirs):.0e}"
            + f"; from {len(theirs)} cases"
            * bool(left_out),
            flush=True,
        )


if __name__ == "__main__":
    named, costs = sys.argv[1:], {}
    with tempfile.TemporaryDirectory() as folder:
        others = ["high-order", "variable", "operator", "hdg", *stepping.WORKLOADS]
        others += explicit.WORKLOADS
        for workload in named or [*WITH_A_BASELINE, *others]:
            if workload == "hdg":
                condensation.benchmark(Path(folder))
            elif workload in stepping.WORKLOADS:
                stepping.benchmark(workload, Path(folder))
            elif workload in explicit.WORKLOADS:
                explicit.WORKLOADS[workload](Path(folder))
            elif workload == "operator":
                threads = dict.fromkeys(THREADS, "1")
                command = [sys.executable, HERE / "kernels.py"]
                subprocess.run(command, env=os.environ | threads, check=True)
            else:
                costs[workload] = benchmark(workload, Path(folder), on_one_rank=bool(named))
                if workload not in WITH_A_BASELINE and "large" in costs:
                    ratio = costs[workload] / costs["large"]
                    print(f"  {ratio:.1f} times `large`'s time per unknown")
