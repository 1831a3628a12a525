"""`euler` as a careful user writes it by hand, in plain DOLFINx.

    mpirun -n 2 python benchmarks/baseline_euler.py WORKLOAD.json RESULTS.json

The residual is compiled once and for this processor, the mass matrix is inverted cell by cell, and
the stages work in place. The source and the boundary values come from the exact solution.
"""

import json
import os
import sys
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl import as_vector, dot, grad, inner, pi, sin

GAMMA = 1.4
FAST = {"cffi_extra_compile_args": ["-O3", "-march=native", "-fno-math-errno"]}


def primitive(u):
    v = as_vector([u[1], u[2]]) / u[0]
    return v, (GAMMA - 1) * (u[3] - u[0] * dot(v, v) / 2)


def flux(u):
    v, p = primitive(u)
    return ufl.outer(u, v) + p * ufl.as_matrix([[0, 0], [1, 0], [0, 1], [v[0], v[1]]])


def lax_friedrichs(left, right, n):
    def speed(u):
        v, p = primitive(u)
        return abs(dot(v, n)) + ufl.sqrt(GAMMA * p / u[0])

    fastest = ufl.max_value(speed(left), speed(right))
    return (dot(flux(left) + flux(right), n) - fastest * (right - left)) / 2


def solve(cell: str, n: int, degree: int, quadrature: int, steps: int, final_time: float) -> dict:
    comm = MPI.COMM_WORLD
    domain = mesh.create_unit_square(comm, n, n, mesh.CellType[cell])
    V = fem.functionspace(domain, ("DG", degree, (4,)))
    u, v, time = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    x, normal, t = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain), ufl.variable(time)
    rho = 2 + 0.5 * sin(2 * pi * (x[0] + x[1] - t))
    exact = as_vector([rho, 0.7 * rho, 0.3 * rho, 1 / (GAMMA - 1) + rho * (0.7**2 + 0.3**2) / 2])
    source = ufl.diff(exact, t) + ufl.div(flux(exact))
    dx, dS, ds = (measure(degree=quadrature) for measure in (ufl.dx, ufl.dS, ufl.ds))
    force = (inner(flux(u), grad(v)) + inner(source, v)) * dx
    force -= inner(lax_friedrichs(u("+"), u("-"), normal("+")), ufl.jump(v)) * dS
    force -= inner(lax_friedrichs(u, exact, normal), v) * ds
    force = fem.form(force, jit_options=FAST)

    # All cells have the same area, and so the same block of the mass matrix.
    points, weights = basix.make_quadrature(domain.basix_cell(), 2 * degree)
    basis = V.element.basix_element.tabulate(0, points)[0, :, :, 0]
    inverse = np.kron(np.linalg.inv(basis.T * weights @ basis) * n**2, np.eye(4))
    owned, b = 4 * V.dofmap.index_map.size_local, fem.Function(V).x
    state = u.x.array[:owned].reshape(-1, len(inverse))

    def inverted(form: fem.Form, out: np.ndarray) -> None:
        b.array[:] = 0
        fem.assemble_vector(b.array, form)
        b.scatter_reverse(la.InsertMode.add)
        np.matmul(b.array[:owned].reshape(out.shape), inverse, out=out)

    fine = ufl.dx(degree=2 * degree + 6)
    inverted(fem.form(inner(exact, v) * fine, jit_options=FAST), state)
    dt, (start, total, k) = final_time / steps, (np.empty_like(state) for _ in range(3))
    for step in range(steps):
        start[:] = total[:] = state
        for c, ahead, weight in (0, 0.5, 1 / 6), (0.5, 0.5, 1 / 3), (0.5, 1, 1 / 3), (1, 0, 1 / 6):
            time.value = (step + c) * dt
            u.x.scatter_forward()
            inverted(force, k)
            total += np.multiply(k, weight * dt, out=state)
            np.add(start, np.multiply(k, ahead * dt, out=k), out=state)
        state[:] = total
    e = u - exact
    squares = {"density": e[0] ** 2, "momentum": e[1] ** 2 + e[2] ** 2, "energy": e[3] ** 2}
    return {
        f"{name}_L2": comm.allreduce(fem.assemble_scalar(fem.form(square * fine))) ** 0.5
        for name, square in squares.items()
    }


if __name__ == "__main__":
    row = solve(**json.loads(Path(sys.argv[1]).read_text()))
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[2]).write_text(json.dumps(row))
