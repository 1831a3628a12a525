"""Print, as JSON, what test_mesh_domain.py checks about meshes spread over the ranks."""

import json
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.mesh import cell_nodes
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.meshes.formats.conversion import from_dolfinx
from dgstudy.meshes.formats.files import read
from dgstudy.meshes.generation.distortion import perturb
from dgstudy.meshes.generation.shapes import box

WORLD = MPI.COMM_WORLD


def integrals(grid, comm):
    """Measures of the named parts, and the squared jumps of each cell's mean x."""
    domain = distribute(grid, comm)
    mesh, dim = domain.mesh, grid.dim
    field = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    dofs = field.function_space.dofmap.list[:, 0]
    field.x.array[dofs] = mesh.geometry.x[cell_nodes(mesh), 0].mean(axis=1)

    def integral(form):
        return comm.allreduce(fem.assemble_scalar(compile_form(form)))

    def measure(kind, dim, entities):
        tags = dolfinx.mesh.meshtags(mesh, dim, entities, 1)
        return integral(1 * ufl.Measure(kind, mesh, subdomain_data=tags)(1))

    return {
        "h": domain.h,
        "jumps": integral(ufl.jump(field) ** 2 * ufl.dS),
        **{name: measure("ds", dim - 1, domain.facets(name)) for name in grid.boundaries},
        **{name: measure("dx", dim, domain.region(name)) for name in grid.regions},
    }


def wrong_facets(cell, n):
    """How many local facets, ghosts included, are named otherwise than their position says."""
    dim = CELLS[cell].dim
    domain = distribute(box(cell, [(0, 1)] * dim, n), WORLD)
    topology = domain.mesh.topology
    facets = topology.index_map(dim - 1)
    every = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
    x = dolfinx.mesh.compute_midpoints(domain.mesh, dim - 1, every)[:, :dim]
    outside = np.isclose(abs(x - 0.5), 0.5).any(axis=1)
    wrong = len(np.setxor1d(domain.exterior, every[outside]))
    wrong += len(np.setxor1d(domain.facets("xmax"), every[np.isclose(x[:, 0], 1)]))
    # An interior facet that this rank owns needs both of its cells here.
    cells = np.diff(topology.connectivity(dim - 1, dim).offsets)
    wrong += np.count_nonzero((cells + outside)[: facets.size_local] != 2)
    return WORLD.allreduce(int(wrong))


def converted(cell, comm):
    create = {2: dolfinx.mesh.create_unit_square, 3: dolfinx.mesh.create_unit_cube}
    dim = CELLS[cell].dim
    mesh = create[dim](comm, *[4] * dim, dolfinx.mesh.CellType[cell])
    cells = dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] < 0.51)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[1] < 0.01)
    tags = [dolfinx.mesh.meshtags(mesh, d, e, 1) for d, e in ((dim, cells), (dim - 1, facets))]
    return from_dolfinx((mesh, *tags)).fingerprint()


square = [(0, 1), (0, 1)]
perturbed = perturb(box("quadrilateral", square, 6), 0.2, 3)
facts = {
    "plate": integrals(read(Path(__file__).with_name("quadrilateral-41.msh")), WORLD),
    "one cell": integrals(box("quadrilateral", square, 1), WORLD),
    "two cells": integrals(box("quadrilateral", square, (2, 1)), WORLD),
    "perturbed": [integrals(perturbed, comm) for comm in (WORLD, MPI.COMM_SELF)],
    "wrong facets": [wrong_facets(cell, n) for cell in CELLS for n in (1, 2, 5)],
    "converted": [
        [WORLD.allgather(converted(cell, comm)) for cell in list(CELLS)[1:]]
        for comm in (WORLD, MPI.COMM_SELF)
    ],
}
if WORLD.rank == 0:
    print(json.dumps(facts))
