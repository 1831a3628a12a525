"""SIPG for −div(k grad u) = f, with Neumann data on the right side."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import avg, div, dot, dS, dx, grad, jump

square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
V = fem.functionspace(square, ("DG", 1))
x, n, h = ufl.SpatialCoordinate(square), ufl.FacetNormal(square), ufl.CellDiameter(square)
u_exact = ufl.sin(x[0] + 2 * x[1])
k = 1 + x[0] ** 2
f = -div(k * grad(u_exact))

square.topology.create_connectivity(1, 2)
sides = mesh.exterior_facet_indices(square.topology)
is_right = mesh.compute_midpoints(square, 1, sides)[:, 0] > 0.999
tags = mesh.meshtags(square, 1, sides, (1 + is_right).astype("int32"))
ds = ufl.Measure("ds", square, subdomain_data=tags)

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
sigma = fem.Constant(square, 40.0)
a = k * dot(grad(u), grad(v)) * dx
a -= dot(avg(k * grad(u)), jump(v, n)) * dS
a -= dot(avg(k * grad(v)), jump(u, n)) * dS
a += sigma / avg(h) * jump(u) * jump(v) * dS
a += (sigma / h * u * v - k * dot(grad(u), n) * v - k * dot(grad(v), n) * u) * ds(1)
L = f * v * dx + k * dot(grad(u_exact), n) * v * ds(2)
L += sigma / h * u_exact * v * ds(1)
L -= k * dot(grad(v), n) * u_exact * ds(1)

uh = LinearProblem(a, L, petsc_options={"pc_type": "lu"}, petsc_options_prefix="sipg_").solve()
