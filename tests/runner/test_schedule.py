"""The schedule alone, for more ranks than a test can start."""

from collections import Counter
from functools import cache

import numpy as np
import pytest
from studies import SMOOTH, study

from dgstudy.runner.parallel.costs import Job
from dgstudy.runner.parallel.schedule import Ranks, replay, schedule
from dgstudy.runner.parallel.sizing import Size, grouped

SMALL, LARGE = Size(1000, 20_000, 1e6), Size(10**6, 5 * 10**7, 4e9)


@cache
def groups(meshes, degrees=1, sigmas=1):
    sweep = {"n": range(1, meshes + 1), "degree": range(1, degrees + 1), "sigma": range(sigmas)}
    return grouped(study({"exact": SMOOTH}, method="ip", **sweep)._plan.cases)


def varied(seed, sigmas=1):
    """Sizes from 100 to 10 million unknowns."""
    cases = groups(100, 3, sigmas)
    unknowns = 10 ** np.random.default_rng(seed).uniform(2, 7, len(cases))
    return [
        Job(c, Size(int(n), int(30 * n), 3000 * n)) for c, n in zip(cases, unknowns, strict=True)
    ]


def course(jobs, ranks, mode="auto"):
    """Each piece that the teams take, with the width of its team."""
    plan, taken = schedule(jobs, ranks, mode), []

    def seconds(task, width):
        taken.extend((part.of(jobs), width) for part in task.parts)
        return task.seconds

    replay(plan.queues, ranks, seconds)
    for task in plan.together:
        seconds(task, ranks.count)
    return taken


def widths(jobs, ranks, mode="auto"):
    return sorted(width for _, width in course(jobs, ranks, mode))


def test_a_group_that_would_hold_up_the_rest_is_divided_by_cases_or_gets_a_team():
    small = [Job(cases, SMALL) for cases in groups(4, sigmas=40)]
    large = [Job(cases, LARGE) for cases in groups(4)]
    assert widths(small, Ranks(2)) == [1] * 4
    assert [len(job.cases) for job, _ in course(small[:1], Ranks(2))] == [20, 20]
    assert widths([*small, large[0]], Ranks(2)) == [1, 1, 1, 1, 2]
    assert widths(large, Ranks(4)) == [1] * 4
    assert widths(large, Ranks(64)) == [16] * 4
    assert max(widths(large, Ranks(4096))) == 64  # a rank has 8,000 unknowns or more


def test_the_modes_overrule_the_estimates():
    jobs = varied(0)
    assert set(widths(jobs, Ranks(48, 1e6), "apart")) == {1}
    assert widths(jobs, Ranks(48), "together") == [48] * len(jobs)


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 48, 64, 1000])
@pytest.mark.parametrize("spared", [False, True])
def test_every_case_is_taken_once_by_a_team_that_has_the_memory(ranks, spared):
    jobs = varied(ranks, sigmas=17)
    taken = course(jobs, Ranks(ranks, 2e9, spared=spared and ranks > 1))
    counts = Counter(case for job, _ in taken for case in job.cases)
    assert counts == Counter(case for job in jobs for case in job.cases)
    assert all(width == ranks or job.size.memory < 2e9 * width for job, width in taken)


def test_idle_teams_make_up_for_wrong_estimates():
    """Graham's bound for taking from a list: the mean load, and one task."""
    jobs, ranks = [Job(cases, LARGE) for cases in groups(100, 3)], Ranks(8)
    (tasks,) = (queues := schedule(jobs, ranks, "apart").queues).values()
    true = {task: 10 if i % 8 == 0 else 1 for i, task in enumerate(tasks)}
    assert replay(queues, ranks, lambda task, _: true[task]).end <= sum(true.values()) / 8 + 10


def test_short_groups_on_one_mesh_go_to_one_team():
    jobs = [Job(cases, SMALL) for cases in groups(100, 3)]
    (tasks,) = schedule(jobs, Ranks(4), "auto").queues.values()
    assert [len({part.of(jobs).cases[0].recipe for part in t.parts}) for t in tasks] == [1] * 100


def test_a_growing_chain_is_given_idle_ranks_and_the_memory_that_it_needs():
    ranks = Ranks(64, 4e9)
    assert ranks.for_cycle(SMALL, "auto", chains=2) == 1
    assert ranks.for_cycle(LARGE, "auto", chains=2) == 32
    assert ranks.for_cycle(LARGE, "auto", chains=200) == 2
    assert ranks.for_cycle(LARGE, "apart", chains=2) == 1
