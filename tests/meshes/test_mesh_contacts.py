"""Cells that overlap, parts that touch, slits and hanging nodes. Each mesh is built to have one."""

import shutil
from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
from grids import FILES, SOLID, block, mapped, only, polar, ring, union, welded
from studies import study

from dgstudy import StudyError
from dgstudy.cli import main
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.meshes.formats.files import read
from dgstudy.meshes.generation.distortion import grade, perturb
from dgstudy.meshes.generation.refinement import refine
from dgstudy.meshes.generation.shapes import l_shape
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.validation.bounding_boxes import BoxTree
from dgstudy.meshes.validation.contacts import contacts
from dgstudy.meshes.validation.validity import defect


def kinds(grid):
    assert defect(grid) is None
    return [contact.kind for contact in contacts(grid)]


@pytest.fixture(params=["moved", pytest.param("stretched", marks=pytest.mark.long)])
def kinds_anywhere(request):
    """The same, once it has held for the grid turned, mirrored, stretched, scaled and moved."""

    def check(grid):
        turn = np.linalg.qr(np.random.default_rng(1).normal(size=(grid.dim, grid.dim)))[0]
        found, thin = kinds(grid), np.array([1, 1e-4, 1][: grid.dim])
        moves = [
            lambda x: 1e-9 * (x @ turn + 1e7),
            lambda x: -1e9 * x,
            lambda x: x * thin @ turn,
            lambda x: x * thin[::-1] ** 2,
        ]
        for move in moves[:1] if request.param == "moved" else moves[1:]:
            assert kinds(mapped(grid, move)) == found
        return found

    return check


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_tree_finds_the_boxes_that_trying_every_pair_finds(dim):
    random = np.random.default_rng(dim)
    a, b = random.random((700, dim)) ** 4, random.random((333, dim))
    high_a, high_b = a + random.random(a.shape) ** 3, b + 0.1 * random.random(b.shape)
    found = [
        p
        for pairs in BoxTree(a, high_a).meeting(BoxTree(b, high_b))
        for p in zip(*pairs, strict=True)
    ]
    meet = ((a[:, None] <= high_b) & (b <= high_a[:, None])).all(axis=2)
    assert sorted(found) == list(zip(*np.nonzero(meet), strict=True))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    ("n", "bounds"),
    [
        (3, [(0.7, 1.7)]),
        (2, [(0.5, 1.5)] * 3),  # along the other's facets
        (2, [(0, 1)]),  # a copy
        (1, [(0.25, 0.75)] * 3),  # inside
        (1, [(0.3, 0.3001), (0.1, 0.1001), (0.2, 0.2001)]),  # inside one cell
        (1, [(0.995, 2)] * 3),  # by a corner
        (1, [(0.1, 0.11), (-20, 90), (0.2, 0.21)]),  # right through, with no node inside
    ],
)
def test_boxes_with_a_common_volume_overlap(kinds_anywhere, cell, n, bounds):
    grid = union(block(cell, 2), block(cell, n, *bounds))
    assert kinds_anywhere(grid) == ["overlap"]
    place = np.array(contacts(grid)[0].place.strip("()").split(","), float)
    for x, (low, high) in zip(place, bounds, strict=False):
        assert max(low, 0) - 1e-6 <= x <= min(high, 1) + 1e-6


@pytest.mark.parametrize(("cell", "order"), [*product(SOLID, (1, 2))])
def test_a_ring_overlaps_itself_past_one_turn(cell, order):
    found = [kinds(ring(cell, (1, 2), 13, turns, order)) for turns in (0.99, 1, 1.01, 1.6)]
    assert found == [[], [], ["overlap"], ["overlap"]]
    assert kinds(mapped(block(cell, [1, 13, 1][: CELLS[cell].dim], (1, 2)), polar, order)) == [
        "slit"
    ]


def test_a_fan_that_goes_twice_round_its_vertex_overlaps(kinds_anywhere):
    rim = polar(np.column_stack([np.ones(7), 2 * np.arange(7) / 7]))
    cells = np.array([[7, i, (i + 1) % 7] for i in range(7)])
    assert kinds_anywhere(Grid("triangle", np.vstack([rim, [0, 0]]), cells)) == ["overlap"]


@pytest.mark.parametrize(("distance", "expected"), [(3.97, ["overlap"]), (4.0, []), (4.01, [])])
def test_curved_cells_overlap_by_their_bulge_and_may_be_tangent(distance, expected):
    left = ring("quadrilateral", (1, 2), 7, order=2)  # the middle of a facet lies at (-2, 0)
    assert kinds(union(left, mapped(left, lambda x: -x - [distance, 0]))) == expected


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    ("n", "bounds"),
    [(2, []), (3, []), (4, []), (1, [(0.98, 3), (0.98, 3)]), (1, [(0.1, 0.11), (-20, 90)])],
)
def test_parts_with_nodes_of_their_own_touch_unless_there_is_a_gap(kinds_anywhere, cell, n, bounds):
    for gap, expected in ((0, ["parts"]), (1e-3, [])):
        grid = union(block(cell, 2), block(cell, n, (1 + gap, 2), *bounds))
        assert kinds_anywhere(grid) == expected


@pytest.mark.parametrize("cell", SOLID)
def test_parts_that_share_only_the_rim_of_their_interface_touch(kinds_anywhere, cell):
    grid = union(block(cell, 4), block(cell, 4, (1, 2)))
    assert kinds_anywhere(welded(grid, lambda x: (x[1:] % 1 == 0).any(axis=0))) == ["parts"]


@pytest.mark.parametrize("cell", SOLID)
@pytest.mark.parametrize("stretch", [1, 1.3], ids=["matching", "staggered"])
def test_a_cut_that_ends_inside_a_part_is_a_slit(kinds_anywhere, cell, stretch):
    def lip(x):
        return np.column_stack(
            [x[:, 0], np.where(x[:, 1] < 0.5, (2 * x[:, 1]) ** stretch / 2, x[:, 1]), x[:, 2:]]
        )

    grid = union(block(cell, 6), mapped(block(cell, 6, (1, 2)), lip))
    assert kinds_anywhere(welded(grid, lambda x: x[1] >= 0.5)) == ["slit"]


@pytest.mark.parametrize("cell", SOLID)
@pytest.mark.parametrize("sizes", [(1, 2), (2, 6), (2, 3)])
def test_parts_that_share_some_nodes_of_their_interface_have_hanging_nodes(
    kinds_anywhere, cell, sizes
):
    grid = welded(union(block(cell, sizes[0]), block(cell, sizes[1], (1, 2))))
    assert kinds_anywhere(grid) == ["hanging"]


@pytest.mark.parametrize("cell", SOLID)
@pytest.mark.parametrize("digits", [16, 5])
def test_one_refined_cell_has_hanging_nodes_even_if_warped_and_rounded(cell, digits):
    grid = perturb(block(cell, 3), 0.15, 0)
    middle = np.arange(len(grid.cells)) == len(grid.cells) // 2
    grid = welded(union(only(grid, ~middle), refine(only(grid, middle))))
    assert kinds(mapped(grid, lambda x: x.round(digits))) == ["hanging"]


@pytest.mark.parametrize("cell", CELLS)
def test_cells_with_nodes_of_their_own_touch_and_hide_no_overlap(cell):
    whole = block(cell, 3)
    cells = np.arange(whole.cells.size).reshape(whole.cells.shape)
    grid = Grid(cell, whole.points[whole.cells.ravel()], cells)
    assert kinds(grid) == ["parts"]
    assert len(contacts(grid)[0].slots) == np.sum(whole.twins >= 0) / 2
    for inner in (block(cell, 1, *[(0.4, 0.6)] * 3), only(whole, [len(cells) // 2])):
        assert kinds(union(grid, inner)) == ["overlap"]


def test_a_slit_does_not_hide_a_hanging_node_at_its_tip():
    grid = union(block("quadrilateral", 4), block("quadrilateral", 4, (1, 2)))
    grid = welded(grid, lambda x: x[1] >= 0.5)
    last = np.arange(32) == 11
    grid = welded(union(only(grid, ~last), refine(only(grid, last))), lambda x: x[1] >= 0.5)
    assert kinds(grid) == ["hanging", "slit"]


def test_tetrahedra_that_cut_a_common_square_differently_do_not_conform(kinds_anywhere):
    right = mapped(block("tetrahedron", 2, (1, 2)), lambda x: x * [1, -1, 1] + [0, 1, 0])
    assert kinds_anywhere(welded(union(block("tetrahedron", 2), right))) == ["hanging"]


@pytest.mark.parametrize(("cell", "order"), [*product(SOLID, (1, 2))])
def test_two_meshes_of_a_curved_interface_are_found_though_slivers_part_them(cell, order):
    inner = ring(cell, (1, 2), 12, order=order)
    for n, joined in ((12, []), (24, ["hanging"])):
        grid = union(inner, ring(cell, (2, 3), n, order=order))
        assert (kinds(grid), kinds(welded(grid))) == (["parts"], joined)
    assert kinds(union(inner, ring(cell, (2, 3), 7, order=order))) == ["overlap"]


@pytest.mark.parametrize("cell", SOLID)
def test_parts_may_meet_in_a_point_or_an_edge(kinds_anywhere, cell):
    for bounds in ([(1, 2)] * 3, [(1, 2)] * 2):
        grid = union(block(cell, 3), block(cell, 3, *bounds))
        assert kinds_anywhere(grid) == kinds_anywhere(welded(grid)) == []


def test_a_corner_may_rest_on_the_middle_of_a_facet(kinds_anywhere):
    wedge = Grid("triangle", np.array([[1, 0.5], [2, 0], [2, 1]]), np.array([[0, 1, 2]]))
    assert kinds_anywhere(union(block("triangle", 1), wedge)) == []


@pytest.mark.parametrize("cell", SOLID)
@pytest.mark.parametrize("order", [1, 2])
def test_a_warped_mesh_with_random_holes_has_no_contact(kinds_anywhere, cell, order):
    grid = perturb(block(cell, 16 if CELLS[cell].dim == 2 else 4), 0.2, 0)
    grid = only(grid, np.random.default_rng(0).random(len(grid.cells)) < 0.7)
    assert kinds_anywhere(mapped(grid, lambda x: x + 0.05 * np.sin(5 * x[:, ::-1]), order)) == []


@pytest.mark.parametrize("cell", SOLID)
def test_a_strongly_graded_mesh_has_no_contact(cell):
    dim = CELLS[cell].dim
    assert kinds(grade(l_shape(cell, [(-1, 1)] * dim, 8), 12, ("reentrant",))) == []
    assert kinds(grade(block(cell, 6), 14, ("xmin", "ymin"))) == []


def test_a_narrow_notch_is_not_a_slit(kinds_anywhere):
    assert kinds_anywhere(ring("triangle", (1e-3, 1), 12, turns=0.9995)) == []


@pytest.mark.parametrize("name", ["disk-41", "triangle3-41", "tetrahedron3-41b", "hexahedron2-41"])
def test_meshes_from_gmsh_have_no_contact(kinds_anywhere, name):
    assert kinds_anywhere(read(FILES / f"{name}.msh")) == []


def on_mesh(mesh, **sweep):
    return study({"source": 1}, mesh, method="cg", **sweep)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("overlap", r"cells overlap at \(0\.[2-7]\d*, 0\.[2-7]\d*\).*BooleanFragments"),
        ("doubled-line", r'touch at \(0\.5, .*not connected.*touching = "cut"'),
        ("unjoined-41", r"touch at \(1, .*not connected"),
    ],
)
@pytest.mark.parametrize("source", ["file", "function"])
def test_a_study_refuses_a_contact_with_its_place_and_cure(name, message, source):
    path = FILES / f"{name}.msh"
    meshes = {"file": path, "function": lambda: distribute(read(path), MPI.COMM_SELF).mesh}
    mesh = {source: meshes[source]}
    with pytest.raises(StudyError, match=f"mesh.{source}: .*{message}"):
        on_mesh(mesh)
    if "touch" in message:
        (note,) = on_mesh(mesh | {"touching": "cut"})._plan.cases[0].recipe.notes
        assert "not connected" in note
    else:
        with pytest.raises(StudyError, match=message):
            on_mesh(mesh | {"touching": "cut"})


def test_a_slit_is_accepted_with_a_note_and_keeps_its_cases_keys():
    slit = welded(union(block("triangle", 2), block("triangle", 2, (1, 2))), lambda x: x[1] >= 0.5)
    plain, cut = (
        on_mesh({"function": lambda: slit} | more, refine=[0, 1])._plan
        for more in ({}, {"touching": "cut"})
    )
    note = "The mesh has a slit at (1, 0): its sides touch, and each is a boundary."
    assert [case.recipe.notes for case in plain.cases] == [(note,)] * 2
    assert list(plain.keys.values()) == list(cut.keys.values())
    assert on_mesh({"file": FILES / "disk-41.msh"})._plan.cases[0].recipe.notes == ()
    assert on_mesh("triangle", n=2)._plan.cases[0].recipe.notes == ()


def test_parts_that_are_cut_on_purpose_are_solved_apart():
    mesh = {"file": FILES / "doubled-line.msh", "touching": "cut"}
    points = {"points": {"left": [0.25, 0.5], "cut": [0.5, 0.5]}}
    rows = study(
        {"source": 1}, mesh, measure=points | {"errors": False}, method="cg", degree=2, refine=2
    )
    (row,) = rows.run(progress=False).to_pandas().itertuples()
    # The Fourier series of the solution on a rectangle of 0.5 by 1, at its centre.
    k = np.arange(1, 40, 2)
    centre = 1 / 32 - np.sum((-1) ** (k // 2) / (np.pi * k) ** 3 / np.cosh(np.pi * k))
    assert (row.left_u, row.cut_u) == pytest.approx((centre, 0), abs=2e-6)


def test_a_released_folder_on_a_mesh_that_is_now_refused_is_reproduced(tmp_path, capsys):
    folder = shutil.copytree(FILES / "hanging-results", tmp_path / "out")
    assert main(["reproduce", str(folder)]) == 0
    assert "note: The mesh has a hanging node" in capsys.readouterr().out
