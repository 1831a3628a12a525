"""Runs of many time steps: their progress, their memory, and what a kill leaves."""

import gc
import tracemalloc
from contextlib import contextmanager

from mpi4py import MPI

import pandas as pd
import pytest
import studies
from processes import RUN, started

from dgstudy import Results, Study
from dgstudy.report import progress
from dgstudy.results.time_series import StepCount
from dgstudy.runner.run import Options, run

PARABOLA = {"exact": "sin(3*t)*(1 + x^2)", "final_time": 1}
SWEEP = {"method": "sipg", "degree": 2, "sigma": 30}
STUDY = """
problem = { equation = "elliptic", exact = "sin(3*t)*(1 + x^2)", final_time = 1 }
mesh = { cell = "interval" }
sweep = { method = "sipg", n = 9, degree = 2, sigma = 30, steps = [4, 8, 600] }
measure = { history = ["u_L2", "mass", "energy"], norms = ["u_L2_max"], paraview = { every = 300 } }
"""


def test_a_case_reports_its_steps_before_its_row():
    heard = []

    @contextmanager
    def listening(total, done):
        yield lambda label, news: heard.append(news)

    plan = studies.study(PARABOLA, "interval", n=3, steps=5, **SWEEP)._plan
    run(plan, MPI.COMM_SELF, Options(progress=listening), lambda table: None)
    assert heard[0] == StepCount(0, 5) and heard[-1]["status"] == "ok"


def test_a_log_shows_the_step_only_after_a_silence(monkeypatch, capsys):
    with progress.progress(2, 0) as advance:
        advance("sipg", StepCount(1, 5000))
        monkeypatch.setattr(progress, "_PATIENCE", -1.0)
        advance("sipg", StepCount(1200, 5000))
    _, line = capsys.readouterr().err.splitlines()
    assert line.startswith("[0/2") and line.endswith("step 1,200 of 5,000: sipg")


def test_memory_does_not_grow_with_the_steps():
    measure, peaks = {"norms": ["u_L2_max"], "history": ["mass"]}, []
    for steps in 4, 20, 220:
        study = studies.study(PARABOLA, "interval", None, measure, n=1000, steps=steps, **SWEEP)
        gc.collect()  # or else the time of the next collection decides the peak
        tracemalloc.start()
        study.run(progress=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.05 * 200 * 3000 * 8  # of what the solutions would take


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_a_killed_sweep_keeps_its_finished_cases_with_their_histories(ranks, python, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    out, flags = tmp_path / "out", ("--parallel", "together")

    def two_are_finished():
        return sum(path.read_text().count("\n") for path in out.glob("journal/*")) >= 2

    with started(tmp_path, ranks, two_are_finished, *flags):
        pass
    kept = Results.load(out)
    assert set(kept.history().steps) == {4, 8}
    python(*RUN, *flags, ranks=ranks, cwd=tmp_path)
    resumed = Results.load(out)
    assert list(resumed.to_pandas().seconds[:2]) == list(kept.to_pandas().seconds)
    undisturbed = Study.from_file(tmp_path / "study.toml").run(progress=False)
    pd.testing.assert_frame_equal(resumed.history(), undisturbed.history(), atol=1e-10)
