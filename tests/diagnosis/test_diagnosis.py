"""Verdicts on real studies that are easy to misjudge, one way or the other."""

import pytest
from studies import SMOOTH, SWIRL, finest, table, verdicts

N = [8, 16, 32, 64]
COOLING = {"exact": "exp(-pi^2*t)*sin(pi*x)", "final_time": 0.1}


def last(*arguments, **keywords):
    return table(*arguments, **keywords).iloc[-1]


@pytest.mark.long_for("1", "2")
@pytest.mark.parametrize("degree", [1, 2])
def test_round_off_does_not_excuse_locking(degree):
    solid = {"equation": "elasticity", "mu": 1, "lambda": "lam"}
    solid["exact"] = SWIRL if degree == 1 else ["exp(x)*cos(y) + y^3", "-exp(x)*sin(y) + sin(2*x)"]
    rows = finest(
        table(solid, "triangle", {"lam": [1e7, 1e9]}, method="cg", degree=degree, n=N), "lam"
    )
    assert rows.verdict_u_H1.tolist() == ["slow", "slow"]
    assert rows.note.str.contains("locking").all()


@pytest.mark.long
def test_a_solution_that_is_all_oscillation_is_not_passed_for_its_rate():
    row = last({"source": 1, "diffusion": 1e-6, "advection": [1]}, "interval", method="cg", n=N)
    assert row.rate_u_L2 > 1.9
    assert row.error_u_L2 > 1  # the solution lies between 0 and 1
    assert row.verdict_u_L2 == "slow"
    assert "no upwinding" in row.note


@pytest.mark.parametrize(
    ("problem", "key"),
    [
        ({"exact": "x^1.6", "regularity": 1.1, "boundary": {"xmin": "neumann"}}, "source"),
        ({"source": 1, "diffusion": "where(x < 1/3, 1, 100)"}, "diffusion"),
    ],
)
def test_data_that_quadrature_cannot_follow_are_named(problem, key):
    row = last(problem, "interval", method="cg", degree=2, n=N)
    assert row.verdict_u_H1 == "slow"
    assert f"the {key} jumps or is singular within cells" in row.note


@pytest.mark.long
def test_decay_in_p_is_judged_by_its_end():
    sweep = {"method": "cg", "n": 2, "degree": range(1, 8)}
    assert last({"exact": "1/(x + 0.05)"}, "interval", **sweep).verdict_u_L2 == "ok"
    assert last({"exact": "x^3.5"}, "interval", **sweep).verdict_u_L2 == "slow"


def test_a_few_degrees_at_a_singularity_are_not_called_exponential():
    row = last({"exact": "x^1.7"}, "interval", method="cg", n=2, degree=[1, 2, 3, 4])
    assert row.verdict_u_L2 == row.verdict_u_H1 == "pre-asymptotic"


@pytest.mark.parametrize(
    ("problem", "mesh", "sweep"),
    [
        (
            {"equation": "biharmonic", "exact": "sin(pi*x)*sin(pi*y)"},
            "triangle",
            {"method": "c0ip", "n": [2, 4, 8]},
        ),
        ({"exact": "tanh(10*(x - 0.5))"}, "interval", {"method": "cg", "degree": 4, "n": N[:3]}),
        (COOLING, "interval", {"method": "sipg", "degree": 2, "n": [4, 8, 16], "steps": "n"}),
        (COOLING, "interval", {"method": "cg", "degree": 2, "n": 64, "steps": N[:3]}),
    ],
)
def test_three_coarse_meshes_do_not_condemn_a_correct_method(problem, mesh, sweep):
    assert "slow" not in verdicts(table(problem, mesh, **sweep))


def test_a_reproduced_polynomial_is_round_off_whatever_the_penalty():
    sweep = {"method": "sipg", "degree": [2, 3], "sigma": [20, 40, 50, 100], "n": N[:3]}
    assert verdicts(table({"exact": "x*(1 - x)"}, "interval", **sweep)) == {"round-off"}


def test_sipg_has_no_duality_gain_if_the_diffusion_is_not_symmetric():
    problem = {"exact": SMOOTH, "diffusion": [[1, "k"], ["-k", 1]], "boundary": {"xmax": "neumann"}}
    rows = table(problem, parameters={"k": [0, 1]}, method="sipg", degree=2, n=N[:3])
    assert finest(rows, "k").expected_u_L2.tolist() == [3, 2]
    assert verdicts(rows) <= {"ok", "better"}


@pytest.mark.parametrize(
    ("problem", "mesh", "n"),
    [
        ({"exact": "exp(x)*sin(2*x + 300*y)"}, {"box": [[0, 1], [0, 0.01]]}, [4, 8, 16]),
        ({"exact": "sin(40*x + y)", "reaction": -1600}, {}, [16, 32, 64, 128]),
        ({"exact": SMOOTH}, {"perturbation": 0.3, "seed": 3}, [4, 6, 8]),
    ],
    ids=["stretched", "helmholtz", "perturbed"],
)
@pytest.mark.long
def test_a_rate_that_is_only_delayed_is_not_slow(problem, mesh, n):
    degrees = [1] if "reaction" in problem else [1, 2]
    rows = table(problem, {"cell": "triangle"} | mesh, method=["cg", "sipg"], degree=degrees, n=n)
    assert "slow" not in verdicts(rows)


def test_steps_that_miss_the_oscillation_are_too_coarse():
    problem = {"exact": "x*(1 - x)*sin(20*pi*t + 1)", "final_time": 1}
    row = last(problem, "interval", method="cg", degree=2, n=4, steps=[4, 8, 16, 32])
    assert row.verdict_u_L2 == "pre-asymptotic"


def test_round_off_in_remote_coordinates_is_round_off():
    mesh = {"cell": "interval", "box": [1e6, 1e6 + 1]}
    assert verdicts(table({"exact": "sin(x)"}, mesh, method="cg", degree=7, n=N)) == {"round-off"}


def test_a_coarse_mesh_does_not_make_compatible_data_bad_input():
    problem = {
        "source": "pi^2*cos(pi*x) - 30*pi*sin(pi*x)",
        "advection": [30],
        "boundary": {"default": "neumann"},
    }
    assert set(table(problem, "interval", method="cg", n=[4, *N]).status) == {"ok"}


def test_data_that_contradict_the_exact_solution_are_faulty_in_time_too():
    doubled = COOLING | {"exact": "exp(-t)*sin(pi*x)", "source": "2*(pi^2 - 1)*exp(-t)*sin(pi*x)"}
    row = last(doubled, "interval", method="cg", n=N[:3], steps="n")
    assert (row.verdict_u_L2, row.cause) == ("faulty", "data")


@pytest.mark.parametrize("background", [0, 1])
def test_a_source_between_the_quadrature_points_is_found(background):
    tent = f"{background} + max(0, 1 - abs(x - 0.3)/1e-5)/1e-5"
    row = last({"source": tent}, "interval", method="cg", n=N[:2])
    assert (row.verdict_u_L2, row.cause.split()[0]) == ("slow", "data")
    assert "peak near (0.3)" in row.note


def test_cancellation_within_a_formula_is_round_off():
    rows = table({"exact": "(1e10 + sin(x)) - 1e10"}, "interval", method="cg", degree=3, n=N)
    assert verdicts(rows) == {"round-off"}


def test_a_fixed_step_that_hides_the_rate_is_named():
    row = last(COOLING, "interval", method="cg", degree=2, n=N[:3], steps=4, scheme="euler")
    assert (row.verdict_u_L2, row.cause) == ("slow", "time-step")


@pytest.mark.long
def test_crank_nicolson_is_blamed_for_a_kink_that_bdf2_damps():
    kink = {"initial": "min(x, 1 - x)", "final_time": 0.1}
    sweep = {"n": [20, 40, 80, 160], "steps": "n/4", "scheme": ["crank-nicolson", "bdf2"]}
    rows = finest(table(kink, "interval", method="cg", **sweep), "scheme")
    assert rows.verdict_u_H1.tolist() == ["slow", "ok"]
    assert rows.cause.iloc[0] == "time-step"
    assert "bdf2" in rows.note.iloc[0]


@pytest.mark.long
def test_a_resonance_is_named_and_a_wave_number_beside_it_passes():
    problem = {"exact": "sin(pi*x) + x*cos(2*x)", "reaction": "-(k*pi)^2"}
    rows = finest(table(problem, "interval", {"k": [1, 1.3]}, method="cg", n=N), "k")
    assert rows.verdict_u_L2.tolist() == ["slow", "ok"]
    assert rows.cause[1] == "resonance"


@pytest.mark.long
def test_a_corner_shows_in_its_cell_before_it_shows_in_the_rate():
    mesh = {"cell": "triangle", "shape": "l-shape", "grading": [1, 2]}
    rows = finest(table({"source": 1}, mesh, method="cg", n=[4, 8, 16, 32]), "grading")
    assert rows.verdict_u_H1.tolist() == ["slow", "ok"]
    assert rows.cause[1] == "regularity"


@pytest.mark.long
def test_dirichlet_data_that_jump_are_located():
    row = last({"boundary": {"ymax": {"dirichlet": 1}}}, method="cg", n=[4, 8, 16])
    assert (row.verdict_u_H1, row.cause) == ("slow", "regularity")
    assert "jump at (0, 1) and (1, 1)" in row.note


@pytest.mark.long
def test_a_polygon_in_place_of_a_circle_is_no_slip_in_the_data():
    import dolfinx

    def disc(n, comm):
        mesh = dolfinx.mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [n, n])
        x = mesh.geometry.x
        x *= (abs(x).max(axis=1) / ((x**2).sum(axis=1) ** 0.5 + 1e-300))[:, None]
        return mesh

    problem = {"exact": "cos(pi/2*(x^2 + y^2))", "boundary": {"default": {"dirichlet": 0}}}
    rows = finest(table(problem, disc, method="cg", degree=[1, 2], n=N[:3]), "degree")
    assert rows.verdict_u_L2.tolist() == ["ok", "slow"]  # which is 2 on a polygon, by Thomée
    assert rows.cause[2] == "geometry"
    assert "curved cells" in rows.note[2]


@pytest.mark.long
def test_a_smooth_solution_is_not_blamed_on_a_layer_nor_a_jump_on_a_peclet_number():
    smooth = {"exact": "sin(3*x)", "diffusion": 1e-7, "advection": [1], "reaction": 0.1}
    row = last(smooth, "interval", method="cg", degree=2, n=N)
    assert row.cause == "unstable"
    assert "layer" not in row.note
    step = {"exact": "where(y < 1/3, 1, 0)", "diffusion": 0, "advection": [1, 0]}
    row = last(step, "quadrilateral", method="sipg", n=N)
    assert (row.verdict_u_L2, row.cause) == ("slow", "regularity")
    assert "Péclet" not in row.note


@pytest.mark.long
def test_over_penalisation_is_not_slow_on_cells_larger_than_one():
    mesh = {"cell": "interval", "box": [0, 1000]}
    sweep = {"method": "nipg", "degree": 2, "penalty_power": 3, "n": N}
    assert not verdicts(table({"exact": "sin(x/300)"}, mesh, **sweep)) & {"slow", "faulty"}


def test_dirichlet_data_that_jump_are_located_without_errors_too():
    problem = {"boundary": {"ymax": {"dirichlet": 1}}}
    rows = table(problem, measure={"errors": False, "fluxes": ["ymax"]}, method="cg", n=4)
    assert "jump at (0, 1) and (1, 1)" in rows.note[0]


def test_a_multiple_of_a_threshold_that_is_zero_gets_a_note():
    sweep = {"method": ["nipg", "sipg"], "n": 4, "degree": 2, "sigma": "3*sigma_min"}
    rows = table({"exact": "sin(x)"}, "interval", **sweep).set_index("method")
    assert "sigma is 0. Where sigma_min is 0" in rows.note["nipg"]
    assert "is 0" not in rows.note["sipg"]
