"""Runs that are killed at random moments, again and again."""

import json
import os
import random
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest
from processes import RUN, assert_like_undisturbed, descendants, started
from studies import SMOOTH

from dgstudy import Results, StudyError

SWEEP = f"""
problem = {{ equation = "elliptic", exact = "{SMOOTH}" }}
mesh = {{ cell = "triangle" }}
sweep = {{ method = ["cg", "sipg"], n = {{ from = 2, to = 13 }}, degree = 2, sigma = [20, 40] }}
"""
ADAPTIVE = """
problem = { equation = "elliptic", exact = "(x^2 + y^2)^(1/3)*sin(2/3*(atan2(-y, -x) + pi))" }
mesh = { cell = "triangle", shape = "l-shape" }
sweep = { method = ["cg", "sipg"], n = 2, degree = 1, adapt = 11 }
"""
KILLS = 25  # in each of the four tests


def finished(folder):
    """The time of each stored case, which tells it from one that was computed again."""
    try:
        return set(Results.load(folder / "out").to_pandas().seconds)
    except StudyError:  # killed before it stored anything
        return set()


def journalled(folder):
    """The same, read from the whole lines of the journals alone."""
    lines = []
    for path in folder.glob("out/journal/*"):
        with suppress(FileNotFoundError):
            lines += path.read_bytes().split(b"\n")[:-1]
    return {json.loads(line)["row"]["seconds"] for line in lines}


def kill_once(folder, chance):
    """The cases that were finished when the signal came, or None if the run ended before it."""
    ranks, mode = chance.randint(1, 3), chance.choice(["auto", "together", "apart"])
    before, more = journalled(folder), chance.choice([0, 1, 1, 2, 3, 5, 8])
    delay = chance.uniform(0, 0.03 if more else 2)  # within a case, or as the run starts
    number = chance.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
    one = chance.random() if chance.random() < 0.3 and number == signal.SIGKILL else None
    with started(folder, ranks, lambda: True, "--parallel", mode) as process:
        while process.poll() is None and len(journalled(folder) - before) < more:
            time.sleep(0.002)
        time.sleep(delay)
        seen = journalled(folder)
        if process.poll() is not None:
            assert process.returncode == 0
            return None
        everyone = descendants(process.pid)
        victims = everyone if number == signal.SIGKILL else [process.pid]
        if one is not None:  # a rank that has no more memory, say
            victims = [everyone[-1 - int(one * min(ranks, len(everyone)))]]
        for pid in victims:
            with suppress(ProcessLookupError):
                os.kill(pid, number)
        with suppress(subprocess.TimeoutExpired):
            process.wait(10)
    while any(map(alive, everyone)):
        time.sleep(0.01)
    return seen


def alive(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("text", [SWEEP, ADAPTIVE], ids=["sweep", "adaptive"])
def test_kills_lose_no_finished_case_and_change_no_number(text, seed, python, tmp_path):
    chance, kills, rounds = random.Random(f"{seed}{text}"), 0, 0
    while kills < KILLS:
        (folder := tmp_path / str(rounds := rounds + 1)).mkdir()
        (folder / "study.toml").write_text(text)
        kept = set()
        while kills < KILLS and (killed := kill_once(folder, chance)) is not None:
            kills += 1
            owed, kept = kept | killed, finished(folder)
            assert owed <= kept
        python(*RUN, ranks=chance.randint(1, 3), cwd=folder)
        assert kept <= finished(folder)
        assert_like_undisturbed(folder)
