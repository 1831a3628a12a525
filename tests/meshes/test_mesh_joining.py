"""Hanging nodes and sides that do not match become conforming pieces, also when refined."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from grids import FILES, SOLID, block, mapped, only, ring, union, welded
from partitions import assert_sound, built, count, diameters, recipes, regions, sides, volumes
from studies import study

from dgstudy import StudyError
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.formats.files import read
from dgstudy.meshes.generation.distortion import perturb
from dgstudy.meshes.generation.refinement import refine
from dgstudy.meshes.grid import Grid


def adapted(cell, seed, rounds=2):
    """The unit box, with random cells refined again and again, and its left side named."""
    random, grid = np.random.default_rng(seed), block(cell, 4 if CELLS[cell].dim == 2 else 2)
    grid = grid if cell == "hexahedron" else perturb(grid, 0.2, seed)
    for _ in range(rounds):
        marked = random.permutation(len(grid.cells)) < len(grid.cells) // 4
        grid = welded(union(only(grid, ~marked), refine(only(grid, marked))))
    facets = grid.facet_points(grid.exterior)
    left = facets[(grid.points[facets, 0] == 0).all(axis=1)]
    return replace(
        grid, boundaries={"left": left}, regions={"last": np.array([len(grid.cells) - 1])}
    )


def turned(grid):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(grid.dim, grid.dim)))[0]
    return mapped(grid, lambda x: x @ turn + 10)


@pytest.mark.parametrize("cell", SOLID)
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.long) for s in (1, 2, 3))])
def test_locally_refined_meshes_keep_their_cells_and_names(cell, seed):
    given = turned(adapted(cell, seed, 3 if CELLS[cell].dim == 2 else 2 - (cell == "tetrahedron")))
    coarse, fine = built(given, refine=[0, 1])
    for grid, children in ((coarse, 1), (fine, 2**given.dim)):
        assert_sound(grid, 1, 2 * grid.dim)
        assert count(grid) == children * len(given.cells)
        assert sides(grid) == pytest.approx({"left": 1})
        assert regions(grid) == pytest.approx({"last": volumes(coarse)[-1]})


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_refinement_gives_the_cells_that_the_mesh_would_have_without_its_hanging_nodes(cell):
    given = adapted(cell, 5)
    (grid,), plain = built(given, refine=2), refine(refine(given))
    x = plain.points[plain.cells]
    expected = np.linalg.norm(x[:, None] - x[:, :, None], axis=3).max(axis=(1, 2))
    assert np.sort(diameters(grid)) == pytest.approx(np.sort(expected))


@pytest.mark.parametrize("cell", SOLID)
@pytest.mark.parametrize("sizes", [(1, 2), (2, 3), pytest.param((3, 4), marks=pytest.mark.long)])
@pytest.mark.parametrize("shared", [True, False])
def test_sides_that_do_not_match_are_joined(cell, sizes, shared):
    given = union(block(cell, sizes[0]), block(cell, sizes[1], (1, 2)))
    mesh = (
        {"function": turned(welded(given))} if shared else {"function": given, "touching": "join"}
    )
    for grid in built(mesh, refine=[0, 1]):
        assert_sound(grid, 2, 6 if given.dim == 2 else 10)


@pytest.mark.parametrize("cell", SOLID)
def test_what_a_small_part_leaves_free_of_a_large_one_stays_boundary(cell):
    given = union(block(cell, 2), block(cell, 2, (1, 2), (0.3, 0.7), (0.1, 0.6)))
    for grid in built({"function": turned(given), "touching": "join"}, refine=[0, 1]):
        assert_sound(grid, *((1.4, 6) if given.dim == 2 else (1.2, 7.8)))
    thin = mapped(given, lambda x: x * [1, 1e-4, 1][: given.dim])
    (grid,) = built({"function": thin, "touching": "join"})
    assert_sound(grid, *((1.4e-4, 4.0002) if given.dim == 2 else (1.2e-4, 3.00048)))


@pytest.mark.parametrize("cell", SOLID)
@pytest.mark.parametrize("offset", [1e-2, 1e-4, 1e-6])
def test_nodes_that_nearly_meet_leave_a_tiny_facet(cell, offset):
    right = block(cell, 2, (1, 2))
    right.points[right.points[:, 1] == 0.5, 1] += offset
    for grid in built(welded(union(block(cell, 2), right)), refine=[0, 1]):
        assert_sound(grid, 2, 6 if grid.dim == 2 else 10)


@pytest.mark.parametrize("cell", SOLID)
def test_coordinates_may_be_rounded_to_single_precision(cell):
    given = mapped(turned(adapted(cell, 0, 1)), lambda x: (x - 10).astype("f4").astype(float))
    for grid in built(given, refine=[0, 1]):
        assert_sound(grid, 1, 2 * grid.dim, rel=1e-5)


def test_tetrahedra_that_cut_a_common_square_differently_are_joined():
    right = mapped(block("tetrahedron", 2, (1, 2)), lambda x: x * [1, -1, 1] + [0, 1, 0])
    for grid in built(welded(union(block("tetrahedron", 2), right)), refine=[0, 1]):
        assert_sound(grid, 2, 10)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.long) for s in range(1, 6))]
)
def test_unrelated_meshes_of_tetrahedra_are_joined(seed):
    def half(n, end):
        grid = perturb(block("tetrahedron", [2, n, n], (0, 2)), 0.24, seed)
        grid.points[:, 0] = grid.points[:, 0].round()
        return only(grid, (grid.points[grid.cells, 0] == end).any(axis=1))

    given = welded(union(half(3, 0), half(4, 2)))
    for grid in built(turned(given), refine=[0, 1]):
        assert_sound(grid, 2, 10)


def test_a_file_of_hexahedra_with_hanging_nodes_keeps_its_names():
    for grid in built({"file": FILES / "hanging-3d.msh"}, refine=[0, 2]):
        assert_sound(grid, 2, 10)
        assert (sides(grid), regions(grid)) == (
            pytest.approx({"3": 1}),
            pytest.approx({"1": 1, "2": 1}),
        )


def test_cells_need_no_point_inside_where_their_vertices_do():
    (grid,) = built({"file": FILES / "hanging.msh"})
    assert (len(grid.points), np.bincount(grid.parents).tolist()) == (8, [3, 2, 2])
    (grid,) = built(welded(union(block("hexahedron", 2), block("hexahedron", 4, (1, 2)))))
    assert np.sum(np.bincount(grid.parents) == 6) >= 4 + 48


@pytest.mark.parametrize(("cell", "order"), [*((c, 1) for c in CELLS), *((c, 2) for c in SOLID)])
def test_joining_nodes_that_match_gives_an_ordinary_mesh(cell, order):
    given = mapped(union(block(cell, 2), block(cell, 2, (1 + 1e-9, 2))), lambda x: x, order)
    (recipe,) = recipes({"function": given, "touching": "join"})
    whole = block(cell, [4, 2, 2][: given.dim], (0, 2))
    assert not recipe.partitioned
    assert (recipe.cell, recipe.notes) == (cell, ())
    assert len(recipe.build().exterior) == len(whole.exterior)


def test_a_cut_stays_open_beside_hanging_nodes():
    left = welded(union(block("quadrilateral", 1), block("quadrilateral", 2, (1, 2))))
    given = union(left, block("quadrilateral", 3, (2, 3)))
    for grid in built({"function": given, "touching": "cut"}, refine=[0, 2]):
        assert sides(grid) == pytest.approx({"boundary": 10})
    with pytest.raises(StudyError, match=r'touch at \(2, .*"join".*"cut"'):
        built(given)


def test_a_named_side_that_is_joined_becomes_an_interface():
    left = block("triangle", 2)
    given = welded(union(left, block("triangle", 3, (1, 2))))
    facets = given.facet_points(given.exterior)
    middle = (given.points[facets, 0] == 1).all(axis=1)
    (grid,) = built(replace(given, boundaries={"seam": facets[middle], "rim": facets[~middle]}))
    assert (sides(grid), grid.interfaces) == (pytest.approx({"rim": 6}), ("seam",))


@pytest.mark.parametrize("cell", SOLID)
@pytest.mark.parametrize("width", [1e-4, 1e-2])
def test_a_gap_between_parts_to_be_joined_is_refused(cell, width):
    given = union(block(cell, 2), block(cell, 3, (1 + width, 2)))
    with pytest.raises(StudyError, match=r"gap at \(1(\.0\d*)?, "):
        built({"function": given, "touching": "join"})


@pytest.mark.parametrize("cell", SOLID)
def test_two_meshes_of_a_curved_interface_leave_a_gap(cell):
    with pytest.raises(StudyError, match=r"gap at \("):
        built(welded(union(ring(cell, (1, 2), 12), ring(cell, (2, 3), 24))))


def test_curved_cells_and_warped_faces_must_match():
    given = welded(union(block("hexahedron", 2), block("hexahedron", 4, (1, 2))))
    with pytest.raises(StudyError, match=r"facets at \(1, .*order 2"):
        built(mapped(given, lambda x: x, 2))
    given.points[0] -= 0.1
    with pytest.raises(StudyError, match=r"must be flat.* is warped"):
        built(given)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_a_saved_partition_is_refined_as_it_was_before(cell, tmp_path):
    (recipe,) = recipes(adapted(cell, 0, 1), refine=1)
    recipe.given.save(tmp_path / "mesh.npz")
    loaded = Grid.load(tmp_path / "mesh.npz")
    assert replace(recipe, given=loaded).build().fingerprint() == recipe.build().fingerprint()
    assert loaded.fingerprint() == recipe.fingerprint != replace(loaded, parents=None).fingerprint()


def test_periodic_sides_of_a_partition_are_joined_where_they_match():
    cell = "quadrilateral"
    given = welded(union(block(cell, 2), block(cell, 3, (1, 2)), block(cell, 2, (2, 3))))
    for grid in built({"function": given, "periodic": ["x"]}, refine=[0, 1]):
        assert sides(grid) == pytest.approx({"boundary": 6})
    given = welded(union(block(cell, 2), block(cell, 3, (1, 2))))
    with pytest.raises(StudyError, match="the sides do not match"):
        built({"function": given, "periodic": ["x"]})


def test_a_folder_that_was_solved_as_separate_domains_is_not_continued(tmp_path, monkeypatch):
    folder = shutil.copytree(FILES / "hanging-results", tmp_path / "out")
    (stored,) = folder.glob("inputs/*.npz")
    assert stored.stem == f"mesh-{read(FILES / 'hanging.msh').fingerprint()[:16]}"
    monkeypatch.chdir(FILES)
    again = study({"source": 1}, {"file": "hanging.msh"}, method="sipg")
    with pytest.raises(StudyError, match=r"the mesh hanging\.msh changed"):
        again.run(folder, progress=False)
