"""`large` in NGSolve, on two threads: ngsolve_large.py WORKLOAD.json RESULTS.json

Conjugate gradients to the baseline's 1e-8, preconditioned as in dgstudy: block Jacobi plus the
continuous space, which here gets BDDC around NGSolve's algebraic multigrid.
"""

import json
import sys
from pathlib import Path

import ngsolve as ng
from ngsolve import dx, grad, pi, sin, x, y, z
from ngsolve.krylovspace import CGSolver
from ngsolve.meshes import MakeStructured3DMesh

EXACT = sin(pi * x) * sin(pi * y) * sin(pi * z)


def solve(cells: int, degree: int, sigma: float) -> dict:
    mesh = MakeStructured3DMesh(hexes=False, nx=cells, ny=cells, nz=cells)
    space = ng.L2(mesh, order=degree, dgjumps=True, all_dofs_together=True)
    u, v = space.TnT()
    n, h = ng.specialcf.normal(3), ng.specialcf.mesh_size / 3
    dS, ds = dx(skeleton=True), ng.ds(skeleton=True)
    du, dv = u - u.Other(), v - v.Other()
    qu, qv = ((grad(w) + grad(w.Other())) * n / 2 for w in (u, v))
    inside = -qu * dv - qv * du + sigma / h * du * dv
    outside = -grad(u) * n * v - grad(v) * n * u + sigma / h * u * v
    a = ng.BilinearForm(grad(u) * grad(v) * dx + inside.Compile() * dS + outside.Compile() * ds)
    a.Assemble()
    load = ng.LinearForm((3 * pi**2 * EXACT).Compile() * v * dx(bonus_intorder=4)).Assemble()

    continuous = ng.H1(mesh, order=degree, dirichlet=".*")
    p, q = continuous.TnT()
    coarse = ng.BilinearForm(grad(p) * grad(q) * dx)
    cycle = ng.Preconditioner(coarse, "bddc", coarsetype="h1amg")
    coarse.Assemble()
    embedding = ng.ConvertOperator(continuous, space)
    size = space.ndof // mesh.ne
    blocks = [list(range(start, start + size)) for start in range(0, space.ndof, size)]
    inverse = a.mat.CreateBlockSmoother(blocks) + embedding @ cycle.mat @ embedding.T
    solution = ng.GridFunction(space)
    solution.vec.data = CGSolver(a.mat, inverse, tol=1e-8, maxiter=500) * load.vec

    slope = ng.CF(tuple(EXACT.Diff(c) for c in (x, y, z))) - grad(solution)
    squares = ng.CF(((EXACT - solution) ** 2, slope * slope)).Compile()
    l2, h1 = ng.Integrate(squares, mesh, order=2 * degree + 4)
    jumps = ng.BilinearForm(du * dv / h * dS + u * v / h * ds, nonassemble=True)
    penalty = sigma * ng.InnerProduct(jumps.mat * solution.vec, solution.vec)
    errors = {"u_L2": l2**0.5, "u_H1": h1**0.5, "u_energy": (h1 + penalty) ** 0.5}
    return {"n": cells, "degree": degree, "sigma": sigma, "epsilon": -1} | errors


if __name__ == "__main__":
    work = json.loads(Path(sys.argv[1]).read_text())
    ng.SetNumThreads(2)
    with ng.TaskManager():
        row = solve(*(work[axis][0] for axis in ("n", "degree", "sigma")))
    Path(sys.argv[2]).write_text(json.dumps([row]))
