"""Dirac loads."""

import pytest
from studies import finest, run, study, table

from dgstudy import StudyError
from dgstudy.testing import assert_converges

LONG = pytest.mark.long
INSULATED = {"boundary": {"default": "neumann"}}


def load(*at, value=1):
    return {"point_sources": [{"at": list(at), "value": value}]}


@pytest.mark.parametrize(
    "methods", [["cg", "sipg"], pytest.param(["nipg", "br2", "nitsche"], marks=LONG)]
)
def test_a_load_on_a_vertex_gives_greens_function(methods):
    problem = load(0.25, value=4) | {"exact": "min(3*x, 1 - x)"}
    rows = table(problem, "interval", measure={"fluxes": ["xmin"]}, method=methods, n=4)
    assert (rows.error_u_H1 < 1e-12).all()
    assert rows.xmin_flux.tolist() == pytest.approx([-3] * len(methods))
    assert not any("problem.exact" in str(note) for note in rows.note)


def test_an_exact_solution_with_another_load_is_noted():
    problem = load(0.25, value=2) | {"exact": "min(3*x, 1 - x)"}
    note = table(problem, "interval", method="cg", n=4).note[0]
    assert "point_sources[0] is not the 4 that problem.exact implies" in note


@LONG
@pytest.mark.parametrize(
    ("cell", "methods"),
    [
        ("triangle", ["cg", "sipg", "hdg", "raviart-thomas"]),
        ("quadrilateral", ["sipg"]),
        ("tetrahedron", ["cg"]),
    ],
)
def test_the_fluxes_balance_loads_in_cells_on_facets_and_on_vertices(cell, methods):
    dim = 3 if cell == "tetrahedron" else 2
    places = [[0.5, 0.5, 0.5], [0.25, 0.5, 0.5], [0.3, 0.6, 0.1]]
    sources = [{"at": at[:dim], "value": 2**i} for i, at in enumerate(places)]
    sides = [f"{axis}{end}" for axis in "xyz"[:dim] for end in ("min", "max")]
    mesh = {"cell": cell, "perturbation": 0.2 * (cell == "quadrilateral")}
    measure = {"fluxes": sides, "errors": False}
    rows = table({"point_sources": sources}, mesh, measure=measure, method=methods, n=2)
    total = rows.filter(regex="_flux$").sum(axis=1)
    assert total.tolist() == pytest.approx([-7] * len(methods), rel=1e-12)


@LONG
def test_the_fundamental_solution_converges_at_rate_one_in_the_plane():
    problem = load(0.5, 0.5) | {"exact": "-log((x - 0.5)^2 + (y - 0.5)^2)/(4*pi)"}
    results = run(problem, method=["cg", "sipg"], n=[8, 16, 32], degree=[1, 2])
    assert_converges(results)
    last = finest(results.to_pandas(), "method", "degree")
    assert (last.expected_u_L2 == 1).all()
    assert "expected_u_H1" not in last or last.expected_u_H1.isna().all()
    assert last.rate_u_L2.tolist() == pytest.approx([1] * 4, abs=0.05)
    assert all("infinite energy" in note and "implies" not in note for note in last.note)


@LONG
def test_a_clamped_beam_has_its_deflection_under_a_load():
    problem = {"equation": "biharmonic"} | load(0.5)
    measure = {"points": {"a": [0.5]}, "errors": False}
    row = table(problem, "interval", measure=measure, method="c0ip", degree=3, n=4).iloc[0]
    assert row.a_u == pytest.approx(1 / 192)


@LONG
def test_the_walls_bear_a_point_force_on_a_fluid():
    problem = {"equation": "stokes"} | load(0.4, 0.5, value=[1, -2])
    sides = {"fluxes": ["xmin", "xmax", "ymin", "ymax"], "errors": False}
    rows = table(problem, measure=sides, method="taylor-hood", n=3)
    assert [rows.filter(regex=f"_f{axis}$").sum(axis=1)[0] for axis in "xy"] == pytest.approx(
        [-1, 2]
    )


def test_loads_count_in_the_compatibility_condition():
    measure = {"points": {"a": [0], "b": [0.5]}, "errors": False}
    sweep = {"measure": measure, "method": "cg", "n": 4}
    row = table(load(0.5) | {"source": -1} | INSULATED, "interval", **sweep).iloc[0]
    assert row.b_u - row.a_u == pytest.approx(1 / 8)
    with pytest.raises(StudyError, match="must be 0, but is 1"):
        run(load(0.5) | INSULATED, "interval", **sweep)


def test_a_moving_load_puts_in_its_heat():
    problem = load("t/2", value="2*t") | INSULATED | {"final_time": 1, "diffusion": 1e6}
    measure = {"points": {"a": [0.5]}, "errors": False}
    sweep = {"method": "cg", "n": 4, "steps": 5, "scheme": "crank-nicolson"}
    assert table(problem, "interval", measure=measure, **sweep).a_u[0] == pytest.approx(1, rel=1e-5)


def test_bad_loads_are_refused_with_their_place():
    hole = {"cell": "triangle", "shape": "l-shape"}
    with pytest.raises(StudyError, match=r"point_sources\[0\]: the point \[0.5, -0.5\] is outside"):
        run(load(0.5, -0.5), hole, method="cg", n=2)
    with pytest.raises(StudyError, match=r"point_sources\[0\].at needs a number for each of x, y"):
        study(load(0.5), method="cg", n=2)
    with pytest.raises(StudyError, match="needs a place and a load"):
        study({"point_sources": [[0.5, 0.5]]}, method="cg", n=2)
