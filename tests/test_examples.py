"""The bundled studies, and what their comments claim."""

import math
from pathlib import Path

import pandas as pd
import pytest
from studies import finest, verdicts

from dgstudy import Study
from dgstudy.cli import main
from dgstudy.examples import FOLDER

EXPERIMENTS = Path(__file__).parent.parent / "experiments"
NAMES = sorted(path.stem for path in FOLDER.glob("*.toml"))
PASSING = {"ok", "better", "round-off"}


def adaptive(rows):
    for (_, degree), series in rows.groupby(["method", "degree"]):
        last, effectivity = series.iloc[-1], series.effectivity[-7:]
        assert last.rate_u_H1 == pytest.approx(degree, abs=0.2)
        assert last.verdict_u_H1 == last.verdict_u_energy == last.verdict_estimator == "ok"
        assert 1 < effectivity.min() <= effectivity.max() < min(10, 1.5 * effectivity.min())


def wave_energy(rows):
    history = Study.from_file(FOLDER / "wave-energy.toml").run(progress=False).history()
    energy = history.pivot(index="step", columns="scheme", values="energy")
    assert energy.iloc[0].tolist() == pytest.approx([4 * math.pi**2] * 3, rel=2e-3)
    change, dt = energy / energy.iloc[0] - 1, rows.dt[0]
    assert change.newmark.abs().max() < 1e-11
    assert -change.leapfrog.min() == pytest.approx((4 * math.pi * dt) ** 2 / 4, rel=0.1)
    assert abs(change.leapfrog[-60:].mean() - change.leapfrog[:60].mean()) < 2e-5
    assert (change.sdirk3.diff()[1:] < 0).all()


def hp(rows):
    both, split = (rows[rows.strategy == strategy] for strategy in ("hp", "h"))
    assert both.dofs[both.error_u_H1 < 1e-4].min() < 20_000
    assert both.verdict_u_H1.iloc[-1] == "ok" and "exponential" in both.note.iloc[-1]
    assert split.error_u_H1[split.dofs <= both.dofs.max()].min() > 3 * both.error_u_H1.min()


def uniform_convergence(rows):
    worst = rows.groupby(["degree", "n"]).error_u_energy.max()
    for degree in (1, 2):
        rate = math.log(worst[degree, 128] / worst[degree, 256]) / math.log(2 * 7 / 8)
        assert rate == pytest.approx(degree, abs=0.05)
    assert set(rows.verdict_u_energy.dropna()) == {"ok"}


def sphere(rows):
    meets_theory(rows)
    for (_, k), last in finest(rows, "method", "geometry_degree").iterrows():
        assert (last.rate_u_L2, last.rate_u_H1) == pytest.approx((k + 1, 2), abs=0.1)
        assert (last.eigenvalue_2, last.eigenvalue_5) == pytest.approx(
            (2, 6), rel=last.h ** (k + 1)
        )


def boundary_layer(rows):
    last = finest(rows, "nu", "grading", "method").sort_index()
    assert verdicts(last.loc[0.0002, 1]) == {"slow"}
    assert verdicts(last.drop((0.0002, 1))) <= PASSING


def order_reduction(rows):
    last = rows[rows.steps == 32].set_index("scheme")
    assert last.rate_u_L2["gauss2"] == pytest.approx(2, abs=0.05)
    for reduced in last.loc[["sdirk3", "gauss4"]].itertuples():
        assert 2 < reduced.rate_u_L2 < 2.75
        assert (reduced.verdict_u_L2, reduced.cause) == ("slow", "order-reduction")


def sod(rows):
    last = finest(rows, "degree")
    assert set(last.verdict_density_L1) == {"ok"} and last.note.str.contains("contact").all()
    assert 0.5 < last.rate_density_L1[0] < last.rate_density_L1[1] < 1.2
    assert rows.pressure_min.min() > 0.09


def dispersion(rows):
    coarse, fine = (rows[rows.n == n].set_index("degree") for n in (32, 64))
    for p in 1, 2, 3:
        slip = (coarse.phase_speed[p] - 1) / (fine.phase_speed[p] - 1)
        assert math.log2(slip) == pytest.approx(2 * p + 2, abs=0.3)
        assert math.log2(coarse.damping[p] / fine.damping[p]) == pytest.approx(2 * p + 1, abs=0.3)


def vortex(rows):
    last = finest(rows, "degree")
    assert (last.rate_density_L2 > last.index + 0.4).all()
    assert set(last.verdict_density_L2) <= PASSING


def bratu(rows):
    meets_theory(rows)
    last = finest(rows, "method", "lambda")
    assert last.middle_u["cg", 3] == pytest.approx(0.640146696, rel=1e-5)
    assert last.iterations["cg", 3.5] > last.iterations["cg", 1]


def kovasznay(rows):
    meets_theory(rows)
    last = finest(rows, "method")
    assert (last.rate_u_L2 > 2.85).all() and (last.rate_pressure_L2 > 1.85).all()
    assert last.error_div_L2["hdiv"] < 1e-11


def point_source(rows):
    meets_theory(rows)
    assert finest(rows, "method").rate_u_L2.tolist() == pytest.approx([1] * 4, abs=0.05)


def rotation(rows):
    assert rows.probe_ux.tolist() == pytest.approx([-0.25] * 4)
    assert rows.probe_pressure.abs().max() < 1e-9


def two_materials(rows):
    assert rows.left_u.tolist() == pytest.approx([0.2] * 2)


def cook(rows):
    tips = finest(rows, "method").tip_uy
    assert tips["taylor-hood"] == pytest.approx(8.07, abs=0.02)
    assert tips["cg"] < 6


def eigenvalues(rows):
    last = finest(rows, "method")
    assert last.rate_eigenvalue_1["cg"].iloc[-1] == pytest.approx(4 / 3, abs=0.01)
    for (_, degree), series in rows.groupby(["method", "degree"]):
        rates, errors = series.rate_eigenvalue_1.to_numpy(), series.error_eigenvalue_1.to_numpy()
        assert rates[-2] > rates[-1] > 4 / 3 - 0.01
        if degree == 2:  # the error is a h^(4/3) + b h⁴, and SIPG's a is small
            singular = 16 * errors[1:] - errors[:-1]
            assert math.log2(singular[-2] / singular[-1]) == pytest.approx(4 / 3, abs=0.03)
    assert last.rate_eigenvalue_3.tolist() == pytest.approx((2 * last.degree).tolist(), abs=0.1)
    assert last.expected_eigenvalue_1.to_numpy() == pytest.approx(4 / 3)
    assert set(last.filter(like="verdict_").stack()) <= PASSING
    assert last.limit_eigenvalue_4.to_numpy() == pytest.approx(29.5215, rel=1e-3)


def flux_methods(rows):
    last = finest(rows, "method")
    assert last.rate_u_L2.tolist() == pytest.approx([4] * 7, abs=0.1)
    assert last.rate_flux_L2[-3:].tolist() == pytest.approx([4, 4, 5], abs=0.1)
    assert last.rate_post_L2[-3:].tolist() == pytest.approx([5, 5, 6], abs=0.1)
    dg = last.loc[["sipg", "br2", "ldg", "hdg"]]
    assert dg.global_dofs[:3].nunique() == 1
    cells, facets = 2 * 32**2, 3 * 32**2 - 2 * 32
    assert dg.matrix_entries[:2].tolist() == [100 * (cells + 2 * facets)] * 2
    assert dg.matrix_entries["hdg"] < dg.matrix_entries["ldg"] < dg.matrix_entries["sipg"]
    assert dg.dofs.idxmax() == "hdg"


def inf_sup(rows):
    assert finest(rows, "method").verdict_inf_sup.tolist() == ["stable"] * 3 + ["unstable"] * 2


def l_shape(rows):
    last = finest(rows, "grading")
    assert last.rate_u_H1.tolist() == pytest.approx([2 / 3, 2 / 3, 1, 2] * 2, abs=0.05)
    assert last.rate_u_L2.tolist() == pytest.approx([4 / 3, 4 / 3, 2, 3] * 2, abs=0.15)
    assert verdicts(rows) <= PASSING


def locking(rows):
    assert verdicts(rows[rows.method != "cg"]) <= PASSING
    assert finest(rows[rows.method == "cg"], "lambda").verdict_u_H1[1e6] == "slow"


def penalty(rows):
    assert verdicts(rows[rows.sigma > 4]) <= PASSING
    assert "faulty" in verdicts(rows[(rows.sigma < 2.75) & (rows.epsilon == -1)])


def penalty_threshold(rows):
    assert ((rows.coercivity > 0) == (rows.sigma > rows.sigma_min)).all()
    assert (rows.sigma / rows.sigma_min)[2::3].between(2.5, 3.7).all()


def polygons(rows):
    last = finest(rows, "cell", "degree")
    degrees = last.index.get_level_values("degree")
    constants = last.error_u_L2 * last.dofs ** ((degrees + 1) / 2)
    assert (constants["polygon"] < constants["triangle"]).all()
    assert verdicts(rows) == {"ok"}


def transport(rows):
    last = finest(rows, "method").reset_index()
    assert last.rate_u_energy.tolist() == pytest.approx(last.degree + 0.5, abs=0.1)
    upwind = last[last.method == "upwind"]
    assert upwind.rate_u_L2.tolist() == pytest.approx([1, 2, 3], abs=0.1)
    assert verdicts(rows) <= PASSING


def stokes_pairs(rows):
    swamped = (rows.method == "crouzeix-raviart") & (rows.nu == 1e-4)
    meets_theory(rows[~swamped])
    last = rows[swamped].iloc[-1]
    assert (last.rate_u_L2, last.rate_u_H1) == pytest.approx((2, 1), abs=0.1)
    assert last.verdict_u_L2 == "pre-asymptotic" and "size of the solution" in last.note
    errors = rows[rows.n == 32].pivot(index="method", columns="nu", values="error_u_H1")
    pollution = errors[1e-4] / errors[1]
    assert pollution["hdiv"] == pytest.approx(1, rel=1e-6)
    assert (pollution.drop("hdiv") > 2).all()


def meets_theory(rows):
    assert set(rows.status) == {"ok"}
    assert verdicts(rows) <= PASSING


@pytest.mark.parametrize("name", NAMES)
def test_an_example_is_listed_valid_anywhere_and_the_only_copy(name, tmp_path, capsys):
    main(["examples"])
    assert f"\n{name} " in "\n" + capsys.readouterr().out
    main(["examples", name])
    (tmp_path / "study.toml").write_text(capsys.readouterr().out)
    assert (
        Study.from_file(tmp_path / "study.toml")._about["description"].split("\n")[0].endswith("?")
    )
    assert (EXPERIMENTS / f"{name}.toml").read_text() == (FOLDER / f"{name}.toml").read_text()


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_an_experiment_shows_what_it_says(name, python, tmp_path):
    python("-m", "dgstudy", "run", EXPERIMENTS / f"{name}.toml", "--out", tmp_path, ranks=2)
    globals().get(name.replace("-", "_"), meets_theory)(pd.read_csv(tmp_path / "results.csv"))


@pytest.mark.long
@pytest.mark.parametrize("script", ["interior_penalty", "poroelasticity", "rank_scaling"])
def test_an_experiment_script_passes_its_own_checks(script, python, tmp_path):
    assert python(EXPERIMENTS / f"{script}.py", ranks=2, cwd=tmp_path).stdout.count("u_L2") >= 1
