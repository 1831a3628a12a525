"""Elasticity in a steel cube that is held on one side."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, ds, dx, grad, inner, sym, tr

cube = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
V = fem.functionspace(cube, ("Lagrange", 1, (3,)))
x, n = ufl.SpatialCoordinate(cube), ufl.FacetNormal(cube)
mu, lam = 8e10, 1.2e11
exact = 1e-3 * x[0] * ufl.as_vector([x[1] ** 2, x[0] * x[2], 1 + x[1] * x[2]])


def stress(w):
    return 2 * mu * sym(grad(w)) + lam * tr(grad(w)) * ufl.Identity(3)


f, traction = -div(stress(exact)), stress(exact) * n
held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bc = fem.dirichletbc(np.zeros(3), held, V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(2 * mu * sym(grad(u)) + lam * div(u) * ufl.Identity(3), grad(v)) * dx
L = dot(f, v) * dx + dot(traction, v) * ds
