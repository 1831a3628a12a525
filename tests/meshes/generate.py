"""Write the mesh files that the tests read. Needs gmsh, meshio, h5py and netgen-mesher.

The 2D domain is [0, 2] x [0, 1], in two halves; the 3D domain is that, extruded to z = 1.
Gmsh made overlap.msh and doubled-line.msh from their .geo files, and with-view-41.msh by appending
a view; meshio made square.vtu and ansys.msh. hanging.msh is typed, and hanging-results is a folder
of format 1 on it.
"""

import os
from contextlib import contextmanager
from pathlib import Path

import gmsh
import meshio

FORMATS = {"22": (2.2, 0), "22b": (2.2, 1), "41": (4.1, 0), "41b": (4.1, 1)}


@contextmanager
def model(**options):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    yield gmsh.model.geo
    gmsh.finalize()


def write(name, formats=("41",), **options):
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    for label in formats:
        version, binary = (FORMATS | {"40": (4.0, 0), "1": (1.0, 0)})[label]
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(f"{name}-{label}.msh")


def plate(geo, recombine=(), bodies=(1, 2), order=1):
    """The second half runs clockwise; groups overlap, run backwards or have no name."""
    for tag, (x, y) in enumerate([(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1), (5, 5)], 1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, ends in enumerate([(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)], 1):
        geo.addLine(*ends, tag=tag)
        geo.mesh.setTransfiniteCurve(tag, 3)
    for tag, loop in enumerate([(1, 7, 5, 6), (7, -4, -3, -2)], 1):
        geo.addPlaneSurface([geo.addCurveLoop(loop)], tag)
        geo.mesh.setTransfiniteSurface(tag)
    for tag in recombine:
        geo.mesh.setRecombine(2, tag)
    geo.synchronize()
    add = gmsh.model.addPhysicalGroup
    add(1, [6], 1, "entrée gauche")
    add(1, [3], 2)
    add(1, [1, -2, 6], 3, "wall")
    add(1, [7], 4, "middle")
    add(1, [7, 5], 5, "hook")
    add(0, [7], 9, "far point")
    for tag in bodies:
        add(2, [tag], tag, ("soft", "hard part")[tag - 1])
    if len(bodies) == 2:
        add(2, [1, 2], 7, "all")
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)


def brick(geo, recombine=(True, True), order=1, body=True):
    corner = geo.addPoint(0, 0, 0)
    line = geo.extrude([(0, corner)], 2, 0, 0, [2])[1]
    base = geo.extrude([line], 0, 1, 0, [1], recombine=recombine[0])[1]
    top, volume, *_ = geo.extrude([base], 0, 0, 1, [1], recombine=recombine[1])
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [top[1]], 1, "top")
    if body:
        gmsh.model.addPhysicalGroup(3, [volume[1]], 1, "body")
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)


def plates():
    with model() as geo:
        plate(geo)
        write("triangle", [*FORMATS, "40", "1"])
        write("parametric", FORMATS, SaveParametric=1)
        write("saveall", ["22", "41"], SaveParametric=0, SaveAll=1)
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, [1000 - 7 * int(tag) for tag in tags])
        write("sparse", SaveAll=0)
    with model() as geo:
        plate(geo)
        gmsh.model.mesh.partition(2)
        write("partitioned", ["22", "41", "41b"])
        write("split", ["22", "41"], PartitionSplitMeshFiles=1)
        for label in ("22", "41"):
            os.remove(f"split-{label}_2.msh")
    for name, formats, options in [
        ("quadrilateral", ["22b", "41"], {"recombine": (1, 2)}),
        ("mixed", ["22", "41"], {"recombine": (1,)}),
        ("no-surface", ["22", "41"], {"bodies": ()}),
        ("half", ["41"], {"bodies": (1,)}),
        ("triangle3", ["41"], {"order": 3}),
        ("quadrilateral2", ["41"], {"recombine": (1, 2), "order": 2}),
        ("quadrilateral3", ["41"], {"recombine": (1, 2), "order": 3}),
    ]:
        with model() as geo:
            plate(geo, **options)
            write(name, formats)
    with model(SecondOrderIncomplete=1) as geo:
        plate(geo, recombine=(1, 2), order=2)
        write("serendipity")


def bricks():
    for name, formats, options in [
        ("tetrahedron", ["22", "41b"], {"recombine": (False, False)}),
        ("tetrahedron2", ["41"], {"recombine": (False, False), "order": 2}),
        ("tetrahedron3", ["41b"], {"recombine": (False, False), "order": 3}),
        ("hexahedron", ["22b", "41"], {}),
        ("hexahedron2", ["41"], {"order": 2}),
        ("prism", ["41"], {"recombine": (False, True)}),
        ("no-volume", ["41"], {"body": False}),
    ]:
        with model() as geo:
            brick(geo, **options)
            write(name, formats)


def others():
    with model(MeshSizeMax=0.5) as geo:
        geo.addLine(geo.addPoint(0, 0, 0), geo.addPoint(2, 0, 0))
        geo.synchronize()
        gmsh.model.addPhysicalGroup(0, [2], 1, "end")
        gmsh.model.addPhysicalGroup(1, [1], 1, "rod")
        gmsh.model.mesh.generate(1)
        write("interval", ["22", "41"])
    with model(MeshSizeMin=0.6, MeshSizeMax=0.6, ElementOrder=2):
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        write("disk")
    with model(MeshSizeMin=1):
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.addRectangle(1, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        write("unjoined")


def converted():
    whole = meshio.read("triangle-22.msh")
    meshio.write("meshio-mixed.xdmf", whole, data_format="XML")
    cells = {"triangle": whole.get_cells_type("triangle")}
    tags = {"material": [whole.get_cell_data("gmsh:physical", "triangle")]}
    meshio.write("meshio.xdmf", meshio.Mesh(whole.points, cells, cell_data=tags))


def exported():
    """Other formats, as Gmsh and Netgen themselves write them."""
    for name, build, options, endings in [
        ("triangle", plate, {}, ("inp", "mesh", "vtk")),
        ("quadrilateral2", plate, {"recombine": (1, 2), "order": 2}, ("inp", "vtk")),
        ("tetrahedron2", brick, {"recombine": (False, False), "order": 2}, ("inp", "vtk")),
        ("hexahedron", brick, {}, ("inp", "mesh")),
    ]:
        with model(SaveElementTagType=2) as geo:
            build(geo, **options)
            for ending in endings:
                gmsh.write(f"{name}.{ending}")
    from netgen import csg, geom2d

    plane = geom2d.SplineGeometry()
    plane.AddRectangle((0, 0), (2, 1), bcs=("wall", "outlet", "wall", "default"))
    plane.SetMaterial(1, "body")
    plane.GenerateMesh(maxh=0.7).Save("triangle.vol")
    space = csg.CSGeometry()
    lid = csg.Plane(csg.Pnt(0, 0, 1), csg.Vec(0, 0, 1)).bc("top")
    space.Add((csg.OrthoBrick(csg.Pnt(0, 0, 0), csg.Pnt(2, 1, 2)) * lid).mat("body"))
    mesh = space.GenerateMesh(maxh=2)
    mesh.SecondOrder()
    mesh.Save("tetrahedron2.vol")


def periodic():
    """A parallelogram with the periods (2, 0) and (1/2, 1), and a sector whose sides are turned."""
    with model(MeshSizeMax=0.4) as geo:
        corners = [geo.addPoint(x, y, 0) for x, y in ((0, 0), (2, 0), (2.5, 1), (0.5, 1))]
        sides = [geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)]
        geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.synchronize()
        for copy, source, (x, y) in ((2, 4, (2, 0)), (3, 1, (0.5, 1))):
            shift = [1, 0, 0, x, 0, 1, 0, y, 0, 0, 1, 0, 0, 0, 0, 1]
            gmsh.model.mesh.setPeriodic(1, [copy], [source], shift)
        gmsh.model.mesh.generate(2)
        write("periodic", FORMATS)
        gmsh.model.mesh.setOrder(2)
        write("periodic2")
    with model(MeshSizeMax=0.4) as geo:
        corners = [geo.addPoint(x, y, 0) for x, y in ((1, 0), (2, 0), (0, 2), (0, 1))]
        sides = [geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)]
        geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.synchronize()
        gmsh.model.mesh.setPeriodic(1, [3], [1], [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
        gmsh.model.mesh.generate(2)
        write("turned")


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    plates()
    bricks()
    others()
    converted()
    exported()
    periodic()
