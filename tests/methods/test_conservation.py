"""The DG method for conservation laws: boundaries, systems, the bottom, and other features."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from studies import study, table

import dgstudy
from dgstudy import StudyError

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
LAW = {"equation": "conservation-law"}
# The space holds it, and each stage of a scheme is exact.
RAMP = LAW | {"flux": ["u", "u/2"], "exact": "1 + x + 2*y - 2*t", "final_time": 0.02}
LAKE = {
    "equation": "shallow-water",
    "bottom": "a*sin(5*x)^2 + where(x < 0.43, 0.3, 0)",
    "exact_height": "2 - a*sin(5*x)^2 - where(x < 0.43, 0.3, 0)",
    "exact_velocity": 0,
    "final_time": 0.01,
    "boundary": {"xmin": "dirichlet", "default": "slip"},
}
VISCOUS = {"diffusion": 0.01, "boundary": {"xmax": "outflow"}}
long = pytest.mark.long


def rows_of(*arguments, **keywords):
    rows = table(*arguments, **{"method": "dg"} | keywords)
    assert set(rows.status) == {"ok"}, list(rows.note)
    return rows


@pytest.mark.parametrize(
    ("problem", "mesh", "sweep"),
    [
        ({"boundary": {"xmax": "outflow", "ymax": "outflow"}}, {}, {}),
        pytest.param({}, {}, {"scheme": ["bdf2", "sdirk3", "radau3", "imex2"]}, marks=long),
        pytest.param({}, {"agglomerate": 2}, {}, marks=long),
        pytest.param({}, {"extra_degree": "where(x < 0.5, 1, 0)"}, {}, marks=long),
        pytest.param({}, {"perturbation": 0.2}, {"limiter": ["minmod", "bounds"]}, marks=long),
        pytest.param(VISCOUS, {}, {"scheme": ["ssprk3", "sdirk3"]}, marks=long),
    ],
)
def test_a_linear_solution_is_exact(problem, mesh, sweep):
    rows = rows_of(RAMP | problem, {"cell": "triangle"} | mesh, n=4, degree=1, steps=2, **sweep)
    assert rows.error_u_L2.max() < 1e-11


@long
@pytest.mark.parametrize("solver", [{}, {"kind": "iterative"}, {"condense": True}])
def test_a_steady_law_is_solved_by_newtons_method(solver):
    problem = LAW | {"flux": ["u^2/2", "u"], "exact": "1 + x + y"}
    assert rows_of(problem, "triangle", None, None, solver, n=3, degree=1).error_u_L2[0] < 1e-9


@pytest.mark.parametrize(
    ("measure", "mesh", "sweep", "reason"),
    [
        ({"estimator": True}, {}, {}, "estimator"),
        ({}, {}, {"adapt": 2}, "estimator"),
        ({"eigenvalues": 2}, {}, {}, "linear problem"),
        ({}, {}, {"limiter": "minmod", "scheme": "bdf2"}, "explicit scheme"),
        ({}, {}, {"limiter": "bounds", "scheme": "sdirk3"}, "explicit scheme"),
        ({}, {"agglomerate": 2}, {"limiter": "minmod"}, "conforming"),
        ({}, {}, {"numerical_flux": "hllc"}, "contact wave"),
        ({}, {}, {"numerical_flux": "rooe"}, 'Did you mean "roe"'),
        ({}, {}, {"quadrature": 2.5}, "whole number"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(measure, mesh, sweep, reason):
    with pytest.raises(StudyError, match=reason):
        study(RAMP, {"cell": "triangle"} | mesh, None, measure, method="dg", n=2, steps=2, **sweep)


def test_godunovs_flux_is_refused_for_a_system():
    with pytest.raises(StudyError, match="shallow-water is a system"):
        study(LAKE, "interval", {"a": 1}, method="dg", n=2, steps=1, numerical_flux="godunov")


def test_a_users_flux_gives_the_errors_of_the_same_built_in_one():
    @dgstudy.flux
    def upwind(left, right, n):
        return (left + right) / 2 * n[0] - (right - left) / 2

    problem = LAW | {"flux": "u", "exact": "sin(x - t)", "final_time": 0.1}
    sweep = {"numerical_flux": [upwind, "lax-friedrichs"], "quadrature": "2*p + 3"}
    rows = rows_of(problem, "interval", n=4, degree=1, steps=4, **sweep)
    assert list(rows.numerical_flux) == ["upwind", "lax-friedrichs"]
    assert rows.error_u_L2[0] == pytest.approx(rows.error_u_L2[1], rel=1e-10)


@pytest.mark.parametrize(
    "mesh",
    [
        "interval",
        pytest.param("triangle", marks=long),
        pytest.param({"cell": "quadrilateral", "perturbation": 0.2}, marks=long),
    ],
)
def test_a_lake_stays_at_rest_over_a_bottom_that_jumps(mesh):
    lakes = {"a": [0.2, 0.5]}
    rows = rows_of(LAKE, mesh, lakes, n=5, degree=2, steps=8, limiter=["none", "minmod"])
    assert rows.error_discharge_L2.max() < 1e-13


@long
def test_viscous_burgers_converges_with_imex_steps_beyond_the_limit_of_diffusion():
    problem = LAW | {"flux": "u^2/2", "diffusion": 0.1, "exact": "-0.2*tanh(x - t) + 1"}
    sweep = {"n": [4, 8], "degree": 1, "steps": "2*n", "scheme": "imex3"}
    assert rows_of(problem | {"final_time": 0.25}, "interval", **sweep).rate_u_L2[1] > 1.8


@long
def test_flow_over_a_smooth_bottom_converges():
    flow = {
        "exact_height": "2 + sin(x - t)/2",
        "exact_velocity": "cos(2*x)/3",
        "bottom": "sin(3*x)/4",
    }
    problem = {"equation": "shallow-water", "final_time": 0.1} | flow
    rows = rows_of(problem, "interval", n=[8, 16], degree=2, steps="5*n")
    assert min(rows.rate_height_L2[1], rows.rate_discharge_L2[1]) > 2.5


@long
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_linear_density_is_carried_exactly_along_walls_in_3d(cell):
    problem = {
        "equation": "euler",
        "exact_density": "2 + x + y - z/2 - t/2",
        "exact_velocity": [0.5, 0, 0],
        "exact_pressure": 1,
        "source_density": 0,
        "final_time": 0.01,
        "boundary": {"xmin": "dirichlet", "xmax": "outflow", "default": "slip"},
    }
    rows = rows_of(problem, cell, n=2, degree=1, steps=2, limiter=["none", "bounds"])
    assert rows.filter(regex="^error_.*L2").to_numpy().max() < 1e-12


@long
@pytest.mark.parametrize(
    ("name", "field", "rate"), [("acoustics", "pressure", 2.5), ("cavity", "electric", 1.5)]
)
def test_the_examples_converge(name, field, rate):
    files = EXAMPLES / f"{name}.toml", EXAMPLES / f"{name}.py"
    rows = dgstudy.Study.from_file(files[0], methods=[files[1]]).run(progress=False).to_pandas()
    assert rows[f"rate_{field}_L2"].iloc[-1] > rate, list(rows.note)


@long
def test_without_an_exact_solution_the_estimated_error_is_near_the_true_one():
    given = [{"initial": "sin(2*pi*x)"}, {"exact": "sin(2*pi*(x - t))"}]
    mesh, problem = {"cell": "interval", "periodic": ["x"]}, LAW | {"flux": "u", "final_time": 0.5}
    errors = [rows_of(problem | data, mesh, n=8, degree=1, steps=12).error_u_L2 for data in given]
    np.testing.assert_allclose(*errors, rtol=0.02)


@dgstudy.conservation_law()
def drift(p, u):
    return dgstudy.Law(flux=ufl.as_vector([u]), wave_speed=1)


def test_a_whole_number_as_the_wave_speed_gives_the_upwind_flux():
    given = {"exact": "sin(2*pi*(x - t))", "final_time": 0.5}
    mesh, laws = {"cell": "interval", "periodic": ["x"]}, [{"equation": drift}, LAW | {"flux": "u"}]
    errors = [rows_of(law | given, mesh, n=8, degree=1, steps=12).error_u_L2 for law in laws]
    np.testing.assert_allclose(*errors, rtol=1e-10)
