"""Mixed Poisson in one mixed element, written as a single form, in a function."""

import sys

from mpi4py import MPI

import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dot, ds, dx, grad


def main(cells):
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    parts = [element("RT", "triangle", 1), element("DG", "triangle", 0)]
    W = fem.functionspace(square, mixed_element(parts))
    x, n = ufl.SpatialCoordinate(square), ufl.FacetNormal(square)
    potential = ufl.sin(2 * x[0]) * ufl.exp(x[1])
    exact = (grad(potential), potential)
    f = -div(exact[0])
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    form = (dot(sigma, tau) + u * div(tau) + div(sigma) * v + f * v) * dx
    form -= potential * dot(tau, n) * ds
    LinearProblem(ufl.lhs(form), ufl.rhs(form), petsc_options_prefix="mixed_")
    return 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
