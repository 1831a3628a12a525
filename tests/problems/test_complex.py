"""Complex data, against closed forms and against solutions that the space holds."""

import cmath
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import finest, study, table
from ufl import div, dot, grad, inner

import dgstudy
from dgstudy import Dt, StudyError
from dgstudy.cli import main
from dgstudy.formulas.complex_parts import formula_parts
from dgstudy.formulas.parser import parse

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
PARABOLA = {
    "exact": "(1 + 2j)*x^2 + 1j*x + 3",
    "diffusion": "2 - 1j",
    "reaction": 1 + 3j,
    "source": "-(2 - 1j)*(2 + 4j) + (1 + 3j)*((1 + 2j)*x^2 + 1j*x + 3)",
    "boundary": {
        "xmin": {"dirichlet": 3},
        "xmax": {"robin": "(2 - 1j)*(2 + 5j) - 2j*(4 + 3j)", "alpha": "-2j"},
    },
}
long = pytest.mark.long


@pytest.mark.parametrize(
    "name", ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "conj", "abs"]
)
def test_a_function_of_a_complex_number_has_numpys_value(name):
    formula = parse(f"{name}(x - 0.7j)^3/(2 + 1j*x) + (x + 1j)^-2 + 2^(1j*x)", ["x", "1j"], "f")
    for x in (-1.3, 0.4):
        real, imaginary = (part.value({"x": x}) for part in formula_parts(formula, {}))
        known = getattr(np, name)(x - 0.7j) ** 3 / (2 + 1j * x) + (x + 1j) ** -2 + 2 ** (1j * x)
        assert complex(real, imaginary) == pytest.approx(known, rel=1e-13)


def test_parameters_called_i_and_j_keep_their_meaning():
    parts = formula_parts(parse("i + 2*j + 3j*j", ["i", "j", "1j"], "f"), {})
    assert [part.value({"i": 1, "j": 5}) for part in parts] == [11, 15]


@pytest.mark.parametrize(
    "method", ["sipg", *(pytest.param(m, marks=long) for m in ("cg", "nipg", "ldg", "hdg", "br2"))]
)
def test_a_method_reproduces_a_complex_parabola_from_given_data(method):
    measure = {"points": {"mid": [0.5]}, "fluxes": ["xmin"]}
    row = table(PARABOLA, "interval", measure=measure, method=method, n=3, degree=2).iloc[0]
    assert row.error_u_L2 < 1e-11, row.note
    assert complex(row.mid_u_re, row.mid_u_im) == pytest.approx(3.25 + 1j)
    assert complex(row.xmin_flux_re, row.xmin_flux_im) == pytest.approx(-(2 - 1j) * 1j)


@long
@pytest.mark.parametrize("method", ["cg", "hdg"])
def test_a_point_source_sends_out_greens_function_and_the_error_is_estimated(method):
    problem = {
        "reaction": -9,
        "point_sources": [{"at": [0.5], "value": "1 + 1j"}],
        "boundary": {"default": {"robin": 0, "alpha": "-3j"}},
    }
    measure = {"points": {"end": [1]}}
    rows = table(problem, "interval", measure=measure, method=method, n=[8, 16, 32], degree=2)
    row, known = rows.iloc[-1], (1 + 1j) * 1j / 6 * cmath.exp(1.5j)
    field = "post" if method == "hdg" else "u"  # whose value at a node is of order p + 2 or more
    assert complex(row[f"end_{field}_re"], row[f"end_{field}_im"]) == pytest.approx(known, rel=1e-5)
    assert row.rate_u_L2 == pytest.approx(3, abs=0.1)


@dgstudy.equation()
def schroedinger(p, u):
    return dgstudy.Model(-1j * Dt(u) - div(grad(u)), flux=grad(u))


@long
@pytest.mark.parametrize(
    ("terms", "method"),
    [
        ({"equation": schroedinger}, "sipg"),
        ({"capacity": "-1j"}, "sipg"),
        ({"capacity": "-1j"}, "hdg"),
        ({"diffusion": "1j"}, "sipg"),
        ({"diffusion": "1j"}, "ldg"),
    ],
)
def test_an_eigenfunction_of_schroedingers_equation_turns_in_phase(terms, method):
    problem = {"initial": "sin(pi*x)", "final_time": 0.1} | terms
    sweep = {"method": method, "n": 16, "degree": 3, "scheme": "gauss4", "steps": 20}
    row = table(problem, "interval", measure={"points": {"mid": [0.5]}}, **sweep).iloc[0]
    known = cmath.exp(-0.1j * math.pi**2)
    assert complex(row.mid_u_re, row.mid_u_im) == pytest.approx(known, abs=1e-4), row.note


@long
def test_the_cubic_schroedinger_equation_carries_a_plane_wave():
    problem = {"capacity": "-1j", "reaction": "abs(u)^2", "source": 0, "final_time": 0.1}
    problem |= {"exact": "2*exp(1j*(x - 5*t))"}
    row = table(problem, "interval", method="cg", n=8, degree=3, scheme="radau5", steps=10).iloc[0]
    assert row.error_u_L2 < 1e-5, row.note


@dgstudy.measure("u")
def modulus(s, e):
    return inner(e, e) * s.dx


@dgstudy.measure("u")
def square(s, e):
    return e * e * s.dx


@long
def test_norms_are_of_the_modulus():
    problem, sweep = {"exact": "(3 + 4j)*x^2"}, {"method": "cg", "n": 1, "degree": 1}
    row = table(problem, "interval", measure={"norms": [modulus, "u_Linf"]}, **sweep).iloc[0]
    assert [row.error_u_L2, row.error_u_modulus] == pytest.approx([5 / math.sqrt(30)] * 2)
    assert row.error_u_Linf == pytest.approx(5 / 4)
    row = table(problem, "interval", measure={"norms": [square]}, **sweep).iloc[0]
    assert row.status == "failed" and "is not real" in row.note


@dgstudy.method("elliptic")
def backwards(s):
    u, v = s.arguments("Lagrange")
    return dgstudy.Forms(inner(grad(v), grad(u)) * s.dx, s.problem.source * v * s.dx)


@dgstudy.method("elliptic")
def damped(s):
    u, v = s.arguments("Lagrange")
    a = (dot(grad(u), grad(v)) + 1j * u * v) * s.dx
    return dgstudy.Forms(a, s.problem.source * v * s.dx, s.rates())


@pytest.mark.parametrize(
    ("method", "exact", "reason"),
    [(backwards, "1j*x^2", "conjugates the trial function"), (damped, "x^2", "problem is real")],
)
def test_a_form_that_would_lose_an_imaginary_part_fails(method, exact, reason):
    row = table({"exact": exact}, "interval", method=method, n=2, degree=1).iloc[0]
    assert row.status == "failed" and reason in row.note


@long
def test_the_audit_finds_a_wrong_imaginary_term():
    problem = {"exact": "exp(2j*x)", "reaction": "-1j"}
    row = table(problem, "interval", method=damped, n=[4, 8, 16], degree=1).iloc[-1]
    assert (row.verdict_u_L2, row.cause.split(",")[0]) == ("faulty", "inconsistent")


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        ({"exact": "max(1j*x, 1)"}, "needs a real argument"),
        ({"exact": "where(1j*x < 1, 0, 1)"}, "needs a real argument"),
        ({"exact": "exp(i*x)"}, "imaginary unit as 1j"),
        ({"exact": "x", "final_time": "1j"}, "must be real"),
        ({"exact": "x", "advection": ["1j", 0]}, "wind must be real"),
        ({"equation": "stokes", "exact": ["1j*y", 0]}, "has a multiplier"),
    ],
)
def test_what_cannot_be_complex_is_refused(problem, reason):
    method = "taylor-hood" if "equation" in problem else "sipg"
    steps = {"steps": 2} if "final_time" in problem else {}
    with pytest.raises(StudyError, match=reason):
        study(problem, method=method, n=2, degree=2, **steps)


@long
def test_a_rate_that_the_phase_error_raises_is_called_pollution():
    impedance = {"default": {"robin": "exact", "alpha": "-1j*k"}}
    problem = {"exact": "exp(1j*k*x)", "reaction": "-k^2", "boundary": impedance}
    rows = table(problem, "interval", {"k": [5, 100]}, method="cg", n=[64, 128, 256], degree=2)
    last = finest(rows, "k")
    assert list(last.verdict_u_L2) == ["ok", "pre-asymptotic"] and last.cause[100] == "pollution"


@long
def test_a_phase_error_that_fades_on_the_finest_mesh_is_called_pollution():
    impedance = {"default": {"robin": "exact", "alpha": "-1j*k"}}
    problem = {"exact": "exp(1j*k*(0.6*x + 0.8*y))", "reaction": "-k^2", "boundary": impedance}
    last = finest(
        table(problem, "triangle", {"k": [5, 20]}, method="cg", n=[8, 16, 32], degree=2), "k"
    )
    assert list(last.verdict_u_L2) == ["ok", "pre-asymptotic"] and last.cause[20] == "pollution"


@dgstudy.method("elliptic")
def complex_penalty(s, real=0.0, imaginary=0.0):
    """SIPG, with the penalty (real + i imaginary)/h times the diffusion."""
    u, v = s.arguments("DG")
    a, L = s.galerkin(u, v)
    for F in s.facets():
        K, weight = s.problem.diffusion, (real + 1j * imaginary) / F.h
        du, dv = (dot(F.mean(grad(w)), F.n) for w in (u, v))
        a += K * (weight * F.jump(u) * F.jump(v) - du * F.jump(v) - F.jump(u) * dv) * F.measure
        L += K * F.data * (weight * F.jump(v) - dv) * F.measure
    return dgstudy.Forms(a, L, s.rates())


@long
@pytest.mark.parametrize(
    ("terms", "growing"),
    [
        ({"reaction": -4, "boundary": {"xmax": {"robin": "exact", "alpha": "-2j"}}}, None),
        ({"diffusion": "1j"}, None),
        ({"capacity": "-1j", "final_time": 0.01}, 5),  # u' = −iAu grows where Im A > 0
    ],
    ids=["helmholtz", "imaginary diffusion", "schroedinger"],
)
def test_a_complex_form_is_stable_if_it_keeps_to_a_half_plane(terms, growing):
    sweep = {"real": [0.3, 10], "imaginary": [-5, 0, 5], "n": [4, 8], "degree": 1}
    sweep |= {"steps": 2, "scheme": "gauss2"} if growing else {}
    rows = table({"exact": "exp(2j*x)"} | terms, "interval", method=complex_penalty, **sweep)
    for (real, imaginary), row in finest(rows, "real", "imaginary").iterrows():
        stable = (real > 1 or imaginary != 0) and imaginary != growing
        assert ("unstable" not in str(row.cause)) == stable, (real, imaginary, row.note)
        assert row.verdict_u_L2 != "faulty" if stable else row.verdict_u_L2 == "faulty"


@long
def test_the_imaginary_penalty_of_the_manual_has_optimal_rates(tmp_path):
    files = [str(EXAMPLES / "helmholtz.toml"), "--methods", str(EXAMPLES / "helmholtz.py")]
    assert main(["run", *files, "--out", str(tmp_path)]) == 0
    last = finest(pd.read_csv(tmp_path / "results.csv"), "degree")
    assert list(last.rate_u_L2) == pytest.approx([2, 3], abs=0.1)
    assert list(last.rate_u_energy) == pytest.approx([1, 2], abs=0.1)
    assert set(last.verdict_u_L2) == {"ok"}
    mean = math.prod((cmath.exp(1j * k) - 1) / (1j * k) for k in (2.4, 3.2))
    assert complex(last.u_mean_re[2], last.u_mean_im[2]) == pytest.approx(mean, rel=1e-5)
