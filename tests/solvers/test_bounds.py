"""A lower bound holds in time, in nonlinear problems and with any solver."""

import pytest
from studies import table
from ufl import div, grad

import dgstudy

MIDDLE = {"errors": False, "points": {"mid": [0.5]}}


@dgstudy.equation()
def membrane(p, u, floor=-0.1, cubic=None):
    strong = -div(grad(u)) + (0 if cubic is None else cubic * u**3)
    return dgstudy.Model(strong=strong, flux=grad(u), lower_bound=floor)


def middle(problem, solver=None, **sweep):
    problem = {"equation": membrane, "source": -8} | problem
    rows = table(problem, "interval", None, MIDDLE, solver, **{"method": "cg", "n": 16} | sweep)
    assert set(rows.status) == {"ok"}, rows.note.tolist()
    return rows


def test_a_sinking_membrane_comes_to_rest_on_the_bound():
    rows = middle({"final_time": 5}, steps=20, scheme=["euler", "bdf2", "crank-nicolson"])
    assert rows.mid_u.tolist() == pytest.approx([-0.1] * 3, abs=1e-14)


def test_a_bound_that_rises_lifts_the_solution():
    rows = middle({"final_time": 1, "floor": "t*x*(1 - x)"}, steps=4, method=["cg", "sipg"])
    assert rows.mid_u.tolist() == pytest.approx([0.25] * 2, abs=1e-14)


def test_a_bound_holds_in_a_nonlinear_problem():
    # Off the contact set u″ = 8 + u³ ≈ 8, so contact starts √(0.1/4) from each end.
    row = middle({"cubic": 1}, n=128).iloc[0]
    assert row.mid_u == pytest.approx(-0.1, abs=1e-14)
    assert row.contact_area == pytest.approx(1 - 2 * 0.025**0.5, abs=2 * row.h)


def test_the_solver_that_is_asked_for_serves_a_bound():
    row = middle({}, {"options": {"ksp_type": "cg", "pc_type": "jacobi"}}).iloc[0]
    assert (row.solver, row.mid_u) == ("active-set+cg+jacobi", pytest.approx(-0.1))


def test_the_energy_of_a_discontinuous_method_leaves_out_its_facet_terms():
    # u = 1 + x stays above the bound, and has the energy ½.
    problem = {"source": 0, "boundary": {"default": {"dirichlet": "1 + x"}}}
    assert middle(problem, method=["cg", "sipg"]).energy.tolist() == pytest.approx([0.5] * 2)
