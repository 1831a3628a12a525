"""Nonlinear diffusion, with an exact solution that only NumPy can evaluate."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import div, dot, dx, grad


def exact(x):
    return np.sin(x[0] + 2 * x[1])


square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
V = fem.functionspace(square, ("Lagrange", 1))
x = ufl.SpatialCoordinate(square)
w = ufl.sin(x[0] + 2 * x[1])
f = -div((1 + w**2) * grad(w)) + w**3
g, uh, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
g.interpolate(exact)
sides = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, sides))
F = (1 + uh**2) * dot(grad(uh), grad(v)) * dx + uh**3 * v * dx - f * v * dx
NonlinearProblem(F, uh, bcs=[bc], petsc_options_prefix="newton_").solve()
