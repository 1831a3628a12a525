"""A copy of a method, an equation or a norm is treated as its original, until it is edited."""

import importlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import SMOOTH, SWIRL

import dgstudy
from dgstudy.measures.errors.reduced import ReducedNorms
from dgstudy.methods.interface import Method
from dgstudy.study.catalogue import Catalogue, known_consistent, load, original_of

SHIPPED = Catalogue(())
MODULES = sorted({d.function.__module__ for d in SHIPPED.all(object)})
ELLIPTIC = {"equation": "elliptic", "exact": SMOOTH}
STOKES = {"equation": "stokes", "exact": SWIRL, "exact_pressure": "x - y"}
SOLID = {"equation": "elasticity", "exact": SWIRL, "lambda": 100, "mu": 2}
RENAMED_IP = [(r"\bip\b", "my_ip"), (r'"(.ipg)"', r'"my_\1"')]


def copied(module, folder, *edits):
    text = Path(importlib.import_module(f"dgstudy.{module}").__file__).read_text()
    for pattern, replacement in edits:
        text, count = re.subn(pattern, replacement, text)
        assert count
    path = folder / f"{module.rpartition('.')[2]}.py"
    path.write_text(text)
    return path


def rows(problem, sweep, measure=None, files=()):
    tables = problem, {"cell": "triangle"}, {"n": [2, 4]} | sweep
    study = dgstudy.Study(*tables, measure=measure, methods=list(files))
    return study.run(progress=False).to_pandas().drop(columns=["method", "seconds"])


def assert_same(copy, original):
    assert set(original.status) == {"ok"}
    pd.testing.assert_frame_equal(copy, original, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("module", MODULES)
def test_an_unchanged_copy_of_each_file_loads_and_is_recognised(module, tmp_path):
    own = Catalogue(tuple(load(copied(module.removeprefix("dgstudy."), tmp_path)))).own
    assert [original_of(copy).name for copy in own] == [copy.name for copy in own]


@pytest.mark.parametrize(
    ("module", "edit"),
    [
        ("methods.primal.ip", (r"L \+ right", "L - right")),
        ("methods.primal.ip", (r"penalty_power: float = 1", "penalty_power: float = 2")),
        ("methods.primal.ip", (r"import upwinding", "import inflow as upwinding")),
        ("methods.primal.br2", (r"terms\) \+ 1", "terms) - 3")),
        ("methods.with_flux.hdg", (r"post = q \+ 1", "post = q + 2")),
        ("methods.with_flux.ldg", (r"_SWITCH = \(1,", "_SWITCH = (0,")),
    ],
)
def test_an_edit_anywhere_in_the_file_ends_the_trust(module, edit, tmp_path):
    for copy in load(copied(module, tmp_path, edit)):
        assert not known_consistent(copy, SHIPPED.equations["elliptic"])


def test_a_copy_is_not_trusted_for_an_equation_that_its_original_does_not_solve(tmp_path):
    path = copied("methods.flow.mixed", tmp_path, (r"\(\*FLOW, name", "(*BOTH, name"))
    (copy,) = (m for m in load(path) if isinstance(m, Method) and m.name == "crouzeix-raviart")
    assert known_consistent(copy, SHIPPED.equations["stokes"])
    assert not known_consistent(copy, SHIPPED.equations["elasticity"])


@pytest.mark.parametrize(
    ("problem", "sweep", "measure"),
    [
        (ELLIPTIC, {}, {"constants": ["sigma_min", "coercivity"]}),
        ({"equation": "elliptic", "source": 1}, {}, None),
    ],
    ids=["constants", "estimated errors"],
)
def test_a_renamed_copy_of_sipg_gives_its_rows(problem, sweep, measure, tmp_path):
    files = [copied("methods.primal.ip", tmp_path, *RENAMED_IP)]
    copy = rows(problem, sweep | {"method": "my_sipg"}, measure, files)
    assert_same(copy, rows(problem, sweep | {"method": "sipg"}, measure))


def test_a_copy_of_sipg_has_its_errors_expanded_in_the_penalty(tmp_path, monkeypatch):
    expanded, expand = [], ReducedNorms._expand_about
    monkeypatch.setattr(
        ReducedNorms, "_expand_about", lambda *given: expanded.append(expand(*given))
    )
    sweep = {"n": 20, "sigma": np.linspace(20, 40, 40).tolist()}
    files = [copied("methods.primal.ip", tmp_path, *RENAMED_IP), copied("measures.norms", tmp_path)]
    copy = rows(ELLIPTIC, sweep | {"method": "my_sipg"}, files=files)
    assert expanded
    assert_same(copy, rows(ELLIPTIC, sweep | {"method": "sipg"}))


def test_a_copy_with_a_planted_bug_is_audited(tmp_path):
    path = copied("methods.primal.ip", tmp_path, *RENAMED_IP, (r"L \+ right", "2 * L + right"))
    found = rows(ELLIPTIC, {"method": "my_sipg", "n": [2, 4, 8]}, files=[path])
    assert found.verdict_u_L2.iloc[-1] == "faulty"


@pytest.mark.parametrize(
    ("module", "problem", "method", "constants"),
    [
        ("methods.with_flux.hdg", ELLIPTIC, "hdg", []),
        ("methods.flow.mixed", STOKES, "taylor-hood", ["inf_sup"]),
        ("equations.flow", STOKES, "taylor-hood", ["inf_sup"]),
    ],
)
def test_an_unchanged_copy_gives_the_same_rows(module, problem, method, constants, tmp_path):
    study = problem, {"method": method}, {"constants": constants}
    assert_same(rows(*study, [copied(module, tmp_path)]), rows(*study))


@pytest.mark.parametrize("method", ["sipg", "br2"])
def test_a_renamed_copy_of_an_equation_has_its_methods_and_rows(method, tmp_path):
    path = copied("equations.elliptic", tmp_path, ("def elliptic", "def mine"))
    copy = rows(ELLIPTIC | {"equation": "mine"}, {"method": method}, files=[path])
    assert_same(copy, rows(ELLIPTIC, {"method": method}))


@pytest.mark.long
def test_a_renamed_copy_of_navier_stokes_gets_its_convection_once(tmp_path):
    path = copied("equations.flow", tmp_path, ('name="navier-stokes"', 'name="mine"'))
    copy, original = (
        rows(STOKES | {"equation": name}, {"method": "taylor-hood"}, files=files)
        for name, files in (("mine", [path]), ("navier-stokes", []))
    )
    assert_same(copy, original)


def test_a_renamed_copy_of_the_energy_norm_includes_the_penalty(tmp_path):
    path = copied("measures.norms", tmp_path, ("def energy", "def mine"))
    found = rows(ELLIPTIC, {"method": "sipg"}, {"norms": ["u_mine"]}, [path])
    np.testing.assert_allclose(found.error_u_mine, found.error_u_energy, rtol=1e-12)


def test_the_compressibility_of_a_solid_is_no_stabilisation():
    study = {"method": "taylor-hood"}, {"constants": ["inf_sup"], "errors": False}
    np.testing.assert_allclose(rows(SOLID, *study).inf_sup, rows(STOKES, *study).inf_sup)
