"""Launchers, releases of DOLFINx and the form cache."""

import os

import pandas as pd
import pytest
from studies import LINE

pytestmark = pytest.mark.stacks

RUN = ("-m", "dgstudy", "run", "study.toml", "--out", "out", "--no-report", "--fresh")
AS_RELEASE = """
import sys
from mpi4py import MPI
import dolfinx, dgstudy
dolfinx.__version__ = sys.argv[1]
for _ in range(2):
    rows = dgstudy.Study.from_file("study.toml").run(parallel="together").to_pandas()
    assert set(rows.status) == {"ok"}
"""
DAMAGED = """
import pathlib
def rewrite(change):
    def harm(file):
        damaged = change(file.read_bytes())
        file.unlink()  # this process has the old one mapped
        file.write_bytes(damaged)
    return harm
halve, blank = rewrite(lambda b: b[: len(b) // 2]), rewrite(lambda b: bytes(len(b)))

from mpi4py import MPI
import dolfinx, ufl
from dgstudy.fenicsx import compiling
mesh = dolfinx.mesh.create_interval(MPI.COMM_SELF, 2, [0, 3])
harms = [("*.so", pathlib.Path.unlink), ("*.so", halve), ("*.so", blank)]
harms += [("*.cached", pathlib.Path.unlink)]
for power, (pattern, harm) in enumerate(harms, 1):
    form = ufl.SpatialCoordinate(mesh)[0] ** power * ufl.dx
    compiling.precompile([form], mesh.comm)
    [file] = compiling._folder(form).glob(pattern)
    harm(file)
    integral = dolfinx.fem.assemble_scalar(compiling.compile_form(form))
    assert abs(integral - 3 ** (power + 1) / (power + 1)) < 1e-12
    spent = compiling.seconds_spent
    compiling.compile_form(form)
    assert compiling.seconds_spent == spent
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "study.toml").write_text(LINE)
    return tmp_path


@pytest.mark.parametrize("task", ["0", "2"])
def test_a_slurm_shell_or_a_lone_task_runs_on_one_rank_and_says_so(python, folder, task):
    slurm = os.environ | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": task}
    done = python(*RUN, cwd=folder, env=slurm)
    assert done.stderr.count("one of Slurm's 4 tasks") == done.stdout.count("verdict") == 1
    assert pd.read_csv(folder / "out/results.csv").status.tolist() == ["ok"] * 3


def test_mpirun_in_a_slurm_shell_uses_its_ranks(python, folder):
    slurm = os.environ | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    done = python(*RUN, "--parallel", "together", ranks=2, cwd=folder, env=slurm)
    assert "Slurm" not in done.stderr
    assert set(pd.read_csv(folder / "out/results.csv").ranks) == {2}


def test_a_newer_dolfinx_gets_one_warning_and_an_older_one_is_refused(python, folder):
    done = python("-c", AS_RELEASE, "0.12.0.dev0", ranks=2, cwd=folder)
    assert done.stderr.count("warning") == done.stderr.count("0.12.0.dev0 is newer") == 1
    assert "0.9.0 is too old" in python("-c", AS_RELEASE, "0.9.0", cwd=folder, status=1).stderr


def test_a_damaged_form_in_the_cache_is_compiled_again_once(python, tmp_path):
    python("-c", DAMAGED, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)})
