"""Crouzeix-Raviart elements for an indefinite Helmholtz equation."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

square = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
V = fem.functionspace(square, ("CR", 1))
x = ufl.SpatialCoordinate(square)
exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
sides = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, sides), V)]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = dot(grad(u), grad(v)) * dx - 30 * u * v * dx
L = (2 * np.pi**2 - 30) * exact * v * dx
