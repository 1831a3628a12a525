"""SIPG for −div(k grad u) = f. One term is wrong on purpose."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import avg, div, dot, dS, ds, dx, grad, jump

square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
V = fem.functionspace(square, ("DG", 1))
x, n, h = ufl.SpatialCoordinate(square), ufl.FacetNormal(square), ufl.CellDiameter(square)
k = 1 + x[0] ** 2 / 10
u_exact = ufl.sin(x[0] + 2 * x[1])
f = -div(k * grad(u_exact))

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
sigma = fem.Constant(square, 20.0)
a = k * dot(grad(u), grad(v)) * dx
a -= dot(avg(grad(u)), jump(v, n)) * dS
a -= dot(avg(k * grad(v)), jump(u, n)) * dS
a += sigma / avg(h) * jump(u) * jump(v) * dS
a += (sigma / h * u * v - k * dot(grad(u), n) * v - k * dot(grad(v), n) * u) * ds
L = f * v * dx + (sigma / h * v - k * dot(grad(v), n)) * u_exact * ds

uh = LinearProblem(a, L, petsc_options={"pc_type": "lu"}, petsc_options_prefix="sipg_").solve()
error = square.comm.allreduce(fem.assemble_scalar(fem.form((uh - u_exact) ** 2 * dx))) ** 0.5
print(f"L2 error: {error:.1e}")
