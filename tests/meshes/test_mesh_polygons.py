"""Polygons from files, Voronoi meshes, agglomerates, and the keys that set a cell's space."""

import meshio
import numpy as np
import pytest
from grids import FILES
from partitions import assert_sound, built, count, diameters, recipes, regions, sides, volumes, vtu
from studies import CELLS, study

import dgstudy
from dgstudy import StudyError
from dgstudy.meshes.formats.files import read
from dgstudy.study.counting import entities

# A U round a square, in [0, 3] x [0, 2].
POINTS = [(0, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2)]
RINGS = [[0, 1, 2, 3, 4, 5, 6, 7], [5, 6, 3, 4]]


@pytest.mark.parametrize("ending", ["vtu", "vtk"])
def test_polygons_need_not_be_convex_and_keep_their_regions(tmp_path, ending):
    path = vtu(tmp_path / f"u.{ending}", POINTS, RINGS, material=[7, 8])
    grids = built({"file": path, "cell": "polygon"}, refine=[0, 1, 2])
    assert volumes(grids[0]) == pytest.approx([5, 1])
    assert len(grids[0].cells) == 6 + 2
    for level, grid in enumerate(grids):
        assert_sound(grid, 6, 10)
        assert regions(grid) == pytest.approx({"7": 5, "8": 1})
        assert diameters(grid).max() <= 13**0.5 / 2**level + 1e-12


def test_xdmf_and_functions_give_the_same_polygons(tmp_path):
    path = vtu(tmp_path / "u.vtu", POINTS, RINGS, material=[7, 8])
    (expected,) = recipes({"file": path})
    for other in ({"file": FILES / "polygons.xdmf"}, {"function": lambda: meshio.read(path)}):
        assert recipes(other)[0].fingerprint == expected.fingerprint
    assert read(FILES / "polygons.vtu").fingerprint() == expected.fingerprint


@pytest.mark.parametrize("seed", range(8))
def test_a_jagged_star_and_its_surroundings_are_covered_once(tmp_path, seed):
    random, size = np.random.default_rng(seed), 4 * (2 + seed)
    rays = np.exp(2j * np.pi * (np.arange(size) + 0.5) / size)
    star, rim = rays * random.uniform(0.1, 0.9, size), rays
    half = size // 2
    upper, lower = np.arange(half + 1), np.arange(half, size + 1) % size
    rings = [np.arange(size), *(np.append(i, size + i[::-1]) for i in (upper, lower))]
    rings = [np.roll(ring, random.integers(size))[:: random.choice([-1, 1])] for ring in rings]
    path = vtu(tmp_path / "star.vtu", np.append(star, rim).view(float).reshape(-1, 2), rings)
    grids = built({"file": path}, refine=[0, 1])
    assert volumes(grids[0])[0] == pytest.approx((star.conj() * np.roll(star, -1)).imag.sum() / 2)
    for grid in grids:
        assert_sound(grid, half * np.sin(np.pi / half), 2 * size * np.sin(np.pi / size))


def test_a_file_of_polygons_that_are_all_convex_quadrilaterals_is_an_ordinary_mesh(tmp_path):
    for x, cell in ((1.2, "quadrilateral"), (0.8, "triangle")):
        points = [(0, 0), (2, 0), (x, x), (0, 2), (2, 2)]
        grid = read(vtu(tmp_path / "kite.vtu", points, [[0, 1, 2, 3]]))
        assert (grid.cell, grid.parents is None) == (cell, x > 1)


@pytest.mark.parametrize("name", ["mixed-22", "mixed-41"])
def test_triangles_beside_quadrilaterals_keep_the_names_of_the_same_model(name):
    (plain,) = built({"file": FILES / "triangle-41.msh"})
    for grid in built({"file": FILES / f"{name}.msh"}, refine=[0, 1]):
        assert_sound(grid, 2, 6)
        assert set(np.bincount(grid.parents)) == {1, 2}
        assert (sides(grid), regions(grid)) == (
            pytest.approx(sides(plain)),
            pytest.approx(regions(plain)),
        )
        assert (grid.numbers, grid.interfaces) == (plain.numbers, plain.interfaces)


@pytest.mark.parametrize(
    ("more", "rings", "message"),
    [
        ([], [[0, 1, 7, 2]], r"crosses itself at \(1\.5, 1\)"),
        ([], [[0, 1, 2, 4, 3, 5, 6, 7, 4]], r"touches itself at \(2, 1\)"),
        ([], [RINGS[0], [2, 3, 6, 7]], r"polygon at \(1\.5, 2\) has no area"),
        ([], [RINGS[0], [5, 6, 6, 5]], r"\(1, 1\.5\) has fewer than three"),
        ([(1.5, 0.9)], [RINGS[0], [5, 8, 4, 3, 6]], r"overlap|tangled"),
        ([(1.5, 1.01)], [RINGS[0], [5, 8, 4, 3, 6]], r"gap at \(1\.\d+, 1(\.0\d+)?\)"),
        ([(1.01, 1.01), (1.99, 1.01)], [RINGS[0], [8, 9, 3, 6]], r"gap at \(1"),
    ],
)
def test_bad_polygons_are_refused_with_their_place(tmp_path, more, rings, message):
    with pytest.raises(StudyError, match=f"bad.vtu: .*({message})"):
        built({"file": vtu(tmp_path / "bad.vtu", POINTS + more, rings)})


def test_a_hole_is_no_gap(tmp_path):
    path = vtu(tmp_path / "hole.vtu", [*POINTS, (1.5, 1.5)], [RINGS[0], [5, 8, 4, 3, 6, 6]])
    assert_sound(*built({"file": path}), 5.75, 11 + 2**0.5)


def test_polygons_with_points_of_their_own_can_be_joined(tmp_path):
    points = np.array(POINTS)[np.concatenate(RINGS)]
    path = vtu(tmp_path / "own.vtu", points, [np.arange(8), 8 + np.arange(4)])
    assert_sound(*built({"file": path, "touching": "join"}), 6, 10)


@pytest.mark.parametrize("seed", range(4))
def test_voronoi_cells_fill_the_box_and_are_of_one_size(seed):
    mesh = {"cell": "polygon", "box": [[-1, 2], [0.1, 3.1]], "seed": seed}
    for recipe in recipes(mesh, n=[1, 2, 3, 7, 20]):
        grid = recipe.build()
        assert_sound(grid, 9, 12)
        assert sides(grid) == pytest.approx(dict.fromkeys(["xmin", "xmax", "ymin", "ymax"], 3))
        assert count(grid) == recipe.cells == recipe.n**2
        assert diameters(grid).max() < 2.1 * 3 / recipe.n
        assert volumes(grid).min() > 0.3 * (3 / recipe.n) ** 2
    assert entities(recipe)[2] == pytest.approx(len(grid.cells), rel=0.15)


def test_voronoi_cells_fill_the_l_shape():
    for recipe in recipes({"cell": "polygon", "shape": "l-shape"}, n=[[2, 2], [12, 8]]):
        grid = recipe.build()
        assert_sound(grid, 3, 8)
        assert count(grid) == recipe.cells
        assert sides(grid) == pytest.approx(sides(recipe.coarsest()))
        assert (grid.points[grid.boundaries["reentrant"]] * [1, -1] >= 0).all()


def test_a_voronoi_mesh_depends_on_its_seed_and_not_on_the_order_of_qhulls_triangles(monkeypatch):
    import scipy.spatial

    meshes = recipes({"cell": "polygon"}, n=9, seed=[0, 1])
    before = [recipe.build().fingerprint() for recipe in meshes]
    delaunay = scipy.spatial.Delaunay
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    monkeypatch.setattr(scipy.spatial, "Delaunay", lambda x: delaunay(x @ turn))
    assert [recipe.build().fingerprint() for recipe in meshes] == before
    assert before[0] != before[1]


def test_refined_polygons_are_quadrilaterals_of_about_half_the_size():
    (given,) = built({"cell": "polygon"}, n=5)
    grids = built(given, refine=[0, 1, 2, 3])
    h = np.array([diameters(grid).max() for grid in grids])
    # A centroid is within 2/3 of the diameter of any vertex. From then on, edges halve.
    assert h[1] <= 2 / 3 * h[0]
    assert h[3] <= 2 * h[1] / 4
    assert count(grids[3]) == 16 * count(grids[1]) == len(grids[3].cells) / 2
    assert_sound(grids[3], 1, 4)
    assert sides(grids[3]) == pytest.approx(sides(given))


@pytest.mark.parametrize("cell", [*CELLS, "polygon"])
def test_agglomerates_are_connected_compact_and_of_the_size_asked_for(cell):
    dim = CELLS.get(cell, 2)
    n = (100, 14, 6)[dim - 1]
    mesh = {"cell": cell} | ({} if cell == "polygon" else {"perturbation": 0.15})
    single, *merged = built(mesh, n=n, agglomerate=[1, 2, 3, 8, 30, 10**6])
    for size, grid in zip([2, 3, 8, 30], merged, strict=False):
        assert_sound(grid)
        sizes = np.bincount(grid.parents[np.unique(single.parents, return_index=True)[1]])
        assert sizes.mean() == pytest.approx(size, rel=0.3)
        assert size / 2 < sizes.min() <= sizes.max() <= 2.5 * size
        assert diameters(grid).max() < 3 * dim**0.5 * max(
            1 / n, (size / count(single)) ** (1 / dim)
        )
    assert count(merged[-1]) == 1


@pytest.mark.parametrize(
    ("cell", "size"), [("triangle", 8), ("quadrilateral", 4), ("hexahedron", 8)]
)
def test_agglomerates_of_a_regular_mesh_are_its_blocks(cell, size):
    (grid,) = built({"cell": cell, "agglomerate": size}, n=8)
    assert diameters(grid) == pytest.approx(CELLS[cell] ** 0.5 / 4)


@pytest.mark.parametrize("name", ["triangle-41", "mixed-41", "tetrahedron-22", "hexahedron-41"])
def test_agglomerates_stay_within_regions(name):
    for grid in built({"file": FILES / f"{name}.msh"}, refine=1, agglomerate=[5, 10**6]):
        assert_sound(grid)
    assert count(grid) == (2 if grid.dim == 2 else 1)  # the plate has two regions


def test_extra_degree_is_taken_at_the_true_cells_centroids(tmp_path):
    # The centroid of the U is at y = 0.9, and the mean of its vertices at 1.25.
    mesh = {"file": vtu(tmp_path / "u.vtu", POINTS, RINGS), "extra_degree": "a*10*y"}
    first, second = recipes(mesh, {"a": [1, 0]})
    assert [r.build().extra.tolist() for r in (first, second)] == [[9, 15], [0, 0]]
    assert first.hashed() != second.hashed()
    (recipe,) = recipes({"cell": "hexahedron", "extra_degree": "where(z < 0.5, 2, 0)"}, n=7)
    assert recipe.partitioned
    assert (recipe.build().parents, recipe.build().extra.sum()) == (None, 2 * 3 * 49)


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        ({"extra_degree": "x"}, r"is 0\.333333 at \(0\.333333, .*whole number"),
        ({"extra_degree": -1}, "from 0 to 20"),
        ({"extra_degree": "sqrt(-x)"}, "is nan"),
        ({"extra_degree": 20}, "degree 1 .* 21, .*limit of 20"),
        ({"extra_degree": "z"}, "uses z"),
        ({"agglomerate": 0}, "at least 1"),
        ({"cell": "polygon", "periodic": ["x"]}, "do not match"),
        ({"cell": "polygon", "grading": 2, "towards": "xmin"}, "grading does not go with"),
        ({"cell": "polygon", "perturbation": 0.1}, "random already"),
    ],
)
def test_keys_that_cannot_work_are_refused_before_any_solve(mesh, message):
    with pytest.raises(StudyError, match=message):
        recipes({"cell": "triangle"} | mesh, n=2)


@pytest.mark.parametrize("key", [{"agglomerate": 2}, {"space": "P"}, {"extra_degree": 1}])
def test_curved_cells_cannot_form_a_partition(key):
    with pytest.raises(StudyError, match=f"mesh.{next(iter(key))} needs straight cells"):
        recipes({"file": FILES / "quadrilateral2-41.msh"} | key)


def test_an_agglomerate_may_not_meet_itself_across_periodic_sides():
    mesh = {"cell": "quadrilateral", "periodic": ["x"]}
    assert count(*built(mesh, n=4, agglomerate=4)) == 4
    with pytest.raises(StudyError, match="its own neighbour"):
        built(mesh, n=4, agglomerate=16)


def test_space_has_an_effect_and_a_column_on_tensor_cells_only():
    def plan(cell, **sweep):
        return study({"source": 1}, {"cell": cell}, method="sipg", n=2, **sweep)._plan

    both = plan(["triangle", "quadrilateral"], space=["Q", "P"])
    assert [case.axes.get("space") for case in both.cases] == [None, "Q", "P"]
    assert [case.recipe.partitioned for case in both.cases] == [False, False, True]
    assert both.cases[2].recipe.build().parents.tolist() == [0, 1, 2, 3]
    assert list(both.keys.values())[:2] == list(plan(["triangle", "quadrilateral"]).keys.values())
    assert "space" not in plan("triangle", space=["Q", "P"]).axes


def test_a_users_space_and_agglomerate_keep_their_meaning():
    @dgstudy.method("elliptic")
    def own(s, space="P", agglomerate=2.0):
        raise NotImplementedError

    mesh, axes = {"cell": "quadrilateral"}, {"space": "P", "agglomerate": 0.5}
    (case,) = study({"source": 1}, mesh, method=own, n=2, **axes)._plan.cases
    assert (case.arguments, case.recipe.partitioned) == (axes, False)
    parameters = {"space": 2, "agglomerate": 3}
    (case,) = study({"source": "space*agglomerate"}, mesh, parameters, method="cg", n=2)._plan.cases
    assert (case.parameters, case.recipe.partitioned) == (parameters, False)
    with pytest.raises(StudyError, match="is also a parameter"):
        recipes(mesh, parameters, n=2, agglomerate=[1, 2])
