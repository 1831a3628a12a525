"""What a factorisation costs, and the memory that there is for it."""

import math
import os
import resource
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def available_memory(comm: MPI.Comm) -> float:
    """Bytes that all the ranks together may use. Collective."""
    return sum(memory_of_each(comm))


def memory_of_each(comm: MPI.Comm) -> list[float]:
    """Each rank's share of that. Collective."""
    if given := os.environ.get("DGSTUDY_MEMORY_GB"):
        with suppress(ValueError):
            return [float(given) * 1e9 / comm.size] * comm.size
    limits = {
        "node": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        "slurm": slurm_limit(os.environ),
        f"rank {comm.rank}": _process_limit(),
        **cgroup_limits(Path("/")),
    }
    node = MPI.Get_processor_name()
    return shares_of(comm.allgather({f"{node} {scope}": size for scope, size in limits.items()}))


def shares_of(ranks: Sequence[Mapping[str, float]]) -> list[float]:
    """From each rank's limits by scope. The ranks within a scope have equal shares of it."""
    sharing = Counter(scope for limits in ranks for scope in limits)
    return [min(size / sharing[scope] for scope, size in limits.items()) for limits in ranks]


def _process_limit() -> float:
    soft = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((size for size in soft if size != resource.RLIM_INFINITY), default=math.inf)


def slurm_limit(environment: Mapping[str, str]) -> float:
    """Of the job on this node. Slurm may enforce it by polling, without a cgroup."""
    for factors in ["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]:
        with suppress(KeyError, ValueError):
            # --mem=0 asks for all of the node's memory.
            return 2**20 * math.prod(int(environment[name]) for name in factors) or math.inf
    return math.inf


def cgroup_limits(root: Path) -> dict[str, float]:
    """Of this process's cgroup and its ancestors, by file. There are none except on Linux."""
    limits: dict[str, float] = {}
    with suppress(OSError, ValueError):
        for file in _limit_files(root):
            with suppress(OSError, ValueError):  # absent at the top, and "max" if there is none
                limits[str(file)] = int(file.read_text())
    return limits


def _limit_files(root: Path) -> Iterator[Path]:
    groups = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) in groups:
            # A container mounts its own group as the top.
            top, point = mount.split()[3:5]
            inside = groups[kind].is_relative_to(top)
            below = groups[kind].relative_to(top) if inside else Path()
            for folder in below, *below.parents:
                yield root / point.lstrip("/") / folder / _LIMIT_FILES[kind]


def factorisation_memory(entries: float, cells: int, dim: int) -> float:
    """Bytes, from nested dissection's fill with factors fitted to MUMPS."""
    fill = (1, 0.3 * math.log2(cells + 1), 0.7 * cells ** (1 / 3))[dim - 1]
    return entries * (30 + 10 * fill)
