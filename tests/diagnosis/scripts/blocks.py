"""Taylor-Hood in blocks, with an open side."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, ds, dx, grad, inner

square = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
V = fem.functionspace(square, ("Lagrange", 2, (2,)))
Q = fem.functionspace(square, ("Lagrange", 1))
x, n = ufl.SpatialCoordinate(square), ufl.FacetNormal(square)
velocity = ufl.as_vector([ufl.exp(x[0]) * ufl.cos(x[1]), -ufl.exp(x[0]) * ufl.sin(x[1])])
pressure = ufl.sin(x[0] - x[1])
exact = [velocity, pressure]
f = -div(grad(velocity)) + grad(pressure)
g = fem.Function(V)
g.interpolate(fem.Expression(velocity, V.element.interpolation_points))
walls = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, walls))]
W = ufl.MixedFunctionSpace(V, Q)
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = ufl.extract_blocks(inner(grad(u), grad(v)) * dx - p * div(v) * dx - div(u) * q * dx)
L = [dot(f, v) * dx + dot(grad(velocity) * n - pressure * n, v) * ds, ufl.ZeroBaseForm((q,))]
