"""What a cluster would gain, as far as a small machine can tell:  cluster.py [memory] [schedule]

docs/performance.md has the method and figures.
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from processes import dgstudy

from dgstudy import Study
from dgstudy.runner.parallel.costs import Job
from dgstudy.runner.parallel.schedule import Ranks, Task, replay, schedule
from dgstudy.runner.parallel.sizing import Sizing, grouped
from dgstudy.study.cases import Case

TETRAHEDRA = """
problem = { equation = "elliptic", exact = "exp(x)*sin(pi*y)*cos(z)" }
mesh = { cell = "tetrahedron" }
sweep = { method = "cg", degree = 1, n = %d }
"""
SWEEP = """
problem = { equation = "elliptic", exact = "exp(x)*sin(pi*x)*sin(2*pi*y)", diffusion = "1 + k*x" }
mesh = { cell = "triangle" }
sweep = { method = ["cg", "sipg", "nipg"], degree = [1, 2, 3], n = %s }
parameters = { k = %s }
"""
MESHES = [8, 16, 32, 64, 128]
GROUP = ["method", "degree", "n"]


def memory(folder: Path) -> None:
    study, out, peaks = folder / "study.toml", folder / "out", {}
    study.write_text(TETRAHEDRA % 2)
    dgstudy(study, out, ranks=1)  # fills the form cache
    study.write_text(TETRAHEDRA % 88)
    for ranks in (1, 4):
        peaks[ranks] = dgstudy(study, out, "--parallel", "together", ranks=ranks).largest
        (error,) = pd.read_csv(out / "results.csv").error_u_L2
        print(f"{6 * 88**3:,} cells on {ranks}: {peaks[ranks]:.2f} GB, L2 error {error:.9e}")
    print(f"The largest of 4 ranks peaks at {peaks[4] / peaks[1]:.0%} of one rank.", flush=True)


def measured(folder: Path) -> pd.DataFrame:
    """For each group: its first case's seconds, a later one's, and the gain from a second rank."""
    study, out, seconds = folder / "study.toml", folder / "out", {}
    study.write_text(SWEEP % (MESHES, [1, 2]))
    for ranks in (1, 2):
        dgstudy(study, out, "--parallel", "together", ranks=ranks)
        rows = pd.read_csv(out / "results.csv")
        seconds[ranks] = rows.pivot(index=GROUP, columns="k", values="seconds")
    first, later = seconds[1][1], seconds[1][2]
    # One group paid for each mesh. Any piece may have to.
    setting_up = (first - later).clip(lower=0).groupby("n").transform("max")
    gain = (seconds[1].sum(axis=1) / seconds[2].sum(axis=1)).clip(upper=2)
    return pd.DataFrame({"setting_up": setting_up, "case": later, "gain": gain})


def simulate(folder: Path, costs: pd.DataFrame, values: int) -> None:
    (folder / "study.toml").write_text(SWEEP % (MESHES, f"{{ from = 1, to = {values} }}"))
    start = time.perf_counter()
    plan = Study.from_file(folder / "study.toml")._plan
    sizing = Sizing(plan)
    jobs = [Job(group, sizing.size(group[0])) for group in grouped(plan.cases)]
    reading = time.perf_counter() - start

    def of(case: Case) -> dict[str, float]:
        return table[tuple(case.axes[axis] for axis in GROUP)]

    def lasts(job: Job, width: int) -> float:
        """Each doubling of a team is taken to gain what the second rank did."""
        serial = (cost := of(job.cases[0]))["setting_up"] + sum(of(c)["case"] for c in job.cases)
        return serial / cost["gain"] ** math.log2(width)

    def seconds(task: Task, width: int) -> float:
        return sum(lasts(part.of(jobs), width) for part in task.parts)

    table = costs.to_dict("index")
    work = sum(lasts(job, 1) for job in jobs)
    print(f"{len(plan.cases):,} cases, {work / 60:,.0f} minutes on one rank; simulated:")
    for count in (64, 1024):
        ranks, start = Ranks(count, memory=4e9, spared=True), time.perf_counter()
        queues, together = schedule(jobs, ranks, "auto")
        planning = reading + time.perf_counter() - start
        end = replay(queues, ranks, seconds).end + sum(seconds(task, count) for task in together)
        print(
            f"  {count:>5} ranks: {end:6.1f} s, efficiency {work / count / end:.0%}; with "
            f"{planning:.1f} s of planning {work / count / (end + planning):.0%}; "
            f"teams of {sorted([*queues, *[count] * bool(together)])}",
            flush=True,
        )


if __name__ == "__main__":
    named = sys.argv[1:] or ["memory", "schedule"]
    with tempfile.TemporaryDirectory() as name:
        if "memory" in named:
            memory(Path(name))
        if "schedule" in named:
            costs = measured(Path(name))
            for values in (10, 200, 2000):
                simulate(Path(name), costs, values)
