"""Coefficients and sources in the solution, and Newton's method."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from petsc4py import PETSc
from studies import run, study, table, verdicts
from ufl import div, dot, grad

import dgstudy
from dgstudy import StudyError
from dgstudy.testing import assert_converges

LONG = pytest.mark.long
SCHEMES = ["euler", "crank-nicolson", "bdf2"]
BRATU = {"source": "lambda*exp(u)"}
MIDDLE = {"points": {"middle": [0.5]}, "errors": False}
ROD = {"method": "cg", "n": 16, "degree": 3}
INSULATED = {"boundary": {"default": "neumann"}}


def bratu(lam, upper=False):
    """u(½) = 2 log cosh(θ/4), with θ = √(2λ) cosh(θ/4)."""
    thetas = np.linspace(4.798714, 20, 400_000) if upper else np.linspace(0, 4.798714, 400_000)
    theta = thetas[np.argmin(np.abs(thetas**2 / (2 * np.cosh(thetas / 4) ** 2) - lam))]
    return 2 * math.log(math.cosh(theta / 4))


def test_bratus_problem_fails_only_above_its_turning_point_in_any_order():
    lambdas = [3.6, 3.513, 10, 1]
    rows = table(BRATU, "interval", {"lambda": lambdas}, MIDDLE, **ROD).set_index("lambda")
    assert rows.status[lambdas].tolist() == ["failed", "ok", "failed", "ok"]
    assert rows.middle_u[[1, 3.513]].tolist() == pytest.approx([bratu(1), bratu(3.513)], rel=1e-4)
    assert "its residuals are" in rows.note[3.6] and "turning point" in rows.note[3.6]
    alone = table(BRATU, "interval", {"lambda": 3.513}, MIDDLE, **ROD).iloc[0]
    assert (alone.middle_u, alone.iterations) == (rows.middle_u[3.513], rows.iterations[3.513])


def test_an_initial_value_chooses_the_branch():
    problem = BRATU | {"initial": "4*sin(pi*x)"}
    row = table(problem, "interval", {"lambda": 1}, MIDDLE, **ROD).iloc[0]
    assert row.middle_u == pytest.approx(bratu(1, upper=True), rel=1e-4)
    with pytest.raises(StudyError, match="final_time, or a nonlinear"):
        study({"source": 1, "initial": 1}, "interval", **ROD)


def test_a_source_in_u_is_completed_for_the_exact_solution_and_says_so():
    row = table(BRATU | {"exact": "x*(1 - x)"}, "interval", {"lambda": 1}, **ROD).iloc[0]
    assert row.verdict_u_L2 == "round-off" and row.error_u_L2 < 1e-14
    assert "was added to problem.source" in row.note
    problem = {"source": "-2*u^3", "exact": "1/(1 + x)"}
    assert "was added" not in str(table(problem, "interval", **ROD).note[0])


@pytest.mark.parametrize(
    ("diffusion", "ends", "potential"),
    [
        ("1 + u^2", (0, 30), lambda u: u + u**3 / 3),
        pytest.param("exp(u)", (0, 5), math.exp, marks=LONG),
        pytest.param("u - 250", (300, 400), lambda u: (u - 250) ** 2 / 2, marks=LONG),
        pytest.param("1/u", (1, 9), math.log, marks=LONG),
    ],
)
def test_a_strong_nonlinearity_has_kirchhoffs_solution(diffusion, ends, potential):
    boundary = {"xmin": {"dirichlet": ends[0]}, "xmax": {"dirichlet": ends[1]}}
    measure = MIDDLE | {"fluxes": ["xmax"]}
    problem, sweep = {"diffusion": diffusion, "boundary": boundary}, ROD | {"n": 256}
    row = table(problem, "interval", measure=measure, **sweep).iloc[0]
    low, high = map(potential, ends)
    assert potential(row.middle_u) == pytest.approx((low + high) / 2, rel=1e-7)
    assert row.xmax_flux == pytest.approx(high - low, rel=1e-7)


def test_the_load_is_applied_in_stages_where_newtons_method_needs_it():
    row = table({"source": "1e6 - u^3"} | INSULATED, "interval", None, MIDDLE, **ROD).iloc[0]
    assert row.middle_u == pytest.approx(100, rel=1e-13)
    assert "stages" in row.note


def test_a_parameter_called_u_keeps_its_meaning_and_a_forgotten_one_is_no_field():
    for name in "uU":
        row = table({"source": "8*u"}, "interval", {name: 3}, MIDDLE, **ROD).iloc[0]
        assert (row.middle_u, row.solver) == (pytest.approx(3), "cholesky")
    with pytest.raises(StudyError, match='unknown name "U"'):
        study({"source": 1, "advection": ["U"]}, "interval", **ROD)
    with pytest.raises(StudyError, match='unknown name "u"'):
        study({"exact": "u"}, "interval", **ROD)
    both = study({"source": "U*exp(u)"}, "interval", {"U": 1}, MIDDLE, **ROD)
    assert both.run().to_pandas().middle_u[0] == pytest.approx(bratu(1), rel=1e-4)


EVERYWHERE = {"diffusion": "2 + u^2", "reaction": "u^2", "source": "sin(u)"}
METHODS = ["cg", "sipg", "nipg", "nitsche", "supg", "br2"]


@pytest.mark.parametrize(
    ("cell", "exact", "methods"),
    [
        ("interval", "1 + x", ["sipg"]),
        pytest.param("triangle", "1 + x - 2*y", METHODS, marks=LONG),
        pytest.param("hexahedron", "1 + x - 2*y + z", ["cg"], marks=LONG),
    ],
)
def test_a_linear_solution_is_found_from_afar_to_round_off(cell, exact, methods):
    wind = ["u", 1, "-u"][: 1 + exact.count("y") + exact.count("z")]
    problem = EVERYWHERE | {"exact": exact, "advection": wind, "initial": 0}
    rows = table(problem | {"boundary": {"xmax": "robin"}}, cell, method=methods, n=2)
    assert (rows.iterations > 2).all()
    assert (rows.error_u_H1 < 1e-12).all()
    assert verdicts(rows) == {"round-off"}


@LONG
def test_the_methods_with_a_flux_have_their_rates():
    problem = {"diffusion": "1 + u^2", "exact": "sin(2*x) + x", "source": "-u^3"}
    methods = ["ldg", "hdg", "raviart-thomas", "bdm", "br2", "sipg"]
    assert_converges(run(problem, "interval", method=methods, n=[8, 16, 32], degree=1))


def test_an_insulated_problem_takes_the_mean_of_the_exact_solution():
    problem = {"diffusion": "1 + u^2", "exact": "3 + x^2"} | INSULATED
    assert table(problem, "interval", **ROD).verdict_u_L2[0] == "round-off"
    with pytest.raises(StudyError, match="compatibility"):
        run({"diffusion": "1 + u^2", "source": 1} | INSULATED, "interval", **ROD)


@LONG
def test_errors_are_estimated_without_the_exact_solution():
    problem = {"diffusion": "u", "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 2}}}
    sweep = {"method": ["cg", "sipg"], "n": 16, "degree": 2}
    known = table(problem | {"exact": "sqrt(1 + 3*x)"}, "interval", **sweep)
    withheld = table(problem, "interval", **sweep)
    for column in ("error_u_L2", "error_u_energy"):
        assert withheld[column].tolist() == pytest.approx(known[column].tolist(), rel=0.03)


@LONG
def test_a_diffusion_that_turns_out_negative_is_noted():
    problem = {"diffusion": "1e-6*(0.5 - u)", "reaction": 1, "source": 1} | INSULATED
    note = table(problem, "interval", None, MIDDLE, **ROD).note[0]
    assert "at the computed solution, problem.diffusion must be positive" in note


@pytest.mark.long_for("cg")
@pytest.mark.parametrize("method", ["cg", pytest.param("sipg", marks=LONG)])
def test_the_schemes_keep_their_orders_with_a_capacity_in_u(method):
    problem = {"exact": "(1 + x^2)*sin(2*t + 1)", "final_time": 1, "diffusion": "1 + u^2"}
    problem["capacity"] = "2 + u + t"
    results = run(
        problem, "interval", method=method, degree=2, n=3, scheme=SCHEMES, steps=[32, 64, 128]
    )
    last = results.to_pandas().query("steps == 128")
    assert last.rate_u_L2.tolist() == pytest.approx([1, 2, 2], abs=0.1)
    assert (last.iterations <= 3 * 128).all()


@LONG
def test_a_solution_may_decay_below_the_round_off_of_its_source():
    problem = {"source": "1 - exp(u)", "initial": "sin(pi*x)", "final_time": 5}
    row = table(problem, "interval", None, MIDDLE, **ROD, steps=100).iloc[0]
    assert row.status == "ok" and abs(row.middle_u) < 1e-15


@LONG
def test_a_front_of_the_porous_medium_equation_follows_barenblatt():
    problem = {"diffusion": "2*max(u, 0)", "final_time": 1} | INSULATED
    problem["initial"] = "max(0, 0.03 - x^2/12)"
    measure = {"points": {"a": [0], "b": [0.7]}, "errors": False}
    rows = table(problem, "interval", None, measure, method=["cg", "sipg"], n=128, steps=40)
    for x, values in ((0, rows.a_u), (0.7, rows.b_u)):
        known = 2 ** (-1 / 3) * (0.03 - x**2 / 12 / 2 ** (2 / 3))
        assert values.tolist() == pytest.approx([known] * 2, abs=1e-4)


def test_the_jacobians_share_one_symbolic_factorisation():
    PETSc.Log.begin()
    events = [PETSc.Log.Event(f"MatLUFactor{kind}") for kind in ("Sym", "Num")]
    before = [event.getPerfInfo()["count"] for event in events]
    problem = {"diffusion": "1 + u^2", "initial": "x", "boundary": {"xmax": {"dirichlet": 2}}}
    steps = table(problem, "interval", None, MIDDLE, **ROD).iterations[0]
    assert steps > 3
    counts = [event.getPerfInfo()["count"] - b for event, b in zip(events, before, strict=True)]
    assert counts == [1, steps]


@dgstudy.equation(fields={"a": "scalar", "b": "scalar"}, choices={"law": ["fick", "fast"]})
def species(p, a, b, conductivity=1, law="fick"):
    fluxes = [conductivity * grad(a), {"fick": 1, "fast": 4}[law] * grad(b)]
    return dgstudy.Model([-div(flux) for flux in fluxes], fluxes, capacity=[1, 2])


def own(problem, measure=None, **sweep):
    return table({"equation": species} | problem, "interval", None, measure, **sweep)


@LONG
def test_an_own_equation_takes_its_fields_in_formulas_and_has_choices_and_capacities():
    problem = {"conductivity": "1 + b^2", "source_a": "-a*b", "exact_a": "x", "exact_b": "x^2"}
    assert verdicts(
        own(problem | {"initial_a": 0}, **ROD).rename(columns={"verdict_a_L2": "verdict_u_L2"})
    ) == {"round-off"}
    rows = own({"source_b": "8 + 0*a", "law": "fast"}, MIDDLE, **ROD)
    assert rows.middle_b[0] == pytest.approx(1 / 4)
    filling = {"source_a": 1, "source_b": "a", "capacity_b": 3, "final_time": 1} | INSULATED
    rows = own(filling, MIDDLE, **ROD, steps=4, scheme="crank-nicolson")
    assert (rows.middle_a[0], rows.middle_b[0]) == pytest.approx((1, 1 / 12))
    with pytest.raises(StudyError, match='Did you mean "fick"'):
        own({"source_a": 1, "law": "fich"}, **ROD)


@LONG
def test_an_own_nonlinear_equation_has_its_null_space():
    problem = {"conductivity": "1 + a^2", "exact_a": "2 + x^2", "exact_b": "x^3"} | INSULATED
    row = own(problem, **ROD).iloc[0]
    assert max(row.error_a_L2, row.error_b_L2) < 1e-12


@LONG
def test_an_own_linear_method_serves_a_nonlinear_problem():
    @dgstudy.method("elliptic")
    def mine(s):
        u, v = s.arguments("Lagrange")
        a = s.problem.diffusion * dot(grad(u), grad(v)) * s.dx
        return dgstudy.Forms(a, s.problem.source * v * s.dx)

    row = table(BRATU, "interval", {"lambda": 2}, MIDDLE, **ROD | {"method": mine}).iloc[0]
    assert row.middle_u == pytest.approx(bratu(2), rel=1e-4)


@LONG
def test_a_krylov_solver_finds_the_same_solution():
    problem = {"exact": "2*exp(x)*sin(pi*x)*sin(pi*y)", "diffusion": "1 + u^2"}
    direct, krylov = (
        table(problem, solver={"kind": kind}, method="cg", n=16, degree=2).iloc[0]
        for kind in ("direct", "iterative")
    )
    assert krylov.solver == "newton+gmres+multigrid"
    assert krylov.error_u_L2 == pytest.approx(direct.error_u_L2, rel=1e-8)


TOGETHER = """
import sys, dgstudy
def run(name, problem, measure, **sweep):
    study = dgstudy.Study(problem, {"cell": "triangle"}, sweep, measure=measure | {"errors": False})
    study.run(f"{sys.argv[1]}/{name}", parallel="together", report=False)
middle = {"points": {"c": [0.5, 0.5]}, "fluxes": ["xmin"]}
lid = {"ymax": {"dirichlet": ["16*x^2*(1 - x)^2", 0]}}
cavity = {"equation": "navier-stokes", "viscosity": 0.002, "boundary": lid}
run("cavity", cavity, middle, method="taylor-hood", n=6)
heated = {"equation": "elliptic", "diffusion": "1 + u^2", "capacity": "1 + x", "final_time": 1}
heated["point_sources"] = [{"at": [0.5, 0.5], "value": "t"}, {"at": [0.25, "t/2"], "value": 1}]
run("heated", heated, middle, method="sipg", n=4, steps=2)
"""


@LONG
def test_ranks_together_take_the_steps_of_one_rank(python, tmp_path):
    for ranks in (1, 2):
        python("-c", TOGETHER, tmp_path / str(ranks), ranks=ranks)
    for name in ("cavity", "heated"):
        one, two = (pd.read_csv(Path(tmp_path, r, name, "results.csv")) for r in "12")
        assert (*one.status, *two.status, *two.ranks) == ("ok", "ok", 2)
        columns = [*one.filter(regex="^(c|xmin)_"), "iterations"]
        np.testing.assert_allclose(two[columns], one[columns], rtol=1e-9)


@LONG
def test_a_condensed_method_keeps_the_mean_of_an_insulated_problem():
    problem = {"diffusion": "1 + u^2", "exact": "1 + sin(2*x)"} | INSULATED
    assert_converges(run(problem, "interval", method="hdg", n=[8, 16, 32], degree=1))


@dgstudy.equation()
def p_laplace(p, u):
    flux = dot(grad(u), grad(u)) * grad(u)
    return dgstudy.Model(strong=-div(flux), flux=flux)


def test_the_p_laplacian_is_solved_though_its_jacobian_vanishes_at_every_constant():
    problem = {"equation": p_laplace, "source": 1}
    row = table(problem, "interval", measure=MIDDLE, method="cg", n=32).iloc[0]
    assert row.middle_u == pytest.approx(0.75 * 0.5 ** (4 / 3), rel=32 ** (-4 / 3))
