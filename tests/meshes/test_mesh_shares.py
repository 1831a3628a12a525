"""Each rank builds its own share of a mesh, and one rank reads a file."""

import json
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from studies import LINE

from dgstudy.errors import StudyError
from dgstudy.meshes.formats.files import read
from dgstudy.study.recipe import Recipe

MESHES = Path(__file__).parents[1] / "meshes"
CUBE = ((0.0, 1.0),) * 3
ROD = MESHES / "interval-41.msh"


@pytest.mark.long_for("3-7")
@pytest.mark.parametrize(
    ("ranks", "step"), [(3, 7), *(pytest.param(n, 1, marks=pytest.mark.long) for n in (1, 2, 3))]
)
def test_the_shares_make_up_the_whole_mesh_to_the_last_bit(python, ranks, step):
    found = json.loads(python("-m", "mpi4py", MESHES / "shares.py", step, ranks=ranks).stdout)
    assert len(found) > 100 // step
    assert {mesh: wrong for mesh, wrong in found.items() if wrong} == {}


@pytest.mark.parametrize("ranks", [2, 5, 12, 64])
@pytest.mark.parametrize("shape", ["box", "l-shape"])
@pytest.mark.parametrize("counts", [(12, 10, 9), (2, 40, 1)])
def test_ranks_own_equal_numbers_of_cells_and_agree_on_their_neighbours(counts, shape, ranks):
    recipe = Recipe("hexahedron", shape=shape, bounds=CUBE, counts=counts)
    whole, shares = recipe.build(), [recipe.share(rank, ranks) for rank in range(ranks)]
    owned = [share.numbers[share.owners == share.rank] for share in shares]
    assert np.ptp([*map(len, owned)]) <= 1
    assert sorted(np.concatenate(owned)) == [*range(len(whole.cells))]
    for share, own in zip(shares, owned, strict=True):
        assert all(n in owned[r] for n, r in zip(share.numbers, share.owners, strict=True))
        around = np.isin(whole.cells, whole.cells[own]).any(axis=1)
        assert np.array_equal(share.numbers[share.needed], np.flatnonzero(around))


def test_a_share_of_a_huge_mesh_takes_only_its_own_memory():
    grid = read(MESHES / "tetrahedron-41b.msh")
    box = Recipe("tetrahedron", 1000, bounds=CUBE, grading=1.2, towards=("xmin",), periodic=("y",))
    for recipe, ranks in [
        (replace(box, perturbation=0.1), 10**6),
        (Recipe("tetrahedron", given=grid, refine=6), 64),
    ]:
        tracemalloc.start()
        share = recipe.share(ranks // 3, ranks)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert np.count_nonzero(share.owners == share.rank) == recipe.cells // ranks
        assert peak < min(
            recipe.cells * 32, 50e6
        )  # the whole mesh's cells alone take 32 bytes each


def test_a_tangled_cell_is_refused_by_a_rank_that_holds_it():
    recipe, errors = Recipe("triangle", 12, bounds=CUBE[:2], perturbation=0.9), []
    for build in (recipe.build, lambda: recipe.share(0, 2), lambda: recipe.share(1, 2)):
        with pytest.raises(StudyError, match=r"perturbed by 0\.9") as raised:
            build()
        errors.append(str(raised.value))
    assert errors[0] in errors[1:]


@pytest.fixture(scope="module")
def readers(python, tmp_path_factory):
    bad = tmp_path_factory.mktemp("meshes") / "cut.msh"
    bad.write_text(ROD.read_text()[:-40])
    return json.loads(python("-m", "mpi4py", MESHES / "readers.py", ROD, bad, ranks=3).stdout)


def test_only_the_first_rank_of_a_communicator_opens_the_file(readers):
    assert [facts["apart"]["opened"] for facts in readers] == [True, False, False]
    assert [facts["own"]["opened"] for facts in readers] == [True, True, False]


def test_ranks_that_did_not_read_the_file_get_the_same_numbers(readers):
    alone = readers[0]["own"]["errors"]
    assert [facts["own"]["ranks"] for facts in readers] == [1, 2, 2]
    for kind in ("apart", "own"):
        assert readers[2][kind]["errors"] == pytest.approx(alone, rel=1e-8)


def test_a_bad_file_gives_the_same_error_on_every_rank(readers):
    (error,) = {facts[kind] for facts in readers for kind in ("bad", "own bad") if kind in facts}
    assert error.startswith("mesh.file: ")
    assert error.count("cut.msh") == 1


@pytest.mark.long
def test_the_commands_open_a_mesh_on_one_rank(python, tmp_path):
    study, out = tmp_path / "rod.toml", tmp_path / "out"
    study.write_text(
        LINE.replace('cell = "interval"', f'file = "{ROD}"').replace(
            "n = [4, 8, 16]", "refine = [0, 1]"
        )
    )
    script = """
import os, runpy, sys
def note(event, about):
    if event == "open" and str(about[0]).endswith((".msh", ".npz")) and "r" in (about[1] or ""):
        os.write(2, b"reader %d\\n" % os.getpid())
sys.addaudithook(note)
runpy.run_module("dgstudy", run_name="__main__")
"""
    for command in (["run", study, "--out", out, "--no-report"], ["reproduce", out]):
        lines = python("-c", script, *command, ranks=2).stderr.splitlines()
        assert len({line for line in lines if line.startswith("reader")}) == 1
