"""Maxima, fluxes, functionals, references and limits."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import SMOOTH, SWIRL, run, study, table
from ufl import dot, grad

import dgstudy
from dgstudy.fenicsx.mesh import cell_nodes
from dgstudy.results.limits import limit
from dgstudy.testing import assert_converges

SIDES = ["xmin", "xmax", "ymin", "ymax"]
TOGETHER = """
import json, sys, dgstudy
dgstudy.Study(**json.loads(sys.argv[1])).run(sys.argv[2], parallel="together", report=False)
"""


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_the_maximum_norm_is_that_of_a_dense_sample(degree):
    measure = {"norms": ["u_Linf"]}
    solution = study(
        {"exact": "sin(7*x)"}, "interval", None, measure, method="cg", n=3, degree=degree
    ).solve()
    x = np.linspace(0, 1, 30_000, endpoint=False)
    middles = solution.u.function_space.mesh.geometry.x[:, 0]
    cells = np.argsort(middles[cell_nodes(solution.u.function_space.mesh)].sum(1))
    values = solution.u.eval(np.outer(x, [1, 0, 0]), cells[(3 * x).astype(int)].astype(np.int32))
    dense = np.abs(np.sin(7 * x) - values[:, 0]).max()
    assert solution.row["error_u_Linf"] == pytest.approx(dense, rel=1e-5)


@dgstudy.measure("u", kind="maximum")
def slope(s, e):
    return grad(e)


@dgstudy.measure("u", kind="maximum")
def kink(s, e):
    inside = s.facets()[0]
    return dot(inside.jump(grad(e)), inside.n) * inside.measure


@dgstudy.measure("u", kind="maximum")
def rim(s, e):
    return e * s.ds("xmin") + 2 * e * s.ds("ymin")


@dgstudy.measure("u", power=4)
def L4(s, e):
    return e**4 * s.dx


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_maxima_over_cells_facets_and_parts_have_their_closed_forms(cell):
    # The solution is the interpolant, so on each cell the error is x (x − h).
    measure, h = {"norms": ["u_Linf", slope, kink, rim, L4]}, 1 / 3
    row = study({"exact": "x^2"}, cell, None, measure, method="cg", n=3).solve().row
    found = [row[f"error_u_{name}"] for name in ("Linf", "slope", "kink", "rim", "L4")]
    assert found == pytest.approx([h**2 / 4, h, 2 * h, h**2 / 2, h**2 / 630**0.25], rel=1e-3)


def test_a_norm_without_a_claim_has_rates_and_no_verdict():
    results = run({"exact": SMOOTH}, measure={"norms": "u_Linf"}, method="sipg", n=[8, 16, 32])
    rows = results.to_pandas()
    assert rows.rate_u_Linf.iloc[-1] == pytest.approx(2, abs=0.25)
    assert rows.verdict_u_Linf.isna().all() and "1 meets theory" in repr(results)
    assert_converges(results)
    with pytest.raises(AssertionError, match="no rate is guaranteed"):
        assert_converges(results, "u_Linf")


@pytest.mark.long_for("nipg")
@pytest.mark.parametrize("method", ["cg", "sipg", "nipg"])
def test_fluxes_balance_the_source_and_converge(method):
    boundary = {"xmax": "neumann", "ymax": {"robin": "exact", "alpha": 2}}
    problem = {"exact": "exp(x + 2*y)", "boundary": boundary}
    n = [32, 64, 128] if method == "nipg" else [16, 32, 64]  # whose rate comes from far below
    results = run(problem, measure={"fluxes": SIDES}, method=method, n=n, degree=2)
    rows, along_x, along_y = results.to_pandas(), math.e - 1, (math.e**2 - 1) / 2
    total = sum(rows[f"{side}_flux"] for side in SIDES)
    assert total.tolist() == pytest.approx([5 * along_x * along_y] * 3, rel=1e-11)
    assert rows.xmax_flux.tolist() == pytest.approx([math.e * along_y] * 3, rel=1e-11)
    assert rows.error_xmin_flux.tolist() == pytest.approx(
        abs(rows.xmin_flux + along_y).tolist(), abs=1e-11
    )
    assert rows.rate_xmin_flux.iloc[-1] > 1.9
    assert_converges(results)


@pytest.mark.parametrize("method", ["taylor-hood", "hdiv", "sipg"])
def test_the_forces_of_poiseuilles_flow_are_exact(method):
    problem = {"equation": "stokes", "exact": ["y*(1 - y)", 0], "exact_pressure": "5 - 2*x"}
    row = study(problem, measure={"fluxes": SIDES}, method=method, n=3, degree=2).solve().row
    forces = [row[f"{side}_f{axis}"] for side in SIDES for axis in "xy"]
    assert forces == pytest.approx([5, 0, -3, 0, -1, 4, -1, -4], abs=1e-9)


def test_a_flux_in_time_includes_what_the_boundary_cells_store():
    problem = {"exact": "t^2*(1 + x)", "final_time": 1}
    sweep = {"method": ["cg", "sipg"], "n": 2, "steps": 40, "scheme": "crank-nicolson"}
    rows = table(problem, "interval", measure={"fluxes": ["xmin", "xmax"]}, **sweep)
    assert [*rows.xmin_flux, *rows.xmax_flux] == pytest.approx([-1, -1, 1, 1], abs=1e-9)


@pytest.mark.long(on_stacks=True)
def test_maxima_and_fluxes_are_the_same_on_three_ranks(python, tmp_path):
    tables = {
        "problem": {"equation": "stokes", "exact": SWIRL, "exact_pressure": "cos(x)"},
        "mesh": {"cell": "triangle", "perturbation": 0.2},
        "sweep": {"method": ["taylor-hood", "hdiv"], "n": 6, "degree": 2},
        "measure": {"fluxes": SIDES, "norms": ["u_Linf", "pressure_Linf"]},
    }
    python("-c", TOGETHER, pd.Series(tables).to_json(), tmp_path, ranks=3)
    serial, parallel = (
        dgstudy.Study(**tables).run().to_pandas(),
        pd.read_csv(tmp_path / "results.csv"),
    )
    columns = list(serial.filter(regex="^(error_|[xy]m)"))
    assert len(columns) == 5 + 2 + 2 * 8
    np.testing.assert_allclose(parallel[columns], serial[columns], rtol=1e-6, atol=1e-9)


# The middle of a square under a unit load, from its Fourier series.
MIDDLE = 0.0736713532815
PLATE = {"method": "cg", "n": [4, 8, 16, 32]}


def test_a_scalar_gets_a_limit_or_with_a_reference_its_error_without_computing_again(tmp_path):
    measure = {"points": {"middle": [0.5, 0.5]}, "errors": False}
    results = study({"source": 1}, measure=measure, **PLATE).run(tmp_path, report=False)
    first = results.to_pandas()
    last = first.iloc[-1]
    assert last.order_middle_u == pytest.approx(2, abs=0.05)
    assert abs(last.limit_middle_u - MIDDLE) < last.uncertainty_middle_u / 50 < 2e-6
    assert "limit" in repr(results)

    measure["references"] = {"middle_u": MIDDLE}
    rows = study({"source": 1}, measure=measure, **PLATE).run(tmp_path).to_pandas()
    assert rows.seconds.tolist() == first.seconds.tolist() and "limit_middle_u" not in rows
    assert rows.error_middle_u.tolist() == (MIDDLE - rows.middle_u).tolist()
    assert rows.rate_middle_u.iloc[-1] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("reference", "verdict"), [(0.25, "ok"), (0.26, "slow"), (0.2501, "unknown")]
)
def test_a_reference_that_is_wrong_or_too_short_does_not_pass(reference, verdict):
    @dgstudy.measure("u", kind="functional", rate=lambda p: 2 * p)
    def mean(s, u):
        return u * s.dx

    measure = {"functionals": mean, "references": {"u_mean": reference}, "errors": False}
    measure["references"] = {"u_mean": "26/100"} if verdict == "slow" else measure["references"]
    rows = table({"source": 3}, "interval", None, measure, method="cg", n=[16, 32, 64, 128])
    assert rows.verdict_u_mean.iloc[-1] == verdict


@given(st.floats(-5, 5), st.floats(0.4, 6), st.floats(0.1, 3), st.floats(1.3, 2.5), st.booleans())
def test_the_limit_of_a_power_law_is_found_on_uneven_meshes(value, order, factor, ratio, above):
    sizes = [1, 1 / ratio, 1 / ratio / 2, 1 / ratio / 3]
    found = limit(sizes, [value + (factor if above else -factor) * h**order for h in sizes])
    assert (found.value, found.order) == pytest.approx((value, order), abs=1e-6)


@pytest.mark.parametrize(
    "values",
    [
        [1, 2],
        [1, 2, 1.5],
        [1, 2, 3, 4],
        [1, 2, 4],
        [1, 1.5, 1.9, 1.901],
        [3, 2, 2],
        [1, 2, math.inf],
    ],
)
def test_values_that_do_not_settle_have_no_limit(values):
    assert limit([2.0**-i for i in range(len(values))], values) is None


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ({"norms": ["u_Linfty"]}, 'Did you mean "u_Linf"'),
        ({"norms": ["pressure_L2"]}, "is not known"),
        ({"fluxes": ["top"]}, "not a boundary of the mesh"),
        ({"references": {"tip_u": 1}}, "no scalar column"),
        ({"norms": [{"a": 1}]}, "list of names"),
    ],
)
def test_a_measure_that_does_not_exist_is_refused_before_any_solve(measure, message):
    with pytest.raises(dgstudy.StudyError, match=message):
        study({"exact": SMOOTH}, measure=measure, method="cg", n=2)
