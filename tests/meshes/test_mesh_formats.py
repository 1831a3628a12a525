"""The formats that meshio reads, facet tags in a second file, and files of another kind."""

import fcntl
import gzip
import re
import shlex
import shutil
import tracemalloc

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from grids import FILES, length, saved, tagged, volume, write_xdmf
from studies import study

from dgstudy import StudyError
from dgstudy.cli import main
from dgstudy.meshes.cells import all_affine
from dgstudy.meshes.formats.conversion import as_grid
from dgstudy.meshes.formats.files import read

PLATE = FILES / "triangle-22.msh"
CAE = """*Heading
** As Abaqus/CAE lays a file out: [0, 2] x [0, 1] in two squares.
*Part, name=Plate
*Node
10, 0., 0.
20, 1., 0.
30, 2., 0.
*NODE, NSET=Top
40, 0., 1.
50, 1., 1.,
60, 2., 1.
*Element, type=CPE4R
7, 10, 20, 50, 40
*Element, type=cpe4r,
 elset=Hard
9, 20, 30,
60, 50
*Elset, elset="Soft part", generate
7, 7, 1
*Elset, elset=All
"soft part", hard
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Nset, nset=Left, instance=Plate-1
10, 40
*Elset, elset=_Outlet_S2, internal, instance=Plate-1
9,
*Surface, type=ELEMENT, name=Outlet
_Outlet_S2, S2
Plate-1.7, S1
*End Assembly
"""


def measures(grid):
    return (
        {name: round(length(grid, name), 9) for name in grid.boundaries},
        {name: round(volume(grid, name), 9) for name in grid.regions},
    )


@pytest.mark.parametrize("name", ["triangle.inp", "quadrilateral2.inp"])
def test_gmshs_abaqus_files_keep_their_names(name):
    lengths, areas = measures(read(FILES / name))
    assert lengths.items() >= {"entrée_gauche": 1, "wall": 3, "hook": 1}.items()
    assert areas.items() >= {"soft": 1, "hard_part": 1, "all": 2}.items()


@pytest.mark.parametrize("name", ["triangle.mesh", "triangle.vtk", "quadrilateral2.vtk"])
def test_gmshs_medit_and_vtk_files_keep_their_numbers(name):
    lengths, areas = measures(read(FILES / name))
    assert lengths.items() >= {"1": 1, "2": 1}.items()
    assert areas == {"1": 1, "2": 1}


@pytest.mark.parametrize(
    "name",
    ["hexahedron.inp", "hexahedron.mesh", *(f"tetrahedron2.{e}" for e in ("inp", "vtk", "vol"))],
)
def test_3d_cells_of_other_formats_have_their_nodes_in_order(name):
    grid = read(FILES / name)
    named = name.endswith(("inp", "vol"))
    assert all_affine(grid.cell, grid.order, grid.points[grid.cells])
    assert volume(grid, "body" if named else "1") == pytest.approx(2)
    assert grid.points[grid.boundaries["top" if named else "1"], 2] == pytest.approx(1)


def test_netgen_boundaries_of_one_name_are_joined():
    assert measures(read(FILES / "triangle.vol")) == ({"wall": 4, "outlet": 1, "4": 1}, {"body": 2})


def test_netgens_older_layout_keeps_its_numbers(tmp_path):
    mesh = meshio.read(FILES / "triangle.mesh")
    meshio.write(tmp_path / "a.vol", meshio.Mesh(mesh.points, mesh.cells, cell_data=mesh.cell_data))
    grid = read(tmp_path / "a.vol")
    assert length(grid, grid.numbers["boundaries"]["2"]) == pytest.approx(1)
    assert volume(grid, grid.numbers["regions"]["2"]) == pytest.approx(1)


@pytest.mark.parametrize("ending", ["vtu", "vtk"])
@pytest.mark.parametrize("binary", [True, False])
def test_meshios_vtk_files_keep_their_numbers(tmp_path, ending, binary):
    mesh = meshio.read(PLATE, "gmsh")
    meshio.write(path := tmp_path / f"plate.{ending}", mesh, binary=binary)
    assert measures(read(path)) == ({"1": 1, "2": 1, "3": 3, "5": 1}, {"1": 1, "2": 1, "7": 2})


def test_medit_coordinates_keep_their_digits(tmp_path):
    text = "MeshVersionFormatted 1 Dimension 2 Vertices 3 0 0 0 0.1 0 0 0 1 0 # three\n"
    text += "Triangles 1 1 2 3 5 RequiredEdges 0 End"
    assert read(saved(tmp_path, text.encode(), "a.mesh")).points[1, 0] == 0.1


def test_abaqus_sets_and_surfaces_name_regions_and_boundaries(tmp_path):
    start, _, rest = CAE.partition("*Elset")
    saved(tmp_path, start.encode("utf-16"), "cells.inp")
    grid = read(saved(tmp_path, f"*INCLUDE, INPUT=cells.inp\r\n*Elset{rest}".encode(), "a.inp"))
    assert measures(grid) == (
        {"Outlet": 2, "Top": 2, "Left": 1},
        {"Hard": 1, "Soft part": 1, "All": 2},
    )
    assert grid.points[grid.cells[grid.regions["Hard"]], 0].min() == 1
    assert sorted(grid.points[grid.boundaries["Outlet"]].mean(axis=1).tolist()) == [
        [0.5, 0],
        [2, 0.5],
    ]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("*End Instance", "5., 0., 0.\n*End Instance", "INSTANCE makes or moves"),
        ("*End Part", "*End Part\n*Part, name=B", "several parts"),
        ("CPE4R", "CPE8R", '"CPE8R" cells are not supported'),
        ("30, 2., 0.", "30, 2., 0.\n30, 3., 0.", "same number"),
        ("_Outlet_S2, S2", "_Outlet_S2,", "which faces"),
        (", hard", ", harder", 'set "HARDER"'),
        ("*Heading", "*Include, input=a.inp", "includes itself"),
    ],
)
def test_an_abaqus_file_that_would_be_misread_is_refused(tmp_path, old, new, cause):
    with pytest.raises(StudyError, match=cause):
        read(saved(tmp_path, CAE.replace(old, new).encode(), "a.inp"))


def cae(folder, part="", assembly=""):
    text = CAE.replace("*End Part", f"{part}*End Part")
    text = text.replace("*End Assembly", f"{assembly}*End Assembly")
    return measures(read(saved(folder, text.encode(), "a.inp")))


def test_a_part_and_the_assembly_name_their_sets_apart(tmp_path):
    part = (
        "*Nset, nset=Set-1\n10, 20, 40, 50\n*Elset, elset=Set-1\n7,\n*Nset, nset=Left\n10, 20, 30\n"
    )
    assembly = """*Nset, nset=Set-1, instance=Plate-1
30, 60
*Elset, elset=Set-1, instance=Plate-1
9,
*Surface, name=Own
Set-1, S2
*Surface, name=Borrowed
Plate-1.Set-1, S1
*Nset, nset=Floor, instance=Plate-1
Left
*Nset, nset=Rim, elset=Plate-1.Set-1
"""
    boundaries, regions = cae(tmp_path, part, assembly)
    assert boundaries == {"Outlet": 2, "Top": 2, "Left": 1, "Plate-1.Left": 2, "Floor": 2} | {
        "Set-1": 1,
        "Own": 1,
        "Borrowed": 1,
        "Rim": 3,
    }
    assert regions == {"Hard": 1, "Soft part": 1, "All": 2, "Set-1": 1, "Plate-1.Set-1": 1}


def test_a_set_of_cells_does_not_hide_the_node_set_of_its_name(tmp_path):
    part = "*Element, type=T2D2\n1, 10, 20\n*Nset, nset=Hard\n30, 60\n"
    boundaries, regions = cae(tmp_path, part)
    assert (boundaries["Hard"], regions["Hard"]) == (1, 1)


@pytest.mark.parametrize(
    ("second", "expected"), [("STEEL", {"Steel": 2}), ("All", {"Steel": 1, "material All": 1})]
)
def test_sections_on_internal_sets_name_regions_by_their_materials(tmp_path, second, expected):
    part = f"""*Elset, elset=_PickedSet2, internal, generate
7, 7, 1
** Section: Section-1
*Solid Section, elset=_PickedSet2, material=Steel
,
*Solid Section, elset=Hard, material={second}
1.,
"""
    named = {"Hard": 1, "Soft part": 1, "All": 2, "_PickedSet2": 1}
    assert cae(tmp_path, part)[1] == named | expected


def test_netgens_packed_file_is_the_same_mesh(tmp_path):
    packed = gzip.compress((FILES / "triangle.vol").read_bytes())
    grid = read(saved(tmp_path, packed, "a.vol.gz"))
    assert grid.fingerprint() == read(FILES / "triangle.vol").fingerprint()
    for content, cause in ((packed[:-20], "truncated"), (gzip.compress(b"0"), "no Netgen mesh")):
        with pytest.raises(StudyError, match=cause):
            read(saved(tmp_path, content, "a.vol.gz"))


@pytest.mark.parametrize("name", ["triangle-22.msh", "triangle-41.msh", "hexahedron-41.msh"])
def test_a_meshio_mesh_has_the_names_and_overlapping_groups_of_its_file(name):
    given, own = as_grid(meshio.read(FILES / name, "gmsh")), read(FILES / name)
    for found, expected in ((given.boundaries, own.boundaries), (given.regions, own.regions)):
        named = {name: len(rows) for name, rows in expected.items() if not name.isdigit()}
        assert named
        assert {name: len(found[name]) for name in named} == named


def test_cell_sets_may_share_facets_and_cells():
    points = [[0.0, 0], [1, 0], [1, 1], [0, 1]]
    cells = [("line", [[0, 1], [1, 2]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    sets = {"floor": [[0], None], "wall": [[0, 1], []], "low": [[], [0]], "all": [[], [0, 1]]}
    numbers = {"cell_data": {"gmsh:physical": [[1, 2], [0, 0]]}, "field_data": {"wall": [2, 1]}}
    grid = as_grid(meshio.Mesh(points, cells, cell_sets=sets, **numbers))
    assert measures(grid) == ({"1": 1, "floor": 1, "wall": 2}, {"0": 1, "low": 0.5, "all": 1})
    assert grid.numbers["boundaries"]["2"] == "wall"
    with pytest.raises(StudyError, match='cell set "far" does not fit'):
        as_grid(meshio.Mesh(points, cells, cell_sets={"far": [[], [2]]}))


@pytest.mark.parametrize("version", ["4.2", "5.1"])
def test_a_strip_in_a_legacy_vtk_file_is_refused(tmp_path, monkeypatch, version):
    monkeypatch.setenv("COLUMNS", "20")
    path = tmp_path / "a.vtk"
    meshio.vtk.write(path, meshio.read(FILES / "square.vtu"), fmt_version=version, binary=False)
    path.write_text(re.sub(r"(CELL_TYPES \d+\s+)5", r"\g<1>6", path.read_text()))
    with pytest.raises(StudyError, match=r"not supported|does not read"):
        read(path)


def test_vtk_cells_that_meshio_would_drop_are_refused(tmp_path, capfd, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")  # which breaks the lines of meshio's warning
    path = tmp_path / "a.vtu"
    meshio.write(path, meshio.read(FILES / "square.vtu"), binary=False)
    text = path.read_text()
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid>")]
    start, mark, rest = text.partition('Name="types"')
    capfd.readouterr()
    for changed, cause in (
        (text.replace(piece, 2 * piece), "several pieces"),
        (start + mark + rest.replace("5", "6", 1), "not supported"),  # a strip of triangles
    ):
        with pytest.raises(StudyError, match=cause):
            read(saved(tmp_path, changed.encode(), "a.vtu"))
    assert capfd.readouterr().err == ""


def two_files(folder, renumber=False):
    """The plate's cells and facets, as FEniCS users write them with meshio."""
    whole = meshio.read(PLATE, "gmsh")
    for name, kind in (("cells", "triangle"), ("facets", "line")):
        points, nodes = whole.points, whole.get_cells_type(kind)
        if renumber and kind == "line":
            points, nodes = points[::-1, :2] * (1 + 1e-8), len(points) - 1 - nodes
        data = {"name_to_read": [whole.get_cell_data("gmsh:physical", kind)]}
        meshio.write(folder / f"{name}.xdmf", meshio.Mesh(points, {kind: nodes}, cell_data=data))
    return folder / "cells.xdmf", folder / "facets.xdmf"


@pytest.mark.parametrize("renumber", [False, True])
def test_a_second_file_names_the_boundaries(tmp_path, renumber):
    grid = read(*two_files(tmp_path, renumber))
    assert measures(grid) == ({"1": 1, "2": 1, "3": 3, "5": 1}, {"1": 1, "2": 1, "7": 2})
    assert np.all(grid.points[grid.boundaries["2"], 0] == 2)


@pytest.mark.parametrize("name", ["interval-41", "quadrilateral2-41", "tetrahedron-22"])
def test_dolfinx_tags_without_points_use_those_of_the_mesh(tmp_path, name):
    mesh, _, facets = tagged(name)
    with XDMFFile(MPI.COMM_SELF, tags := tmp_path / "tags.xdmf", "w") as file:
        file.write_meshtags(facets, mesh.geometry)
    grid = read(write_xdmf(tmp_path / "mesh.xdmf", mesh), tags)
    assert len(grid.boundaries["3"]) == len(facets.indices)
    assert grid.points[grid.boundaries["3"], 0].min() == pytest.approx(2)
    with pytest.raises(StudyError, match="facet_tags"):
        read(tags)


def test_a_study_with_facet_tags_is_solved_and_reproduced_without_its_files(tmp_path):
    cells, facets = two_files(tmp_path)
    problem = {"source": 1, "boundary": {"default": "neumann", "1": "dirichlet"}}
    measure = {"points": {"end": [2, 0.5]}, "errors": False}
    mesh = {"file": cells, "facet_tags": facets}
    results = study(problem, mesh, measure=measure, method="cg", degree=2).run(
        tmp_path / "out", progress=False, report=False
    )
    assert results.to_pandas().end_u[0] == pytest.approx(2)  # u = x (4 - x) / 2
    facets.unlink()
    assert main(["reproduce", str(tmp_path / "out")]) == 0


def test_facets_in_the_wrong_key_are_refused_with_the_right_one(tmp_path):
    cells, facets = two_files(tmp_path)
    floor = meshio.Mesh([[0.0, 0], [0.5, 0]], {"line": [[0, 1]]}, cell_data={"tag": [[1]]})
    meshio.write(tmp_path / "floor.xdmf", floor)
    floor.points[1, 0] = 0.4
    meshio.write(tmp_path / "other.xdmf", floor)
    for mesh, message in (
        ({"file": [cells, facets]}, "facets.xdmf: .*give it as mesh.facet_tags"),
        ({"file": [cells, tmp_path / "floor.xdmf"]}, "floor.xdmf .*give it as mesh.facet_tags"),
        ({"file": cells, "facet_tags": cells}, "no whole numbers on elements of dimension 1"),
        ({"file": cells, "facet_tags": tmp_path / "other.xdmf"}, r"no node.* at \(0.4, 0\)"),
        ({"file": cells, "facet_tags": [facets, facets]}, "one for each mesh"),
        ({"file": cells, "facet_tags": ""}, "facet_tags must be the path of a file"),
        ({"file": "a" * 5000 + ".npz"}, "cannot be read"),
        ({"cell": "triangle", "facet_tags": facets}, "needs the cells too"),
    ):
        with pytest.raises(StudyError, match=message):
            study({"source": 1}, mesh, method="cg")


@pytest.mark.parametrize(
    ("label", "old", "new"), [("22", b"2.2 0", b"2.200000 0"), ("41b", b"4.1 1", b"4.10 1")]
)
def test_a_gmsh_version_is_a_number(tmp_path, label, old, new):
    path = FILES / f"triangle-{label}.msh"
    copy = saved(tmp_path, path.read_bytes().replace(old, new, 1))
    assert read(copy).fingerprint() == read(path).fingerprint()


@pytest.mark.parametrize("labels", [("22", "22"), ("41b", "41"), ("41", "41b")])
def test_a_mesh_that_a_file_repeats_is_read_once(tmp_path, labels):
    paths = [FILES / f"triangle-{label}.msh" for label in labels]
    twice = saved(tmp_path, b"".join(path.read_bytes() for path in paths))
    assert read(twice).fingerprint() == read(paths[0]).fingerprint()


def test_a_view_does_not_change_a_mesh_but_a_second_mesh_is_refused(tmp_path):
    assert volume(read(FILES / "with-view-41.msh")) == pytest.approx(1)
    with pytest.raises(StudyError, match="two meshes"):
        read(saved(tmp_path, PLATE.read_bytes() + (FILES / "hanging.msh").read_bytes()))


def test_format_2_cannot_tell_whether_one_partition_is_all():
    with pytest.raises(StudyError, match=r"may hold only part.*without partitions"):
        read(FILES / "split-22_1.msh")


def test_the_command_that_a_refusal_gives_makes_a_file_that_is_read(tmp_path, monkeypatch):
    from meshio._cli import main as meshio_main

    monkeypatch.chdir(tmp_path)
    meshio.write("my square.off", meshio.read(FILES / "square.vtu"))
    for path in ("my square.off", shutil.copy(FILES / "ansys.msh", "ansys.msh")):
        with pytest.raises(StudyError, match="meshio convert") as refusal:
            read(path)
        command = shlex.split(str(refusal.value).partition(": meshio ")[2])
        meshio_main(command)
        assert volume(read(command[-1])) == pytest.approx(1)


@pytest.mark.parametrize("ending", ["msh", "xdmf", "vtu", "vtk", "inp", "mesh", "vol", "npz"])
def test_a_huge_file_of_another_kind_is_refused_by_its_first_bytes(tmp_path, ending):
    with open(path := tmp_path / f"zeros.{ending}", "wb") as file:
        file.truncate(2**30)
    tracemalloc.start()
    try:
        with pytest.raises(StudyError, match=r"is not? "):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_hdf5_data_is_read_without_a_lock(tmp_path):
    for ending in ("xdmf", "h5"):
        shutil.copy(FILES / f"meshio.{ending}", tmp_path)
    with open(tmp_path / "meshio.h5") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # so no reader can get one, as on some clusters
        assert volume(read(tmp_path / "meshio.xdmf")) == pytest.approx(2)
