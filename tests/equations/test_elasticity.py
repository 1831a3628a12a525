import pytest
from studies import SWIRL, finest, run, study, table

from dgstudy import Study, StudyError
from dgstudy.examples import FOLDER
from dgstudy.testing import assert_converges

SOLID = {"equation": "elasticity", "mu": 1, "lambda": "lam"}
MOVING = SOLID | {"exact": ["exp(x)*cos(y) + sin(x + y)/lam", "-exp(x)*sin(y) + x*y/lam"]}
ROBUST = ["sipg", "nipg", "mini", "hdiv", {"name": "taylor-hood", "degree": 2}]


def test_linear_cg_locks():
    clamped = SOLID | {"exact": [f"{u} + sin(pi*x)*sin(pi*y)/lam" for u in SWIRL]}
    rows = finest(table(clamped, parameters={"lam": [1, 1e6]}, method="cg", n=[8, 16, 32]), "lam")
    assert rows.verdict_u_H1.tolist() == ["ok", "slow"]
    assert "locking" in rows.note[1e6]


@pytest.mark.long
def test_errors_of_ip_and_mixed_methods_level_off_as_lambda_grows():
    results = run(
        MOVING, parameters={"lam": [1, 1e4, 1e8, 1e9]}, method=ROBUST, degree=1, n=[4, 8, 16]
    )
    assert_converges(results)
    errors = finest(results.to_pandas(), "lam", "method")[
        ["error_u_L2", "error_u_H1", "error_pressure_L2"]
    ]
    for lam in (1e8, 1e9):
        assert errors.loc[lam].to_numpy() == pytest.approx(
            errors.loc[1e4].to_numpy(), rel=0.01, nan_ok=True
        )


def test_a_free_body_is_solved_modulo_rigid_motions():
    free = MOVING | {"boundary": {"default": "traction"}}
    assert_converges(run(free, parameters={"lam": 2}, method=["cg", "sipg", "mini"], n=[8, 16, 32]))
    twisted = SOLID | {"source": ["0.5 - y", "x - 0.5"], "boundary": {"default": "traction"}}
    with pytest.raises(StudyError, match=r"net force and moment must be 0, but is 0, 0, 0\.166667"):
        run(twisted, parameters={"lam": 2}, method="cg", n=4)


@pytest.mark.long
def test_uniaxial_tension_in_3d_gives_youngs_modulus_and_poissons_ratio():
    pull = {"default": {"traction": ["2*nx", 0, 0]}}
    body = {"equation": "elasticity", "young": 10, "poisson_ratio": 0.3, "boundary": pull}
    measure = {"points": {"corner": [1, 1, 1]}, "errors": False}
    rows = table(
        body,
        "tetrahedron",
        measure=measure,
        method=["cg", "sipg", {"name": "taylor-hood", "degree": 2}],
        degree=1,
        n=2,
    )
    # The strain is 0.2 along x, and the centre stays where it is.
    for column, value in (("corner_ux", 0.1), ("corner_uy", -0.03), ("corner_uz", -0.03)):
        assert rows[column].tolist() == pytest.approx([value] * 3)


def test_mixed_elasticity_tends_to_its_incompressible_solution():
    body = {
        "equation": "elasticity",
        "young": 3,
        "poisson_ratio": "0.5 - gap",
        "source": ["y^2", "x*y"],
    }
    measure = {"points": {"a": [0.3, 0.6]}, "errors": False}
    rows = table(
        body, parameters={"gap": [1e-3, 1e-5, 1e-7, 0]}, measure=measure, method="taylor-hood", n=4
    )
    for column in ("a_ux", "a_pressure"):
        distance = (rows[column] - rows[column].iloc[-1]).abs()
        assert (distance / rows.gap)[1:3].tolist() == pytest.approx(
            [distance[0] / 1e-3] * 2, rel=0.1
        )


def test_the_incompressible_limit_converges_and_is_for_mixed_methods_only():
    body = {
        "equation": "elasticity",
        "young": 3,
        "poisson_ratio": 0.5,
        "exact": SWIRL,
        "exact_pressure": "x*y",
    }
    assert_converges(run(body, method="taylor-hood", n=[8, 16, 32]))
    with pytest.raises(StudyError, match="Use a mixed method"):
        run(body, method="cg", n=4)
    with pytest.raises(StudyError, match="not divergence-free"):
        run(body | {"exact": ["x", "y"]}, method="taylor-hood", n=4)


def test_bad_moduli_and_methods_are_refused():
    with pytest.raises(StudyError, match="either mu and lambda, or young and poisson_ratio"):
        study({"equation": "elasticity", "mu": 1, "young": 1, "exact": SWIRL}, method="cg", n=4)
    with pytest.raises(StudyError, match=r"at most 0\.5, not 0\.6"):
        run(
            {"equation": "elasticity", "young": 1, "poisson_ratio": 0.6, "exact": SWIRL},
            method="cg",
            n=4,
        )
    with pytest.raises(StudyError, match="does not exist for elasticity"):
        study(MOVING, parameters={"lam": 1}, method="crouzeix-raviart", n=4)


def test_the_tip_of_cooks_membrane_tends_to_its_published_value():
    tables = Study.from_file(FOLDER / "cook.toml")._plan.resolved
    tables["mesh"]["file"] = __file__.replace("equations/test_elasticity.py", "reference/cook.msh")
    tables["sweep"] = {"method": "taylor-hood", "refine": [0, 1, 2]}
    a, b, c = Study(**tables).run(progress=False).to_pandas().tip_uy
    assert a == pytest.approx(8.02, abs=0.005)
    assert c - (c - b) ** 2 / (c - 2 * b + a) == pytest.approx(8.07, abs=0.01)  # Aitken's limit
