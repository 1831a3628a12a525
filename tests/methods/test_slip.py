"""Slip walls and planes of symmetry."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from studies import run, study

import dgstudy
from dgstudy.meshes.generation.shapes import box
from dgstudy.testing import assert_converges

C, S = 0.8, 0.6  # the cosine and the sine of the channel's slope
SOLID = {"equation": "elasticity", "mu": 1, "lambda": 2}


def turned(n):
    grid = box("triangle", [[0, 1], [0, 1]], n)
    return replace(grid, points=grid.points @ np.array([[C, S], [-S, C]]))


def along(x, y):
    return [C * x - S * y, S * x + C * y]


@pytest.mark.long_for("crouzeix-raviart-1", "hdg-1", "hdiv-2", "mini-1", "scott-vogelius-2")
@pytest.mark.parametrize(
    ("method", "degree"),
    [
        ("taylor-hood", 2),
        ("mini", 1),
        ("crouzeix-raviart", 1),
        ("sipg", 2),
        ("hdiv", 2),
        ("hdg", 1),
        ("scott-vogelius", 2),
    ],
)
def test_a_slanted_channel_with_slip_walls_has_plug_flow(method, degree):
    boundary = {"default": "slip", "xmin": {"dirichlet": [C, S]}, "xmax": "traction"}
    measure = {"points": {"at": along(0.6, 0)}, "fluxes": ["ymin"], "errors": False}
    problem = {"equation": "stokes", "boundary": boundary}
    row = study(problem, turned, None, measure, method=method, n=2, degree=degree).solve().row
    assert [row[f"at_{name}"] for name in ("ux", "uy", "pressure")] == pytest.approx(
        [C, S, 0], abs=1e-11
    )


@pytest.mark.long
def test_a_flow_between_slip_walls_converges_without_any_boundary_data():
    # Taylor and Green's vortex meets the condition by itself.
    problem = {"equation": "stokes", "exact": ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]}
    problem |= {"exact_pressure": "x*y", "boundary": {"default": {"symmetry": [0, 0]}}}
    results = run(problem, method=["taylor-hood", "hdiv", "hdg"], n=[4, 8, 16], degree=2)
    assert_converges(results)
    rows = results.to_pandas()
    assert rows.error_div_L2[rows.method != "taylor-hood"].max() < 1e-11
    assert not rows.note.str.contains("differs").any()


@pytest.mark.parametrize(("method", "degree"), [("cg", 1), ("sipg", 1), ("taylor-hood", 2)])
def test_a_quarter_of_a_stretched_plate_has_the_uniform_strain(method, degree):
    boundary = {"default": "symmetry", "ymax": "traction", "xmax": {"traction": [3 * C, 3 * S]}}
    measure = {"points": {"at": along(1, 1)}, "fluxes": ["xmin"], "errors": False}
    row = (
        study(
            SOLID | {"boundary": boundary}, turned, None, measure, method=method, n=2, degree=degree
        )
        .solve()
        .row
    )
    # The stress 3 along the plate gives the strains 1 and −1/2.
    assert [row["at_ux"], row["at_uy"]] == pytest.approx(along(1, -0.5))
    assert [row["xmin_fx"], row["xmin_fy"]] == pytest.approx(along(-3, 0))


@pytest.mark.long
def test_one_slip_wall_leaves_the_motion_along_it_free():
    boundary = {"default": "traction", "ymin": "slip"}
    problem = SOLID | {"exact": ["1 + x*y", "x^2"], "boundary": boundary}
    assert study(problem, turned, method="cg", n=2, degree=2).solve().row["error_u_L2"] < 1e-12
    pressed = SOLID | {"source": along(0, -1), "boundary": boundary}
    measure = {"fluxes": ["ymin"], "errors": False}
    row = study(pressed, turned, None, measure, method="cg", n=2, degree=2).solve().row
    assert [row["ymin_fx"], row["ymin_fy"]] == pytest.approx(along(0, 1))
    with pytest.raises(dgstudy.StudyError, match="along the motions that are left free"):
        run(pressed | {"source": along(1, 0)}, turned, method="cg", n=2, degree=2)


def test_a_curved_wall_of_straight_cells_is_named_as_a_danger():
    def bent(n):
        grid = box("triangle", [[0, 1], [0, 1]], n)
        return replace(grid, points=grid.points + 0.2 * np.outer(grid.points[:, 0] ** 2, [0, 1]))

    problem = SOLID | {"source": [1, 0], "boundary": {"ymin": "slip"}}
    row = study(problem, bent, None, {"errors": False}, method="cg", n=4).solve().row
    assert "Babuška" in row["note"]


def test_a_disc_of_curved_cells_turns_freely_within_its_slip_wall():
    mesh = {"file": Path(__file__).parents[1] / "meshes" / "disk-41.msh"}
    problem = SOLID | {"source": ["-y", "x"], "boundary": {"default": "slip"}}
    with pytest.raises(dgstudy.StudyError, match="along the motions that are left free"):
        run(problem, mesh, method="cg", degree=2)
