"""The constants of the theory, measured from UFL forms.

Every function is collective over the mesh's communicator and returns the same value on each rank.
A `norm` is a bilinear form on the same space. The unknowns that `bcs` constrain are removed.
`kernel` holds Functions that span a known null space, of which the part that satisfies `bcs` is
factored out. A form may be in blocks: a nested list, a list for the diagonal, or a sum over the
arguments of a `ufl.MixedFunctionSpace`. A constant that cannot be measured raises
`dgstudy.CaseError` with the cause.
"""

from collections.abc import Sequence
from itertools import combinations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.errors import StudyError
from dgstudy.measures.constants.approximation import cea_ratio
from dgstudy.measures.constants.penalty import sigma_min
from dgstudy.measures.constants.quotients import coercivity, condition, continuity, largest_ratio
from dgstudy.measures.constants.saddle import InfSup, inf_sup
from dgstudy.measures.constants.unknowns import constant_fields

__all__ = [
    "InfSup",
    "cea_ratio",
    "coercivity",
    "condition",
    "continuity",
    "inf_sup",
    "korn",
    "poincare",
    "sigma_min",
]


def poincare(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC] = ()) -> float:
    """max ‖v‖ / ‖∇v‖ in L2 over a conforming space, modulo the constants that `bcs` allow."""
    u, v, dx = _arguments(V, "poincare")
    mass, stiffness = ufl.inner(u, v) * dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    return largest_ratio(mass, stiffness, bcs, constant_fields(V))


def korn(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC] = ()) -> float:
    """max ‖∇v‖ / ‖sym ∇v‖ in L2 over a conforming space, modulo rigid motions that `bcs` allow."""
    dimension = V.mesh.geometry.dim
    if tuple(V.value_shape) != (dimension,):
        raise StudyError(f"korn: V is not a space of displacements. Give it shape ({dimension},).")
    u, v, dx = _arguments(V, "korn")
    gradient = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    strain = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * dx
    return largest_ratio(gradient, strain, bcs, constant_fields(V) + _rotations(V))


def _arguments(V: fem.FunctionSpace, name: str) -> tuple[ufl.Argument, ufl.Argument, ufl.Measure]:
    element = V.ufl_element()
    if element.discontinuous:
        raise StudyError(f"{name}: V is discontinuous. Give a conforming space.")
    dx = ufl.dx(degree=2 * element.embedded_superdegree + 4)
    return ufl.TrialFunction(V), ufl.TestFunction(V), dx


def _rotations(V: fem.FunctionSpace) -> list[fem.Function]:
    """About a point near the body: about a distant one they are nearly translations."""
    mesh, dimension = V.mesh, V.mesh.geometry.dim
    corner = mesh.geometry.x.min(axis=0, initial=np.inf)
    mesh.comm.Allreduce(MPI.IN_PLACE, corner, op=MPI.MIN)
    rotations = []
    for i, j in combinations(range(dimension), 2):
        spin = np.zeros((dimension, 3))
        spin[i, j], spin[j, i] = -1, 1
        rotations.append(fem.Function(V))
        rotations[-1].interpolate(lambda x, spin=spin: spin @ (x - corner[:, None]))
    return rotations
