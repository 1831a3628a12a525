"""Cycles of solve, estimate, mark and refine."""

import json
import math

import numpy as np
import pytest
from studies import study, table, verdicts

import dgstudy
from dgstudy.cli import main
from dgstudy.examples import FOLDER
from dgstudy.results.adaptive import judge_cycles
from dgstudy.results.history import Context, Sample

CORNER = {"exact": "(x^2 + y^2)^(1/3)*sin(2/3*(atan2(-y, -x) + pi))"}
L_SHAPE = {"cell": "triangle", "shape": "l-shape"}
ROOT = {"exact": "x^1.75"}  # whose source is in L2
FILE = f"""
[problem]
equation = "elliptic"
exact = "{CORNER["exact"]}"
[mesh]
cell = "triangle"
shape = "l-shape"
[sweep]
method = "sipg"
n = 2
adapt = 5
"""


def corner(**sweep):
    return study(CORNER, L_SHAPE, **{"method": "sipg", "n": 2} | sweep)


def rows_of(one, folder=None):
    return one.run(folder, progress=False, report=False).to_pandas()


def slope(rows, column, dim=2):
    """Against dofs^(-1/dim), over the last tenfold growth."""
    late = rows[rows.dofs >= rows.dofs.max() / 10]
    return -dim * np.polyfit(np.log(late.dofs), np.log(late[column]), 1)[0]


@pytest.mark.long
def test_adapted_meshes_have_the_rate_of_a_smooth_solution_whatever_the_regularity():
    rows = table(CORNER | {"regularity": "2/3"}, L_SHAPE, method="sipg", n=2, adapt=8)
    assert rows.adapt.tolist() == list(range(9)) and rows.dofs.is_monotonic_increasing
    assert slope(rows, "error_u_H1") == pytest.approx(1, abs=0.2)
    last = rows.iloc[-1]
    assert last.expected_u_H1 == last.expected_estimator == 1
    assert last.verdict_u_H1 == last.verdict_u_energy == last.verdict_estimator == "ok"


@pytest.mark.long
def test_the_first_cycle_is_the_plain_case_and_a_list_chooses_rows():
    whole, some = rows_of(corner(adapt=4)), rows_of(corner(adapt=[4, 0, 2]))
    assert whole.error_u_H1[0] == pytest.approx(rows_of(corner()).error_u_H1[0])
    columns = ["adapt", "dofs", "error_u_H1", "rate_u_H1"]
    assert some[columns].equals(whole[columns][::2].reset_index(drop=True))
    assert corner(adapt=4).solve(adapt=3).row["error_u_H1"] == whole.error_u_H1[3]


def test_a_share_of_one_refines_uniformly():
    assert rows_of(corner(adapt=2, theta=1)).dofs.tolist() == [18, 72, 288]


@pytest.mark.long(on_stacks=True)
def test_a_series_extends_without_solving_its_cycles_again(tmp_path):
    first, longer = rows_of(corner(adapt=2), tmp_path), rows_of(corner(adapt=5), tmp_path)
    assert longer.seconds[:3].tolist() == first.seconds.tolist()
    assert longer.error_u_H1.tolist() == rows_of(corner(adapt=5)).error_u_H1.tolist()
    assert main(["reproduce", str(tmp_path)]) == 0


@pytest.mark.long(on_stacks=True)
def test_a_killed_series_resumes_from_its_journal(tmp_path):
    whole = rows_of(corner(adapt=4), tmp_path)
    stored = json.loads((tmp_path / "run.json").read_text())
    lines = [json.dumps({"key": key, **record}) for key, record in stored["records"].items()]
    (tmp_path / "journal").mkdir()
    (tmp_path / "journal" / "1-0123abcd.jsonl").write_text("\n".join([*lines[:3], lines[3][:40]]))
    (tmp_path / "run.json").write_text(json.dumps(stored | {"records": {}}))
    again = rows_of(corner(adapt=4), tmp_path)
    assert (again.seconds == whole.seconds).tolist() == [True] * 3 + [False] * 2
    assert again.error_u_H1.equals(whole.error_u_H1)


@pytest.mark.long(on_stacks=True)
def test_two_ranks_mark_the_same_cells_as_one(tmp_path, python):
    (tmp_path / "study.toml").write_text(FILE)
    options = ["--out", "two", "--no-report", "--parallel", "together"]
    python("-m", "dgstudy", "run", "study.toml", *options, ranks=2, cwd=tmp_path)
    rows_of(corner(adapt=5), tmp_path / "one")
    one, two = (json.loads((tmp_path / name / "run.json").read_text()) for name in ("one", "two"))
    for key, record in one["records"].items():
        assert two["records"][key]["row"]["ranks"] == 2
        assert two["records"][key]["evidence"]["marks"] == record["evidence"]["marks"]


@pytest.mark.long(on_stacks=True)
def test_a_cycle_that_would_not_fit_ends_the_series_until_there_is_room(tmp_path, monkeypatch):
    monkeypatch.setenv("DGSTUDY_MEMORY_GB", "0.0002")
    results = corner(adapt=8).run(tmp_path, progress=False, report=False)
    rows = results.to_pandas()
    assert 1 < len(rows) < 9 and set(rows.status) == {"ok"}
    assert f"the series ends here: cycle {len(rows)} needs" in rows.note.iloc[-1]
    assert "ends here" in repr(results) and "not yet computed" not in repr(results)
    monkeypatch.delenv("DGSTUDY_MEMORY_GB")
    more = rows_of(corner(adapt=8), tmp_path)
    assert len(more) == 9 and more.seconds[: len(rows)].equals(rows.seconds)
    assert not more.note.str.contains("ends here").any()


def test_a_failed_cycle_ends_its_series_and_no_other():
    rows = rows_of(corner(adapt=8, sigma=[20, "20*sqrt(h - 0.9)"]))
    good, bad = rows[:9], rows[9:]
    assert set(good.status) == {"ok"} and 1 < len(bad) < 9
    assert bad.status.tolist() == ["ok"] * (len(bad) - 1) + ["failed"]


def test_a_solution_in_the_space_is_not_refined():
    rows = table({"exact": "1 + x - y"}, method="sipg", n=2, adapt=3)
    assert len(rows) == 1 and "the estimate is at round-off" in rows.note[0]


def test_a_parameter_or_a_method_keeps_the_name_theta():
    rows = table({"exact": "theta*x^2"}, "interval", {"theta": [3]}, method="sipg", n=2, adapt=1)
    assert rows.theta.tolist() == [3, 3] and rows.dofs[1] > rows.dofs[0]
    rows = table({"exact": "adapt*x^2"}, "interval", {"adapt": [1, 2]}, method="sipg", n=[2, 4])
    assert rows.rate_u_H1.dropna().tolist() == pytest.approx([1, 1], abs=0.1)

    @dgstudy.method("elliptic")
    def scaled(s, theta: float = 1.0):
        u, v = s.arguments("Lagrange")
        a, L = s.galerkin(u, v)
        return dgstudy.Forms(theta * a, theta * L, s.rates())

    rows = table(ROOT, "interval", method=scaled, n=2, theta=[7], adapt=1)
    assert rows.theta.tolist() == [7, 7] and set(rows.status) == {"ok"}


@pytest.mark.parametrize(
    ("mesh", "sweep", "message"),
    [
        ("triangle", {"adapt": -1}, "sweep.adapt"),
        ("triangle", {"theta": 0.3}, "needs sweep.adapt"),
        ("triangle", {"adapt": 2, "theta": 0}, "above 0 and at most 1"),
        ("triangle", {"adapt": 2, "strategy": "p"}, "sweep.strategy"),
        ("triangle", {"adapt": 2, "strategy": "hp", "method": "cg"}, "its own degree"),
        ("quadrilateral", {"adapt": 2, "method": "cg"}, "hanging nodes, where cg cannot run"),
        ("quadrilateral", {"adapt": 2, "space": "Q"}, "total degree"),
        ({"cell": "hexahedron", "perturbation": 0.1}, {"adapt": 2}, "flat faces"),
    ],
)
def test_what_cannot_be_adapted_is_refused_with_the_reason(mesh, sweep, message):
    with pytest.raises(dgstudy.StudyError, match=message):
        study({"exact": "x^2"}, mesh, **{"method": "sipg", "n": 2} | sweep)


def judged(error, hp=False, cycles=20):
    dofs = [50 * 1.3**cycle for cycle in range(cycles)]
    samples = [Sample(n**-0.5, error(n) * (1 + 0.04 * (-1) ** i)) for i, n in enumerate(dofs)]
    return judge_cycles(samples, Context(2, dimension=2), hp)


def test_verdicts_see_through_the_noise_of_single_cycles():
    assert judged(lambda n: 1 / n).name == "ok"
    assert judged(lambda n: n**-0.75).name == "slow"
    assert judged(lambda n: 1 / n, cycles=4).name == "pre-asymptotic"
    assert judged(lambda n: 100 / n**2 + 1e-5).name != "ok"
    assert judged(lambda n: 1 / n + 1e-3).name == "slow"


def test_only_exponential_decay_passes_for_hp():
    verdict = judged(lambda n: math.exp(-0.5 * n ** (1 / 3)), hp=True)
    assert verdict.name == "ok" and "exponential" in verdict.note
    for power in (1, 1.5, 2, 3):
        assert judged(lambda n, power=power: n**-power, hp=True).name != "ok"


@pytest.mark.long
def test_the_report_draws_the_meshes_and_uniform_refinement(tmp_path):
    results = corner(adapt=7).run(tmp_path, progress=False)
    page = (tmp_path / "report.html").read_text()
    assert "Adapted meshes" in page and "Pale lines show uniform refinement" in page
    uniform = results._series[0].uniform
    assert [row["dofs"] for row in uniform[:2]] == [18, 72]
    assert uniform[1]["error_u_H1"] == pytest.approx(
        rows_of(corner(adapt=1, theta=1)).error_u_H1[1]
    )


@pytest.mark.long
def test_an_inconsistent_method_is_not_passed():
    @dgstudy.method("elliptic")
    def overloaded(s):
        u, v = s.arguments("Lagrange")
        a, L = s.galerkin(u, v)
        return dgstudy.Forms(a, L + 0.5 * v * s.dx, s.rates())

    rows = table(CORNER, L_SHAPE, method=overloaded, n=2, adapt=9)
    assert rows.verdict_u_H1.iloc[-1] == "faulty" and "ok" not in verdicts(rows)
    assert rows.cause.iloc[-1].startswith("inconsistent")


@pytest.mark.long
@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_the_effectivity_does_not_change_with_the_scale_of_k_or_of_the_domain(method):
    problem, mesh = CORNER | {"diffusion": "k"}, L_SHAPE | {"box": [["-s", "s"]] * 2}
    rows = table(problem, mesh, {"k": [1, 1e6], "s": [1, 1e-3]}, method=method, n=2, adapt=6)
    for column in ("dofs", "effectivity"):
        values = rows[column].to_numpy().reshape(4, -1)
        assert values == pytest.approx(np.tile(values[0], (4, 1)), rel=1e-5)


@pytest.mark.long
def test_hanging_nodes_give_the_optimal_rate():
    rows = table(
        CORNER, L_SHAPE | {"cell": "quadrilateral"}, method="sipg", n=2, degree=2, adapt=13
    )
    assert slope(rows, "error_u_H1") == pytest.approx(2, abs=0.2)
    assert rows.verdict_u_H1.iloc[-1] == "ok" and (rows.dofs == 6 * rows.cells).all()


@pytest.mark.long
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_mesh_adapted_in_3d_is_whole(cell):
    """With a gap or an overlap, the flux out of it would not balance the source."""
    sides = {"fluxes": ["xmin"], "errors": False}
    problem = {"source": "exp(x*y*z)", "boundary": {"xmin": "dirichlet", "default": "neumann"}}
    rows = table(problem, cell, None, sides, method="sipg", n=2, adapt=2, theta=0.2)
    integral = sum(1 / math.factorial(k) / (k + 1) ** 3 for k in range(12))
    assert abs(rows.xmin_flux).tolist() == pytest.approx([integral] * 3, rel=1e-5)
    assert rows.cells[0] < rows.cells[1] < rows.cells[2] < 64 * rows.cells[0]


@pytest.mark.long
def test_hp_converges_exponentially_in_1d():
    rows = table(ROOT, "interval", method="sipg", n=2, degree=2, strategy="hp", adapt=24)
    assert rows.verdict_u_H1.iloc[-1] == "ok" and "exponential" in rows.note.iloc[-1]


@pytest.mark.long
@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_degree_three_has_the_optimal_rate_and_a_steady_effectivity(method):
    rows = rows_of(corner(method=method, degree=3, adapt=22))
    last, effectivity = rows.iloc[-1], rows.effectivity[-7:]
    assert last.rate_u_H1 == pytest.approx(3, abs=0.2) and last.verdict_u_H1 == "ok"
    assert 1 < effectivity.min() <= effectivity.max() < min(10, 1.5 * effectivity.min())


def assert_optimal(problem, mesh, degree, cycles, **sweep):
    cycles = cycles[degree - 1]  # a cycle adds fewer unknowns at a higher degree
    rows = table(problem, mesh, None, {"errors": False}, degree=degree, adapt=cycles, **sweep)
    assert rows.rate_estimator.iloc[-1] == pytest.approx(degree, abs=0.2)
    assert rows.verdict_estimator.iloc[-1] == "ok"


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_cooks_membrane_has_the_optimal_rates(method, degree, tmp_path):
    halves = "3 2 2 3 1 1 2 4\n4 2 2 3 1 2 3 4"
    text = (FOLDER / "cook.msh").read_text().replace("3 3 2 3 1 1 2 3 4", halves)
    (tmp_path / "cook.msh").write_text(text.replace("$Elements\n3", "$Elements\n4"))
    sides = {"clamped": "dirichlet", "loaded": {"traction": [0, 6.25]}, "default": "traction"}
    problem = {"equation": "elasticity", "young": 240, "poisson_ratio": 0.3, "boundary": sides}
    assert_optimal(
        problem, {"file": str(tmp_path / "cook.msh")}, degree, (9, 13, 18), method=method, refine=2
    )


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_a_checkerboard_of_materials_has_the_optimal_rates(method, degree):
    problem = {"diffusion": "where((x - 0.5)*(y - 0.5) > 0, 5, 1)", "source": "x"}
    assert_optimal(problem, "triangle", degree, (9, 13, 20), method=method, n=2)
