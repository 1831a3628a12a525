"""The case of hdg.toml in NGSolve, condensed: ngsolve_hdg.py N DEGREE THREADS ERRORS.json"""

import json
import sys
from pathlib import Path

import ngsolve as ng
from ngsolve import div, dx, grad
from ngsolve.meshes import MakeStructured2DMesh
from ngsolve_peer import EXACT, GRADIENT, SOURCE


def errors(cells: int, degree: int) -> dict[str, float]:
    mesh = MakeStructured2DMesh(quads=False, nx=cells, ny=cells, flip_triangles=True)
    traces = ng.FacetFESpace(mesh, order=degree, dirichlet=".*")  # where the solution vanishes
    space = ng.L2(mesh, order=degree) * ng.VectorL2(mesh, order=degree) * traces
    (u, q, u_hat), (v, r, v_hat) = space.TnT()
    n = ng.specialcf.normal(2)
    inside = -q * r + u * div(r) + div(q) * v
    around = (u - u_hat) * (v - v_hat) - u_hat * r * n - q * n * v_hat
    form = inside.Compile() * dx + around.Compile() * dx(element_boundary=True)
    a = ng.BilinearForm(form, condense=True, symmetric=True).Assemble()
    load = ng.LinearForm(SOURCE * v * dx(bonus_intorder=4)).Assemble().vec
    solution = ng.GridFunction(space)
    load.data += a.harmonic_extension_trans * load
    solution.vec.data = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * load
    solution.vec.data += a.harmonic_extension * solution.vec + a.inner_solve * load
    u, q, _ = solution.components

    local = ng.L2(mesh, order=degree + 1, all_dofs_together=False)
    local *= ng.L2(mesh, order=0)
    for dof in range(local.ndof):
        local.SetCouplingType(dof, ng.COUPLING_TYPE.LOCAL_DOF)
    (w, mean), (z, one) = local.TnT()
    left = ng.BilinearForm((grad(w) * grad(z) + mean * z + w * one) * dx, condense=True).Assemble()
    right = ng.LinearForm((-q * grad(z) + u * one) * dx).Assemble()
    post = ng.GridFunction(local)
    post.vec.data = left.inner_solve * right.vec

    gaps = {
        "u_L2": EXACT - u,
        "u_H1": GRADIENT - grad(u),
        "flux_L2": GRADIENT + q,
        "post_L2": EXACT - post.components[0],
    }
    squares = ng.CF(tuple(gap * gap for gap in gaps.values())).Compile()
    sums = ng.Integrate(squares, mesh, order=2 * degree + 6)
    return {name: total**0.5 for name, total in zip(gaps, sums, strict=True)}


if __name__ == "__main__":
    cells, degree, threads = map(int, sys.argv[1:4])
    ng.SetNumThreads(threads)
    with ng.TaskManager():
        Path(sys.argv[4]).write_text(json.dumps(errors(cells, degree)))
