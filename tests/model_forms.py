"""Forms whose constants are known in closed form."""

import math
from contextlib import contextmanager

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import grad, inner

WORLD = MPI.COMM_WORLD
dx, ds, dS = ufl.dx(degree=6), ufl.ds(degree=6), ufl.dS(degree=6)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def clamped(V):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return [fem.dirichletbc(fem.Function(V), dofs)]


def line(n, degree=1, comm=WORLD, length=1.0):
    return fem.functionspace(mesh.create_interval(comm, n, [0, length]), ("P", degree))


def transport(V, diffusion=1.0, advection=0.0, reaction=0.0):
    """One compiled form serves as operator, norm and mass matrix."""
    u, v = arguments(V)
    k, b, c = (fem.Constant(V.mesh, float(value)) for value in (diffusion, advection, reaction))
    return (k * inner(grad(u), grad(v)) + b * u.dx(0) * v + c * u * v) * dx


@contextmanager
def petsc_options(**entries):
    options = PETSc.Options()
    for name, value in entries.items():
        options[name] = value
    try:
        yield
    finally:
        for name in entries:
            options.delValue(name)


def laplace_eigenvalue(n, k):
    """The k-th eigenvalue of −u″ with n linear elements on the unit interval."""
    cosine = math.cos(k * math.pi / n)
    return 6 * n**2 * (1 - cosine) / (2 + cosine)
