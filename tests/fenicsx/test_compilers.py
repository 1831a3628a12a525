"""No result depends on the compiler's flags, and a group can share the cache."""

import json
import os
import stat
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from studies import SMOOTH, table

from dgstudy.discrete.matrix_free import formulas
from dgstudy.discrete.matrix_free.penalty import PenaltyOperator
from dgstudy.solvers import choice

COMPILER = os.environ.get("CC") or sysconfig.get_config_var("CC")
ARITHMETIC = """
import json, dolfinx, numpy as np, ufl
from mpi4py import MPI
from dgstudy.discrete.matrix_free.formulas import CompiledProgram
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.formulas.parser import parse

mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
large, small = (dolfinx.fem.Constant(mesh, value) for value in (1e20, 1.0))
form = compile_form((ufl.sin(large + small - large) + 0.1) * ufl.dx(mesh))
notes = set()
(sine,) = CompiledProgram([parse("sin(x)", ["x"], "").tree], notes)({"x": np.full(9, 2.0)})
tiny = float(np.float64(1e-300) * 1e-10 * 1e300)
print(json.dumps([dolfinx.fem.assemble_scalar(form), sine[0], tiny, len(notes)]))
"""


def python(script, umask=-1, **environment):
    command, environment = [sys.executable, "-c", script], os.environ | environment
    return subprocess.check_output(command, env=environment, umask=umask, text=True, timeout=120)


def test_fast_math_changes_no_number_and_the_cache_follows_the_umask(tmp_path):
    tmp_path.chmod(0o2775)
    flags = "-Ofast -ffast-math -fsingle-precision-constant"
    settings = {"CC": f"{COMPILER} {flags}", "CFLAGS": flags, "XDG_CACHE_HOME": str(tmp_path)}
    values = json.loads(python(ARITHMETIC, 0o002, **settings))
    assert values == pytest.approx([0.1, np.sin(2), 1e-10, 0], rel=1e-12, abs=0)
    made = list((tmp_path / "fenics/dgstudy").rglob("*"))
    assert sum(path.suffix == ".so" for path in made) == 2
    for path in made:
        wanted = stat.S_ISGID | 0o770 if path.is_dir() else 0o660
        assert path.stat().st_mode & wanted == wanted, path


def test_each_compiler_and_each_set_of_flags_has_its_own_entries():
    script = """
import os
from dgstudy.fenicsx import compiling
for name in "OTHER", "CC", "CFLAGS":
    os.environ[name] = "changed"
    compiling._cache.cache_clear()
    print(compiling._place("form"))
"""
    assert len(set(python(script).split())) == 3


def test_only_the_cores_of_the_affinity_count():
    script = """
import os
from dgstudy.machine import stack
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
print(stack.machine())
"""
    assert python(script).strip().endswith(" 1 cores")


@pytest.mark.parametrize("faulty", ["formulas", "jumps"])
def test_a_faulty_kernel_gives_way_with_a_note(monkeypatch, faulty):
    expected = table({"exact": SMOOTH}, method="sipg", n=4)
    monkeypatch.setattr(choice, "LEAST_ENTRIES", 0)
    if faulty == "formulas":
        monkeypatch.setitem(formulas.IN_C, "exp", "1.000001 * exponential({0}, &in_range)")
    else:
        right = PenaltyOperator.jump_energies
        monkeypatch.setattr(PenaltyOperator, "jump_energies", lambda *a: 1.000001 * right(*a))
    rows = table({"exact": SMOOTH}, method="sipg", n=4)
    assert faulty in rows.note[0]
    for column in ("error_u_L2", "error_u_energy"):
        assert rows[column][0] == pytest.approx(expected[column][0], rel=1e-10)
