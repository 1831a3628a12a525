"""dgstudy against hand-written loops: run.py [sweep] [scan] [large] [hdg]

Whole processes on 2 ranks with a warm form cache. docs/performance.md has the method and figures.
"""

import json
import sys
import tempfile
from pathlib import Path

import condensation
import numpy as np
import pandas as pd
from processes import PEERS_PYTHON, dgstudy, measure

HERE = Path(__file__).parent
AXES = ["n", "degree", "sigma", "epsilon"]
NORMS = ["u_L2", "u_H1", "u_energy"]


def disagreement(ours: pd.DataFrame, path: Path) -> float:
    both = ours.merge(pd.DataFrame(json.loads(path.read_text())), on=AXES, validate="1:1")
    assert len(both) == len(ours)
    worst = max(np.abs(both[f"error_{norm}"] / both[norm] - 1).max(skipna=False) for norm in NORMS)
    if not worst < 1e-3:
        sys.exit(f"the errors differ by {worst:.2%}")
    return worst


def benchmark(name: str, scratch: Path) -> None:
    study, out, cache = HERE / f"{name}.toml", scratch / name, str(scratch / f"cache-{name}")
    cold = dgstudy(study, out, XDG_CACHE_HOME=cache)
    serial = dgstudy(study, out, ranks=1, XDG_CACHE_HOME=cache)
    warm = sorted(
        (dgstudy(study, out, XDG_CACHE_HOME=cache) for _ in range(3)), key=lambda c: c.seconds
    )[1]
    ours = pd.read_csv(out / "results.csv")
    print(
        f"{name}: {len(ours)} cases\n"
        f"  dgstudy   {warm.seconds:7.2f} s  {warm.gigabytes:5.2f} GB  "
        f"cold cache {cold.seconds:.1f} s, 1 rank {serial.seconds:.1f} s "
        f"({serial.seconds / warm.seconds:.2f}x from 1 to 2 ranks)",
        flush=True,
    )

    work = {axis: ours[axis].unique().tolist() for axis in AXES} | {
        "dim": 3 if name == "large" else 2
    }
    small, whole, rows = (scratch / f"{file}.json" for file in ("small", "whole", "rows"))
    small.write_text(json.dumps(work | {"n": [4], "sigma": work["sigma"][-1:]}))
    whole.write_text(json.dumps(work))
    peers = {"baseline": (HERE / "baseline.py", {"XDG_CACHE_HOME": cache})}
    if name == "sweep" and PEERS_PYTHON.exists():
        peers["NGSolve"] = (HERE / "ngsolve_peer.py", {"ranks": 1, "python": PEERS_PYTHON})
    elif name == "sweep":
        print("  NGSolve is left out; `make bench-peers` installs it")
    for peer, (script, options) in peers.items():
        measure(script, small, rows, **options)  # warms its cache
        cost = measure(script, whole, rows, **options)
        print(
            f"  {peer:<9} {cost.seconds:7.2f} s  {cost.gigabytes:5.2f} GB  dgstudy is "
            f"{cost.seconds / warm.seconds:.1f}x as fast; "
            f"errors agree to {disagreement(ours, rows):.0e}",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for workload in sys.argv[1:] or ["sweep", "scan", "large", "hdg"]:
            if workload == "hdg":
                condensation.benchmark(Path(folder))
            else:
                benchmark(workload, Path(folder))
