import gc
import math

import pytest
import ufl
from studies import CELLS, SMOOTH, finest, run, study, table, verdicts

from dgstudy import CaseError, StudyError
from dgstudy.testing import assert_converges

METHODS = ["cg", "sipg", "iipg", "nipg"]
BUMP = "(1 - x)*exp(-x^2)"


@pytest.fixture(scope="module")
def penalty_methods():
    results = run({"exact": BUMP}, "interval", method=METHODS, n=[32, 64, 128, 256], degree=[1, 2])
    assert_converges(results)
    return finest(results.to_pandas(), "method", "degree")


@pytest.mark.parametrize("degree", [1, 2])
def test_sipg_gains_an_order_in_l2_and_all_converge_at_p_in_energy(penalty_methods, degree):
    rows = penalty_methods.xs(degree, level="degree")
    assert rows.rate_u_L2[["cg", "sipg"]].tolist() == pytest.approx([degree + 1] * 2, abs=0.05)
    assert rows.rate_u_energy.tolist() == pytest.approx([degree] * 4, abs=0.05)
    assert rows.expected_u_L2.tolist() == [degree + 1, degree + 1, degree, degree]


@pytest.mark.parametrize("method", ["iipg", "nipg"])
def test_unsymmetric_methods_lose_an_order_for_even_degree(penalty_methods, method):
    rows = penalty_methods.loc[method]
    assert rows.rate_u_L2.tolist() == pytest.approx([2, 2], abs=0.05)
    assert rows.verdict_u_L2.tolist() == ["better", "ok"]


@pytest.mark.long
def test_the_same_holds_on_triangles_and_over_penalisation_restores_the_order():
    rows = table(
        {"exact": SMOOTH}, method=METHODS[1:], n=[16, 32, 64], degree=2, penalty_power=[1, 3]
    )
    rows = finest(rows, "penalty_power", "method")
    assert rows.expected_u_L2.tolist() == [3, 3, 2, 3, 2, 3]
    assert rows.rate_u_L2.tolist() == pytest.approx(rows.expected_u_L2.tolist(), abs=0.1)
    assert rows.rate_u_energy.tolist() == pytest.approx([2] * 6, abs=0.05)


def polynomial(cell, degree):
    return f"(1 + {' + '.join(['x/100', 'y', '-z/2'][: CELLS[cell]])})^{degree}"


@pytest.mark.long_for("hexahedron-2")
@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        *[(cell, degree) for cell in CELLS for degree in (1, 2)],
        *[(cell, 8) for cell in ("interval", "triangle", "quadrilateral")],
        *[pytest.param(cell, 8, marks=pytest.mark.long) for cell in ("tetrahedron", "hexahedron")],
    ],
)
def test_polynomials_are_reproduced_also_on_cells_stretched_100_to_1(cell, degree):
    mesh = {"cell": cell, "box": [[0, "length"], *[[0, 1]] * (CELLS[cell] - 1)]}
    n = [1, 2] if degree == 8 else [2, 3]
    costly = degree == 8 and CELLS[cell] == 3
    rows = table(
        {"exact": polynomial(cell, degree)},
        mesh,
        {"length": 100 if costly else [1, 100]},
        method=["cg", "sipg"] if costly else METHODS,
        n=n,
        degree=degree,
    )
    assert rows.error_u_L2.max() < 1e-11 * 3**degree
    assert verdicts(rows) == {"round-off"}


def test_high_degree_on_a_fine_mesh_is_round_off_not_slow():
    rows = table({"exact": BUMP}, "interval", method=METHODS, n=[32, 128, 512, 2048], degree=[3])
    assert set(rows.verdict_u_L2.dropna()) == {"round-off"}
    assert "slow" not in verdicts(rows)


@pytest.mark.long_for("sin(k*x)*sin(k*y)")
@pytest.mark.parametrize(
    "exact",
    [
        "sin(k*x)*sin(k*y)",
        pytest.param("exp(-10*k*((x - 0.4)^2 + (y - 0.5)^2))", marks=pytest.mark.long),
    ],
)
def test_correct_methods_on_meshes_too_coarse_are_never_slow(exact):
    parameters = {"k": [math.pi * k for k in (1, 2, 3, 4, 6, 10, 20)]}
    for n in ([1, 2, 4], [2, 4, 8], [4, 8, 16], [3, 4, 5]):
        rows = table(
            {"exact": exact},
            parameters=parameters,
            method=["cg", "sipg", "nipg"],
            n=n,
            degree=[1, 2],
        )
        assert "slow" not in verdicts(rows), rows[rows.eq("slow").any(axis=1)].T
        assert verdicts(rows[rows.k > 60]) <= {"pre-asymptotic", "ok"}


def test_too_small_a_penalty_is_faulty_or_singular_with_its_cause():
    rows = finest(
        table({"exact": SMOOTH}, method="ip", n=[4, 8, 16, 32], sigma=[0, 0.5], epsilon=[-1, 1]),
        "sigma",
        "epsilon",
    )
    assert rows.verdict_u_H1[0.5, -1] == "faulty"
    assert "σ = 0.5 is below the safe value" in rows.note[0.5, -1]
    assert rows.status[0, 1] == "singular"
    assert math.isnan(rows.error_u_L2[0, 1])
    assert rows.verdict_u_H1[0.5, 1] == "ok"


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_linear_elements_without_a_penalty_are_singular_on_every_mesh(cell):
    # The checkerboard has no gradient, and its jumps cancel in the means.
    rows = table(
        {"exact": SMOOTH}, cell, method=["sipg", "iipg", "nipg"], n=[2, 7, 20, 64], sigma=0
    )
    assert set(rows.status) == {"singular"}


def test_nipg_needs_no_penalty_from_degree_two():
    assert_converges(run({"exact": SMOOTH}, method="nipg", n=[8, 16, 32], degree=2, sigma=0))


@pytest.mark.long
def test_an_unresolved_layer_is_slow_with_its_cause():
    layer = {"exact": "x - exp((x - 1)/nu)", "diffusion": "nu", "advection": [1]}
    rows = finest(
        table(layer, "interval", {"nu": [1e-3, 1e-6]}, method=["cg", "sipg"], n=[8, 16, 32, 64]),
        "method",
    )
    assert verdicts(rows) == {"slow"}
    assert rows.note.str.contains("unresolved layer").all()


def test_upwinding_guarantees_half_an_order_under_dominant_advection():
    problem = {"exact": SMOOTH, "diffusion": 1e-9, "advection": [1, 0.5]}
    results = run(problem, method=["sipg", "nipg"], n=[8, 16, 32], degree=2)
    assert_converges(results)
    assert set(results.to_pandas().expected_u_L2) == {2.5}


def test_a_sweep_over_the_degree_reports_exponential_decay():
    results = run({"exact": BUMP}, "interval", method="sipg", n=2, degree=[1, 2, 3, 8])
    assert_converges(results)
    rows = results.to_pandas()
    last = rows.iloc[-1]
    assert last.verdict_u_L2 == "ok"
    assert "exponential decay in p" in last.note
    assert last.decay_u_L2 == pytest.approx(math.log(rows.error_u_L2[2] / rows.error_u_L2[3]) / 5)


@pytest.mark.long
def test_robin_data_are_flux_plus_alpha_u():
    # u = x² + 1 has u′ + 3u = 8 at x = 1.
    boundary = {"xmin": {"dirichlet": 1}, "xmax": {"robin": 8, "alpha": 3}}
    rows = table(
        {"source": -2, "boundary": boundary},
        "interval",
        measure={"points": {"end": 1}},
        method=METHODS,
        n=2,
        degree=2,
    )
    assert rows.end_u.tolist() == pytest.approx([2] * 4)
    derived = {"default": {"robin": "exact", "alpha": "1 + x"}}
    assert_converges(
        run({"exact": SMOOTH, "boundary": derived}, method=["cg", "sipg"], n=[8, 16, 32])
    )


def test_a_reaction_that_vanishes_brings_the_null_space():
    problem = {
        "exact": BUMP,
        "reaction": "c",
        "advection": ["b"],
        "boundary": {"default": "neumann"},
    }
    assert_converges(
        run(problem, "interval", {"c": [0, 1], "b": [0, 2]}, method=["cg", "nipg"], n=[8, 16, 32])
    )


@pytest.mark.parametrize("advection", [0, 1])
def test_neumann_data_that_break_compatibility_are_reported(advection):
    problem = {
        "source": "cos(9*pi*x) + c",
        "advection": [advection * 1e-3],
        "boundary": {"default": "neumann"},
    }
    rows = table(problem, "interval", {"c": [0, 0.1]}, method="cg", n=[2, 32][advection:])
    assert (rows.status == "ok").tolist() == (rows.c == 0).tolist()
    assert rows.note[rows.c > 0].str.contains("compatibility condition").all()
    with pytest.raises(StudyError, match="compatibility condition"):
        table(problem, "interval", {"c": 1}, method="cg", n=32)


@pytest.mark.parametrize(
    ("key", "formula"),
    [
        ("exact", "log(x + k)"),
        ("diffusion", "1/k"),
        ("source", "sqrt(x - 0.5 + k)"),
        ("reaction", "x/k"),
    ],
)
def test_data_that_are_not_finite_fail_their_case_and_name_the_formula(key, formula):
    rows = table(
        {"source": 1, key: formula} if key != "exact" else {key: formula},
        "interval",
        {"k": [0, 1]},
        method=["cg", "sipg"],
        n=4,
    )
    assert rows.status.tolist() == ["failed", "failed", "ok", "ok"]
    assert all(f'problem.{key} = "{formula}"' in note for note in rows.note[:2])


def test_a_diffusion_that_is_not_positive_is_refused():
    with pytest.raises(StudyError, match="diffusion must be positive"):
        run({"exact": SMOOTH, "diffusion": [[1, 2], [2, 1]]}, method="cg", n=4)


def test_data_that_contradict_the_exact_solution_are_pointed_out():
    problem = {"exact": BUMP, "boundary": {"xmin": {"dirichlet": "g"}}}
    rows = finest(table(problem, "interval", {"g": [1, 0]}, method="cg", n=[4, 8, 16]), "g")
    assert rows.verdict_u_L2.tolist() == ["ok", "faulty"]
    assert "problem.boundary.xmin differs by 1 from what problem.exact implies" in rows.note[0]


@pytest.mark.parametrize(
    ("size", "ratio"), [("facet-diameter", 1), ("cell-diameter", math.sqrt(2))]
)
def test_other_facet_sizes_rescale_the_penalty_on_squares(size, ratio):
    errors = [
        table(
            {"exact": SMOOTH}, "quadrilateral", method="sipg", n=4, sigma=sigma, facet_size=kind
        ).error_u_energy[0]
        for kind, sigma in (("volume", 10), (size, 10 * ratio))
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-10)


def test_ufl_callables_mean_what_the_formulas_mean():
    formulas = {
        "exact": SMOOTH,
        "diffusion": [["1 + nu*x^2", 0], [0, "where(y < 0.5, 1, 1 + (y - 0.5)^2)"]],
    }
    callables = {
        "exact": lambda x: ufl.exp(x[0]) * ufl.sin(ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]),
        "diffusion": lambda x, nu: ufl.as_matrix(
            [[1 + nu * x[0] ** 2, 0], [0, ufl.conditional(x[1] < 0.5, 1, 1 + (x[1] - 0.5) ** 2)]]
        ),
    }
    first, second = (
        table(p, parameters={"nu": 2}, method="cg", n=4) for p in (formulas, callables)
    )
    assert first.error_u_L2[0] == pytest.approx(second.error_u_L2[0], rel=1e-12)
    with pytest.raises(StudyError, match=r"problem\.exact: the function must return a UFL"):
        study({"exact": lambda x: math.sin(x[0])}, method="cg", n=4)


def test_one_case_gives_its_functions_and_its_matrix():
    line = study({"exact": BUMP}, "interval", method=["cg", "nipg"], n=[4, 8], sigma=[0, 20])
    solution = line.solve(method="cg", n=4)
    x = solution.u.function_space.tabulate_dof_coordinates()[:, 0]
    assert solution.u.x.array == pytest.approx([(1 - t) * math.exp(-t * t) for t in x], abs=1e-8)
    matrix = solution.matrix
    del solution
    gc.collect()  # the matrix must outlive the mesh's other owners
    assert sorted(matrix.getDiagonal().array) == pytest.approx([1, 1, 8, 8, 8])
    with pytest.raises(StudyError, match="Also give n, sigma"):
        line.solve(method="nipg")
    with pytest.raises(CaseError, match="singular"):
        study({"exact": SMOOTH}, method="nipg", n=4, sigma=0).solve()
