"""Kills, full disks and ranks that fail."""

import os
import resource
import signal
from contextlib import contextmanager, suppress

import pandas as pd
import pytest
from processes import RUN, assert_like_undisturbed, started
from studies import LINE

from dgstudy import Results, Study, StudyError
from dgstudy.results import store

MANY = LINE.replace("[4, 8, 16]", "{ from = 2, to = 41 }").replace("= 20", "= [10, 20]")
ON_ONE_RANK = """
from mpi4py import MPI
import dgstudy

def forms(s, when):
    def fail(now):
        if when == now and s.mesh.comm.rank == 1:
            raise RuntimeError(f"planted {now}")

    fail("before")
    if when == "collective":
        fail("collective")
        s.mesh.comm.Barrier()
    a, L = s.galerkin(*s.arguments("Lagrange"))
    fail("after")
    return dgstudy.Forms(a, L, lambda: fail("rates") or s.rates())

@dgstudy.method("elliptic")
def mine(s, when="never"):
    return forms(s, when)
"""
IN_A_SOLVE = """
import dgstudy
dgstudy.machine.stack.require_dolfinx()
from dgstudy.fenicsx import rendezvous
from dgstudy.solvers.matrix import Unknowns
rendezvous.PATIENCE, real = 1, Unknowns.random
def random(self, count):
    if count == 1 and self.comm.rank == 1:
        raise MemoryError
    return real(self, count)
Unknowns.random = random
dgstudy.Study.from_file("study.toml").run(parallel="together")
"""
MANY_GROUPS = """
import os, resource, sys, dgstudy
def resident():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
def run(groups, cases):
    sweep = {"method": "ip", "n": list(range(2, groups + 2)), "sigma": list(range(10, 10 + cases))}
    problem = {"equation": "elliptic", "exact": "(1 - x)*exp(-x^2)"}
    study = dgstudy.Study(problem, {"cell": "interval"}, sweep)
    assert set(study.run(parallel=sys.argv[1], progress=False).to_pandas().status) == {"ok"}
run(30, 5)
before = resident()
run(int(sys.argv[2]), 5)
assert resident() - before < 60e6, resident() - before
"""


def journalled(folder):
    with suppress(OSError):
        return sum(path.read_bytes().count(b"\n") for path in folder.glob("out/journal/*"))
    return 0


@pytest.mark.long(on_stacks=True)
def test_after_kills_in_a_compile_and_in_a_solve_the_same_command_finishes(python, tmp_path):
    (tmp_path / "study.toml").write_text(MANY)
    cold = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with started(tmp_path, 2, lambda: any(tmp_path.glob("cache/*/*/*/*.c")), env=cold):
        pass
    with started(tmp_path, 1, lambda: journalled(tmp_path) >= 5, env=cold):
        pass
    kept = Results.load(tmp_path / "out").to_pandas().seconds
    with started(
        tmp_path, 2, lambda: journalled(tmp_path) > len(kept), "--parallel", "together", env=cold
    ):
        pass
    python(*RUN, ranks=3, cwd=tmp_path, env=cold)
    assert len(kept) >= 5
    assert set(kept) < set(Results.load(tmp_path / "out").to_pandas().seconds)
    assert_like_undisturbed(tmp_path)


@pytest.mark.long_for("15-2-apart", "2-2-together")
@pytest.mark.parametrize(
    ("number", "ranks", "mode"),
    [(signal.SIGINT, 1, "auto"), (signal.SIGTERM, 2, "apart"), (signal.SIGINT, 2, "together")],
)
@pytest.mark.stacks
def test_a_signal_stops_the_run_and_leaves_a_table(tmp_path, number, ranks, mode):
    (tmp_path / "study.toml").write_text(MANY.replace("to = 41", "to = 1500"))
    with started(tmp_path, ranks, lambda: journalled(tmp_path) >= 6, "--parallel", mode) as process:
        process.send_signal(number)
        process.wait(timeout=60)
    table = pd.read_csv(tmp_path / "out/results.csv")
    assert 1 <= len(table) < 2000
    assert (table.error_u_L2 > 0).all()
    assert len(Results.load(tmp_path / "out")) >= 6
    if ranks == 1:
        assert process.returncode == 128 + number


def test_a_run_under_nohup_outlives_a_hang_up(tmp_path):
    (tmp_path / "study.toml").write_text(MANY)
    nohup = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)}
    with started(tmp_path, 1, lambda: journalled(tmp_path), **nohup) as process:
        process.send_signal(signal.SIGHUP)
        assert process.wait(timeout=100) == 0


def test_a_second_run_on_a_folder_in_use_is_refused(python, tmp_path):
    (tmp_path / "study.toml").write_text(LINE)
    Study.from_file(tmp_path / "study.toml").run(tmp_path / "out", report=False)
    with store.locked(tmp_path / "out"):
        assert (
            "in use by another run"
            in python(*RUN, "--fresh", ranks=2, cwd=tmp_path, status=2).stderr
        )
    assert len(Results.load(tmp_path / "out")) == 3


@contextmanager
def files_up_to(size):
    """A limit on the size of files fails writes as a full disk does."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.long(on_stacks=True)
def test_a_full_disk_gives_a_message_and_keeps_what_was_stored(tmp_path):
    (tmp_path / "study.toml").write_text(MANY)
    study, out = Study.from_file(tmp_path / "study.toml"), tmp_path / "out"
    study.solve(n=2, sigma=10)  # fills the form cache
    counts = []
    for size in (30_000, 1_000):
        with files_up_to(size), pytest.raises(StudyError, match=r"written .* stored is kept"):
            study.run(out, report=False, progress=False)
        counts.append(len(Results.load(out)))
    assert 0 < counts[0] == counts[1] < 80
    study.run(out, report=False)
    assert_like_undisturbed(tmp_path)


def test_a_paraview_file_that_is_cut_short_is_not_taken_for_done(tmp_path):
    text = LINE.replace("[4, 8, 16]", "50_000") + "[measure]\nparaview = true"
    (tmp_path / "study.toml").write_text(text)
    study = Study.from_file(tmp_path / "study.toml")
    study.solve()  # fills the form cache
    with files_up_to(100_000), pytest.raises(StudyError, match=r"vtu: cannot be written"):
        study.run(tmp_path / "out", report=False, progress=False)
    assert len(Results.load(tmp_path / "out")) == 0


@pytest.mark.parametrize("out", ["/proc/dgstudy", "study.toml"])
def test_a_folder_that_cannot_be_written_is_named_once(python, tmp_path, out):
    (tmp_path / "study.toml").write_text(LINE)
    done = python(*RUN, "--out", out, ranks=2, cwd=tmp_path, status=2)
    assert done.stderr.startswith(f"dgstudy: {out}: cannot be written")
    assert done.stderr.count("\n") == 1


def test_an_exception_on_one_rank_fails_only_its_case(python, tmp_path):
    (tmp_path / "mine.py").write_text(ON_ONE_RANK)
    text = LINE.replace("sipg", "mine").replace("[4, 8, 16]", "8")
    (tmp_path / "study.toml").write_text(text + 'when = ["before", "after", "rates", "never"]')
    python(*RUN, "--methods", "mine.py", "--parallel", "together", ranks=3, cwd=tmp_path, status=1)
    table = pd.read_csv(tmp_path / "out/results.csv")
    assert table.status.tolist() == ["failed", "failed", "failed", "ok"]
    assert all(f"RuntimeError: planted {row.when}" in row.note for row in table[:3].itertuples())


def test_a_rank_that_fails_before_the_users_own_collective_call_stops_the_run(python, tmp_path):
    (tmp_path / "mine.py").write_text(
        ON_ONE_RANK + "from dgstudy.fenicsx import rendezvous\nrendezvous.PATIENCE = 1"
    )
    (tmp_path / "study.toml").write_text(LINE.replace("sipg", "mine") + 'when = "collective"')
    done = python(
        *RUN, "--methods", "mine.py", "--parallel", "together", ranks=2, cwd=tmp_path, status=1
    )
    assert "planted collective" in done.stderr


def test_a_rank_that_fails_beside_a_factorisation_stops_the_run(python, tmp_path):
    (tmp_path / "study.toml").write_text(LINE)
    done = python("-c", IN_A_SOLVE, ranks=2, cwd=tmp_path, status=1, timeout=100)
    assert "MemoryError" in done.stderr


@pytest.mark.parametrize("with_more", [False, True])
@pytest.mark.stacks
def test_the_mpirun_of_another_library_is_detected(python, tmp_path, with_more):
    """Open MPI's launcher sets these, which MPICH does not read; and the other way round."""
    from mpi4py import MPI

    (tmp_path / "study.toml").write_text(LINE)
    foreign, more = "OMPI_COMM_WORLD", {"PMIX_RANK": "0", "PMIX_NAMESPACE": "1"}
    if "Open MPI" in MPI.Get_library_version():
        # It reads PMIX_RANK, and with no launcher behind that it crashes in MPI_Finalize.
        foreign, more = "PMI", {"MPI_LOCALNRANKS": "2", "MPI_LOCALRANKID": "0"}
    environment = os.environ | {f"{foreign}_SIZE": "2", f"{foreign}_RANK": "0"}
    environment |= more if with_more else {}
    assert "each is rank 0 of 1" in python(*RUN, cwd=tmp_path, env=environment, status=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.long
@pytest.mark.parametrize("mode", ["apart", "together"])
def test_three_thousand_cases_run_in_flat_memory(python, mode):
    # Ranks that sleep in each of so many small collective calls would take ten times as long.
    awake = os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "0"}
    python("-c", MANY_GROUPS, mode, 600, ranks=2, env=awake)
