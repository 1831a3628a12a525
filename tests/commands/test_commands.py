import json
import re
import shutil
from pathlib import Path

from mpi4py import MPI

import dolfinx
import pandas as pd
import pytest
from studies import LINE

from dgstudy import Study
from dgstudy.cli import main

HERE = Path(__file__).parents[1]
WITHOUT_DOLFINX = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "petsc4py", "mpi4py", "ufl", "basix"]))
from dgstudy.cli import main
sys.exit(main())
"""
METHOD = """
import dgstudy
WEIGHT = 1
@dgstudy.method("elliptic")
def mine(s):
    a, L = s.galerkin(*s.arguments("Lagrange"))
    return dgstudy.Forms(WEIGHT * a, L, s.rates)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a study's text in this process, into `out`, and return the exit status."""
    monkeypatch.chdir(tmp_path)

    def command(text, *flags):
        Path("study.toml").write_text(text)
        return main(["run", "study.toml", "--out", "out", "--no-report", *flags])

    return command


def stored():
    return pd.read_csv("out/results.csv")


@pytest.mark.parametrize(
    ("old", "new", "plain", "checked"),
    [
        ("", "", 0, 0),
        ("sigma = 20", 'sigma = "sigma_min"', 0, 1),
        ("exp(-x^2)", "x^0.75", 0, 1),
        ('x^2)"\n', 'x^2)/k"\n[parameters]\nk = [0, 1]\n', 1, 1),
        ("degree", "degre", 2, 2),
    ],
    ids=["ok", "singular", "slow", "failed", "bad input"],
)
def test_the_exit_status_says_what_happened(run, old, new, plain, checked):
    assert (run(LINE.replace(old, new)), run(LINE.replace(old, new), "--check")) == (plain, checked)


@pytest.mark.parametrize("ranks", [1, 3])
def test_output_comes_once_in_plain_lines_and_errors_without_a_traceback(python, tmp_path, ranks):
    (tmp_path / "a.toml").write_text(LINE)
    done = python("-m", "dgstudy", "run", "a.toml", "--no-report", ranks=ranks, cwd=tmp_path)
    assert done.stdout.count("verdict") == done.stderr.count("3/3") == 1
    assert "\x1b" not in done.stdout + done.stderr
    record = json.loads((tmp_path / "out/a/run.json").read_text())
    assert (record["format"], record["ranks"], record["versions"]["dolfinx"][:4]) == (
        1,
        ranks,
        dolfinx.__version__[:4],
    )
    assert record["study"]["sweep"]["n"] == [4, 8, 16]

    (tmp_path / "a.toml").write_text(LINE.replace("degree", "degre"))
    done = python("-m", "dgstudy", "run", "a.toml", ranks=ranks, cwd=tmp_path, status=2)
    assert done.stderr.startswith(
        'dgstudy: a.toml: sweep.degre is not a known key. Did you mean "degree"?'
    )
    assert (done.stderr.count("\n"), done.stdout) == (1, "")


def test_adding_values_computes_only_the_new_cases_and_removing_them_loses_nothing(run):
    run(LINE)
    first = stored()
    run(LINE.replace("[4, 8, 16]", "[8, 32]").replace("- x)", "-x )") + "penalty_power = [1, 3]")
    assert stored().seconds[0] == first.seconds[1]
    assert stored().verdict_u_L2.notna().tolist() == [False, False, True, True]
    run(LINE)
    pd.testing.assert_frame_equal(stored(), first)


def test_a_changed_formula_mesh_or_method_is_refused_until_fresh(run, capsys):
    shutil.copy(HERE / "meshes/interval-22.msh", "rod.msh")
    Path("mine.py").write_text(METHOD)
    text = (
        LINE.replace('cell = "interval"', 'file = "rod.msh"')
        .replace("n = [4, 8, 16]", "")
        .replace("sipg", "mine")
    )
    assert run(text, "--methods", "mine.py") == 0
    for name, old, new, changed in (
        ("study.toml", "1 - x", "3 - x", "[problem]"),
        ("rod.msh", "2 2 0 0", "2 2.5 0 0", "the mesh rod.msh"),
        ("mine.py", "WEIGHT = 1", "WEIGHT = 2", "the method mine"),
    ):
        before, files = stored(), {path: path.read_bytes() for path in Path("out").glob("r*")}
        Path(name).write_text(Path(name).read_text().replace(old, new))
        text = Path("study.toml").read_text()
        assert run(text, "--methods", "mine.py") == 2
        assert f"{changed} changed" in capsys.readouterr().err
        assert files == {path: path.read_bytes() for path in files}
        assert run(text, "--methods", "mine.py", "--fresh") == 0
        assert stored().error_u_L2[0] != before.error_u_L2[0]


def test_another_box_is_another_study(run, capsys):
    run(LINE)
    assert run(LINE.replace("[mesh]", "[mesh]\nbox = [0, 2]")) == 2
    assert "[mesh] changed" in capsys.readouterr().err
    assert run(LINE.replace("[mesh]", '[mesh]\ntowards = "xmin"\ngrading = [1, 2]')) == 0


def test_a_study_or_method_that_only_failed_may_be_mended_in_place(run):
    assert run(LINE.replace("exp(-x^2)", "log(x - 2)")) == 1
    Path("mine.py").write_text(METHOD.replace("WEIGHT * a", "WIGHT * a"))
    both = LINE.replace('"sipg"', '["sipg", "mine"]')
    assert run(both, "--methods", "mine.py") == 1
    Path("mine.py").write_text(METHOD)
    assert run(both, "--methods", "mine.py") == 0


def test_a_table_that_a_spreadsheet_saved_over_breaks_nothing(run):
    run(LINE)
    table = Path("out/results.csv")
    original = table.read_bytes()
    for command in (lambda: run(LINE), lambda: main(["report", "out"])):
        stored().to_csv(table, sep=";", decimal=",", float_format="%.2E", encoding="utf-16")
        assert command() == 0
        assert table.read_bytes() == original
    for rows in (stored(), stored()[::-1]):
        rows.to_csv(table, float_format="%.2E", index=False)
        assert main(["reproduce", "out"]) == 0


def test_without_dolfinx_report_works_and_run_says_how_to_get_it(run, python):
    run(LINE)
    python("-c", WITHOUT_DOLFINX, "report", "out")
    assert "verdict" in Path("out/report.html").read_text().lower()
    assert '".[binary]"' in python("-c", WITHOUT_DOLFINX, "run", "study.toml", status=2).stderr
    assert "Missing: DOLFINx" in python("-c", WITHOUT_DOLFINX, "info").stdout


def test_info_shows_the_stack(capsys):
    assert main(["info"]) == 0
    assert re.search(
        rf"(?s)dolfinx +{dolfinx.__version__}.*solvers +mumps.*Nothing is missing",
        capsys.readouterr().out,
    )


@pytest.mark.parametrize(
    ("problem", "mesh", "sweep"),
    [
        (
            {"equation": "elliptic"},
            {"cell": "triangle", "shape": "l-shape", "diagonal": "crossed"},
            {"n": 6, "method": ["cg", "ip"], "degree": 3},
        ),
        (
            {"equation": "stokes"},
            {"cell": "tetrahedron"},
            {"n": 3, "method": ["taylor-hood", "hdiv", "mini"]},
        ),
        (
            {"equation": "elliptic"},
            {"file": HERE / "meshes/hexahedron-41.msh"},
            {"refine": 1, "method": "cg", "degree": 2},
        ),
    ],
)
def test_the_unknowns_are_counted_exactly_without_building_the_mesh(problem, mesh, sweep):
    from dgstudy.meshes.distributed.domain import distribute
    from dgstudy.runner.parallel.sizing import Sizing

    plan = Study(problem, mesh, sweep, measure={"constants": "poincare"})._plan
    sizing = Sizing(plan)
    for case in plan.cases:
        dofmap = dolfinx.fem.functionspace(
            distribute(case.recipe.build(), MPI.COMM_SELF).mesh, sizing._element(case)
        ).dofmap
        assert sizing.size(case).unknowns == dofmap.index_map.size_global * dofmap.index_map_bs


def test_a_dry_run_lists_the_cases_and_writes_nothing(run, capsys):
    assert run(LINE, "--dry-run") == 0
    lines = capsys.readouterr().out.splitlines()
    assert [(line.split()[0], "MB" in line) for line in lines[1:4]] == [
        ("8", True),
        ("16", True),
        ("32", True),
    ]
    assert not Path("out").exists()


@pytest.mark.parametrize(("n", "cause"), [(2000, "GB"), (100_000, "32-bit")])
def test_a_case_that_cannot_fit_is_refused_with_the_estimate(run, capsys, monkeypatch, n, cause):
    monkeypatch.setenv("DGSTUDY_MEMORY_GB", "2")
    assert run(LINE.replace("interval", "triangle").replace("16]", f"{n}]")) == 2
    message = capsys.readouterr().err
    assert f"needs {6 * n * n:,} unknowns" in message
    assert cause in message
    assert not Path("out").exists()


def test_a_case_that_would_fit_only_with_a_krylov_solver_fails_with_the_estimate(run, monkeypatch):
    text = LINE.replace("interval", "tetrahedron").replace("[4, 8, 16]", "11")
    monkeypatch.setenv("DGSTUDY_MEMORY_GB", "0.1")
    assert run(text.replace("= 20", "= [0.1, 20]")) == 1
    assert stored().status.tolist() == ["failed", "ok"]
    assert "a factorisation needs about" in stored().note[0]


def test_reproduce_needs_only_the_folder_and_reports_what_differs(run, capsys):
    shutil.copy(HERE / "meshes/interval-22.msh", "rod.msh")
    Path("mine.py").write_text(METHOD.replace("WEIGHT = 1", "from beside import WEIGHT"))
    Path("beside.py").write_text("WEIGHT = 1")
    text = LINE.replace('cell = "interval"', 'file = "rod.msh"').replace(
        "n = [4, 8, 16]", "refine = [0, 1]"
    )
    run(text.replace('"sipg"', '["sipg", "mine"]'), "--methods", "mine.py")
    assert Path("out/inputs/beside.py").read_text() == "WEIGHT = 1"
    for name in ("rod.msh", "mine.py", "beside.py", "study.toml"):
        Path(name).unlink()
    assert main(["reproduce", "out"]) == 2
    assert "--methods out/inputs/mine.py" in capsys.readouterr().err
    command = ["reproduce", "out", "--methods", "out/inputs/mine.py"]
    assert main(command) == 0

    error = float(stored().error_u_L2[0])
    for name in ("results.csv", "run.json"):
        path = Path("out", name)
        original = path.read_text()
        path.write_text(
            original.replace(repr(error), repr(1.001 * error)).replace(
                f'"{dolfinx.__version__}"', '"0.9.0"'
            )
        )
        assert (main(command), main([*command, "--tolerance", "0.01"])) == (1, 0)
        output = capsys.readouterr().out
        assert "differs: sipg, refine=0, degree=1, sigma=20, epsilon=-1: error_u_L2" in output
        path.write_text(original)
    assert "version changed: dolfinx was 0.9.0" in output
