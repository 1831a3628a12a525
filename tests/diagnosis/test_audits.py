"""Audits of users' methods: each kind of fault is named, and what is sound passes."""

import json
from pathlib import Path

import pytest
import ufl
from studies import LINE, SMOOTH, study, table
from ufl import div, dot, grad

import dgstudy
from dgstudy.cli import main
from dgstudy.testing import assert_sound

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
ROD = {"exact": "(1 - x)*exp(-x^2)"}
N = [4, 8, 16]
SCALED = """
import dgstudy

@dgstudy.method("elliptic")
def scaled(s, factor=1.0):
    a, L = s.galerkin(*s.arguments("Lagrange"))
    return dgstudy.Forms(a, factor * L, s.rates())
"""


@dgstudy.method("elliptic")
def penalised(s, sigma, source=1.0, inner=1.0, outer=1.0, symmetry=-1.0, data=1.0, power=1.0):
    """SIPG. Its bugs are Constants, so that all share their compiled forms."""
    u, v = s.arguments("DG")
    a, L = s.galerkin(u, v)
    L += (source - 1) * s.problem.source * v * s.dx
    for F in s.facets():
        flux_u, flux_v = (dot(F.mean(grad(w)), F.n) for w in (u, v))
        tested = symmetry * flux_v + sigma / F.h**power * F.jump(v)
        a += (
            tested * F.jump(u) - (inner if F.interior else outer) * flux_u * F.jump(v)
        ) * F.measure
        L += data * tested * F.data * F.measure
    return dgstudy.Forms(a, L, s.rates())


def last(problem=ROD, **sweep):
    sweep = {"method": penalised, "n": N, "sigma": 20} | sweep
    return table(problem, "interval", **sweep).iloc[-1]


@pytest.mark.parametrize(
    ("bug", "cause", "note"),
    [
        ({"source": 1 + 1e-6}, "inconsistent", "not consistent in the cells"),
        ({"source": 1.001, "sigma": 1e10}, "inconsistent", "not consistent in the cells"),
        ({"inner": 0.5}, "inconsistent", "not consistent on the interior facets"),
        ({"outer": 0}, "inconsistent", "not consistent on the Dirichlet parts xmin, xmax"),
        ({"symmetry": 1}, "adjoint", "not adjoint consistent"),
        ({"sigma": 0.7}, "unstable", "not coercive"),
        ({"sigma": 1000, "power": 0}, "unstable", "loses its coercivity as h falls"),
    ],
)
def test_a_bug_makes_a_method_faulty_whatever_its_errors_show(bug, cause, note):
    row = last(**bug)
    assert (row.verdict_u_L2, row.cause.split()[0]) == ("faulty", cause)
    assert note in row.note


@pytest.mark.parametrize(("times", "coercive"), [(0.8, False), (1.2, True)])
def test_only_a_coercive_form_is_called_so(times, coercive, tmp_path, capsys):
    (tmp_path / "study.toml").write_text(f"""
        problem = {{ equation = "elliptic", exact = "{SMOOTH}" }}
        mesh = {{ cell = "triangle" }}
        sweep = {{ method = "iipg", n = 4, degree = 2, sigma = "{times}*sigma_min" }}
    """)
    assert main(["audit", str(tmp_path / "study.toml")]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert ("is coercive" in said, "though not coercive" in said) == (coercive, not coercive)


def test_an_unstable_form_does_not_pass_for_consistent_by_an_erratic_rate():
    @dgstudy.method("elliptic")
    def forgetful(s, sigma):
        u, v = s.arguments("DG")
        a, L = s.galerkin(u, v)
        for F in s.facets():
            du, dv = (dot(F.mean(grad(w)), F.n) for w in (u, v))
            a -= (du * F.jump(v) + dv * F.jump(u)) * F.measure
            L += (sigma / F.h * F.jump(v) - dv) * F.data * F.measure
        return dgstudy.Forms(a, L, s.rates())

    problem = {"exact": "cos(x + 2*y)", "boundary": {"xmax": "neumann"}}
    with (
        pytest.warns(match="cannot be judged"),
        pytest.raises(AssertionError, match="coercive"),
    ):
        assert_sound(forgetful, problem, degree=2)


def test_a_sound_method_has_no_cause_even_with_a_penalty_that_a_formula_scales():
    for sweep in ({}, {"sigma": "20*n", "power": 0}, {"sigma": "20/h", "power": 0}):
        rows = table(ROD, "interval", **{"method": penalised, "n": N, "sigma": 20} | sweep)
        assert rows.verdict_u_L2.iloc[-1] == "ok"
        assert rows.cause.isna().all()
        assert rows.note.isna().all()


def test_the_adjoint_refutes_only_the_norm_that_gains_by_duality():
    assert last(symmetry=1).verdict_u_H1 == "ok"


def test_a_method_needs_no_terms_for_data_that_are_zero_in_the_study():
    assert last({"exact": "sin(pi*x)"}, data=0).verdict_u_L2 == "ok"
    assert last(data=0).verdict_u_L2 == "faulty"


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "sweep"),
    [
        ({"source": 1}, {}),
        (ROD, {"n": 8}),
        ({"exact": "exp(-t)*sin(x)", "final_time": 1}, {"steps": 3}),
        ({"exact": "sin(12*x)", "reaction": -150}, {}),
        (ROD | {"boundary": {"default": "neumann"}}, {}),
    ],
    ids=["without exact", "one mesh", "in time", "helmholtz", "pure neumann"],
)
def test_a_bug_is_told_from_a_sound_method_in_any_study(problem, sweep):
    rows = table(problem, "interval", **{"method": penalised, "n": N, "source": [1, 1.001]} | sweep)
    sound, broken = (rows[rows.source == value].iloc[-1] for value in (1, 1.001))
    assert sound.verdict_u_L2 not in ("faulty", "slow")
    assert (broken.verdict_u_L2, broken.cause) == ("faulty", "inconsistent")


def test_assert_sound_takes_a_method_or_a_study():
    assert_sound(penalised, mesh="interval", sigma=20, strict=True)
    with pytest.raises(AssertionError, match=r"Dirichlet parts xmin, xmax.*cause: inconsistent"):
        assert_sound(study(ROD, "interval", method=penalised, n=N, sigma=20, outer=0))
    with pytest.raises(AssertionError, match="ZeroDivisionError"):
        assert_sound(dgstudy.method("elliptic", name="broken")(lambda s: 1 / 0))
    with pytest.raises(dgstudy.StudyError, match="decorated"):
        assert_sound(penalised.function)


@pytest.fixture
def scaled(tmp_path):
    """The arguments for a study of a method whose source is scaled."""

    def arguments(factor, n=N):
        text = LINE.replace('"sipg"', '"scaled"').replace("sigma = 20", f"factor = {factor}")
        (tmp_path / "study.toml").write_text(text.replace(str(N), str(n)))
        (tmp_path / "scaled.py").write_text(SCALED)
        return [str(tmp_path / "study.toml"), "--methods", str(tmp_path / "scaled.py")]

    return arguments


def test_the_commands_fail_for_a_faulty_method_and_strict_for_an_undecided(
    scaled, tmp_path, capsys
):
    out = ["--out", str(tmp_path / "out"), "--no-report"]
    assert main(["audit", *scaled(1)]) == 0
    assert main(["audit", *scaled(1.0001)]) == 1
    assert "consistency: failed (inconsistent)" in capsys.readouterr().out
    assert [main(["run", *scaled(1.0001), *out, *flag]) for flag in ([], ["--check"])] == [0, 1]
    assert "1 series: 1 faulty" in capsys.readouterr().out
    assert [main(["run", *scaled(1, 4), *out, flag]) for flag in ("--check", "--strict")] == [0, 1]
    assert main(["run", *scaled(1), *out, "--strict"]) == 0


@pytest.mark.long
def test_audits_depend_neither_on_ranks_nor_on_resuming(scaled, tmp_path, python):
    def audits(name):
        return json.loads((tmp_path / name / "run.json").read_text())["audits"]

    factors = [1, 1.01]
    for name, n in (("whole", N), ("resumed", N[1:]), ("resumed", N)):
        main(["run", *scaled(factors, n), "--out", str(tmp_path / name), "--no-report"])
    flags = ["--out", tmp_path / "ranks", "--no-report", "--parallel", "together"]
    python("-m", "dgstudy", "run", *scaled(factors), *flags, ranks=2)
    assert len(audits("whole")) == 2
    assert audits("whole") == audits("ranks")
    assert audits("whole").items() <= audits("resumed").items()


@pytest.mark.long
def test_too_coarse_a_quadrature_is_named_and_a_sufficient_one_passes():
    @dgstudy.method("elliptic")
    def hasty(s, rule=1):
        u, v = s.arguments("Lagrange")
        L = s.problem.source * v * s.dx(degree=rule)
        return dgstudy.Forms(s.galerkin(u, v)[0], L, s.rates())

    # By Ciarlet, a rule of degree 2p − 1 keeps the rates.
    assert_sound(hasty, mesh="interval", degree=3, rule=5, strict=True)
    with pytest.raises(AssertionError, match="cause: quadrature"):
        assert_sound(hasty, mesh="interval", degree=3, rule=1)


@pytest.mark.long
def test_a_stabilised_pair_is_sound_and_stable_unless_its_sign_is_wrong():
    @dgstudy.method("stokes", degrees=[1])
    def stabilised(s, delta=0.1):
        (u, p), (v, q) = s.arguments("Lagrange", s.element("Lagrange", scalar=True))
        a, L = s.galerkin(u, v)
        weight = delta * ufl.CellDiameter(s.mesh) ** 2
        a -= (p * div(v) + q * div(u) + weight * dot(grad(p), grad(q))) * s.dx
        return dgstudy.Forms(a, L, s.rates())

    flow = {"equation": "stokes", "exact": ["sin(y)", "x^3"], "exact_pressure": "exp(x)"}
    row = table(flow, measure={"constants": ["inf_sup"]}, method=stabilised, n=N).iloc[-1]
    assert row.verdict_inf_sup == "stable"
    assert row.verdict_pressure_L2 in ("ok", "better")
    for delta, cause in ((0, "inf-sup"), (-0.1, "unstable")):
        with pytest.raises(AssertionError, match=f"cause: {cause}"):
            assert_sound(stabilised, delta=delta)


@pytest.mark.long
def test_a_two_point_flux_is_sound_though_it_is_not_defined_for_smooth_functions():
    @dgstudy.method("elliptic", degrees=[0])
    def volumes(s):
        u, v = s.arguments("DG")
        a, L = 0, s.problem.source * v * s.dx
        for F in s.facets():
            weight = (1 if F.interior else 2) / F.h
            a += weight * F.jump(u) * F.jump(v) * F.measure
            L += weight * F.data * F.jump(v) * F.measure
        return dgstudy.Forms(a, L, {"u_L2": 1})

    assert_sound(volumes, mesh="interval", strict=True)


@pytest.mark.long
def test_a_method_without_boundary_terms_is_sound_on_a_periodic_mesh():
    @dgstudy.method("elliptic")
    def bare(s):
        u, v = s.arguments("Lagrange")
        a = (dot(grad(u), grad(v)) + s.problem.reaction * u * v) * s.dx
        return dgstudy.Forms(a, s.problem.source * v * s.dx, s.rates())

    assert_sound(bare, {"reaction": 1}, {"cell": "interval", "periodic": ["x"]}, strict=True)


@pytest.mark.long
@pytest.mark.parametrize("name", ["mixed", "primal_hdg", "enriched", "quasilinear", "maxwell"])
def test_the_manuals_examples_are_sound(name):
    path = EXAMPLES / f"{name}.toml"
    assert_sound(dgstudy.Study.from_file(path, [path.with_suffix(".py")]), strict=True)


@pytest.mark.long
def test_the_note_names_the_part_whose_terms_are_wrong():
    @dgstudy.method("elliptic")
    def careless(s):
        u, v = s.arguments("Lagrange")
        return dgstudy.Forms(s.galerkin(u, v)[0], s.problem.source * v * s.dx, s.rates())

    with pytest.raises(AssertionError, match="not consistent on the Neumann part ymax:"):
        assert_sound(careless, {"exact": SMOOTH, "boundary": {"ymax": "neumann"}})
