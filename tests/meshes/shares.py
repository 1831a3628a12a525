"""Meshes that the ranks build in shares, against the whole grids. Prints what differs.

The argument k takes every k-th mesh.
"""

import json
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dgstudy.fenicsx.mesh import cell_nodes
from dgstudy.meshes.cells import CELLS, diameters
from dgstudy.meshes.distributed.domain import connect
from dgstudy.meshes.formats.files import read
from dgstudy.meshes.generation import barycentric, shapes
from dgstudy.study.recipe import Recipe

WORLD = MPI.COMM_WORLD
BOUNDS = ((-0.3, 1.1), (0.1, 0.7), (2.0, 3.3))


def of_shapes():
    kinds = [("triangle", diagonal) for diagonal in shapes.DIAGONALS]
    kinds += [(cell, "right") for cell in CELLS if cell != "triangle"]
    for (cell, diagonal), shape in product(kinds, ("box", "l-shape")):
        dim, notched = CELLS[cell].dim, shape == "l-shape"
        if dim == 1 and notched:
            continue
        counts = {1: (17,), 2: (14, 10), 3: (6, 10, 3)}[dim]
        plain = Recipe(cell, 1 + notched, shape, BOUNDS[:dim], diagonal)
        towards = ("reentrant", "ymax") if notched else ("xmin", "xmax")
        axes = tuple("xyz"[2 * notched : dim])
        moved = replace(plain, counts=counts, grading=1.5, towards=towards, perturbation=0.15)
        yield from (plain, replace(plain, perturbation=0.1), replace(moved, seed=7))
        if axes:
            yield replace(moved, periodic=axes[-1:])
            yield replace(plain, n=4 if notched else 3, periodic=axes)


def of_files():
    def recipe(grid, **fields):
        return Recipe(grid.cell, given=grid, fingerprint=grid.fingerprint(), **fields)

    levels = {
        "interval-41": 8,
        "triangle-41": 3,
        "quadrilateral-41": 4,
        "tetrahedron-41b": 3,
        "hexahedron-41": 4,
        "triangle3-41": 0,
        "tetrahedron2-41": 0,
    }
    for name, refine in levels.items():
        yield recipe(read(Path(__file__).with_name(f"{name}.msh")), refine=refine)
    yield recipe(read(Path(__file__).with_name("periodic-41.msh")), refine=2, periodic=("file",))
    yield recipe(read(Path(__file__).with_name("periodic2-41.msh")), periodic=("file",))
    # This one has cells enough for the ranks before it has enough to be joined.
    yield recipe(shapes.box("quadrilateral", BOUNDS[:2], (1, 48)), refine=3, periodic=("x",))
    for cell, counts in {"tetrahedron": (3, 3, 4), "hexahedron": (3, 8, 8)}.items():
        yield recipe(shapes.box(cell, BOUNDS, counts), refine=1, periodic=("x", "y", "z"))


def differences(domain, grid):
    """Ghost cells are known by their nodes, which must be the whole grid's to the last bit."""
    mesh, dim, sides = domain.mesh, grid.dim, len(CELLS[grid.cell].facets)
    topology, whole = mesh.topology, grid.points[grid.cells]
    number = {x.tobytes(): i for i, x in enumerate(whole)}
    cells = [number.get(x.tobytes(), -1) for x in mesh.geometry.x[cell_nodes(mesh), :dim]]
    if -1 in cells:
        return ["nodes"]
    cells, owned = np.array(cells, int), topology.index_map(dim).size_local
    slots = (sides * cells[:, None] + np.arange(sides)).ravel()
    facets = topology.connectivity(dim, dim - 1).array

    def facets_in(chosen):
        return np.unique(facets[np.isin(slots, chosen)])

    across = grid.twins[slots[: sides * owned]]
    seams = np.setdiff1d(replace(grid, same=None).exterior, grid.exterior)
    counts = [topology.index_map(d).size_global for d in (0, dim - 1, dim)]
    pairs = {
        "numbers": (domain.numbers, cells[:owned]),
        "owners": (np.sort(np.concatenate(WORLD.allgather(domain.numbers))), range(len(whole))),
        "ghosts": (np.unique(cells), np.union1d(cells[:owned], across[across >= 0] // sides)),
        "entities": (counts, [grid.entities[d] for d in (0, dim - 1, dim)]),
        "sizes": ([domain.cells, domain.h], [len(whole), diameters(grid.cell, whole).max()]),
        "bounds": (domain.bounds, [grid.points.min(axis=0), grid.points.max(axis=0)]),
        "exterior": (domain.exterior, facets_in(grid.exterior)),
        "seams": (domain.seams, facets_in(seams)),
        "shifts": (domain.shifts, [p.shift for p in grid.periods if grid.same is not None]),
        "names": ([*domain.boundaries, *domain.regions], [*grid.boundaries, *grid.regions]),
    }
    for name in grid.boundaries:
        pairs[f"boundary {name}"] = domain.facets(name), facets_in(grid.slots(name))
    for name, members in grid.regions.items():
        pairs[f"region {name}"] = domain.region(name), np.flatnonzero(np.isin(cells, members))
    return [name for name, pair in pairs.items() if not np.array_equal(*pair)]


found = {}
for index, recipe in enumerate([*of_shapes(), *of_files()][:: int(sys.argv[1])]):
    share, grid = recipe.share(WORLD.rank, WORLD.size), recipe.build()
    found[f"{index} {recipe}"] = differences(connect(share, WORLD), grid)
    if CELLS[grid.cell].simplex and grid.order == 1 and len(grid.cells) < 2000:
        split = differences(connect(share.split(), WORLD), barycentric.split(grid))
        found[f"{index} split {recipe}"] = split
found = WORLD.gather(found)
if WORLD.rank == 0:
    print(json.dumps({name: sorted({d for own in found for d in own[name]}) for name in found[0]}))
