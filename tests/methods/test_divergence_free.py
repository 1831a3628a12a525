"""Flow by hybridised DG, and by the Scott–Vogelius pair."""

from pathlib import Path

import numpy as np
import pytest
from flows import FLOW, assert_rates
from studies import run, study, table

from dgstudy import StudyError
from dgstudy.meshes.generation import barycentric
from dgstudy.study.tables.mesh_sources import read_mesh_file

MESHES = Path(__file__).parents[1] / "meshes"
BOTH = ["hdg", "scott-vogelius"]
QUADRATIC = {"equation": "stokes", "exact": ["x^2 + y^2", "x - 2*x*y"], "exact_pressure": "x - y"}


@pytest.mark.parametrize(
    "boundary",
    [{}, {"xmax": "traction"}, pytest.param({"default": "traction"}, marks=pytest.mark.long)],
)
def test_a_quadratic_flow_is_reproduced(boundary):
    rows = table(QUADRATIC | {"boundary": boundary}, method=BOTH, degree=2, n=[1, 2])
    assert rows.filter(regex="^error_").max().max() < 1e-10


@pytest.mark.long
def test_a_polynomial_flow_is_reproduced_on_tetrahedra():
    flow = {"equation": "stokes", "exact": ["y - x", "y + z", "x"], "exact_pressure": "2"}
    methods = [{"name": "hdg", "degree": 1}, {"name": "scott-vogelius", "degree": 3}]
    assert (
        table(flow, "tetrahedron", method=methods, n=1).filter(regex="^error_").max().max() < 1e-9
    )


@pytest.mark.long
def test_a_flow_that_is_linear_in_time_is_reproduced_by_every_scheme():
    flow = {"equation": "stokes", "exact": ["(1 + t)*y^2", "t*x"], "exact_pressure": "(1 + t)*x"}
    schemes = ["euler", "crank-nicolson", "bdf2"]
    rows = table(flow | {"final_time": 1}, method=BOTH, degree=2, n=2, steps=3, scheme=schemes)
    assert rows.filter(regex="^error_").max().max() < 1e-6


@pytest.mark.long
def test_the_rates_are_optimal_and_the_velocity_ignores_the_viscosity():
    flow, parameters = FLOW | {"viscosity": "nu"}, {"nu": [1, 1e-4]}
    results = run(flow, parameters=parameters, method=BOTH, degree=2, n=[4, 8, 16])
    assert_rates(results, 0.25)
    rows = results.to_pandas()
    assert rows.error_div_L2.max() < 1e-9
    thick, thin = (rows[rows.nu == nu].error_u_L2.tolist() for nu in parameters["nu"])
    assert thin == pytest.approx(thick, rel=1e-5)


@pytest.mark.parametrize("name", ["triangle-41", "triangle3-41", "tetrahedron2-41"])
def test_the_split_keeps_the_named_parts_and_cuts_no_facet(name):
    grid = read_mesh_file(MESHES, f"{name}.msh")
    fine, count = barycentric.split(grid), grid.dim + 1
    assert len(fine.cells) == count * len(grid.cells)
    assert len(np.unique(fine.cells)) == len(fine.points)
    assert len(fine.exterior) == len(grid.exterior)
    for part in grid.boundaries:
        assert sorted(fine.slots(part) // count) == sorted(grid.slots(part))
    for region, cells in grid.regions.items():
        assert sorted(fine.regions[region] // count) == sorted(np.repeat(cells, count))


@pytest.mark.parametrize(
    ("cell", "method", "degree", "message"),
    [
        ("triangle", "scott-vogelius", 1, "degree 2 or more, not 1, because .* inf-sup stable"),
        ("tetrahedron", "scott-vogelius", 2, "degree 3 or more, not 2, because .* inf-sup stable"),
        ("quadrilateral", "scott-vogelius", 2, "cells, because it is stable on .* simplices"),
        ("hexahedron", "hdg", 2, "cells, because .* divergence"),
    ],
)
def test_unstable_degrees_and_cells_are_refused_with_the_reason(cell, method, degree, message):
    with pytest.raises(StudyError, match=message):
        study({"equation": "stokes"}, cell, method=method, degree=degree, n=2)


@pytest.mark.long
def test_a_gradient_force_moves_nothing_and_the_estimate_knows_it():
    flow = {"equation": "stokes", "source": ["7*x^6*y", "x^7"], "viscosity": 1e-3}
    rows = table(flow, method=BOTH, degree=2, n=2)
    assert rows.estimated.all()
    assert rows.error_u_L2.max() < 1e-10
