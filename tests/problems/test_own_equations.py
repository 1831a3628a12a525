"""The manual's worked examples, and what else a user's equation or method may be."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import SMOOTH, run, study, table
from ufl import div, dot, grad, inner

import dgstudy
from dgstudy.cli import main
from dgstudy.testing import assert_converges

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
# The rates of theory, less the degree.
GAINS = {
    "maxwell": {"E_L2": 0, "E_Hcurl": 0},
    "mixed": {"u_L2": 1, "flux_L2": 1, "post_L2": 2},
    "primal_hdg": {"u_L2": 1, "u_H1": 0, "u_energy": 0, "trace_L2": 1},
    "enriched": {"u_L2": 1, "u_H1": 0, "u_energy": 0},
    "exchange": {"a_L2": 1, "a_H1": 0, "b_L2": 1, "b_H1": 0, "energy": 0},
    "quasilinear": {"u_L2": 1, "u_H1": 0, "u_energy": 0},
    "measures": {"u_jumps": 0},
}
ON_RANKS = """
import sys, dgstudy
for name in sys.argv[3:]:
    study = dgstudy.Study.from_file(f"{sys.argv[1]}/{name}.toml", [f"{sys.argv[1]}/{name}.py"])
    study.run(f"{sys.argv[2]}/{name}", parallel="together", report=False)
"""


def example(name):
    return dgstudy.Study.from_file(EXAMPLES / f"{name}.toml", [EXAMPLES / f"{name}.py"])


def of(name, problem, mesh="triangle", measure=None, **sweep):
    mesh = {"cell": mesh} if isinstance(mesh, str) else mesh
    problem, files = {"equation": "elliptic"} | problem, [EXAMPLES / f"{name}.py"]
    return dgstudy.Study(problem, mesh, sweep, measure=measure, methods=files)


@pytest.mark.long_for("enriched", "maxwell", "primal_hdg", "quasilinear")
@pytest.mark.parametrize("name", GAINS)
def test_a_worked_example_is_short_and_has_the_rates_of_theory(name):
    assert len((EXAMPLES / f"{name}.py").read_text().splitlines()) <= 40
    results = example(name).run(progress=False)
    assert_converges(results)
    rows = results.to_pandas()
    last = rows[rows.n == rows.n.max()]
    for norm, gain in GAINS[name].items():
        assert last[f"rate_{norm}"].tolist() == pytest.approx(
            (last.degree + gain).tolist(), abs=0.1
        )
        assert set(last[f"verdict_{norm}"]) == {"ok"}
    assert "unknown" not in repr(results)


@pytest.mark.long(on_stacks=True)
def test_the_worked_examples_give_the_same_on_three_ranks(python, tmp_path):
    python("-c", ON_RANKS, EXAMPLES, tmp_path, *GAINS, ranks=3)
    for name in GAINS:
        serial, parallel = (
            example(name).run().to_pandas(),
            pd.read_csv(tmp_path / name / "results.csv"),
        )
        assert set(parallel.ranks) == {3}
        errors = list(serial.filter(regex="^(error_|dofs)"))
        np.testing.assert_allclose(parallel[errors], serial[errors], rtol=1e-6, atol=1e-11)


def test_the_nonlinear_example_has_ngsolves_errors():
    problem = {"equation": "quasilinear", "exact": "2*exp(x)*sin(pi*x)*sin(pi*y)"}
    row = of("quasilinear", problem, method="galerkin", n=8, degree=2).solve().row
    assert (row["error_u_L2"], row["error_u_H1"]) == pytest.approx(
        (0.002153788, 0.1313999), rel=1e-3
    )


@pytest.mark.long
def test_a_nonlinear_problem_without_exact_has_kirchhoffs_solution():
    problem = {"equation": "quasilinear", "boundary": {"xmax": {"dirichlet": 3}}}
    measure = {"points": {"middle": [0.5]}, "fluxes": ["xmax"]}
    rows = of("quasilinear", problem, "interval", measure, method="cg", n=[32, 64], degree=3)
    rows = rows.run().to_pandas()
    assert rows.estimated.all()
    u = rows.middle_u.iloc[-1]  # u + u³/3 is linear in x
    assert (u + u**3 / 3, rows.xmax_flux.iloc[-1]) == pytest.approx((6, 12), rel=1e-6)


CUBE = {"equation": "elliptic", "exact": "1 + x*y - 2*z^2 + y*z", "boundary": {"xmax": "neumann"}}
LONG = pytest.mark.long


@pytest.mark.parametrize(
    "cell", ["interval", "quadrilateral", "tetrahedron", pytest.param("hexahedron", marks=LONG)]
)
def test_traces_are_oriented_so_that_a_polynomial_is_exact(cell):
    exact = {"interval": "1 + x^2", "quadrilateral": "1 + x*y - y^2"}.get(cell, CUBE["exact"])
    mesh = {
        "file": Path(__file__).parents[1]
        / "meshes"
        / f"{cell}-{'22' if cell in ('interval', 'tetrahedron') else '22b'}.msh"
    }
    mesh = {"cell": cell} if cell in ("quadrilateral", "hexahedron") else mesh
    sweep = {"n": 2} if "cell" in mesh else {}
    row = (
        of("primal_hdg", {"exact": exact}, mesh, method="primal_hdg", degree=2, **sweep).solve().row
    )
    assert max(row["error_u_H1"], row["error_trace_L2"]) < 1e-10


@pytest.mark.parametrize("name", ["mixed", "primal_hdg", "enriched"])
def test_further_fields_take_part_in_the_null_space(name):
    problem = {"exact": "exp(x)*sin(pi*x + 1)*cos(2*y)", "diffusion": 2}
    problem["boundary"] = {"default": "neumann"}
    assert_converges(of(name, problem, method=name, n=[4, 8, 16], degree=1).run())


@pytest.mark.parametrize("name", ["mixed", "primal_hdg", "enriched"])
def test_further_fields_keep_the_order_in_time(name):
    problem = {"exact": "(1 + x)*cos(3*t)", "final_time": 1}
    sweep = {"n": 2, "degree": 1, "steps": [16, 32, 64], "scheme": ["crank-nicolson", "bdf2"]}
    rows = of(name, problem, method=name, **sweep).run().to_pandas()
    assert rows.rate_u_L2[rows.steps == 64].tolist() == pytest.approx([2, 2], abs=0.2)


def test_coupled_fields_have_their_own_data_values_and_shared_null_space():
    # With a + b linear and no flux through the boundary, only a common constant is free.
    problem = {"equation": "exchange", "source_a": 2, "source_b": -2, "rate": 4}
    problem["boundary"] = {"default": "neumann"}
    measure = {"points": {"at": [0.3]}, "errors": False}
    solution = of("exchange", problem, "interval", measure, method="sipg", n=4).solve()
    assert (solution.row["at_a"], solution.row["at_b"]) == pytest.approx((0.25, -0.25))
    assert solution.fields["b"].x.array == pytest.approx(-0.25)
    with pytest.raises(dgstudy.CaseError, match="compatibility"):
        of("exchange", problem | {"source_b": 0}, "interval", method="sipg", n=4).solve()
    held = {"equation": "exchange", "boundary": {"default": {"dirichlet": [1, "1"]}}}
    row = of("exchange", held, "interval", measure, method="cg", n=4).solve().row
    assert (row["at_a"], row["at_b"]) == pytest.approx((1, 1))


@dgstudy.equation(coefficients={"K": "tensor"}, boundaries=["dirichlet", "cooled"])
def conduction(p, u, K=1, drift=(1, -2)):
    flux = K * grad(u)
    cooled = dot(flux, p.n) + 3 * u
    return dgstudy.Model(-div(flux) + dot(drift, grad(u)), flux, {"cooled": cooled})


@pytest.mark.long
def test_an_own_equation_gives_the_built_in_ones_numbers():
    K, sweep = [[2, "x/2"], ["x/2", 1]], {"method": "cg", "n": 4, "degree": 2}
    own = {"equation": conduction, "K": K, "boundary": {"xmax": "cooled"}}
    built_in = {"diffusion": K, "advection": [1, -2]}
    built_in["boundary"] = {"xmax": {"robin": "exact", "alpha": 3}}
    mine, theirs = (table({"exact": SMOOTH} | problem, **sweep) for problem in (own, built_in))
    for column in ("error_u_L2", "error_u_H1", "error_u_energy"):
        assert mine[column][0] == pytest.approx(theirs[column][0], rel=1e-9)


@pytest.mark.long(on_stacks=True)
def test_an_own_equation_resumes_reports_reproduces_and_notices_its_code(tmp_path, capsys):
    code, out = tmp_path / "exchange.py", tmp_path / "out"
    code.write_text((EXAMPLES / "exchange.py").read_text())
    command = ["run", str(EXAMPLES / "exchange.toml"), "--methods", str(code), "--out", str(out)]
    assert main([*command, "--check"]) == 0
    assert "k (b − a) = g" in (out / "report.html").read_text()
    records = json.loads((out / "run.json").read_text())["records"]
    assert main([*command, "--no-report"]) == 0
    assert json.loads((out / "run.json").read_text())["records"] == records
    assert main(["reproduce", str(out)]) == 2
    assert main(["reproduce", str(out), "--methods", str(out / "inputs/exchange.py")]) == 0
    code.write_text(code.read_text().replace("rate * (a - b)", "2 * rate * (a - b)"))
    assert main(command) == 2
    assert "the equation exchange changed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "old", "new", "status", "message"),
    [
        (
            "exchange",
            "grad(a),",
            "grad(c),",
            2,
            "NameError: name 'c' is not defined (a.py, line 9)",
        ),
        ("exchange", "def exchange(p, a, b,", "def exchange(p, a,", 2, 'its field "b"'),
        ("exchange", '"b": "scalar"', '"b": "skalar"', 2, 'Did you mean "scalar"?'),
        ("exchange", "flux=[flux_a, flux_b]", "flux=flux_a", 2, "line 6): flux needs one"),
        (
            "exchange",
            "flux=[flux_a, flux_b]",
            "flux=[a, b]",
            2,
            "has the shape (), but a needs (2,)",
        ),
        ("exchange", "flux=[flux_a, flux_b]", "flux=[-flux_a, flux_b]", 2, "Check the flux's sign"),
        ("exchange", "flux=[flux_a, flux_b]", "flux=None", 2, "gives none. Add flux="),
        ("exchange", "return dgstudy.Model(", "return dict(", 2, "must return dgstudy.Model"),
        ("maxwell", "problem.permeability", "problem.permability", 1, '"permeability"?'),
        ("maxwell", '"N1curl"', '"N1curl", "DG"', 1, "a space for each field"),
        ("maxwell", 'measure("E")', 'measure("H")', 2, 'no field "H"'),
        ("maxwell", "curl(e))) * s.dx", "curl(e)))", 1, "line 28) must return an integral"),
        ("primal_hdg", "source * v *", "source * v_hat *", 1, "trace exists on facets only"),
        ("primal_hdg", '"neumann"', '"newman"', 1, 'Did you mean "neumann"?'),
        ("mixed", "-K * grad(u)", "-K * u", 1, "flux, by its exact value, has the shape ()"),
        ("mixed", " + mean * z + w * one", "", 1, "is singular on a cell"),
        ("quasilinear", "residual=residual", "a=residual", 1, "line 13): Forms.L must be"),
    ],
)
def test_a_mistake_in_a_users_file_is_named_with_its_line(
    name, old, new, status, message, tmp_path, capsys
):
    source, text = ((EXAMPLES / f"{name}.{kind}").read_text() for kind in ("py", "toml"))
    assert old in source
    (tmp_path / "a.py").write_text(source.replace(old, new))
    text = text.partition("\nn = ")[0].replace(', "sipg"', "") + "\nn = 2\n"
    (tmp_path / "a.toml").write_text(text)
    files = [str(tmp_path / "a.toml"), "--methods", str(tmp_path / "a.py")]
    assert main(["run", *files, "--out", str(tmp_path / "out"), "--no-report"]) == status
    said = capsys.readouterr().err
    assert message in said and "a.py" in said and "Traceback" not in said


def test_a_users_name_is_refused_only_where_the_first_release_had_it():
    @dgstudy.method("elliptic", name="sipg")
    def mine(s):
        u, v = s.arguments("Lagrange")
        return dgstudy.Forms(inner(grad(u), grad(v)) * s.dx, s.problem.source * v * s.dx)

    with pytest.raises(dgstudy.StudyError, match='two methods are called "sipg"'):
        study({"exact": SMOOTH}, method=mine, n=2)
    own_cg = dgstudy.method(conduction, name="cg")(mine.function)
    results = run({"equation": conduction, "exact": SMOOTH}, method=own_cg, n=[2, 4])
    assert results.to_pandas().expected_u_L2.isna().all()
