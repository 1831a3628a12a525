"""Unknowns on the true facets of a partition."""

import runpy
from pathlib import Path

import pytest
from studies import SMOOTH, finest, study, table

import dgstudy
from dgstudy import StudyError

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "hho.py"
VORONOI = {"cell": "polygon"}
MERGED = {"cell": "triangle", "agglomerate": 5}
UNEVEN = {"extra_degree": "where(x < 0.5, 1, 0)"}
QUADRATIC = "1 + x - 2*y + x*y - 3*x^2"
SIDES = {"xmax": "neumann", "ymax": {"robin": "exact", "alpha": 2}}


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.parametrize(
    "mesh",
    [
        VORONOI,
        MERGED,
        long(MERGED | UNEVEN),
        long({"cell": "quadrilateral"} | UNEVEN),
        long({"cell": "hexahedron", "agglomerate": 3}),
        long({"cell": "tetrahedron", "agglomerate": 6}),
    ],
    ids=str,
)
def test_hdg_holds_a_quadratic_and_its_flux(mesh):
    problem = {"exact": QUADRATIC, "boundary": SIDES}
    n = 2 if "hedron" in mesh["cell"] else 4
    rows = table(problem, mesh, measure={"fluxes": ["xmin"]}, method="hdg", n=n, degree=2)
    assert rows.solver[0].startswith("condensed") and rows.global_dofs[0] < rows.dofs[0]
    assert rows.filter(regex="^error_").to_numpy().max() < 1e-9
    assert rows.xmin_flux[0] == pytest.approx(-1.5)


def test_a_true_facet_has_one_polynomial_for_all_its_pieces():
    """The square as one cell has four facets, and its pieces have sixteen on the boundary."""
    mesh = {"cell": "triangle", "agglomerate": 32}
    problem = {"exact": SMOOTH, "boundary": SIDES}
    rows = table(problem, mesh, measure={"fluxes": ["xmin"]}, method="hdg", n=4, degree=2)
    assert rows.dofs[0] == 3 * 6 + 4 * 3


def test_condensation_leaves_the_solution_as_it_is():
    problem, sweep = {"exact": SMOOTH, "boundary": SIDES}, {"method": "hdg", "n": 4, "degree": 2}
    one, other = (table(problem, MERGED, solver={"condense": c}, **sweep) for c in (True, False))
    assert one.error_u_L2[0] == pytest.approx(other.error_u_L2[0], rel=1e-9)


def test_a_trace_of_the_pressure_is_refused():
    problem = {"equation": "stokes", "exact": ["y", "x"], "exact_pressure": "x"}
    with pytest.raises(StudyError, match="pressure_trace sets constraints on each facet"):
        study(problem, VORONOI, method="hdg", n=2, degree=2)


def test_a_continuous_trace_is_refused():
    @dgstudy.method("elliptic")
    def embedded(s):
        (u, u_hat), (v, v_hat) = s.arguments("DG", trace="continuous trace")
        a, L = s.galerkin(u, v)
        return dgstudy.Forms(a + (u - u_hat) * (v - v_hat) * s.cell_boundaries().measure, L)

    with pytest.raises(StudyError, match="trace is continuous from facet to facet"):
        study({"exact": SMOOTH}, VORONOI, method=embedded, n=2, degree=1)


@pytest.mark.long
@pytest.mark.parametrize("name", ["hho", "weak_galerkin"])
def test_hho_and_weak_galerkin_reach_their_published_rates(name):
    method = runpy.run_path(str(EXAMPLE))[name]
    rows = table({"exact": SMOOTH}, VORONOI, method=method, n=[8, 16, 32], degree=[0, 1, 2])
    for k, row in finest(rows, "degree").iterrows():
        assert row.rate_u_energy == pytest.approx(k + 1, abs=0.2)
        assert row.rate_u_L2 == pytest.approx(k + 2, abs=0.25)


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "strategy"), [("quadrilateral", "h"), ("triangle", "hp"), ("hexahedron", "h")]
)
def test_hdg_adapts_with_hanging_nodes_and_in_degree(cell, strategy):
    sweep = {"adapt": 3 if cell == "hexahedron" else 8, "strategy": strategy}
    rows = table({"exact": "exp(-8*(x^2 + y^2))"}, cell, method="hdg", n=2, degree=1, **sweep)
    assert set(rows.status) == {"ok"}, list(rows.note)
    assert rows.error_flux_L2.iloc[-1] < 0.6 * rows.error_flux_L2[0]
    assert rows.effectivity.max() < 4 * rows.effectivity.min()
