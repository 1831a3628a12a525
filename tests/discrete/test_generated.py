"""Generated code, against the plain forms that define it.

It is chosen only for long runs, so these tests lower that threshold.
"""

import json
import platform
from contextlib import closing, contextmanager
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from studies import SMOOTH, study, table

import dgstudy
from dgstudy.discrete.generated import source
from dgstudy.discrete.generated.operator import GeneratedOperator
from dgstudy.discrete.matrix_free import building
from dgstudy.machine.cache import Cache
from dgstudy.machine.team import Team
from dgstudy.runner.case import CaseRunner
from dgstudy.runner.outputs import Outputs
from dgstudy.solvers import choice

MESHES = Path(__file__).parents[1] / "meshes"
DIRECT = {"kind": "direct"}
TIME = {"final_time": 0.0005}
STEPS = {"method": "dg", "scheme": "ssprk3", "steps": 4}
BURGERS = TIME | {
    "equation": "conservation-law",
    "flux": ["u^2/2"],
    "exact": "2 + sin(2*pi*(x - t))",
}
SCALAR_2D = BURGERS | {"flux": ["u^2/2", "exp(u/4)"], "exact": "2 + sin(2*pi*(x - t))*cos(2*pi*y)"}
SCALAR_3D = SCALAR_2D | {"flux": ["u^2/2", "u", "log(u)"], "exact": "2 + sin(2*pi*(x + y - z - t))"}
EULER = TIME | {
    "equation": "euler",
    "exact_density": "2 + 0.3*sin(2*pi*(x + y - t))",
    "exact_velocity": ["0.7 + 0.1*cos(2*pi*y)", "0.1*sin(2*pi*y)*exp(-t*cos(2*pi*x))"],
    "exact_pressure": "1 + 0.2*cos(2*pi*(x - y + t))",
}
WALLS = EULER | {"boundary": {"ymin": "slip", "xmax": "outflow"}}
WATER = TIME | {
    "equation": "shallow-water",
    "exact_height": "2 + 0.2*sin(x - t)",
    "exact_velocity": ["0.3*cos(y)", "x*t"],
    "bottom": "0.1*x*y",
}
CONTACT = {
    "equation": "euler",
    "exact_density": "where(x < 0.51 + t, 1, 0.01)",
    "exact_velocity": [1],
    "exact_pressure": 1,
    "final_time": 0.0005,
}
TRANSPORT = TIME | {"equation": "transport", "exact": "sin(x - t)*exp(y)", "advection": [1, "x"]}
HEAT = {
    "exact": "sin(x - t)*exp(y)",
    "diffusion": "1 + x*t",
    "boundary": {"xmin": "neumann", "ymax": {"robin": "exact", "alpha": 2}},
    "final_time": 1e-5,
}


@dgstudy.flux
def tilted(left, right, n, law):
    """It is not conservative, so it shows which side of a facet is the first."""
    return (law.flux(left, n) + law.flux(right, n)) / 2 - ufl.tanh(left) ** 1.3 * (right - left)


def perturbed(cell, **keys):
    return {"cell": cell, "perturbation": 0.2, "seed": 3} | keys


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.fixture(autouse=True)
def always(monkeypatch):
    monkeypatch.setattr(choice, "LEAST_UPDATES", 1)


def assert_same_errors(ours, theirs):
    assert set(ours.status) == set(theirs.status) == {"ok"}
    errors = ours.filter(regex="^error_.*L2$").columns
    assert len(errors)
    np.testing.assert_allclose(ours[errors], theirs[errors], rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize(
    ("problem", "grid", "sweep"),
    [
        (BURGERS, {"cell": "interval", "periodic": ["x"]}, {"n": 301, "degree": 2}),
        slow(BURGERS, perturbed("interval"), {"n": 3, "degree": [0, 1, 8], "scheme": "rk4"}),
        slow(EULER, {"cell": "triangle", "periodic": ["x", "y"]}, {"n": 13, "degree": 2}),
        slow(WALLS, perturbed("quadrilateral"), {"n": 19, "degree": 3, "scheme": "rk4"}),
        slow(
            WALLS, perturbed("triangle"), {"n": 3, "degree": 1, "numerical_flux": ["hllc", "roe"]}
        ),
        slow(
            EULER, "quadrilateral", {"n": 3, "degree": 0, "numerical_flux": "entropy-conservative"}
        ),
        slow(WATER, "quadrilateral", {"n": 4, "degree": 2, "scheme": "forward-euler"}),
        slow(SCALAR_2D, "triangle", {"n": 5, "degree": 3, "numerical_flux": tilted}),
        slow(SCALAR_3D, perturbed("tetrahedron"), {"n": 4, "degree": 2}),
        slow(SCALAR_3D, perturbed("hexahedron"), {"n": 3, "degree": 2}),
        slow(SCALAR_3D, {"cell": "hexahedron", "periodic": ["x", "z"]}, {"n": 6, "degree": 1}),
        slow(CONTACT, "interval", {"n": 40, "degree": 2, "limiter": ["minmod", "bounds"]}),
        slow(TRANSPORT, "quadrilateral", {"method": "upwind", "n": 5, "degree": 2}),
        slow(
            HEAT, perturbed("triangle"), {"method": "sipg", "n": 4, "degree": 2, "sigma": [20, 30]}
        ),
        slow(
            HEAT | {"capacity": "1 + t"}, "quadrilateral", {"method": "sipg", "n": 3, "degree": 1}
        ),
        slow(HEAT | {"capacity": "1 + x^2"}, "triangle", {"method": "sipg", "n": 3, "degree": 1}),
        slow(
            HEAT | {"time_derivative": 2},
            "quadrilateral",
            {"method": "sipg", "n": 3, "degree": 1, "scheme": ["leapfrog", "rk4"]},
        ),
    ],
)
def test_generated_steps_give_the_errors_of_the_plain_forms(problem, grid, sweep):
    ours, theirs = (table(problem, grid, solver=s, **STEPS | sweep) for s in (None, DIRECT))
    assert set(ours.solver) == {"explicit+generated"}, ours.note[0]
    assert set(theirs.solver) == {"explicit"}
    assert_same_errors(ours, theirs)


@pytest.mark.long
@pytest.mark.parametrize("name", ["quadrilateral2-41", "triangle3-41"])
def test_curved_cells_give_the_errors_of_the_plain_forms(name):
    grid = {"file": str(MESHES / f"{name}.msh")}
    ours, theirs = (table(SCALAR_2D, grid, solver=s, degree=2, **STEPS) for s in (None, DIRECT))
    assert set(ours.solver) == {"explicit+generated"}, ours.note[0]
    assert_same_errors(ours, theirs)


@pytest.mark.long
def test_vectors_of_four_lanes_give_the_same_errors(monkeypatch):
    arguments, sweep = (EULER, {"cell": "triangle", "periodic": ["x", "y"]}), {"n": 13, "degree": 2}
    widest = table(*arguments, **STEPS | sweep)
    narrow = building._compiler() + " -mno-avx512f" * (platform.machine() == "x86_64")
    monkeypatch.setattr(building, "_compiler", lambda: narrow)
    rows = table(*arguments, **STEPS | sweep)
    assert set(rows.solver) == {"explicit+generated"}, rows.note[0]
    assert_same_errors(rows, widest)


@contextmanager
def discretised(*arguments, **keywords):
    plan = study(*arguments, **keywords)._plan
    with closing(Team(MPI.COMM_WORLD)) as team, closing(Cache(team)) as cache:
        yield CaseRunner(plan, cache, Outputs(plan, None)).system(plan.cases[0]).d


def assert_is_the_matrix(operator, d, form):
    x, matrix = np.random.default_rng(0).standard_normal(operator.size), fem.form(form)
    product = fem.assemble_matrix(matrix).to_scipy() @ x
    assert np.abs(operator(x) - product).max() < 1e-12 * np.abs(product).max()


@pytest.mark.long
@pytest.mark.parametrize("grid", [perturbed("hexahedron"), perturbed("tetrahedron")])
def test_the_product_with_a_bilinear_form_follows_its_constants(grid):
    problem = {"exact": SMOOTH, "diffusion": "2 + sin(x + z)"}
    with discretised(problem, grid, method="ip", n=2, degree=2, sigma=9, epsilon=1) as d:
        operator = GeneratedOperator(
            d.problem.terms, d.a.integrals(), d.solution, d.axis_constants.values()
        )
        for sigma, epsilon in (9, 1), (31, -1):
            d.set({"sigma": sigma, "epsilon": epsilon})
            assert_is_the_matrix(operator, d, d.a)


@pytest.mark.long
def test_mixed_spaces_subdomains_and_second_derivatives_are_covered():
    with discretised(
        {"exact": SMOOTH}, perturbed("quadrilateral"), method="sipg", n=4, degree=1
    ) as d:
        grid, scalar = d.problem.mesh, basix.ufl.element("DG", "quadrilateral", 2)
        parts = [basix.ufl.blocked_element(scalar, (2,)), scalar]
        space = fem.functionspace(grid, basix.ufl.mixed_element(parts))
        (q, u), (r, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        dx, dS = (
            ufl.Measure(name, grid, subdomain_data=mesh.meshtags(grid, dim, np.arange(3, 12), 1))
            for name, dim in (("dx", 2), ("dS", 1))
        )
        form = ufl.dot(q, ufl.grad(v)) * dx(degree=3) + u.dx(0).dx(1) * r[1] * dx(1, degree=4)
        form += u("-") * ufl.div(r)("+") * dS(1, degree=5) + q[0] * v * ufl.ds(degree=2)
        operator = GeneratedOperator(d.problem.terms, form.integrals(), fem.Function(space))
        assert_is_the_matrix(operator, d, form)


def test_without_a_compiler_for_it_the_plain_forms_take_the_steps(monkeypatch):
    arguments = BURGERS, {"cell": "interval", "periodic": ["x"]}
    plain = table(*arguments, solver=DIRECT, n=301, degree=2, **STEPS)
    monkeypatch.setattr(building, "_compiler", lambda: "no-compiler")
    rows = table(*arguments, n=301, degree=2, **STEPS)
    assert set(rows.solver) == {"explicit"} and "the kernels cannot be built" in rows.note[0]
    assert_same_errors(rows, plain)


@pytest.mark.long
def test_code_that_differs_from_the_form_is_not_used(monkeypatch):
    monkeypatch.setitem(source._IN_C, "abs", "1.0001 * magnitude({0})")
    rows = table(BURGERS, {"cell": "interval", "periodic": ["x"]}, n=301, degree=2, **STEPS)
    assert set(rows.solver) == {"explicit"} and "differs from the form" in rows.note[0]


@pytest.mark.parametrize(("cfl", "status"), [(0.97, "ok"), (1.4, "failed")])
def test_a_step_beyond_the_limit_is_stopped_without_a_matrix(cfl, status):
    # For ssprk3 and degree 2 the limit is 0.2098 h over the speed (Cockburn and Shu).
    problem = BURGERS | {"exact": "2 + 1e-6*sin(2*pi*x)", "final_time": 4 * cfl * 0.2098 / 301 / 2}
    rows = table(problem, {"cell": "interval", "periodic": ["x"]}, n=301, degree=2, **STEPS)
    assert rows.status[0] == status, rows.note[0]
    assert ("times the limit" in rows.note[0]) == (cfl > 1)


def test_only_a_long_explicit_run_on_a_discontinuous_space_gets_generated_code(monkeypatch):
    monkeypatch.undo()

    def generates(kind="auto", discontinuous=True, steps=400):
        structure = choice.Structure(2, 10**5, discontinuous=discontinuous, explicit_steps=steps)
        return choice.choose(structure, choice.SolverSettings(kind, {})).generate

    assert generates()
    assert not any([generates(steps=4), generates("direct"), generates(discontinuous=False)])


ON_RANKS = """
import json, sys, dgstudy
from dgstudy.solvers import choice
choice.LEAST_UPDATES = 1
dgstudy.Study(**json.loads(sys.argv[1])).run(out=sys.argv[2], parallel="together", progress=False)
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "grid", "sweep"),
    [
        (EULER, {"cell": "triangle", "periodic": ["x", "y"]}, {"n": 23, "degree": 2}),
        (WALLS, perturbed("quadrilateral"), {"n": [1, 29], "degree": 3, "scheme": "rk4"}),
        (SCALAR_3D, perturbed("tetrahedron"), {"n": 6, "degree": 2}),
        (SCALAR_3D, {"cell": "hexahedron", "periodic": ["x", "z"]}, {"n": 9, "degree": 1}),
    ],
)
def test_ranks_together_get_the_errors_of_one(problem, grid, sweep, python, tmp_path):
    tables = {"problem": problem, "mesh": grid, "sweep": STEPS | sweep}
    python("-c", ON_RANKS, json.dumps(tables), tmp_path / "out", ranks=3)
    rows = dgstudy.Results.load(tmp_path / "out").to_pandas()
    assert set(rows.solver) == {"explicit+generated"} and set(rows.ranks) == {3}, rows.note[0]
    assert_same_errors(rows, dgstudy.Study(**tables, solver=DIRECT).run(progress=False).to_pandas())
