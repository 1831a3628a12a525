"""Periodic meshes, and cells per direction."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import SMOOTH, run, study, table

import dgstudy
from dgstudy.cli import main
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.study.counting import entities
from dgstudy.testing import assert_converges

MESHES = Path(__file__).parents[1] / "meshes"
WAVE = "sin(2*pi*x + 1)*cos(2*pi*y + 2)"
TORUS = {"cell": "triangle", "periodic": ["x", "y"]}
TOGETHER = """
import json, sys, dgstudy
dgstudy.Study(**json.loads(sys.argv[1])).run(sys.argv[2], parallel="together", report=False)
"""


def test_a_torus_has_the_optimal_rates_and_no_doubled_unknowns():
    results = run({"exact": WAVE}, TORUS, method=["cg", "sipg"], n=[8, 16, 32], degree=2)
    assert_converges(results)
    assert results.to_pandas().dofs.tolist()[:3] == [4 * n**2 for n in (8, 16, 32)]


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
def test_moving_the_source_by_a_cell_moves_the_solution(cell):
    dim = {"interval": 1, "quadrilateral": 2}.get(cell, 3)
    mesh, parameters = {"cell": cell, "periodic": [*"xyz"[:dim]]}, {"a": [0, 0.25, 0.75]}
    problem = {
        "source": "exp(sin(2*pi*(x - a)))" + "*(2 + cos(2*pi*(y - a)))" * (dim > 1),
        "reaction": 1,
    }
    measure = {"points": {"at": ["0.1 + a"] * dim}, "errors": False}
    rows = table(problem, mesh, parameters, measure, method=["cg", "sipg"], n=4)
    for values in rows.groupby("method").at_u.agg(list):
        assert values == pytest.approx([values[0]] * 3, rel=1e-10)


@pytest.mark.parametrize("method", ["taylor-hood", "hdiv", "hdg", "scott-vogelius"])
def test_a_periodic_channel_has_poiseuilles_flow(method):
    mesh, measure = (
        {"cell": "triangle", "periodic": "x"},
        {"points": {"at": [0.9, 0.25]}, "errors": False},
    )
    problem = {"equation": "stokes", "source": [2, 0]}
    row = study(problem, mesh, None, measure, method=method, n=3, degree=2).solve().row
    assert [row[f"at_{name}"] for name in ("ux", "uy", "pressure")] == pytest.approx(
        [3 / 16, 0, 0], abs=1e-12
    )


def test_a_periodic_solid_may_shift_but_not_turn():
    exact = ["1 + sin(2*pi*y)", "2 + cos(2*pi*x)"]
    problem = {"equation": "elasticity", "mu": 1, "lambda": 1, "exact": exact}
    assert_converges(run(problem, TORUS, method="cg", n=[8, 16, 32]))


def test_a_periodic_flow_leaves_its_mean_velocity_and_pressure_free():
    problem = {
        "equation": "stokes",
        "exact": ["1 + sin(2*pi*y)", 2],
        "exact_pressure": f"3 + {WAVE}",
    }
    assert_converges(run(problem, TORUS, method="taylor-hood", n=[8, 16, 32]))


SKEW = "sin(pi*(x - y/2))*cos(2*pi*y)"


def test_a_gmsh_files_own_pairs_are_joined_in_every_format_and_kept_for_reproducing(tmp_path):
    results = study(
        {"exact": SKEW},
        {"file": MESHES / "periodic-41.msh", "periodic": True},
        method=["cg", "sipg"],
        refine=[1, 2, 3],
        degree=2,
    ).run(tmp_path, report=False)
    assert_converges(results)
    assert main(["reproduce", str(tmp_path)]) == 0
    for name in ("periodic-22", "periodic-22b", "periodic-41b", "periodic2-41"):
        plan = study(
            {"exact": SKEW}, {"file": MESHES / f"{name}.msh", "periodic": True}, method="cg"
        )._plan
        assert len(plan.cases[0].recipe.build().exterior) == 0


def test_a_gmsh_files_pairs_are_joined_only_as_far_as_asked():
    file = MESHES / "periodic-41.msh"
    whole, strip = (
        study({"exact": SKEW}, {"file": file} | more, method="cg").solve().row
        for more in ({}, {"periodic": ["x"]})
    )
    assert "unless mesh.periodic joins them" in whole["note"] and "note" not in strip
    assert whole["dofs"] - strip["dofs"] == 6  # the pairs that the file lists for these sides


@pytest.mark.parametrize(
    ("problem", "mesh", "n", "message"),
    [
        ({"exact": SMOOTH + "+ x"}, TORUS, 4, "problem.exact is not periodic"),
        ({"exact": "x*(1 - x)"}, TORUS, 4, "the flux of problem.exact is not periodic"),
        ({"source": 1}, TORUS, 4, "compatibility condition"),
        ({"exact": WAVE}, TORUS, 2, "three cells or more"),
        ({"exact": WAVE}, TORUS | {"periodic": "z"}, 4, "Choose from: x, y"),
        ({"exact": WAVE}, TORUS | {"shape": "l-shape"}, 4, "sides do not match"),
        ({"exact": WAVE, "boundary": {"xmin": "neumann"}}, TORUS, 4, "lies inside the domain"),
        ({"exact": WAVE}, TORUS | {"periodic": True}, 4, "has none"),
        (
            {"exact": 1},
            {"file": MESHES / "turned-41.msh", "periodic": True},
            None,
            "turned or mirrored",
        ),
        (
            {"exact": 1},
            {"file": MESHES / "disk-41.msh", "periodic": "x"},
            None,
            "no two flat sides",
        ),
    ],
)
def test_what_cannot_be_periodic_is_refused_with_the_cause(problem, mesh, n, message):
    with pytest.raises(dgstudy.StudyError, match=message):
        run(problem, mesh, method="cg", n=n)


@pytest.mark.long(on_stacks=True)
def test_a_torus_and_slip_walls_give_the_same_on_three_ranks(python, tmp_path):
    tables = {
        "problem": {
            "equation": "stokes",
            "exact": ["cos(pi*y)", "sin(2*pi*x)"],
            "boundary": {"default": "slip"},
        },
        "mesh": {"cell": "triangle", "periodic": ["x"], "perturbation": 0.2},
        "sweep": {"method": ["taylor-hood", "hdiv"], "n": 8, "degree": 2},
    }
    python("-c", TOGETHER, json.dumps(tables), tmp_path, ranks=3)
    serial, parallel = (
        dgstudy.Study(**tables).run().to_pandas(),
        pd.read_csv(tmp_path / "results.csv"),
    )
    columns = ["dofs", *serial.filter(regex="^error_")]
    np.testing.assert_allclose(parallel[columns], serial[columns], rtol=1e-7, atol=1e-11)


def test_a_bar_is_refined_along_its_length_alone():
    boundary = {"default": "traction", "xmin": "dirichlet", "xmax": {"traction": [0, 0, 1e7]}}
    bar = {"equation": "elasticity", "young": 200e9, "poisson_ratio": 0.3, "boundary": boundary}
    mesh = {"cell": "hexahedron", "box": [[0, 1], [0, 0.1], [0, 0.1]]}
    measure = {"points": {"tip": [1, 0.05, 0.05]}, "errors": False}
    made = study(
        bar, mesh, None, measure, method="cg", degree=2, n=[[16, 1, 1], [4, 1, 1], "8 x 1 x 1"]
    )
    rows = made.run().to_pandas()
    assert rows.n.tolist() == ["4x1x1", "8x1x1", "16x1x1"]
    assert rows.dofs.tolist() == [27 * (2 * n + 1) for n in (4, 8, 16)]
    assert rows.tip_uz.iloc[-1] == pytest.approx(0.02, rel=0.01)  # F L³ / 3 E I
    assert made.solve(n=[8, 1, 1]).row["tip_uz"] == pytest.approx(rows.tip_uz[1])


def test_cells_per_direction_converge_report_and_reproduce(tmp_path):
    results = study({"exact": SMOOTH}, method="sipg", n=[[4, 8], [8, 16], [16, 32]]).run(tmp_path)
    assert_converges(results)
    assert main(["reproduce", str(tmp_path)]) == 0
    with pytest.raises(dgstudy.StudyError, match="Give 2 numbers"):
        study({"exact": SMOOTH}, method="cg", n=[[4, 4, 4]])


@pytest.mark.parametrize(
    ("mesh", "n"),
    [
        ({"cell": "triangle", "diagonal": "crossed", "periodic": "y"}, [2, 5]),
        ({"cell": "tetrahedron", "periodic": ["x", "z"]}, [3, 1, 7]),
        ({"cell": "hexahedron", "shape": "l-shape", "periodic": "z"}, [2, 6, 3]),
        ({"cell": "tetrahedron", "shape": "l-shape"}, [4, 2, 1]),
    ],
)
def test_entities_are_counted_as_dolfinx_counts_them(mesh, n):
    from mpi4py import MPI

    recipe = study({"exact": 1}, mesh, method="cg", n=[n])._plan.cases[0].recipe
    topology = distribute(recipe.build(), MPI.COMM_SELF).mesh.topology
    for dim in range(len(n)):
        topology.create_entities(dim)
    assert entities(recipe) == [topology.index_map(dim).size_global for dim in range(len(n) + 1)]
    assert entities(recipe)[-1] == recipe.cells
