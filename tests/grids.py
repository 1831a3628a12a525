"""Grids and mesh files that several tests of meshes build and measure."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx.io import XDMFFile

from dgstudy.fenicsx.mesh import cell_nodes
from dgstudy.meshes.cells import CELLS, basis, jacobians, lattice
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.meshes.formats.files import read
from dgstudy.meshes.generation.shapes import box
from dgstudy.meshes.grid import Grid

FILES = Path(__file__).parent / "meshes"
SOLID = [cell for cell in CELLS if cell != "interval"]


def block(cell, n, *bounds):
    """A box whose further directions span [0, 1]."""
    return box(cell, [*bounds, (0, 1), (0, 1), (0, 1)][: CELLS[cell].dim], n)


def union(*grids):
    starts = np.cumsum([0, *(len(grid.points) for grid in grids)])
    cells = np.concatenate([grid.cells + start for grid, start in zip(grids, starts, strict=False)])
    return Grid(grids[0].cell, np.concatenate([g.points for g in grids]), cells, grids[0].order)


def welded(grid, where=lambda x: True):
    """The grid with one node for all that coincide, where the condition holds."""
    own = np.where(where(grid.points.T), -1, np.arange(len(grid.points)))
    key = np.column_stack([grid.points.round(12), own])
    _, first, number = np.unique(key, axis=0, return_index=True, return_inverse=True)
    return Grid(grid.cell, grid.points[first], number[grid.cells], grid.order)


def only(grid, cells):
    return Grid(grid.cell, grid.points, grid.cells[cells], grid.order)


def mapped(grid, function, order=1):
    """The image of a grid, with cells of that order."""
    if order > 1:
        x = basis(grid.cell, 1, lattice(grid.cell, order))[:, 0] @ grid.points[grid.cells]
        size, inner = CELLS[grid.cell].size, x[:, CELLS[grid.cell].size :]
        nodes = len(grid.points) + np.arange(inner[..., 0].size).reshape(len(x), -1)
        points = np.concatenate([grid.points, inner.reshape(-1, grid.dim)])
        grid = Grid(grid.cell, points, np.hstack([grid.cells[:, :size], nodes]), order)
    return replace(grid, points=function(grid.points))


def polar(x):
    """The radius is x, and y counts whole turns."""
    angle = 2 * np.pi * x[:, 1]
    return np.column_stack([x[:, 0] * np.cos(angle), x[:, 0] * np.sin(angle), x[:, 2:]])


def ring(cell, radii, n, turns=1, order=1):
    counts = [1, n, 1][: CELLS[cell].dim]
    return welded(mapped(block(cell, counts, radii, (0, turns)), polar, order))


def volume(grid, region=None):
    x = grid.points[grid.cells if region is None else grid.cells[grid.regions[region]]]
    rule = zip(*basix.make_quadrature(basix.CellType[grid.cell], 4), strict=True)
    return sum(
        w * abs(np.linalg.det(jacobians(grid.cell, grid.order, x, p))).sum() for p, w in rule
    )


def length(grid, boundary):
    return np.linalg.norm(np.diff(grid.points[grid.boundaries[boundary]], axis=1), axis=2).sum()


def saved(folder, data, name="mesh.msh"):
    (folder / name).write_bytes(data)
    return folder / name


def tagged(name):
    """A fixture as a DOLFINx mesh, with 7 on the cells in x < 1 and 3 on the side x = 2."""
    mesh = distribute(read(FILES / f"{name}.msh"), MPI.COMM_SELF).mesh
    dim = mesh.topology.dim
    cells = np.flatnonzero(mesh.geometry.x[cell_nodes(mesh), 0].max(axis=1) < 1.01)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] > 1.99)
    cell_tags = dolfinx.mesh.meshtags(mesh, dim, cells.astype(np.int32), 7)
    facet_tags = dolfinx.mesh.meshtags(mesh, dim - 1, facets, 3)
    cell_tags.name, facet_tags.name = "cells", "facets"
    return mesh, cell_tags, facet_tags


def write_xdmf(path, mesh, *tags, encoding=XDMFFile.Encoding.HDF5):
    with XDMFFile(MPI.COMM_SELF, path, "w", encoding) as file:
        file.write_mesh(mesh)
        for tag in tags:
            file.write_meshtags(tag, mesh.geometry)
    return path
