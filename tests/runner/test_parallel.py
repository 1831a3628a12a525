"""What only several ranks can get wrong."""

import json
from pathlib import Path

import pandas as pd
import pytest
from studies import SMOOTH, SWIRL

from dgstudy import Study

MESHES = Path(__file__).parents[1] / "meshes"
POISSON = {"equation": "elliptic", "exact": SMOOTH}
TRIANGLES = {"cell": "triangle"}
STUDIES = {
    "fewer cells than ranks": {
        "problem": {
            "equation": "elliptic",
            "exact": "(1 - x)*exp(-x^2)",
            "reaction": "c",
            "boundary": {"default": "neumann"},
        },
        "mesh": {"cell": "interval"},
        "sweep": {"method": ["cg", "sipg"], "n": [1, 2], "degree": 2},
        "parameters": {"c": [0, 1]},
        "measure": {
            "points": {"a": 0.5},
            "constants": ["sigma_min", "cea_ratio", "poincare"],
            "paraview": True,
        },
    },
    "two cells of flow": {
        "problem": {"equation": "stokes", "exact": SWIRL, "exact_pressure": "x^3"},
        "mesh": TRIANGLES,
        "sweep": {"method": ["hdiv", "sipg", "crouzeix-raviart", "p1-p0"], "n": [1, 4]},
        "measure": {"points": {"a": [0.5, 0.5]}, "paraview": True},
    },
    "perturbed, with data that jump at a node": {
        "problem": {
            "equation": "elliptic",
            "boundary": {"ymax": {"dirichlet": "where(x < 0.5, 1, 2)"}},
        },
        "mesh": TRIANGLES | {"perturbation": 0.2},
        "sweep": {"method": ["cg", "nipg"], "n": 6},
    },
    "regions": {
        "problem": {
            "equation": "elliptic",
            "source": 1,
            "diffusion": {"soft": 1, "default": 100},
            "boundary": {"2": "robin"},
        },
        "mesh": {"file": str(MESHES / "triangle-41b.msh")},
        "sweep": {"method": "sipg", "refine": [0, 1]},
    },
    "a free body": {
        "problem": {
            "equation": "elasticity",
            "mu": 1,
            "lambda": 1e4,
            "exact": SWIRL,
            "boundary": {"default": "traction"},
        },
        "mesh": TRIANGLES,
        "sweep": {"method": ["sipg", "mini"], "n": [1, 4]},
    },
    "a family": {
        "problem": POISSON,
        "mesh": TRIANGLES,
        "sweep": {"method": "ip", "n": 20, "sigma": [0, 10, 20], "epsilon": [-1, 1]},
    },
    "multigrid": {
        "problem": POISSON,
        "mesh": TRIANGLES,
        "sweep": {"method": ["cg", "sipg"], "n": [1, 8], "degree": 2},
        "solver": {"kind": "iterative"},
    },
    "zeros on the diagonal": {
        "problem": POISSON,
        "mesh": TRIANGLES,
        "sweep": {"method": "sipg", "n": 6, "degree": 2, "sigma": 0},
        "solver": {"kind": "iterative"},
    },
    "an obstacle": {
        "problem": {"equation": "obstacle", "obstacle": "0.75 - x^2"},
        "mesh": {"cell": "interval", "box": [-1, 1]},
        "sweep": {"method": "cg", "n": [2, 9], "degree": 2},
    },
    "time": {
        "problem": {
            "equation": "stokes",
            "exact": ["y^2*sin(t)", "x^2*exp(t)"],
            "exact_pressure": "x*cos(2*t)",
            "final_time": 1,
        },
        "mesh": TRIANGLES,
        "sweep": {
            "method": "taylor-hood",
            "n": 3,
            "steps": 4,
            "scheme": ["crank-nicolson", "bdf2"],
        },
    },
}
TOGETHER = """
import json, sys, dgstudy
for name, tables in json.loads(sys.argv[1]).items():
    dgstudy.Study(**tables).run(name, parallel="together", report=False)
"""
OWN_MESH_AND_COMMUNICATOR = """
from mpi4py import MPI
import dgstudy, dolfinx
world = MPI.COMM_WORLD
study = dgstudy.Study(
    {"equation": "elliptic", "exact": "%s"},
    lambda n: dolfinx.mesh.create_unit_square(world, n, n, ghost_mode=dolfinx.mesh.GhostMode.none),
    {"method": "sipg", "n": 4, "sigma": 20},
)
part = world.Split(world.rank > 0)
row = study.run(comm=part, parallel="together").to_pandas().iloc[0]
assert row.ranks == part.size
for error in (row.error_u_L2, study.solve().row["error_u_L2"]):
    assert abs(error / 0.2489135 - 1) < 1e-5  # reference/ip-triangle.csv
"""


@pytest.fixture(scope="module")
def folder(python, tmp_path_factory):
    folder = tmp_path_factory.mktemp("together")
    python("-c", TOGETHER, json.dumps(STUDIES), ranks=3, cwd=folder)
    return folder


@pytest.mark.long(on_stacks=True)
def test_three_ranks_together_give_the_numbers_of_one(folder):
    for name, tables in STUDIES.items():
        serial = Study(**tables).run(folder / "serial" / name, report=False).to_pandas()
        parallel = pd.read_csv(folder / name / "results.csv")
        assert set(parallel.ranks) == {3}
        assert "failed" not in set(serial.status), name
        varying = [
            "ranks",
            "seconds",
            "iterations",
            "residual",
            "note",
            *serial.filter(like="rate_"),
        ]
        frames = (
            frame.drop(columns=varying).dropna(axis=1, how="all") for frame in (parallel, serial)
        )
        pd.testing.assert_frame_equal(*frames, check_dtype=False, rtol=1e-6, atol=1e-9, obj=name)


@pytest.mark.long(on_stacks=True)
def test_a_users_mesh_without_ghosts_and_a_part_of_the_world_work(python):
    python("-c", OWN_MESH_AND_COMMUNICATOR % SMOOTH, ranks=3)
