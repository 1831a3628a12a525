"""Explicit steps for the Euler equations: `run.py euler` and `run.py euler-size`.

The first times whole processes against scripts in DOLFINx and NGSolve. The second gives the memory
and the time of a stage for each unknown, at the workload's size and at ten times that.
"""

import csv
import json
import re
import sys
import tomllib
from pathlib import Path

from processes import PEERS_PYTHON, Cost, dgstudy, measure

HERE = Path(__file__).parent
WORKLOAD = HERE / "euler.toml"
CELLS = ("quadrilateral", "triangle")
STAGES = 4


def timed(scratch: Path, repeats: int = 1, **changes: object) -> tuple[Cost, dict, dict]:
    """The median run of the workload with other values, its row, and the work for a script."""
    text = WORKLOAD.read_text()
    for key, value in changes.items():
        text = re.sub(rf"(?m)^{key} = .*", f"{key} = {json.dumps(value)}", text)
    (study := scratch / "euler.toml").write_text(text)
    runs = [dgstudy(study, scratch / "euler") for _ in range(repeats)]
    (row,) = csv.DictReader((scratch / "euler" / "results.csv").read_text().splitlines())
    if row["solver"] != "explicit+generated":
        sys.exit(f"the steps took no generated code: {row['note']}")
    tables = tomllib.loads(text)
    work = {key: tables["sweep"][key] for key in ("n", "degree", "quadrature", "steps")}
    work |= {"cell": tables["mesh"]["cell"], "final_time": tables["problem"]["final_time"]}
    return sorted(runs, key=lambda cost: cost.seconds)[repeats // 2], row, work


def against_peers(scratch: Path) -> None:
    peers = {"baseline": (HERE / "baseline_euler.py", {})}
    if PEERS_PYTHON.exists():
        peers["NGSolve"] = (HERE / "ngsolve_euler.py", {"ranks": 1, "python": PEERS_PYTHON})
    else:
        print("NGSolve is left out; `make bench-peers` installs it")
    small, whole, errors = (scratch / f"{name}.json" for name in ("small", "whole", "errors"))
    for cell in CELLS:
        timed(scratch, cell=cell, steps=20, final_time=0.001)  # warms the cache
        ours, row, work = timed(scratch, repeats=3, cell=cell)
        print(f"euler, {cell}s: {row['dofs']} unknowns, {row['solver']}")
        print(f"  dgstudy   {ours.seconds:7.2f} s  {ours.gigabytes:5.2f} GB", flush=True)
        small.write_text(json.dumps(work | {"n": 4, "steps": 4}))
        whole.write_text(json.dumps(work))
        for peer, (script, options) in peers.items():
            if peer == "baseline":  # NGSolve has no cache to warm
                measure(script, small, errors, **options)
            cost, theirs = measure(script, whole, errors, **options), json.loads(errors.read_text())
            seconds = cost.seconds - theirs.pop("compiling", 0.0)
            worst = max(
                abs(float(row[f"error_{norm}"]) / value - 1) for norm, value in theirs.items()
            )
            if not worst < 1e-3:
                sys.exit(f"{peer}'s errors differ by {worst:.2%}")
            print(
                f"  {peer:<9} {seconds:7.2f} s  {cost.gigabytes:5.2f} GB  dgstudy is "
                f"{seconds / ours.seconds:.1f}x as fast; errors agree to {worst:.0e}",
                flush=True,
            )


def by_size(scratch: Path) -> None:
    """A stage's time is from the difference of two runs, so that it leaves out the set-up."""
    (imported := scratch / "imports.py").write_text("import dgstudy.cli, dgstudy.runner.run")
    imports = measure(imported).gigabytes
    print(f"euler-size: the imports take {imports:.2f} GB on 2 ranks")
    for cell in CELLS:
        peaks = []
        for n, few, many in (96, 60, 860), (304, 60, 160):
            runs = [
                timed(scratch, repeats, cell=cell, n=n, steps=steps, final_time=steps * 0.0048 / n)
                for steps, repeats in ((few, 3 if n < 100 else 1), (many, 1))
            ]
            (short, row, _), (long, *_) = runs
            unknowns = int(row["dofs"])
            stage = 2 * (long.seconds - short.seconds) / (STAGES * (many - few) * unknowns)
            peaks.append((long.gigabytes, unknowns))
            print(
                f"  {cell:<13} {unknowns:8} unknowns: {1e9 * stage:.2f} ns for each in a stage on "
                f"one core, and {1e9 * (long.gigabytes - imports) / unknowns:.0f} bytes",
                flush=True,
            )
        gigabytes, unknowns = (large - small for small, large in zip(*peaks, strict=True))
        print(f"  each further unknown takes {1e9 * gigabytes / unknowns:.0f} bytes")


WORKLOADS = {"euler": against_peers, "euler-size": by_size}
