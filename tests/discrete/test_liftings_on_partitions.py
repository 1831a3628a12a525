"""Liftings and local problems are solved on the true cells."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from studies import SMOOTH, finest, table
from ufl import dot, grad

import dgstudy
from dgstudy.methods.primal.br2 import br2

MERGED = {"cell": "triangle", "agglomerate": 5}
UNEVEN = {"cell": "triangle", "extra_degree": "where(x < 0.5, 1, 0)"}
VORONOI = {"cell": "polygon"}
ERRORS = ["error_u_L2", "error_u_H1", "error_u_energy"]
long = pytest.mark.long


def test_br2_on_cells_of_one_piece_gives_the_ordinary_result():
    ordinary, merged = (
        table({"exact": SMOOTH}, {"cell": "triangle"} | own, method="br2", n=3, degree=1)
        for own in ({}, {"agglomerate": 1})
    )
    np.testing.assert_allclose(merged[["eta", *ERRORS]], ordinary[["eta", *ERRORS]], rtol=1e-10)


@pytest.mark.parametrize("mesh", [MERGED, VORONOI, pytest.param(UNEVEN, marks=long)])
def test_br2_is_consistent_and_coercive_on_true_cells(mesh):
    measure = {"constants": ["eta_min"]}
    rows = table({"exact": "1 + x - 2*y"}, mesh, None, measure, method="br2", n=4, degree=1)
    assert rows[ERRORS].max(axis=None) < 1e-10
    assert 0 < rows.eta_min[0] < rows.eta[0]


def test_br2_on_an_interval_of_three_pieces_gives_the_result_of_the_whole_interval():
    whole, merged = (
        table({"exact": "exp(x)"}, {"cell": "interval"} | own, method="br2", n=n, degree=2)
        for n, own in ((1, {}), (3, {"agglomerate": 3}))
    )
    np.testing.assert_allclose(merged[["eta", *ERRORS]], whole[["eta", *ERRORS]], rtol=1e-5)


@dgstudy.method("elliptic")
def flattened(s):
    """BR2, and on each cell the function with the solution's gradient and mean."""
    forms = br2(s, eta=4.0)
    u = forms.a.arguments()[1]
    (w, mean), (z, one) = s.local("DG", s.element("DG", 0))
    left = (dot(grad(w), grad(z)) + mean * z + w * one) * s.dx
    return replace(forms, local={"post": left == (dot(grad(u), grad(z)) + u * one) * s.dx})


def test_a_local_problem_is_solved_in_the_space_of_each_true_cell():
    mesh = {"cell": "interval", "agglomerate": 3, "extra_degree": "where(x < 0.5, 1, 0)"}
    rows = table({"exact": "exp(x)"}, mesh, method=flattened, n=12, degree=1)
    assert rows.error_post_L2[0] == pytest.approx(rows.error_u_L2[0], rel=1e-8)


def test_br2_on_true_cells_solves_a_nonlinear_problem_in_time():
    problem = {"exact": "(1 + t)*(1 + x)", "diffusion": "1 + u^2", "final_time": 1}
    mesh = {"cell": "interval", "agglomerate": 3}
    rows = table(problem, mesh, method="br2", n=9, degree=1, steps=2, scheme="euler")
    assert rows.error_u_L2[0] < 1e-9


@long
@pytest.mark.parametrize("mesh", [MERGED, VORONOI, UNEVEN])
def test_br2_has_its_rates_and_the_first_eigenvalue_on_true_cells(mesh):
    rows = table(
        {"exact": SMOOTH}, mesh, None, {"eigenvalues": 1}, method="br2", n=[8, 16, 32], degree=2
    )
    (last,) = finest(rows, "method").itertuples()
    assert last.rate_u_L2 > 2.7 and last.rate_u_energy > 1.8
    assert last.eigenvalue_1 == pytest.approx(2 * np.pi**2, rel=1e-3)


ON_RANKS = f"""
import sys, dgstudy
problem = dict(equation="elliptic", exact="{SMOOTH}")
sweep = dict(method="br2", n=8, degree=1)
study = dgstudy.Study(problem, {MERGED}, sweep, measure=dict(estimator=True))
study.run(sys.argv[1], parallel="together", report=False)
"""


@long
def test_three_ranks_lift_as_one_does(python, tmp_path):
    for ranks in (1, 3):
        python("-c", ON_RANKS, tmp_path / str(ranks), ranks=ranks)
    one, three = (pd.read_csv(tmp_path / name / "results.csv") for name in "13")
    assert three.ranks[0] == 3
    numbers = ["eta", "estimator", *ERRORS]
    np.testing.assert_allclose(three[numbers], one[numbers], rtol=1e-8)
