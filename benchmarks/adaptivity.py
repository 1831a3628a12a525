"""The cost of estimating, marking and refining, against that of the solve.

Run `python benchmarks/adaptivity.py [case ...]`. Times are CPU seconds on one rank, in the first
cycle past a number of unknowns, whose forms earlier cycles have compiled. The exit status is 1 if
the three steps together take longer than the solve.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from mpi4py import MPI

from dgstudy import Study
from dgstudy.discrete.solving.cases import Solving
from dgstudy.machine.cache import Cache
from dgstudy.machine.team import Team
from dgstudy.meshes.adaptive.mesh import AdaptedMesh
from dgstudy.runner.adapting import marks
from dgstudy.runner.case import CaseRunner
from dgstudy.runner.outputs import Outputs

CORNER = "(x^2 + y^2)^(1/3)*sin(2/3*(atan2(-y, -x) + pi))"
CASES = {  # cell, method, degree, strategy, unknowns
    "cg1": ("triangle", "cg", 1, "h", 100_000),
    "cg3": ("triangle", "cg", 3, "h", 100_000),
    "sipg1": ("triangle", "sipg", 1, "h", 100_000),
    "sipg2": ("triangle", "sipg", 2, "h", 100_000),
    "hanging": ("quadrilateral", "sipg", 2, "h", 100_000),
    "tetrahedra": ("tetrahedron", "sipg", 2, "h", 50_000),
    "hp": ("triangle", "sipg", 2, "hp", 10_000),
}


@contextmanager
def timed(times: dict[str, float], step: str) -> Iterator[None]:
    start = time.process_time()
    yield
    times[step] = time.process_time() - start


def cycle_times(
    cell: str, method: str, degree: int, strategy: str, unknowns: int
) -> tuple[int, dict[str, float]]:
    problem = {"equation": "elliptic", "exact": CORNER}
    sweep = {"method": method, "n": 4, "degree": degree, "strategy": strategy, "adapt": 0}
    plan = Study(problem, {"cell": cell, "shape": "l-shape"}, sweep)._plan
    case, times = plan.cases[0], {}
    mesh = AdaptedMesh.of(case.recipe.build(), strategy == "hp")
    while True:
        with closing(Cache(Team(MPI.COMM_SELF))) as cache:
            runner = CaseRunner(plan, cache, Outputs(plan, None), mesh.grid)
            d = runner.system(case).d
            system = runner.system(
                case, {"sigma": d.trace.auto(-1), "epsilon": -1} if d.axis_constants else {}
            )
            with timed(times, "solve"), closing(Solving(system, plan.solver, [])) as solving:
                solving.solve()
            with timed(times, "estimate and mark"):
                found = marks(case, mesh, runner)
            with timed(times, "refine"):
                mesh = mesh.refined(found)
            if d.dofs > unknowns:
                return d.dofs, times


if __name__ == "__main__":
    missed = False
    for name in sys.argv[1:] or CASES:
        dofs, times = cycle_times(*CASES[name])
        share = sum(times.values()) / times["solve"] - 1
        steps = ", ".join(f"{step} {seconds:.3f} s" for step, seconds in times.items())
        print(f"{name:<11}{dofs:>8,} unknowns: {steps}; {share:.0%} of the solve", flush=True)
        missed |= share >= 1
    sys.exit(missed)
