"""Meshes spread over three ranks."""

import json
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def facts(python):
    return json.loads(python(Path(__file__).parents[1] / "meshes" / "on_ranks.py", ranks=3).stdout)


def test_named_parts_and_jumps_have_their_measures_on_three_ranks(facts):
    boundaries = {"entrée gauche": 1, "2": 1, "wall": 3, "hook": 1}
    regions = {"soft": 1, "hard part": 1, "all": 2}
    # Squares of side 1/2 in four columns: three lines of length 1 with a jump of 1/2.
    assert facts["plate"] == pytest.approx({"h": 0.5**0.5, "jumps": 3 / 4} | boundaries | regions)


def test_a_rank_may_own_no_cell(facts):
    sides = dict.fromkeys(["xmin", "xmax", "ymin", "ymax"], 1)
    assert facts["one cell"] == pytest.approx({"h": 2**0.5, "jumps": 0} | sides)
    assert facts["two cells"] == pytest.approx({"h": 1.25**0.5, "jumps": 1 / 4} | sides)


def test_a_perturbed_mesh_is_the_same_on_one_and_three_ranks(facts):
    spread, whole = facts["perturbed"]
    assert spread == pytest.approx(whole, rel=1e-13)


def test_ghost_cells_have_their_true_exterior_facets_only(facts):
    assert facts["wrong facets"] == [0] * 15


def test_a_converted_mesh_does_not_depend_on_the_partition(facts):
    spread, whole = facts["converted"]
    assert spread == whole


@pytest.mark.long
def test_dropped_domains_free_their_communicators_without_the_collector(python):
    script = """
import gc
from mpi4py import MPI
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.meshes.generation.shapes import box
gc.disable()
print(sum(distribute(box("interval", [(0, 1)], 1), MPI.COMM_WORLD).cells for _ in range(2100)))
"""
    assert python("-c", script).stdout.strip() == "2100"  # MPICH has 2,048 communicators
