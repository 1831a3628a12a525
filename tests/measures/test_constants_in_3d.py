"""The constants at 30,000 free unknowns and more, where the ranks share the largest fronts.

Run as a script, this file prints the constant that it is given.
"""

import math
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from model_forms import arguments, clamped, laplace_eigenvalue, transport
from ufl import avg, div, dot, grad, inner, jump

from dgstudy import constants

pytestmark = pytest.mark.long
N = 33
LOW, HIGH = (3 * laplace_eigenvalue(N, k) for k in (1, N - 1))


def space(n, element, cell="hexahedron"):
    cube = mesh.create_unit_cube(
        MPI.COMM_WORLD, n, n, n, mesh.CellType[cell], ghost_mode=mesh.GhostMode.shared_facet
    )
    V = fem.functionspace(cube, element)
    assert V.dofmap.index_map.size_global * V.dofmap.index_map_bs > 30_000
    return V


def trilinear_condition():
    """The stiffness matrix is K ⊗ M ⊗ M + M ⊗ K ⊗ M + M ⊗ M ⊗ K, and sines diagonalise both."""
    cosines = np.cos(np.arange(1, N) * math.pi / N)
    x, y, z = np.meshgrid(cosines, cosines, cosines)
    values = (2 + x) * (2 + y) * (2 + z) * sum((1 - c) / (2 + c) for c in (x, y, z))
    return values.max() / values.min()


def measure(name):
    if name == "korn":
        V = space(23, ("P", 1, (3,)))
        return constants.korn(V, clamped(V))
    if name == "sigma_min":
        V = space(11, ("DG", 1), "tetrahedron")
        (u, v), n, sigma = arguments(V), ufl.FacetNormal(V.mesh), fem.Constant(V.mesh, 1.0)

        def terms(mean, jump_u, jump_v):
            fluxes = dot(mean(grad(u)), jump_v) + dot(mean(grad(v)), jump_u)
            return 11 * sigma * dot(jump_u, jump_v) - fluxes

        a = inner(grad(u), grad(v)) * ufl.dx + terms(avg, jump(u, n), jump(v, n)) * ufl.dS
        return constants.sigma_min(a + terms(lambda w: w, u * n, v * n) * ufl.ds, sigma)
    if name == "inf_sup":
        V = space(12, ("P", 2, (3,)), "tetrahedron")
        (u, v), (p, q) = arguments(V), arguments(fem.functionspace(V.mesh, ("P", 1)))
        forms = q * div(u) * ufl.dx, inner(grad(u), grad(v)) * ufl.dx, p * q * ufl.dx
        found = constants.inf_sup(*forms, clamped(V))
        assert found.spurious_modes == 0
        return found.value
    V = space(N, ("P", 1))
    if name == "poincare":
        return constants.poincare(V, clamped(V))
    if name == "condition":
        return constants.condition(transport(V), clamped(V))
    return getattr(constants, name)(transport(V, 1, 0, -40), transport(V, 1, 0, 1), clamped(V))


@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        ("coercivity", (LOW - 40) / (LOW + 1), 1e-8),
        ("continuity", (HIGH - 40) / (HIGH + 1), 1e-6),
        ("poincare", LOW**-0.5, 1e-8),
        ("condition", trilinear_condition(), 1e-6),
        # 2 ‖sym ∇v‖² = ‖∇v‖² + ‖div v‖², and the least ‖div v‖² / ‖∇v‖² is O(h²).
        ("korn", math.sqrt(2), 23**-2),
        ("sigma_min", None, None),
        ("inf_sup", None, None),
    ],
)
def test_a_constant_is_the_same_on_one_rank_and_on_two(python, name, expected, tolerance):
    one, two = (
        float(python("-m", "mpi4py", __file__, name, ranks=ranks, timeout=1500).stdout)
        for ranks in (1, 2)
    )
    assert two == pytest.approx(one, rel=1e-7)
    assert one > 0 if expected is None else one == pytest.approx(expected, rel=tolerance)


if __name__ == "__main__":
    value = measure(sys.argv[1])
    if MPI.COMM_WORLD.rank == 0:
        print(value)
