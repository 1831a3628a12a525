"""The memory that a run may use is the least that any limit leaves it."""

import math
import resource

from mpi4py import MPI

import pytest
from studies import LINE

from dgstudy.machine.memory import available_memory, cgroup_limits, shares_of, slurm_limit

V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw shared:9 - cgroup cgroup rw,memory"
V2 = "42 32 0:39 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw"


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            V2,
            {
                "slurm/memory.max": 9000,
                "slurm/job_7/memory.max": 3000,
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_8/memory.max": 1,
            },
        ),
        (
            "5:cpu:/other\n4:memory:/job_7/task_0\n0::/",
            V1.format("/"),
            {
                "memory/job_7/memory.limit_in_bytes": 2**63 - 4096,
                "memory/job_7/task_0/memory.limit_in_bytes": 3000,
                "memory/other/memory.limit_in_bytes": 1,
            },
        ),
        ("4:memory:/docker/a", V1.format("/docker/a"), {"memory/memory.limit_in_bytes": 3000}),
        ("0::/", V2, {"memory.max": 3000}),
    ],
)
def test_the_jobs_own_cgroup_and_its_ancestors_count(tmp_path, groups, mounts, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(cgroup_limits(tmp_path).values()) == 3000


def test_a_system_without_cgroups_has_no_such_limit(tmp_path):
    assert cgroup_limits(tmp_path) == {}


def test_slurm_gives_megabytes_by_node_or_by_cpu(monkeypatch):
    assert slurm_limit({"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "4"}) == 400 * 2**20
    assert slurm_limit({"SLURM_MEM_PER_NODE": "0"}) == slurm_limit({}) == math.inf
    monkeypatch.delenv("DGSTUDY_MEMORY_GB", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert available_memory(MPI.COMM_SELF) == 100 * 2**20


def test_ranks_share_a_nodes_limit_and_add_up_their_own():
    assert shares_of([{"node": 10, "rank 0": 3}, {"node": 10, "rank 1": 3}]) == [3, 3]
    ranks = [{"node": 10, "rank 0": 8}, {"node": 10, "rank 1": 8}, {"other": 4}]
    assert shares_of(ranks) == [5, 5, 4]


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_case_beyond_the_limit_of_the_process_is_refused(python, tmp_path, kind):
    study = tmp_path / "large.toml"
    study.write_text(LINE.replace("interval", "triangle").replace("16]", "2000]"))
    done = python(
        *("-m", "dgstudy", "run", study),
        status=2,
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(kind, (3 * 10**9, 3 * 10**9)),
    )
    assert "but there are 3.0 GB" in done.stderr
