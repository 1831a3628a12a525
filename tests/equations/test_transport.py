"""Transport, SUPG and Nitsche's method."""

import math

import numpy as np
import pytest
from studies import SMOOTH, finest, run, table, verdicts

from dgstudy import StudyError

WIND = {"equation": "transport", "advection": ["1 + y", 0.6], "reaction": 1}
BOTH = ["upwind", "supg"]
long = pytest.mark.long


def largest_error(rows):
    assert set(rows.status) == {"ok"}, rows.note.tolist()
    return rows.filter(regex="^error_").max().max()


@pytest.mark.parametrize(
    ("cell", "exact", "wind"),
    [
        ("interval", "1 + 2*x", ["-1 - x"]),
        pytest.param("quadrilateral", "1 + x*y", ["y - 0.3", 1], marks=long),
        pytest.param("tetrahedron", "x - y + 2*z", [1, -2, "x"], marks=long),
    ],
)
def test_transport_reproduces_a_solution_in_the_space(cell, exact, wind):
    problem = {"equation": "transport", "exact": exact, "advection": wind}
    assert largest_error(table(problem, cell, method=BOTH, degree=1, n=2)) < 1e-12


def test_the_energy_norm_of_transport_is_that_of_the_jumps():
    # u' = 1 gives each cell the value at its right end: a jump of h at n of the n + 1 nodes.
    problem = {"equation": "transport", "exact": "x", "advection": [1]}
    rows = table(problem, "interval", method="upwind", degree=0, n=[4, 8, 16])
    assert rows.error_u_energy.tolist() == pytest.approx(np.sqrt(rows.h / 2))
    assert rows.error_u_L2.tolist() == pytest.approx(rows.h / math.sqrt(3))
    assert rows.expected_u_L2.tolist() == rows.expected_u_energy.tolist() == [0.5] * 3
    assert verdicts(rows) == {"ok", "better"}


@long
def test_without_diffusion_the_elliptic_equation_has_the_norm_of_transport():
    data, sweep = {"exact": "sin(3*x)", "advection": [1]}, {"degree": 1, "n": [4, 8]}
    elliptic = table(data | {"diffusion": 0}, "interval", method="sipg", **sweep)
    transport = table(data | {"equation": "transport"}, "interval", method="upwind", **sweep)
    assert elliptic.error_u_energy.tolist() == pytest.approx(transport.error_u_energy.tolist())
    assert elliptic.error_u_energy.min() > 1e-3


@long
@pytest.mark.parametrize("wind", ["1 + x", "1 + x*t"])
def test_transport_in_time_reproduces_a_solution_that_is_linear(wind):
    problem = {"equation": "transport", "exact": "(1 + t)*(1 + x)", "advection": [wind]}
    sweep = {"degree": 1, "n": 3, "steps": 3, "scheme": ["euler", "crank-nicolson", "bdf2"]}
    rows = table(problem | {"final_time": 1}, "interval", method=BOTH, **sweep)
    assert largest_error(rows) < 1e-12


@long
def test_without_an_exact_solution_transport_has_its_errors_estimated():
    problem = {"equation": "transport", "advection": [1], "reaction": 1}
    problem["boundary"] = {"xmin": {"dirichlet": 1}, "xmax": "outflow"}
    given, known = (
        table(problem | exact, "interval", method="upwind", degree=[0, 1], n=8)
        for exact in ({}, {"exact": "exp(-x)"})
    )
    for column in ("error_u_L2", "error_u_energy"):
        assert given[column].tolist() == pytest.approx(known[column].tolist(), rel=0.01)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"advection": [0, 0]}, "no inflow data and no reaction"),
        ({"advection": ["x*(1 - x)*(1 - 2*y)", "y*(y - 1)*(1 - 2*x)"]}, "no inflow data and no"),
        ({"advection": ["0.5 - y", "x - 0.5"]}, r"vanishes at \(0.5, 0.5\).* no inflow data"),
        ({"advection": ["sin(6*(x - 0.3))", "y - 0.6"]}, r"vanishes at \(0.3, 0.6\)"),
        (
            {"advection": [1, 0], "boundary": {"xmin": "outflow"}},
            "xmin is an outflow, but .* enters",
        ),
    ],
)
def test_transport_that_no_data_determine_is_refused_with_the_cause(problem, message):
    with pytest.raises(StudyError, match=message):
        run({"equation": "transport", "source": 1} | problem, method="upwind", n=4)


@long
@pytest.mark.parametrize(
    "wind", [["-y", "x"], ["0.5 - y", "x"], ["(x - 0.4)^2 + 0.001", 0], ["y - 0.4", 0]]
)
def test_a_wind_may_stall_on_the_boundary_or_slow_down_inside(wind):
    problem = {"equation": "transport", "advection": wind, "exact": 1}
    assert largest_error(table(problem, method="upwind", n=4)) < 1e-10


def test_supg_is_exact_at_the_nodes_of_an_interval():
    problem = {"diffusion": "nu", "advection": [1], "boundary": {"xmax": {"dirichlet": 1}}}
    measure = {"points": {"a": [0.75]}, "errors": False}
    rows = table(problem, "interval", {"nu": [0.02, 1, 500]}, measure, method="supg", n=4)
    exact = np.expm1(0.75 / rows.nu) / np.expm1(1 / rows.nu)
    assert rows.a_u.tolist() == pytest.approx(exact.tolist(), rel=1e-9)


@long
def test_supg_and_nitsche_are_consistent_with_every_term_and_boundary():
    problem = {
        "exact": "x^2 - x*y + 1",
        "diffusion": [["0.01*(1 + x)", 0.002], [0.002, 0.01]],
        "advection": [1, "x"],
        "reaction": 2,
        "boundary": {"xmax": "neumann", "ymax": "robin"},
    }
    assert largest_error(table(problem, method=["supg", "nitsche"], degree=2, n=2)) < 1e-11


@long
def test_nitsche_converges_at_its_rates_and_tends_to_cg_with_the_penalty():
    sweep = {"n": [8, 16, 32], "epsilon": [-1, 1], "sigma": ["auto", 1e9]}
    rows = table({"exact": SMOOTH}, method=["nitsche", "cg"], **sweep)
    assert verdicts(rows) <= {"ok", "better"}
    last = finest(rows, "method")
    assert set(zip(last.epsilon["nitsche"], last.expected_u_L2["nitsche"], strict=True)) == {
        (-1, 2),
        (1, 1.5),
    }
    stiff = last[last.sigma == 1e9].error_u_L2
    assert stiff.tolist() == pytest.approx([last.error_u_L2["cg"]] * 2, rel=1e-5)
