"""A program written against the first release. It must run unchanged on every later one."""

import contextlib
import io
import json
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from methods import navier, stabilised

import dgstudy
from dgstudy import CaseError, Results, Solution, Study, StudyError, constants
from dgstudy.cli import main
from dgstudy.testing import assert_converges, convergence

METHODS, OUT = Path(__file__).with_name("methods.py"), Path(sys.argv[1])
STUDY = """
[problem]
equation = "elliptic"
exact = "sin(x + 2*y)"
diffusion = "k"
boundary = { default = "dirichlet" }
[mesh]
cell = "triangle"
[sweep]
method = ["sipg", "mine", { name = "nitsche", beta = 50 }]
n = [4, 8, 16]
[parameters]
k = 2
[measure]
constants = ["coercivity"]
points = { probe = [0.3, 0.6] }
errors = true
paraview = true
[solver]
kind = "direct"
"""
COLUMNS = """method n degree sigma epsilon boost power size weak beta k h dofs ranks solver
iterations residual seconds status note error_u_L2 rate_u_L2 expected_u_L2 verdict_u_L2 error_u_H1
rate_u_H1 expected_u_H1 verdict_u_H1 error_u_energy rate_u_energy expected_u_energy
verdict_u_energy coercivity rate_coercivity trend_coercivity probe_u paraview"""


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(list(map(str, arguments))) == 0, printed.getvalue()
    return printed.getvalue()


def raises(kind, function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except kind:
        return True


# The command line.
file, folder = OUT / "study.toml", OUT / "results"
file.write_text(STUDY)
assert "poisson" in command("examples") and "[problem]" in command("examples", "poisson")
assert "dolfinx" in command("info")
assert "9 cases" in command("run", file, "--methods", METHODS, "--dry-run")
flags = ["--check", "--no-report", "--fresh", "--parallel", "apart"]
command("run", file, "--out", folder, "--methods", METHODS, *flags)
command("report", folder)
command("reproduce", folder, "--methods", METHODS, "--tolerance", "1e-8", "--parallel", "together")
for name in ("results.csv", "report.html", "tables/rates.tex", "inputs/methods.py", "figures"):
    assert (folder / name).exists(), name
record = "format name description study versions ranks runs identity inputs axes measures cases"
assert {*record.split(), "records"} <= json.loads((folder / "run.json").read_text()).keys()

# Results.
results = Results.load(folder)
rows = results.to_pandas()
assert [name for name in rows if name in COLUMNS.split()] == COLUMNS.split(), list(rows)
assert "sipg" in repr(results) and "<table" in results._repr_html_() and len(results) == 9
results.show()
assert_converges(results)
assert_converges(results, ["u_L2"], strict=False)
assert raises(AssertionError, assert_converges, results, ["u_energy"])  # nitsche claims no rate
built_in, own = (rows[rows.method == name] for name in ("sipg", "mine"))
for name in ("sigma", "error_u_L2", "error_u_energy", "probe_u", "coercivity"):
    np.testing.assert_allclose(own[name], built_in[name], rtol=1e-8)
assert abs(own.probe_u.iloc[-1] - np.sin(1.5)) < 5e-3

# Studies.
study = Study.from_file(file, methods=[METHODS])
again = study.run(folder, comm=MPI.COMM_WORLD, fresh=False, report=False, parallel="auto")
assert again.to_pandas().seconds.tolist() == rows.seconds.tolist()
solution = study.solve(comm=MPI.COMM_SELF, method="sipg", n=4)
assert isinstance(solution, Solution) and solution.pressure is None
assert solution.matrix.getSize() == (96, 96) and solution.u.x.array.shape == (96,)
assert np.isclose(solution.row["error_u_L2"], built_in.error_u_L2.iloc[0])


def square(n, comm=MPI.COMM_WORLD):
    return dolfinx.mesh.create_unit_square(comm, n, n)


flow = {"equation": "stokes", "exact": ["sin(y)", "x^3"], "exact_pressure": "exp(x)"}
sweep, measure = {"method": stabilised, "n": [8, 16, 32]}, {"points": {"a": [0.5, 0.5]}}
study = Study(flow, square, sweep, None, measure, None, methods=(), name="flow")
assert_converges(study.run(progress=False))
solution = study.solve(n=32)
assert solution.u.ufl_shape == (2,) and solution.pressure.ufl_shape == ()
found = [solution.row[f"a_{name}"] for name in ("ux", "uy", "pressure")]
np.testing.assert_allclose(found, [np.sin(0.5), 0.125, np.exp(0.5)], rtol=2e-3)

# Parameters may have any name that was free in the first release.
body = {"equation": "elasticity", "mu": "u", "lambda": lambda x, lambda_: lambda_}
study = Study(
    problem=body | {"exact": lambda x: [ufl.sin(x[1]), x[0] ** 3]},
    mesh={"cell": "triangle"},
    sweep={"method": navier, "n": [4, 8, 16]},
    parameters={"lambda": [1, 2], "u": 3, "order_x": 1, "limit_x": 1, "cause": 1, "estimator": 1},
)
results = study.run(progress=False)
assert_converges(results)
assert results.to_pandas().cause.tolist() == [1] * 6
assert study.solve(n=4, lambda_=2).row["lambda"] == 2

assert raises(StudyError, Study, {"equation": "heat"}, {"cell": "triangle"}, {"method": "cg"})
unstable = Study(flow, {"cell": "triangle"}, {"method": "p1-p0", "n": 4})
assert raises(CaseError, unstable.solve)
assert_converges(
    convergence(lambda n: (1 / n, {"e": n**-2.0}), n=[4, 8, 16], expected={"e": 2}, round_off=1e-13)
)
assert callable(dgstudy.testing.convergence) and isinstance(dgstudy.__version__, str)

# Constants.
mesh = square(4)
V, W = (fem.functionspace(mesh, ("Lagrange", 2, shape)) for shape in (None, (2,)))
Q, D = fem.functionspace(mesh, ("Lagrange", 1)), fem.functionspace(mesh, ("DG", 1))
(u, v), (w, z), (p, q), (d, e) = ((ufl.TrialFunction(S), ufl.TestFunction(S)) for S in (V, W, Q, D))
norm, x = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, ufl.SpatialCoordinate(mesh)
assert np.isclose(constants.coercivity(norm, norm, bcs=()), 1)
assert np.isclose(constants.continuity(norm, norm, bcs=()), 1)
assert np.isclose(constants.poincare(V, bcs=()), 1 / np.pi, rtol=1e-3)
assert constants.korn(W, bcs=()) > 2**0.5 and constants.condition(norm, bcs=(), kernel=()) > 1
assert constants.cea_ratio(norm, ufl.sin(x[0]), fem.Function(V), bcs=()) > 1
whole = (ufl.inner(ufl.grad(w), ufl.grad(z)) + ufl.inner(w, z)) * ufl.dx
pair = constants.inf_sup(q * ufl.div(w) * ufl.dx, whole, p * q * ufl.dx, bcs=(), kernel=())
assert 0.5 < pair.value < 2**0.5 and pair.spurious_modes == 0
sigma = fem.Constant(mesh, 1.0)
least = constants.sigma_min((sigma - 3) * d * e * ufl.dx, sigma, bcs=(), kernel=(), safe=None)
assert np.isclose(least, 3)
