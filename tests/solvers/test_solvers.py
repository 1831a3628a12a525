"""No fast path may change a result."""

import pytest
from studies import SMOOTH, SWIRL, run, table

from dgstudy import StudyError

DIRECT = {"kind": "direct"}
SCAN = {"from": 0.5, "to": 1e4, "count": 14, "scale": "log"}
FLOW = {"equation": "stokes", "exact": SWIRL, "exact_pressure": "x^3"}
SOLID = {"equation": "elasticity", "mu": 1, "lambda": 1e4, "exact": SWIRL}


def assert_like_direct(problem, solver=None, mesh="triangle", **sweep):
    fast, direct = (table(problem, mesh, solver=kind, **sweep) for kind in (solver, DIRECT))
    assert set(direct.solver.dropna()) <= {"lu", "cholesky"}
    assert fast.status.tolist() == direct.status.tolist()
    for column in direct.filter(regex="^error_"):
        assert fast[column].tolist() == pytest.approx(
            direct[column].tolist(), rel=1e-6, abs=1e-12, nan_ok=True
        )
    assert fast.residual.max() < 1e-12
    return fast


@pytest.mark.long_for("problem3-ip-sigma3")
@pytest.mark.parametrize(
    ("problem", "method", "sigma"),
    [
        ({"exact": SMOOTH}, "ip", SCAN),
        ({"exact": SMOOTH}, "ip", SCAN | {"count": 60}),
        (FLOW, "hdiv", {"from": 11, "to": 40}),
        (FLOW, "ip", {"from": 11, "to": 40}),
        ({"exact": SMOOTH}, "ip", [0, 15, 30, 60]),
        ({"exact": SMOOTH, "boundary": {"default": "neumann"}}, "ip", [15, 30]),
        (SOLID, "ip", [15, 30]),
        # Beyond the digits and the range of single precision.
        (SOLID | {"lambda": 1e6}, "ip", [15, 30]),
        ({"exact": SMOOTH, "diffusion": 1e-50}, "ip", [15, 30]),
        ({"exact": SMOOTH, "diffusion": 1e50}, "ip", [15, 30]),
    ],
)
def test_a_family_of_penalties_shares_factorisations(problem, method, sigma):
    rows = assert_like_direct(problem, method=method, n=21, sigma=sigma, epsilon=[-1, 0, 1])
    assert rows.solver[rows.sigma > 10].str.startswith("family").all()


@pytest.mark.parametrize(
    ("problem", "method", "name"),
    [
        ({"exact": SMOOTH}, "sipg", "cg+multigrid"),
        ({"exact": SMOOTH}, "nipg", "gmres+multigrid"),
        ({"exact": SMOOTH, "boundary": {"default": "neumann"}}, "cg", "cg+multigrid"),
        (FLOW, "taylor-hood", "gmres+block"),
        (SOLID, "taylor-hood", "gmres+block"),
    ],
)
def test_iterative_solvers_reach_round_off(problem, method, name):
    rows = assert_like_direct(problem, {"kind": "iterative"}, method=method, n=16, degree=2)
    assert rows.solver.tolist() == [name]


def test_a_large_case_in_3d_is_solved_iteratively_by_default():
    rows = table(
        {"exact": "sin(pi*x)*sin(pi*y)*sin(pi*z)"}, "tetrahedron", method="sipg", n=[3, 9], degree=2
    )
    assert rows.solver.tolist() == ["cholesky", "cg+matrix-free"]
    assert rows.rate_u_L2[1] == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    "solver", [{"kind": "iterative"}, {"options": {"ksp_type": "gmres", "pc_type": "ilu"}}]
)
def test_an_iterative_solver_does_not_hide_a_singular_matrix(solver):
    assert_like_direct({"exact": SMOOTH}, solver, method=["sipg", "nipg"], n=8, sigma=[0, 0.5])


def test_raw_options_are_used_and_a_solver_that_fails_gives_way():
    sweep = {"method": "sipg", "n": 8}
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3, "ksp_tpye": "x"}
    row = assert_like_direct({"exact": SMOOTH}, {"options": loose}, **sweep).iloc[0]
    assert (row.solver, "did not use the options ksp_tpye" in row.note) == ("cg+jacobi", True)
    row = assert_like_direct(
        {"exact": SMOOTH}, {"options": loose | {"ksp_max_it": 2}}, **sweep
    ).iloc[0]
    assert row.solver == "cholesky"
    assert "fell back to a direct solve: cg+jacobi stopped with DIVERGED" in row.note
    with pytest.raises(StudyError, match=r"solver\.options: PETSc refuses them: .*nonesuch"):
        run({"exact": SMOOTH}, solver={"options": {"pc_type": "nonesuch"}}, **sweep)
