"""What a Newton step costs, in solves of a linear problem like its Jacobian, on one rank.

Only the solves are timed, with their assembly: the best of three, in CPU time, after compiling.
"""

import sys
import time

from ufl import as_vector, cos, div, dot, grad, inner, sin

import dgstudy
from dgstudy.discrete.solving.cases import Solving

LIMIT = 1.3
RUNS = int(sys.argv[1]) if sys.argv[1:] else 3
FLOW = {"viscosity": 0.02, "boundary": {"ymax": {"dirichlet": ["16*x^2*(1 - x)^2", 0]}}}
QUASILINEAR = {"diffusion": "1 + u^2", "source": 10}
LINEARISED = {"diffusion": "1 + x*y", "source": 10, "advection": ["y", "x"]}


@dgstudy.method("stokes", degrees=[2])
def oseen(s):
    (u, p), (v, q) = s.arguments("Lagrange", s.element("Lagrange", 1, scalar=True))
    a, L = s.galerkin(u, v)
    x = s.problem.x
    wind = as_vector([sin(x[1]), cos(x[0])])
    return dgstudy.Forms(a + (inner(dot(grad(u), wind), v) - p * div(v) - q * div(u)) * s.dx, L)


WORKLOADS = {
    "diffusion 1 + u², SIPG": ("triangle", 64, (QUASILINEAR, "sipg"), (LINEARISED, "sipg")),
    "Bratu in 3D, CG": (
        "tetrahedron",
        12,
        ({"source": "6*exp(u)"}, "cg"),
        ({"source": "exp(x)", "reaction": "-6*x*y"}, "cg"),
    ),
    "driven cavity, Taylor–Hood": (
        "triangle",
        64,
        (FLOW | {"equation": "navier-stokes"}, "taylor-hood"),
        (FLOW | {"equation": "stokes"}, oseen),
    ),
}


def cost(cell: str, n: int, problem: dict, method: object) -> tuple[float, dict]:
    """The seconds for each iteration, and the case's row."""
    times, solve = [], Solving.solve

    def timed(self: Solving, *arguments: object) -> object:
        for form in (self._system.d.a, self._system.d.L):
            self._system.d.compiled(form)
        start = time.process_time()
        solution = solve(self, *arguments)
        times.append(time.process_time() - start)
        return solution

    Solving.solve = timed
    try:
        for size in (2, *[n] * RUNS):
            study = dgstudy.Study(
                {"equation": "elliptic"} | problem,
                {"cell": cell},
                {"method": method, "n": size, "degree": 2},
                measure={"errors": False},
                solver={"kind": "direct"},
            )
            row = study.run(progress=False).to_pandas().iloc[0]
    finally:
        Solving.solve = solve
    return min(times[-RUNS:]) / row.iterations, row


if __name__ == "__main__":
    ratios = []
    for name, (cell, n, nonlinear, linear) in WORKLOADS.items():
        (step, row), (solve, _) = cost(cell, n, *nonlinear), cost(cell, n, *linear)
        ratios.append(step / solve)
        print(
            f"{name:<28} {row.dofs:>7,} unknowns  {row.iterations} steps of {step:.2f} s  "
            f"linear solve {solve:.2f} s  ratio {ratios[-1]:.2f}",
            flush=True,
        )
    sys.exit(f"A step costs more than {LIMIT} linear solves." if max(ratios) > LIMIT else 0)
