"""Teams that take tasks, on one node and on several, and the files that they share."""

import json
import os
import subprocess

import pandas as pd
import pytest
from conftest import python_command

from dgstudy import Study
from dgstudy.results import store

# A rank that gets the first case stays in it, without calling MPI, until the others have done most.
HELD_UP = """
import os, time, dgstudy
from pathlib import Path
from mpi4py import MPI

def all_seen():
    return len([*Path().glob("*.seen")]) == 12

@dgstudy.method("elliptic")
def mine(s):
    if (cells := s.mesh.topology.index_map(1).size_global) > 1 and not all_seen():
        Path(f"{cells}.{MPI.COMM_WORLD.rank}.seen").touch()
        while MPI.COMM_WORLD.rank == 0 and not all_seen():
            time.sleep(0.05)
        while not [*Path().glob("*.0.seen")]:
            time.sleep(0.05)
    return dgstudy.Forms(*s.galerkin(*s.arguments("Lagrange")), s.rates())

problem = {"equation": "elliptic", "exact": "(1 - x)*exp(-x^2)"}
study = dgstudy.Study(problem, {"cell": "interval"}, {"method": mine, "n": range(2, 14)})
assert set(study.run(progress=False).to_pandas().status) == {"ok"}
"""
# Memory decides the teams: of each rank's 100 kB half may be planned for.
IN_TEAMS = """
import json, os, sys, dgstudy
dgstudy.machine.stack.require_dolfinx()
from mpi4py import MPI
from dgstudy.runner.parallel import dispatch
dispatch._SPARED_FROM = int(sys.argv[2])
os.environ["DGSTUDY_MEMORY_GB"] = str(1e-4 * MPI.COMM_WORLD.size)
for name, tables in json.loads(sys.argv[1]).items():
    dgstudy.Study(**tables).run(name, report=False)
"""
COMMON = {
    "problem": {"equation": "elliptic", "exact": "(1 - x)*exp(-x^2)"},
    "mesh": {"cell": "interval"},
}
STUDIES = {
    "meshes": COMMON
    | {
        "sweep": {"method": "sipg", "n": [4, 8, 12, 28, 30, 32, 120], "sigma": 20},
        "measure": {"paraview": True},
    },
    "chains": COMMON
    | {"sweep": {"method": "sipg", "n": 14, "sigma": [10, 20], "adapt": 2, "theta": 0.9}},
}
# MPICH takes the ranks for those of two nodes, which talk over loopback.
TWO_NODES = {
    "MPIR_CVAR_NUM_CLIQUES": "2",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
}
BUILDER = """
import subprocess, sys, time
from pathlib import Path
from dgstudy.fenicsx.compiling import built_library

def make(folder):
    with open("builds", "a") as builds:
        builds.write("x")
    print("building", flush=True)
    sys.stdin.read()
    code = b"int answer(void) { return 42; }"
    subprocess.run(["gcc", "-shared", "-x", "c", "-", "-o", f"{folder}/a.so"], input=code)

sleep, time.sleep = time.sleep, lambda seconds: print("waiting", flush=True) or sleep(0.2)
assert built_library("answer", make).answer() == 42
"""


def test_others_take_the_tasks_while_the_first_rank_is_in_a_long_call(python, tmp_path):
    python("-c", HELD_UP, ranks=2, cwd=tmp_path, timeout=120)
    assert [len([*tmp_path.glob(f"*.{rank}.seen")]) for rank in (0, 1)] == [1, 11]


@pytest.mark.parametrize(
    ("ranks", "nodes", "spared_from"),
    [
        pytest.param(4, 1, 8, id="one node"),
        pytest.param(4, 2, 8, id="few ranks on two nodes", marks=pytest.mark.long),
        pytest.param(5, 2, 5, id="the first rank hands out", marks=pytest.mark.long),
    ],
)
def test_teams_of_several_widths_give_the_numbers_of_one_rank(
    python, tmp_path, ranks, nodes, spared_from
):
    environment = os.environ | (TWO_NODES if nodes == 2 else {})
    arguments = ("-c", IN_TEAMS, json.dumps(STUDIES), spared_from)
    python(*arguments, ranks=ranks, cwd=tmp_path, env=environment, timeout=200)
    for name, tables in STUDIES.items():
        one, teams = Study(**tables).run().to_pandas(), pd.read_csv(tmp_path / name / "results.csv")
        assert set(teams.ranks) == {1, ranks} | ({2} if name == "meshes" else set())
        assert teams.dofs.equals(one.dofs)
        for column in one.filter(regex="^error_"):
            assert teams[column].to_numpy() == pytest.approx(one[column], rel=1e-6)
    assert [path.name for path in tmp_path.glob("meshes/paraview/.*")] == [".written"]
    store.erase(tmp_path / "meshes")
    assert os.listdir(tmp_path / "meshes") == [".lock"]


def test_a_library_is_built_once_and_a_killed_builder_holds_up_no_one(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def started(first_word):
        command = python_command("-c", BUILDER)
        process = subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes)
        assert process.stdout.readline() == first_word + "\n"
        return process

    with started("building") as killed, started("waiting") as heir:
        killed.kill()
        assert "building\n" in heir.stdout
        with started("waiting") as last:
            for process in heir, last:
                process.communicate()
                assert process.returncode == 0
    assert (tmp_path / "builds").read_text() == "xx"
    assert not [*tmp_path.rglob("*.busy")]
