"""Voronoi cells against triangles, and how their set-up grows. On one rank."""

import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import pandas as pd
from dolfinx import fem
from processes import dgstudy

from dgstudy.discrete.spaces.subspace import subspace_of
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.study.recipe import Recipe

STUDY = """
[problem]
equation = "elliptic"
exact = "exp(x)*sin(pi*x)*sin(2*pi*y)"
[mesh]
cell = "{}"
[sweep]
method = "sipg"
degree = {}
n = {}
"""
UNKNOWNS = 200_000


def solve(cell: str, degree: int, folder: Path) -> float:
    cells = UNKNOWNS / ((degree + 1) * (degree + 2) / 2)
    for n in (2, round((cells / (2 if cell == "triangle" else 1)) ** 0.5)):  # the first compiles
        (folder / "study.toml").write_text(STUDY.format(cell, degree, n))
        cost = dgstudy(folder / "study.toml", folder / "out", ranks=1)
    dofs = pd.read_csv(folder / "out" / "results.csv").dofs[0]
    print(f"{cell:<9} p = {degree}: {dofs:,} dofs, {cost.seconds:5.1f} s, {cost.gigabytes:.2f} GB")
    return cost.seconds


def set_up(n: int) -> float:
    """The seconds for the mesh, its pieces and the basis of degree 2."""
    start = time.perf_counter()
    grid = Recipe("triangle", n, bounds=((0, 1), (0, 1)), voronoi=True).build()
    subspace_of(fem.functionspace(distribute(grid, MPI.COMM_SELF).mesh, ("DG", 2)))
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for p in (1, 2, 4):
            triangles, polygons = (solve(c, p, Path(scratch)) for c in ("triangle", "polygon"))
            print(f"  the polygons take {polygons / triangles:.1f} times as long", flush=True)
    _, few, many = map(set_up, (4, 100, 316))
    print(f"set-up: 10,000 cells {few:.1f} s, 99,856 cells {many:.1f} s, {many / few:.1f} times")
