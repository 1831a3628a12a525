"""Continuous elements, a Robin condition and an interpolated source."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, ds, dx, grad

square = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16, mesh.CellType.quadrilateral)
V = fem.functionspace(square, ("Lagrange", 1))
x, n = ufl.SpatialCoordinate(square), ufl.FacetNormal(square)
exact = ufl.cos(2 * x[0]) * ufl.exp(x[1])
f = fem.Function(V)
f.interpolate(lambda x: 3 * np.cos(2 * x[0]) * np.exp(x[1]))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = fem.form(dot(grad(u), grad(v)) * dx + 4 * u * v * ds)
L = fem.form(f * v * dx + (dot(grad(exact), n) + 4 * exact) * v * ds)
