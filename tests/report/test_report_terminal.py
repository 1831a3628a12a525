"""The text views, on results that follow exact power laws and need no solve."""

import math
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from conftest import MPIRUN
from synthetic_results import LARGE, SCAN, SMALL, results_of

from dgstudy.report.progress import progress
from dgstudy.report.sweep import Sweep
from dgstudy.report.terminal import as_text


def test_a_rate_table_holds_errors_rates_theory_and_verdict():
    lines = [line.split() for line in as_text(results_of(SMALL)).splitlines()]
    start = lines.index(["cg,", "degree=2"])
    assert lines[start + 3] == ["16", "0.0625", "2304", "2.44e-04", "3.00", "3.91e-03", "2.00"]
    assert lines[start + 4 : start + 6] == [["theory", "3", "2"], ["verdict", "ok", "ok"]]


def test_a_large_sweep_fits_a_few_screens_and_says_each_cause_once():
    text = as_text(results_of(LARGE, folder=Path("out")))
    assert len(text.splitlines()) < 60
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("below the safe value") == text.count("zero pivot") == 1
    # Six of the 25 penalties lie in (0, 5), for each of two degrees and three values of ε.
    assert "slow in 36 of 150 series: σ = [1.23 … 4.98] is below the safe value 5" in text
    assert text.index("singular in 18 of 450") < text.index("slow in 36") < text.index("ok in ")
    assert "out/results.csv" in text


def test_a_scan_shows_where_the_error_is_least():
    lines = [line.split() for line in as_text(results_of(SCAN)).splitlines()]
    assert ["-1", f"{8**-3:.2e}", "sigma=10"] in [line[:3] for line in lines]


def test_chosen_series_are_shown_in_full_and_alone():
    results = results_of(LARGE)
    slow = [s for s in results._series if s.verdicts and s.verdicts["u_L2"].name == "slow"]
    text = as_text(results, slow)
    assert len([line for line in text.splitlines() if line.startswith("16 ")]) == 36
    assert "singular" not in text


def test_a_set_of_cases_is_described_without_claiming_others():
    sweep = Sweep(results_of({"n": [4], "degree": [1, 2], "nu": list(range(1, 13))}))
    cases = [{"degree": 1, "nu": nu} for nu in (1, 2, 3, 4, 5, 7)] + [{"degree": 2, "nu": 7}]
    assert sweep.describe(cases) == ["degree=1, nu={1 … 5 (5 values), 7}", "degree=2, nu=7"]


def test_values_that_differ_never_look_the_same():
    close = [1 + k * 1e-6 / 3 for k in (1, 2)]
    sweep = Sweep(results_of({"n": [4], "nu": [0.4999999, 0.49999999], "k": close}))
    assert [sweep.text("nu", nu) for nu in sweep.values["nu"]] == ["0.4999999", "0.49999999"]
    assert sweep.text("k", close[0]) != sweep.text("k", close[1])


def test_many_norms_are_shared_among_tables_rather_than_cut():
    norms = ["u_L2", "u_H1", "u_H2", "u_energy", "pressure_L2", "div_L2"]

    def law(axes):
        errors = {f"error_{norm}": k / axes["n"] for k, norm in enumerate(norms, 1)}
        return {"h": 1 / axes["n"], "status": "ok", **errors}, {}

    text = as_text(results_of({"n": [10, 100]}, law))
    assert max(map(len, text.splitlines())) <= 80
    assert all(f"{k}.00e-02" in text for k in range(1, 7))


def test_a_sweep_over_the_degree_shows_the_decay():
    text = as_text(results_of({"n": [4], "degree": [1, 2, 3, 4]}))
    assert "decay" in text.splitlines()[3]
    assert text.count(f"{math.log(4):.2f}") == 6


def test_a_partial_run_says_so():
    assert "18 cases: 14 solved, 4 not yet computed" in as_text(results_of(SMALL, skip=4))


SHOW = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parent)!r})
from synthetic_results import SMALL, results_of
from dgstudy.report.progress import progress
from dgstudy.report.terminal import show
with progress(3, 0) as advance:
    advance("[/b] σ", {{"status": "failed", "note": "no memory"}})
show(results_of(SMALL, name="[/b][red]é\\x1b[2J"))
print(sorted(set(sys.modules) & {{"numpy", "pandas", "matplotlib", "jinja2", "mpi4py"}}))
"""


def test_a_log_in_ascii_gets_plain_text_and_costs_no_heavy_import(python):
    done = python("-c", SHOW, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert done.stdout.startswith("[/b][red]e")
    assert "sigma = 2 is below the safe value" in done.stdout
    assert "[/b] sigma: failed: no memory" in done.stderr
    assert "\x1b" not in done.stdout + done.stderr
    assert done.stdout.endswith("[]\n")


@pytest.mark.parametrize("launcher", [[], [MPIRUN, "-n", "1"]], ids=["alone", "mpirun"])
@pytest.mark.parametrize("redirected", [False, True])
@pytest.mark.stacks
def test_a_bar_shows_on_a_terminal_and_never_in_a_log(launcher, redirected, tmp_path):
    screen, terminal = pty.openpty()
    with open(tmp_path / "log", "wb") as log:
        process = subprocess.Popen(
            [*launcher, sys.executable, "-c", SHOW],
            stdin=subprocess.DEVNULL,
            stdout=terminal,
            stderr=log if redirected else terminal,
            env={**os.environ, "TERM": "xterm", "PYTHONUTF8": "1", "NO_COLOR": ""},
        )
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as reader, suppress(OSError):
        while chunk := reader.read(4096):
            shown += chunk
    assert process.wait(60) == 0
    assert b"[/b][red]" in shown and b"\x1b[2J" not in shown
    assert b"mslow\x1b[0m" in shown
    assert ("━".encode() in shown) != redirected
    logged = (tmp_path / "log").read_bytes()
    assert b"no memory" in (logged if redirected else shown)
    assert b"\x1b" not in logged


def test_thousands_of_cases_log_few_lines_and_their_failures(capsys):
    with progress(6000, 1000) as advance:
        for case in range(5000):
            row = {"status": "singular" if case < 3000 else "ok", "note": "zero pivot"}
            advance(
                f"case {case}", {"status": "failed", "note": "no memory"} if case == 4321 else row
            )
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) < 30
    assert any("case 4321: failed: no memory" in line for line in lines)
    assert "6000/6000" in lines[-1] and "3000 singular, 1 failed" in lines[-1]


def test_a_negative_coercivity_is_a_finding_and_not_a_bounded_constant():
    def law(axes):
        return {"h": 1 / axes["n"], "status": "ok", "coercivity": 1 - axes["k"] / 2}, {}

    text = as_text(results_of({"n": [4, 8], "k": [1, 3]}, law))
    assert "the form is not coercive: coercivity = -0.5\n    k=3\n" in text
    assert "coercivity stays bounded under refinement\n    k=1\n" in text


def test_a_series_is_left_out_of_a_table_of_norms_that_it_does_not_have():
    def law(axes):
        norms = ["u_L2", "u_H1", "u_energy", *["flux_L2", "post_L2"] * (axes["method"] == "hdg")]
        errors = {f"error_{norm}": 1 / axes["n"] for norm in norms}
        return {"h": 1 / axes["n"], "dofs": 10**6, "status": "ok", **errors}, {}

    lines = as_text(results_of({"method": ["cg", "hdg"], "n": [10, 100]}, law)).splitlines()
    assert (lines.count("cg"), lines.count("hdg")) == (1, 2)
