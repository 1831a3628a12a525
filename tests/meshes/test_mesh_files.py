"""Mesh files as Gmsh, DOLFINx and meshio save them. meshes/generate.py describes the fixtures."""

import contextlib
import shutil

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from grids import FILES, length, saved, tagged, volume, write_xdmf

from dgstudy.errors import StudyError
from dgstudy.meshes.cells import CELLS, all_affine
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.meshes.formats.conversion import from_dolfinx
from dgstudy.meshes.formats.files import read
from dgstudy.meshes.generation.refinement import refine

FORMATS = ["22", "22b", "41", "41b"]
PLATES = [
    *(f"{name}-{label}" for name in ("triangle", "parametric") for label in FORMATS),
    *(f"partitioned-{label}" for label in ("22", "41", "41b")),
    *(f"quadrilateral{label}" for label in ("-22b", "-41", "2-41", "3-41")),
    *("saveall-41", "sparse-41", "triangle3-41"),
]
BRICKS = [
    *(f"tetrahedron{label}" for label in ("-22", "-41b", "2-41", "3-41b")),
    *(f"hexahedron{label}" for label in ("-22b", "-41", "2-41")),
]


@pytest.mark.parametrize("name", PLATES)
def test_physical_groups_have_the_measures_of_the_geometry(name):
    grid = read(FILES / f"{name}.msh")
    lengths = {name: length(grid, name) for name in grid.boundaries}
    assert lengths == pytest.approx({"entrée gauche": 1, "2": 1, "wall": 3, "hook": 1})
    areas = {name: volume(grid, name) for name in grid.regions}
    assert areas == pytest.approx({"soft": 1, "hard part": 1, "all": 2})
    assert volume(grid) == pytest.approx(2)
    assert grid.interfaces == ("middle",)
    assert grid.numbers["regions"] == {"1": "soft", "2": "hard part", "7": "all"}
    assert grid.numbers["boundaries"]["1"] == "entrée gauche"
    assert len(grid.points) == len(np.unique(grid.cells))
    assert all_affine(grid.cell, grid.order, grid.points[grid.cells])


@pytest.mark.parametrize("name", BRICKS)
def test_nodes_of_3d_cells_are_in_dolfinx_order(name):
    grid = read(FILES / f"{name}.msh")
    assert all_affine(grid.cell, grid.order, grid.points[grid.cells])
    assert volume(grid, "body") == pytest.approx(2)
    assert np.all(grid.points[grid.boundaries["top"], 2] == 1)


@pytest.mark.parametrize("label", ["22", "41"])
def test_lines_make_a_1d_mesh(label):
    grid = read(FILES / f"interval-{label}.msh")
    assert grid.points[grid.boundaries["end"]].tolist() == [[[2.0]]]
    assert volume(grid, "rod") == pytest.approx(2)


@pytest.mark.parametrize("name", ["disk-41", "saveall-22"])
def test_a_file_without_groups_has_one_boundary(name):
    grid = read(FILES / f"{name}.msh")
    assert list(grid.boundaries) == ["boundary"]
    assert sorted(grid.slots("boundary")) == list(grid.exterior)


def test_second_order_cells_follow_the_circle_and_are_not_refined():
    grid = read(FILES / "disk-41.msh")
    sides = len(grid.exterior)
    angle = np.pi / sides
    # The polygon, and on each side a parabolic segment of 2/3 chord times height.
    area = sides * np.sin(angle) * (np.cos(angle) + 4 / 3 * (1 - np.cos(angle)))
    assert volume(grid) == pytest.approx(area)
    assert not distribute(grid, MPI.COMM_SELF).affine
    with pytest.raises(StudyError, match="list of files"):
        refine(grid)


@pytest.mark.parametrize("label", ["22", "41"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("é", "e\u0301").rstrip().encode(),
        lambda text: text.replace("\n", " \n\n").encode(),
        lambda text: f"$Comments\n$Nodes\n$EndComments\n{text}$Periodic\n0\n$EndPeriodic".encode(),
    ],
)
def test_encoding_line_ends_and_extra_sections_do_not_change_the_mesh(tmp_path, label, save):
    original = FILES / f"triangle-{label}.msh"
    copy = saved(tmp_path, save(original.read_text("utf-8")), "ma pièce.MSH")
    assert read(copy).fingerprint() == read(original).fingerprint()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent.msh", "does not exist"),
        ("generate.py", "must be Gmsh"),
        ("triangle-40.msh", "format 4.0"),
        ("triangle-1.msh", "format 1"),
        ("prism-41.msh", "prisms"),
        ("serendipity-41.msh", "serendipity"),
        ("no-surface-22.msh", "Physical Surface"),
        ("no-surface-41.msh", "Physical Surface"),
        ("no-volume-41.msh", "Physical Volume"),
        ("half-41.msh", "part of the domain may be missing"),
        ("split-22_1.msh", "part of a partitioned mesh"),
        ("split-41_1.msh", "part of a partitioned mesh"),
    ],
)
def test_an_unusable_file_is_refused_with_its_name_and_the_cause(name, cause):
    with pytest.raises(StudyError, match=f"{name}: .*{cause}"):
        read(FILES / name)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"\n1 0 0 0\n", b"\n1 nan 0 0\n", "NaN"),
        (b"\n1 0 0 0\n", b"\n1 0 0 0.1\n", "plane z = constant"),
        (b"\n1 0 0 0\n", b"\n1 0.9 0.8 0\n", "tangled"),
        (b"\n1 0 0 0\n", b"\n1 0,5 0 0\n", "not a number"),
        (b"\n1 0 0 0\n", b"\n1 0.25 0.25 0\n", "degenerate"),
        (b"\n1 0 0 0\n", b"\n99 0 0 0\n", "not listed"),
        (b"$Nodes\n", b"$Nodes\n99999999999999", "count"),
        (b"$Elements\n", b"$Elements\n99999999999999", "count"),
        (b"$MeshFormat", b"solid", "not a Gmsh mesh"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, old, new, cause):
    data = (FILES / "triangle-22.msh").read_bytes()
    with pytest.raises(StudyError, match=cause):
        read(saved(tmp_path, data.replace(old, new)))


@pytest.mark.parametrize("label", FORMATS)
def test_a_file_cut_short_anywhere_is_refused(tmp_path, label):
    data = (FILES / f"triangle-{label}.msh").read_bytes()
    for size in range(0, len(data) - 1, 13):
        with pytest.raises(StudyError, match=r"truncated|empty"):
            read(saved(tmp_path, data[:size]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*(f"triangle-{f}.msh" for f in FORMATS), "meshio-mixed.xdmf"])
def test_a_changed_byte_gives_a_mesh_or_a_refusal(tmp_path, name):
    data, random, accepted = (FILES / name).read_bytes(), np.random.default_rng(0), 0
    for at in random.integers(len(data), size=150):
        changed = data[:at] + bytes([random.choice(list(b"-09 \n\0\x7f\xff"))]) + data[at + 1 :]
        with contextlib.suppress(StudyError):
            accepted += read(saved(tmp_path, changed, name)).dim == 2
    assert 0 < accepted < 150


def test_a_saved_grid_reads_back_whole(tmp_path):
    grid = read(FILES / "quadrilateral2-41.msh")
    grid.save(tmp_path / "copy.npz")
    assert read(tmp_path / "copy.npz").fingerprint() == grid.fingerprint()
    with pytest.raises(StudyError, match="damaged"):
        read(saved(tmp_path, (tmp_path / "copy.npz").read_bytes()[:-40], "short.npz"))


def test_the_fingerprint_covers_names(tmp_path):
    path = FILES / "triangle-41.msh"
    renamed = saved(tmp_path, path.read_bytes().replace(b"wall", b"roof"))
    assert read(renamed).fingerprint() != read(path).fingerprint()


@pytest.mark.parametrize("name", ["interval-41", "triangle-41", "quadrilateral2-41", *BRICKS[2::2]])
@pytest.mark.parametrize("route", ["HDF5", "ASCII", "function"])
def test_dolfinx_meshes_keep_their_tags(tmp_path, name, route):
    mesh, cells, facets = tagged(name)
    if route == "function":
        grid = from_dolfinx((facets, None, mesh, cells))
    else:
        path = tmp_path / "ma pièce.xdmf"
        grid = read(write_xdmf(path, mesh, cells, facets, encoding=XDMFFile.Encoding[route]))
    assert volume(grid) == pytest.approx(2)
    assert all_affine(grid.cell, grid.order, grid.points[grid.cells])
    assert list(grid.regions["7"]) == list(np.flatnonzero(grid.points[grid.cells, 0].max(1) < 1.01))
    assert grid.points[grid.boundaries["3"], 0].min() == pytest.approx(2)
    assert len(grid.boundaries["3"]) == len(facets.indices)


def test_mesh_data_keeps_its_physical_names():
    groups = {"soft part": PhysicalGroup(2, 7), "outlet": PhysicalGroup(1, 3)}
    grid = from_dolfinx(MeshData(*tagged("triangle-41"), None, None, groups))
    assert (volume(grid, "soft part"), length(grid, "outlet")) == pytest.approx((1, 1))
    assert grid.numbers == {"boundaries": {"3": "outlet"}, "regions": {"7": "soft part"}}


@pytest.mark.parametrize("cell", CELLS)
def test_a_cubic_geometry_with_other_nodes_keeps_its_map(cell):
    variant, dim = basix.LagrangeVariant.gll_isaac, CELLS[cell].dim
    element = basix.ufl.element("Lagrange", cell, 3, variant, shape=(dim,))
    points = element.basix_element.points
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.arange(len(points))[None], element, points)
    grid = from_dolfinx(mesh)
    assert all_affine(cell, 3, grid.points[grid.cells])


@pytest.mark.parametrize("name", ["meshio", "meshio-mixed"])
def test_meshio_cell_data_gives_regions(name):
    grid = read(FILES / f"{name}.xdmf")
    areas = {name: volume(grid, name) for name in grid.regions}
    assert areas == pytest.approx({"1": 1, "2": 1, "7": 2})
    assert length(grid, "3" if "mixed" in name else "boundary") == pytest.approx(
        3 if "mixed" in name else 6
    )


def test_a_number_in_two_sets_of_tags_is_not_merged(tmp_path):
    mesh, _, outlet = tagged("triangle-41")
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 0.01)
    floor = dolfinx.mesh.meshtags(mesh, 1, facets, 3)
    floor.name = "floor"
    grid = read(write_xdmf(tmp_path / "mesh.xdmf", mesh, outlet, floor))
    lengths = {name: length(grid, name) for name in grid.boundaries}
    assert lengths == pytest.approx({"facets 3": 1, "floor 3": 2})


def test_missing_or_truncated_hdf5_data_is_refused_quietly(tmp_path, capfd):
    path = shutil.copy(FILES / "meshio.xdmf", tmp_path)
    with pytest.raises(StudyError, match=r"meshio\.h5 is missing"):
        read(path)
    data = (FILES / "meshio.h5").read_bytes()
    for size in (0, 100, len(data) - 50):
        saved(tmp_path, data[:size], "meshio.h5")
        with pytest.raises(StudyError, match="truncated"):
            read(path)
    assert capfd.readouterr().err == ""
