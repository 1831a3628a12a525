"""Upwind DG for transport, with interpolated inflow data."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, dS, ds, dx, grad, jump

square = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
V = fem.functionspace(square, ("DG", 1))
x, n = ufl.SpatialCoordinate(square), ufl.FacetNormal(square)
b = fem.Constant(square, (1.0, 0.5))
exact = ufl.sin(2 * x[0] + x[1])
f = div(b * exact)
g = fem.Function(V)
g.interpolate(lambda x: np.sin(2 * x[0] + x[1]))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
outflow = (dot(b, n) + abs(dot(b, n))) / 2
a = -u * dot(b, grad(v)) * dx + outflow * u * v * ds
a += avg(u) * jump(b * v, n) * dS + abs(dot(b, n))("+") / 2 * jump(u) * jump(v) * dS
L = f * v * dx - (dot(b, n) - outflow) * g * v * ds
