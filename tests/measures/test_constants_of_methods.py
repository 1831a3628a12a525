"""The constants of methods with fluxes, traces, liftings and stabilisations."""

import math

import pytest
from studies import finest, study, table
from ufl import CellDiameter, div, grad, inner

import dgstudy

long = pytest.mark.long


def measured(constants, problem=None, *arguments, **keywords):
    rows = table(problem or {}, *arguments, measure={"constants": constants}, **keywords)
    assert "failed" not in set(rows.status), rows.note.tolist()
    return rows


def test_nitsche_needs_the_constant_of_the_trace_inequality():
    # h v'(0)² ≤ p² ∫ v'² on the first cell, with equality.
    rows = measured(["sigma_min"], {}, "interval", method="nitsche", degree=[1, 2], n=[4])
    assert rows.sigma_min.tolist() == pytest.approx([1, 4])


@long
def test_br2_has_a_threshold_for_eta_at_which_coercivity_changes_sign():
    etas = ["0.99*eta_min", "1.01*sigma_min", "auto"]
    constants = ["sigma_min", "eta_min", "coercivity"]
    rows = measured(constants, method="br2", degree=1, n=[2, 8], eta=etas)
    assert rows.sigma_min.tolist() == rows.eta_min.tolist()
    assert rows.eta_min.between(0.3, 3).all()  # the number of facets is enough
    assert ((rows.coercivity > 0) == (rows.eta > rows.eta_min)).all()
    assert (rows.coercivity < 0).sum() == 2


@long
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_ldg_and_hdg_are_coercive_with_any_penalty(boundary):
    methods = ["ldg", {"name": "hdg", "penalty_power": 1}]
    problem = {"boundary": {"default": boundary}}
    constants = ["sigma_min", "coercivity", "continuity"]
    rows = measured(constants, problem, method=methods, degree=1, n=[2, 4, 8])
    assert rows.sigma_min.tolist() == [0] * 6
    assert ((rows.coercivity > 0.05) if boundary == "dirichlet" else (rows.coercivity == 0)).all()
    assert set(finest(rows, "method").trend_continuity) == {"bounded"}


@long
def test_hdg_of_degree_zero_has_its_closed_form():
    # With a = u − û on both ends of a cell the form is ((a − a')² + τ(a² + a'²))/h, which is
    # between τ and 2 + τ times the jumps' norm.
    sweep = {"method": "hdg", "degree": 0, "penalty_power": 1, "tau": 3, "n": 100}
    row = measured(["coercivity", "continuity"], {}, "interval", **sweep).iloc[0]
    assert (row.coercivity, row.continuity) == pytest.approx((3, 5), rel=1e-3)


@pytest.mark.parametrize("cell", ["interval", pytest.param("triangle", marks=long)])
def test_the_mixed_pairs_have_the_inf_sup_constant_of_the_least_eigenvalue(cell):
    least = math.pi**2 * (1 if cell == "interval" else 2)
    methods = ["raviart-thomas", "bdm"][: 1 if cell == "interval" else 2]
    constants = ["inf_sup", "coercivity", "continuity"]
    rows = measured(constants, {"diffusion": 4}, cell, method=methods, degree=1, n=[4, 8])
    assert rows.inf_sup.to_numpy() == pytest.approx(math.sqrt(least / (1 + least)), rel=1e-3)
    assert rows[["coercivity", "continuity"]].to_numpy() == pytest.approx(1 / 4)
    assert set(finest(rows, "method").verdict_inf_sup) == {"stable"}


def test_inf_sup_is_refused_without_a_pair():
    with pytest.raises(dgstudy.StudyError, match="inf_sup has no meaning"):
        study({}, measure={"constants": ["inf_sup"]}, method=["sipg", "ldg", "hdg"], n=2)


@long
def test_the_divergence_free_pairs_are_stable():
    constants = ["inf_sup", "sigma_min", "coercivity"]
    sweep = {"method": ["hdg", "scott-vogelius"], "degree": 2, "n": [2, 4, 8]}
    last = finest(measured(constants, {"equation": "stokes"}, **sweep), "method")
    assert last.verdict_inf_sup.tolist() == ["stable"] * 2
    assert last.inf_sup["scott-vogelius"] < 0.4264  # √(½ − 1/π) bounds the square's constant
    assert 2.5 <= last.sigma["hdg"] / last.sigma_min["hdg"] < 5
    assert (last.coercivity > 0).all()


@dgstudy.method("stokes", degrees=[1])
def brezzi_pitkaranta(s, weight=0.1, sign=1.0):
    (u, p), (v, q) = s.arguments("Lagrange", "Lagrange")
    a, L = s.galerkin(u, v)
    added = weight * CellDiameter(s.mesh) ** 2 / s.problem.viscosity * inner(grad(p), grad(q))
    return dgstudy.Forms(a - (p * div(v) + sign * (q * div(u) + added)) * s.dx, L, s.rates())


@long
def test_a_stabilised_pair_is_judged_by_its_whole_form():
    sweep = {
        "method": brezzi_pitkaranta,
        "n": [4, 8, 16],
        "weight": [0.1, 0, -0.1],
        "sign": [1, -1],
    }
    flow = {"equation": "stokes", "viscosity": "nu"}
    last = finest(measured(["inf_sup"], flow, "triangle", {"nu": [1, 1e-4]}, **sweep), "weight")
    assert set(last.verdict_inf_sup[0.1]) == {"stable"}
    assert last.inf_sup[0.1].to_numpy() == pytest.approx(last.inf_sup[0.1].iloc[0])
    assert set(last.verdict_inf_sup.drop(0.1)) == {"unstable"}
