"""The heat equation with the backward Euler scheme."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dot, dx, grad

square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
V = fem.functionspace(square, ("Lagrange", 1))
x, t, dt, kappa = ufl.SpatialCoordinate(square), fem.Constant(square, 0.0), 0.02, 0.3
exact = ufl.exp(-t) * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
f = -exact - kappa * div(grad(exact))
old = fem.Function(V)
old.interpolate(fem.Expression(exact, V.element.interpolation_points))
sides = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, sides), V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = u * v * dx + dt * kappa * dot(grad(u), grad(v)) * dx
L = (old + dt * f) * v * dx
problem = LinearProblem(a, L, bcs=[bc], petsc_options_prefix="heat_")
for _ in range(10):
    t.value += dt
    old.x.array[:] = problem.solve().x.array
