"""Operators without a matrix, against the forms that define them.

The kernels are chosen only for large cases, so these tests lower that threshold.
"""

import json
import math
import os
import shutil
import sysconfig
from contextlib import closing, contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
from studies import SMOOTH, SWIRL, study, table

import dgstudy
from dgstudy.discrete.matrix_free.formulas import CompiledProgram
from dgstudy.discrete.matrix_free.solving import shell_matrix, solver_of
from dgstudy.formulas.parser import parse
from dgstudy.formulas.tree import COMPARISONS, FUNCTIONS, Program
from dgstudy.machine.cache import Cache
from dgstudy.machine.team import Team
from dgstudy.runner.case import CaseRunner
from dgstudy.runner.outputs import Outputs
from dgstudy.runner.parallel.sizing import Sizing
from dgstudy.solvers import choice

MESHES = Path(__file__).parents[1] / "meshes"
DIRECT = {"kind": "direct"}
CUBE = "sin(pi*x)*sin(pi*y)*sin(pi*z)"
SIDES = {"xmin": "neumann", "ymax": {"robin": "exact", "alpha": "2 + x"}}
PLAIN = {"exact": SMOOTH}
SCALAR = PLAIN | {"diffusion": "2 + sin(3*x + y)", "reaction": "1 + x*y", "boundary": SIDES}
JUMPING = PLAIN | {"diffusion": "where(x < 0.5, 1, 30 + y)", "reaction": 3}
PERIODIC = JUMPING | {"exact": "cos(2*pi*x)*exp(y)"}
TENSOR_2D = SCALAR | {"diffusion": [["2 + x", "y/3"], ["y/3", "exp(x*y)"]]}
TENSOR_3D = SCALAR | {"diffusion": [["2 + x", "y/3", 0.1], ["y/3", 1, "z/5"], [0.1, "z/5", 3]]}
UNIFORM_3D = PLAIN | {"diffusion": [[2, 0.5, 0.1], [0.5, 1, 0.2], [0.1, 0.2, 3]], "reaction": 2}


def perturbed(cell):
    return {"cell": cell, "perturbation": 0.2, "seed": 3}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def file(name):
    return {"file": str(MESHES / f"{name}.msh")}


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(choice, "LEAST_ENTRIES", 0)


@contextmanager
def system_of(*arguments, **keywords):
    plan = study(*arguments, **keywords)._plan
    with closing(Team(MPI.COMM_WORLD)) as team, closing(Cache(team)) as cache:
        yield CaseRunner(plan, cache, Outputs(plan, None)).system(plan.cases[0])


def assert_close(ours, theirs):
    assert np.abs(ours - theirs).max() <= 1e-12 * np.abs(theirs).max()


@pytest.mark.parametrize(
    ("problem", "mesh", "sweep"),
    [
        (SCALAR, perturbed("triangle"), {"n": 7, "degree": 2}),
        (TENSOR_2D, perturbed("quadrilateral"), {"n": 5, "degree": 2}),
        (PLAIN, file("tetrahedron-22"), {"degree": 2}),
        (PLAIN, file("hexahedron-41"), {"degree": 1}),
        slow(JUMPING, "triangle", {"n": 4, "degree": 5, "facet_size": "facet-diameter"}),
        slow(TENSOR_2D, perturbed("triangle"), {"n": 4, "degree": 1, "penalty_power": 3}),
        slow(PERIODIC, {"cell": "quadrilateral", "periodic": ["x"]}, {"n": 4, "degree": 4}),
        slow(PLAIN, file("quadrilateral2-41"), {"degree": 3, "facet_size": "cell-diameter"}),
        slow(PLAIN, file("tetrahedron2-41"), {"degree": 1}),
        slow(SCALAR, perturbed("tetrahedron"), {"n": 2, "degree": 3}),
        slow(TENSOR_3D, perturbed("tetrahedron"), {"n": 2, "degree": 2}),
        slow(TENSOR_3D, perturbed("hexahedron"), {"n": 3, "degree": 2}),
        slow(UNIFORM_3D, "hexahedron", {"n": 2, "degree": 3}),
    ],
)
def test_the_operator_is_the_assembled_matrix(always, problem, mesh, sweep):
    random = np.random.default_rng(1)
    with system_of(problem, mesh, method="ip", **sweep) as system:
        for epsilon in (-1, random.uniform(-1, 1)):
            system.d.set({"sigma": random.uniform(1, 20), "epsilon": epsilon})
            operator = system.d.matrix_free.operator()
            assert operator, system.d.matrix_free.obstacle
            solver = solver_of(shell_matrix(operator, system.unknowns), operator)
            with closing(solver), closing(system.matrix()) as matrix:
                x = random.standard_normal(system.d.owned)
                assert_close(solver.matrix @ x, matrix @ x)
                assert_close(solver.matrix.diagonal(), matrix.diagonal())
                assert solver.matrix.extent == matrix.extent


def compiled(text):
    trees = [parse(text, ["x", "y"], "test").tree]
    program = CompiledProgram(trees)
    assert program._library
    return program, Program(trees)


@pytest.mark.parametrize("text", ["sin(x)", "cos(x)", "exp(x)"])
def test_compiled_sines_and_exponentials_are_numpys_to_two_units(text):
    random = np.random.default_rng(0)
    near_zeros = np.arange(-400, 401) * np.pi / 2
    samples = [random.uniform(-size, size, 10001) for size in (1e-9, 1, 10, 699, 800, 9e4, 1e12)]
    ours, numpys = compiled(text)
    for x in (*samples, near_zeros, np.resize([1, np.nan, -np.inf], 9)):
        np.testing.assert_allclose(ours({"x": x}), numpys({"x": x}), rtol=4.5e-16)


def test_every_compiled_operation_is_numpys_also_where_it_is_undefined():
    texts = [f"{name}({', '.join(['x', 'y', '2'][:count])})" for name, count in FUNCTIONS.items()]
    texts = [text for text in texts if not text.startswith(("where", "sin(", "cos(", "exp("))]
    texts += [f"x {sign} y" for sign in "+-*/^"] + ["-x", "x^3", "x^-2", "atan2(-0.0, x)"]
    texts += [f"where(x {sign} y, x, 3)" for sign in COMPARISONS]
    texts += ["where(x > 0 and not y > 0 or x < -1, 1, y)"]
    trees = [parse(text, ["x", "y"], "test").tree for text in texts]
    ours, values = CompiledProgram(trees), np.array([-np.inf, -2, -0.3, 0, 0.7, 1, 3, np.nan])
    assert ours._library
    for names in {"x": values[:, None], "y": values}, {"x": values, "y": 0.7}:
        for text, *results in zip(texts, ours(names), Program(trees)(names), strict=True):
            np.testing.assert_allclose(*np.broadcast_arrays(*results), rtol=1e-15, err_msg=text)


def both_ways(monkeypatch, *arguments, **keywords):
    rows = []
    for least in (0, math.inf):
        monkeypatch.setattr(choice, "LEAST_ENTRIES", least)
        rows.append(table(*arguments, **keywords))
    return rows


def assert_same_results(ours, theirs, rtol=1e-8):
    pd.testing.assert_frame_equal(
        *(rows.filter(regex="^(error_|sigma|status|matrix_entries)") for rows in (ours, theirs)),
        rtol=rtol,
    )


@pytest.mark.parametrize(
    ("problem", "mesh", "sweep"),
    [
        (SCALAR, perturbed("triangle"), {"n": 7, "degree": 2}),
        (PLAIN | {"boundary": {"default": "neumann"}}, "quadrilateral", {"n": 24, "degree": 1}),
        slow(TENSOR_2D, perturbed("quadrilateral"), {"n": 5, "degree": 2}),
        slow(PERIODIC, {"cell": "quadrilateral", "periodic": ["x"]}, {"n": 4, "degree": 4}),
        slow(TENSOR_3D, perturbed("tetrahedron"), {"n": 2, "degree": 2}),
        slow(UNIFORM_3D, "hexahedron", {"n": 2, "degree": 3}),
    ],
)
def test_errors_and_the_automatic_penalty_are_those_of_the_forms(monkeypatch, problem, mesh, sweep):
    ours, theirs = both_ways(monkeypatch, problem, mesh, method="ip", epsilon=[-1, 1], **sweep)
    assert ours.solver.tolist() == ["cg+matrix-free", "bcgs+matrix-free"]
    assert not theirs.solver.str.contains("matrix-free").any()
    assert (ours.residual <= 1e-14).all()
    assert_same_results(ours, theirs)


@pytest.mark.parametrize(
    ("problem", "mesh", "sigma"),
    [
        (SCALAR, perturbed("triangle"), [0, 15, 60, 1000]),
        slow(PLAIN | {"boundary": {"default": "neumann"}}, "quadrilateral", [20, 40]),
        slow(JUMPING, "triangle", {"from": 1, "to": 1e3, "count": 20, "scale": "log"}),
    ],
)
def test_a_family_of_penalties_needs_no_matrix_either(problem, mesh, sigma):
    sweep = {"method": "ip", "n": 20, "degree": 2, "sigma": sigma, "epsilon": [-1, 0, 1]}
    ours, theirs = table(problem, mesh, **sweep), table(problem, mesh, **sweep, solver=DIRECT)
    assert set(ours.solver[ours.sigma >= 15]) == {"family+cg+matrix-free"}
    assert (ours.residual <= 1e-14).all()
    assert_same_results(ours, theirs, rtol=1e-6)


def test_the_operator_follows_the_parameters(monkeypatch):
    problem = PLAIN | {"diffusion": "k", "reaction": "1/k"}
    ours, theirs = both_ways(
        monkeypatch, problem, parameters={"k": [1e-2, 1e9]}, method="sipg", n=4
    )
    assert set(ours.solver) == {"cg+matrix-free"}
    assert_same_results(ours, theirs)


def test_a_polynomial_solution_leaves_round_off_and_is_known_to(always):
    rows = table({"exact": "1 + x^2 - 3*x*y"}, method=["sipg", "nipg"], n=[4, 8, 32], degree=2)
    assert rows.solver.str.endswith("matrix-free").all()
    assert rows.error_u_energy.max() < 1e-9
    assert set(rows.filter(like="verdict").stack().dropna()) == {"round-off"}


@pytest.mark.parametrize(
    ("problem", "sweep"),
    [
        (PLAIN | {"advection": SWIRL}, {}),
        (PLAIN | {"diffusion": [[2, 1], [0, 2]]}, {}),
        (PLAIN, {"sigma": 0.5}),
        (PLAIN, {"solver": DIRECT}),
    ],
)
def test_other_cases_take_the_matrix(monkeypatch, problem, sweep):
    ours, theirs = both_ways(monkeypatch, problem, method="sipg", n=4, **sweep)
    assert ours.solver[0] in ("cholesky", "lu")
    assert_same_results(ours, theirs)


def test_kernels_that_differ_from_the_form_give_no_number(always):
    with system_of(PLAIN, method="sipg", n=3) as system:
        system.d.setting.sizes("volume")[:] *= 1 + 1e-7  # the form has its own copy
        assert system.d.matrix_free.operator() is None
        assert "differ from the form" in system.d.matrix_free.obstacle


def test_kernels_that_do_not_build_leave_the_case_to_the_matrix(monkeypatch):
    expected = table(PLAIN, method="sipg", n=4)  # which compiles the forms
    monkeypatch.setattr(choice, "LEAST_ENTRIES", 0)
    monkeypatch.setenv("CC", shutil.which("false"))
    rows = table(PLAIN, method="sipg", n=4)
    assert "the kernels cannot be built" in rows.note[0]
    assert_same_results(rows, expected)


def test_each_instruction_set_has_its_own_library(always, monkeypatch):
    """A macro stands for the instruction set, as the compiler announces that by macros too."""
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC")
    names = set()
    for flag in ("", " -U__AVX512F__ -D__ANOTHER_PROCESSOR__"):
        monkeypatch.setenv("CC", compiler + flag)
        with system_of(PLAIN, method="sipg", n=3) as system:
            names.add(system.d.matrix_free.operator()._library._name)
    assert len(names) == 2


@pytest.mark.long
def test_high_degree_in_3d_is_admitted_in_a_gigabyte_but_its_matrix_is_not(monkeypatch):
    plan = dgstudy.Study.from_file(Path(__file__).parents[2] / "benchmarks/high-order.toml")._plan
    assert Sizing(plan).size(plan.cases[0]).memory < 1e9
    monkeypatch.setenv("DGSTUDY_MEMORY_GB", "0.05")
    rows = table({"exact": CUBE}, "hexahedron", method="sipg", n=3, degree=5, sigma=[1, 60])
    assert rows.status.tolist() == ["failed", "ok"]
    assert "needs its matrix" in rows.note[0]


ON_RANKS = """
import json, sys, dgstudy
from dgstudy.solvers import choice
choice.LEAST_ENTRIES = 0
dgstudy.Study(**json.loads(sys.argv[1])).run(out=sys.argv[2], parallel="together", progress=False)
"""


def test_ranks_together_get_the_errors_of_one(always, python, tmp_path):
    tables = {
        "problem": SCALAR | {"equation": "elliptic"},
        "mesh": perturbed("triangle"),
        "sweep": {"method": ["sipg", "nipg"], "n": [1, 7], "degree": 2},
    }
    python("-c", ON_RANKS, json.dumps(tables), tmp_path / "out", ranks=3)
    rows = dgstudy.Results.load(tmp_path / "out").to_pandas()
    assert rows.solver.str.endswith("matrix-free").all() and set(rows.ranks) == {3}
    assert_same_results(rows, dgstudy.Study(**tables).run(progress=False).to_pandas())


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
def test_a_family_on_ranks_together_gets_the_errors_of_factorisations(ranks, python, tmp_path):
    tables = {
        "problem": SCALAR | {"equation": "elliptic"},
        "mesh": perturbed("triangle"),
        "sweep": {"method": "ip", "n": 20, "degree": 2, "sigma": [15, 60], "epsilon": [-1, 0, 1]},
    }
    python("-c", ON_RANKS, json.dumps(tables), tmp_path / "out", ranks=ranks)
    rows = dgstudy.Results.load(tmp_path / "out").to_pandas()
    assert set(rows.solver) == {"family+cg+matrix-free"} and set(rows.ranks) == {ranks}
    direct = dgstudy.Study(**tables, solver=DIRECT).run(progress=False).to_pandas()
    assert_same_results(rows, direct, rtol=1e-6)
