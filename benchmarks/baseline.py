"""The loop that a careful user writes by hand, in plain DOLFINx.

    mpirun -n 2 python benchmarks/baseline.py WORKLOAD.json RESULTS.json

σ and ε are Constants, and the forms, the matrix and the solver are made once per mesh and degree.
"""

import json
import os
import sys
import time
from itertools import product
from pathlib import Path

# One thread for each rank, as dgstudy has. A threaded BLAS would fight the ranks for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import avg, div, dot, exp, grad, jump, pi, sin

SOLVERS = {
    2: {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    3: {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
}


def solve_group(dim: int, cells: int, degree: int, sigmas: list, epsilons: list) -> list[dict]:
    comm = MPI.COMM_WORLD
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(comm, *[cells] * dim)
    V = fem.functionspace(domain, ("DG", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    if dim == 2:
        exact = exp(x[0]) * sin(pi * x[0]) * sin(2 * pi * x[1])
    else:
        exact = sin(pi * x[0]) * sin(pi * x[1]) * sin(pi * x[2])
    sigma, epsilon = fem.Constant(domain, 1.0), fem.Constant(domain, -1.0)
    h = ufl.CellVolume(domain) / ufl.FacetArea(domain)
    h_inside = ufl.min_value(h("+"), h("-"))
    dx, ds = ufl.dx(degree=2 * degree + 4), ufl.ds(degree=2 * degree + 4)

    a = dot(grad(u), grad(v)) * ufl.dx
    a += (-dot(avg(grad(u)), jump(v, n)) + epsilon * dot(avg(grad(v)), jump(u, n))) * ufl.dS
    a += sigma / h_inside * jump(u) * jump(v) * ufl.dS
    a += (-dot(grad(u), n) * v + epsilon * dot(grad(v), n) * u + sigma / h * u * v) * ufl.ds
    L = -div(grad(exact)) * v * dx + (epsilon * dot(grad(v), n) + sigma / h * v) * exact * ds
    options = SOLVERS[dim] | {"ksp_error_if_not_converged": True}
    problem = LinearProblem(a, L, petsc_options_prefix="baseline_", petsc_options=options)

    e = exact - problem.u
    jumps = sigma / h_inside * jump(problem.u) ** 2 * ufl.dS + sigma / h * e**2 * ds
    squares = fem.form([e**2 * dx, dot(grad(e), grad(e)) * dx, jumps])
    rows = []
    for sigma.value, epsilon.value in product(sigmas, epsilons):
        start = time.perf_counter()
        problem.solve()
        l2, h1, penalty = comm.allreduce(np.array([fem.assemble_scalar(form) for form in squares]))
        case = {"n": cells, "degree": degree, "sigma": float(sigma), "epsilon": float(epsilon)}
        case["seconds"] = time.perf_counter() - start
        errors = np.sqrt([l2, h1, h1 + penalty]).tolist()
        rows.append(case | dict(zip(("u_L2", "u_H1", "u_energy"), errors, strict=True)))
    return rows


if __name__ == "__main__":
    work = json.loads(Path(sys.argv[1]).read_text())
    rows = [
        row
        for cells, degree in product(work["n"], work["degree"])
        for row in solve_group(work["dim"], cells, degree, work["sigma"], work["epsilon"])
    ]
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[2]).write_text(json.dumps(rows))
