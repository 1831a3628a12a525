"""A direct solve is right whatever the units of the fields, with or without multipliers."""

import sys
from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from petsc4py import PETSc

from dgstudy.errors import CaseError, SingularError
from dgstudy.solvers.linear import Iterative, LinearSolver
from dgstudy.solvers.matrix import Matrix, Unknowns
from dgstudy.solvers.options import options_set

WORLD = MPI.COMM_WORLD
N = 60
ONE, ZERO = np.eye(N), np.zeros((N, N))
LAPLACE = 2 * ONE - np.eye(N, k=1) - np.eye(N, k=-1)
NEUMANN = LAPLACE - np.diag(LAPLACE.sum(axis=1))
DIFFERENCE = (ONE - np.eye(N, k=1))[:-1]
SOME, PAIRS = ONE[::3], np.kron(np.eye(10), [1, -1])
SYSTEMS = {
    "coupled": [[LAPLACE + ONE, ONE / 2], [ONE / 2, LAPLACE + ONE]],
    "skew": [[LAPLACE, ONE], [-ONE, LAPLACE]],
    "one way": [[LAPLACE, ONE], [ZERO, LAPLACE]],
    "coupled in part": [
        [LAPLACE, np.diag(np.arange(N) < 9)],
        [-np.diag(1 * (np.arange(N) < 9)), LAPLACE],
    ],
    "no diagonal": [[ZERO, LAPLACE], [LAPLACE, ZERO]],
    "saddle": [[LAPLACE, SOME.T], [SOME, ZERO[:20, :20]]],
    "twofold saddle": [
        [LAPLACE, SOME.T, ZERO[:, :10]],
        [SOME, ZERO[:20, :20], PAIRS.T],
        [ZERO[:10], PAIRS, ZERO[:10, :10]],
    ],
}


def solve(entries, b, kernel=None, iterative=None):
    """No multiplier is marked, no zero is stored, and the space is not that of the unknowns."""
    own = np.array_split(np.arange(len(b)), WORLD.size)[WORLD.rank]
    rows, columns = np.nonzero(entries[own])
    starts = np.searchsorted(rows, np.arange(len(own) + 1)).astype(PETSc.IntType)
    csr = starts, columns.astype(PETSc.IntType), entries[own][rows, columns]
    mat = PETSc.Mat().createAIJ([(len(own), len(b))] * 2, csr=csr, comm=WORLD)
    space = fem.functionspace(mesh.create_unit_interval(WORLD, 4), ("P", 1))
    none, modes = np.zeros(len(own), bool), np.reshape(kernel or [], (-1, len(b)))[:, own]
    matrix = Matrix(mat, Unknowns(space, none, none, modes, modes))
    with closing(LinearSolver(matrix, iterative)) as solver:
        solved = solver.solve(b[own])
    return np.concatenate(WORLD.allgather(solved.x)), solved.note


def in_units(blocks, equations, unknowns):
    """The factors of the rows and of the columns, which are powers of these from field to field."""
    fields = np.repeat(np.arange(len(blocks)), [len(row[0]) for row in blocks])
    return equations**fields, unknowns**fields


UNITS = [(1, 1), (1e12, 1e12), (1e-12, 1e-12), (1e12, 1), (1, 1e-12), (1e9, 1e-9), (1e-9, 1e9)]


@pytest.mark.parametrize("units", UNITS, ids=str)
@pytest.mark.parametrize("name", SYSTEMS)
def test_each_field_is_found_to_round_off_in_any_units(name, units):
    entries, (rows, columns) = np.block(SYSTEMS[name]), in_units(SYSTEMS[name], *units)
    exact = np.random.default_rng(0).uniform(1, 2, len(entries))
    x, note = solve(rows[:, None] * entries * columns, rows * (entries @ exact))
    assert x * columns == pytest.approx(exact, rel=1e-9)
    assert note == ""


def test_a_weak_coupling_counts_if_the_other_field_is_large():
    entries = np.block([[LAPLACE, ZERO], [1e-18 * ONE, LAPLACE]])
    exact = np.random.default_rng(0).uniform(1, 2, 2 * N) * np.repeat([1e18, 1], N)
    assert solve(entries, entries @ exact)[0] == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("units", UNITS, ids=str)
def test_a_singular_system_is_found_out_in_any_units(units):
    blocks = [[NEUMANN + 0.3 * ONE, -0.3 * ONE], [-0.7 * ONE, NEUMANN + 0.7 * ONE]]
    rows, columns = in_units(blocks, *units)
    with pytest.raises(SingularError):
        solve(
            rows[:, None] * np.block(blocks) * columns, rows * (np.block(blocks) @ np.arange(2 * N))
        )


@pytest.mark.parametrize("viscosity", [1e-12, 1, 1e12])
def test_an_unmarked_multiplier_may_have_a_null_space(viscosity):
    entries = np.block([[viscosity * LAPLACE[1:, 1:], DIFFERENCE], [DIFFERENCE.T, ZERO]])
    exact = np.concatenate([np.linspace(1, 2, N - 1), viscosity * np.linspace(-1, 1, N)])
    x, note = solve(entries, entries @ exact, kernel=[np.repeat([0.0, 1.0], [N - 1, N])])
    assert x == pytest.approx(exact, rel=1e-8, abs=0)
    assert note == ""


def test_joined_spaces_get_a_factorisation_in_place_of_multigrid():
    x, note = solve(LAPLACE, LAPLACE @ np.arange(N), iterative=Iterative(None, None, True))
    assert x == pytest.approx(np.arange(N), abs=1e-9)
    assert "no preconditioner for these fields" in note


def test_users_options_cannot_hide_a_singular_matrix():
    null_pivots = {"mat_mumps_icntl_24": "1", "mat_mumps_cntl_3": "1e-10"}
    b = NEUMANN @ np.arange(N)
    with options_set("dgstudy_direct_", null_pivots):
        assert solve(LAPLACE, b)[0] == pytest.approx(np.linalg.solve(LAPLACE, b))
        with pytest.raises(CaseError, match=r"singular.*-dgstudy_direct_mat_mumps_icntl_24"):
            solve(NEUMANN, b)
    own = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    with pytest.raises(SingularError):
        solve(NEUMANN, b, iterative=Iterative(None, None, False, own | null_pivots))


@pytest.mark.long
def test_all_of_this_holds_on_two_ranks(python):
    assert python(__file__, ranks=2).stdout.count(" passed") == 2


if __name__ == "__main__" and pytest.main([__file__, "-qx", "-p", "no:cacheprovider"]):
    sys.stdout.flush()
    WORLD.Abort(1)
