"""Sweeps in time against the hand-written loops of stepping_baseline.py."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from processes import dgstudy, measure

HERE = Path(__file__).parent
WORKLOADS = ["heat", "wave"]


def benchmark(name: str, scratch: Path, ranks: int = 2) -> None:
    study, out, cases, rows = HERE / f"{name}.toml", *(scratch / f for f in (name, "cases", "rows"))
    options = {"ranks": ranks, "XDG_CACHE_HOME": str(scratch / f"cache-{name}")}
    cold, *runs = (dgstudy(study, out, **options) for _ in range(4))
    warm = sorted(runs, key=lambda cost: cost.seconds)[1]
    ours = pd.read_csv(out / "results.csv").sort_values(["n", "degree"], ignore_index=True)
    work = ours[["n", "degree", "sigma", "scheme", "steps", "dt"]]
    for some in work[work.n == work.n.min()], work:  # the first warms its cache
        some.to_json(cases, orient="records", double_precision=15)
        cost = measure(HERE / "stepping_baseline.py", cases, rows, **options)
    theirs = pd.read_json(rows, precise_float=True)
    ratios = ours[["error_u_L2", "error_u_H1"]].to_numpy() / theirs[["u_L2", "u_H1"]].to_numpy()
    if not (worst := np.abs(ratios - 1).max()) < 1e-3:
        sys.exit(f"the errors differ by {worst:.2%}")
    print(
        f"{name}: {len(ours)} cases, {ours.steps.sum():,} steps\n"
        f"  dgstudy   {warm.seconds:7.2f} s  {warm.gigabytes:5.2f} GB  {warm.cpu:.1f} s of CPU, "
        f"cold cache {cold.seconds:.1f} s\n"
        f"  baseline  {cost.seconds:7.2f} s  {cost.gigabytes:5.2f} GB  {cost.cpu:.1f} s of CPU; "
        f"dgstudy is {cost.seconds / warm.seconds:.1f}x as fast; errors agree to {worst:.0e}",
        flush=True,
    )
