"""`euler` in NGSolve, on two threads: ngsolve_euler.py WORKLOAD.json RESULTS.json

The operator is applied without a matrix, from integrands that are compiled to C++. NGSolve keeps no
cache of them, so the script reports the seconds that this takes, for the caller to leave out.
"""

import json
import os
import sys
import time
from pathlib import Path

import ngsolve as ng
from ngsolve import CF, InnerProduct, x, y
from ngsolve.meshes import MakeStructured2DMesh

GAMMA = 1.4


def primitive(u):
    v = CF((u[1], u[2])) / u[0]
    return v, (GAMMA - 1) * (u[3] - u[0] * InnerProduct(v, v) / 2)


def flux(u):
    v, p = primitive(u)
    rows = u[0] * v, u[1] * v + CF((p, 0)), u[2] * v + CF((0, p)), (u[3] + p) * v
    return CF(rows, dims=(4, 2))


def lax_friedrichs(left, right, n):
    def speed(u):
        v, p = primitive(u)
        return ng.IfPos(v * n, v * n, -v * n) + ng.sqrt(GAMMA * p / u[0])

    a, b = speed(left), speed(right)
    return ((flux(left) + flux(right)) * n - ng.IfPos(a - b, a, b) * (right - left)) / 2


def solve(cell: str, n: int, degree: int, quadrature: int, steps: int, final_time: float) -> dict:
    mesh = MakeStructured2DMesh(cell == "quadrilateral", n, n, flip_triangles=True)
    space = ng.L2(mesh, order=degree) ** 4
    (u, v), t, normal = space.TnT(), ng.Parameter(0), ng.specialcf.normal(2)
    rho = 2 + 0.5 * ng.sin(2 * ng.pi * (x + y - t))
    exact = CF((rho, 0.7 * rho, 0.3 * rho, 1 / (GAMMA - 1) + rho * (0.7**2 + 0.3**2) / 2))
    source = exact.Diff(t) + flux(exact)[:, 0].Diff(x) + flux(exact)[:, 1].Diff(y)
    bonus = {"bonus_intorder": quadrature - 2 * degree}
    force = ng.BilinearForm(space, nonassemble=True)
    before = time.perf_counter()
    for integrand, measure in (
        (InnerProduct(flux(u), ng.Grad(v)) + source * v, ng.dx(**bonus)),
        (-lax_friedrichs(u, u.Other(), normal) * (v - v.Other()), ng.dx(skeleton=True, **bonus)),
        (-lax_friedrichs(u, exact, normal) * v, ng.ds(skeleton=True, **bonus)),
    ):
        force += integrand.Compile(realcompile=True, wait=True, maxderiv=0) * measure
    compiling = time.perf_counter() - before
    solution, inverse = ng.GridFunction(space), space.InvM()
    load = ng.LinearForm(exact * v * ng.dx(bonus_intorder=6)).Assemble()
    state = solution.vec
    state.data = inverse * load.vec
    dt, (start, total, b, k) = final_time / steps, (state.CreateVector() for _ in range(4))
    for step in range(steps):
        start.data = total.data = state
        for c, ahead, weight in (0, 0.5, 1 / 6), (0.5, 0.5, 1 / 3), (0.5, 1, 1 / 3), (1, 0, 1 / 6):
            t.Set((step + c) * dt)
            force.Apply(state, b)
            k.data = inverse * b
            total.data += weight * dt * k
            state.data = start + ahead * dt * k
        state.data = total
    e = solution - exact
    squares = {"density": e[0] ** 2, "momentum": e[1] ** 2 + e[2] ** 2, "energy": e[3] ** 2}
    return {"compiling": compiling} | {
        f"{name}_L2": ng.Integrate(square, mesh, order=2 * degree + 6) ** 0.5
        for name, square in squares.items()
    }


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"  # for ngscxx
    ng.SetNumThreads(2)
    with ng.TaskManager():
        row = solve(**json.loads(Path(sys.argv[1]).read_text()))
    Path(sys.argv[2]).write_text(json.dumps(row))
