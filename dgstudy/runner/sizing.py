"""The size of each group of cases, known before anything is built."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
from petsc4py import PETSc

from dgstudy.fenicsx.types import Element
from dgstudy.meshes import barycentric
from dgstudy.meshes.grid import Grid
from dgstudy.runner.estimate import HIGHER_DEGREE
from dgstudy.solvers.memory import factorisation_memory, prefers_iteration
from dgstudy.study.cases import Case
from dgstudy.study.mesh_table import DIMENSIONS
from dgstudy.study.plan import Plan


@dataclass(frozen=True)
class Size:
    unknowns: int
    entries: int  # of the matrix, roughly
    memory: float  # bytes over all ranks, roughly


class Sizing:
    """Not collective."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._elements: dict[object, Element] = {}
        self._counts: dict[object, list[int]] = {}

    def size(self, case: Case) -> Size:
        element, table = self._element(case), self._plan.problem(case)
        dim, entities = DIMENSIONS[case.recipe.cell], self._entities(case)
        if case.method.barycentric:
            entities = barycentric.entities(entities)
        per_entity = [counts[0] for counts in element.num_entity_dofs]
        unknowns = sum(count * each for count, each in zip(entities, per_entity, strict=True))
        coupled = "sigma" in case.arguments or element.discontinuous
        # Cells overlap in the unknowns that they share, and couple across facets with a penalty.
        shared = unknowns / (entities[dim] * element.dim)
        neighbours = 2 * entities[dim - 1] / entities[dim] if coupled else 0
        entries = entities[dim] * element.dim**2 * (1 + neighbours * shared) * (1 + shared) / 2
        iterates = self._plan.solver.kind != "direct" and prefers_iteration(dim, unknowns)
        memory = 1000.0 * entities[dim] + 300 * unknowns
        if iterates:
            memory += entries * (36 if element.is_mixed else 16)
        else:
            memory += factorisation_memory(entries, entities[dim], dim)
        if self._plan.measure.errors and table.loaded and "exact" not in table.data:
            memory *= 1 + ((case.degree + HIGHER_DEGREE + 1) / (case.degree + 1)) ** (2 * dim)
        return Size(unknowns, round(entries), memory)

    def _entities(self, case: Case) -> list[int]:
        """The number of vertices, edges and so on."""
        recipe = case.recipe
        key = (recipe.cell, recipe.shape, recipe.diagonal, recipe.fingerprint)
        if key not in self._counts:
            self._counts[key] = _count_entities(recipe.coarsest())
        coarse, simplex = self._counts[key], recipe.cell in ("triangle", "tetrahedron")
        inside = [_inside(dim, simplex, recipe.pieces) for dim in range(len(coarse))]
        return [
            sum(coarse[d] * inside[d][k] for d in range(k, len(coarse))) for k in range(len(coarse))
        ]

    def _element(self, case: Case) -> Element:
        key = (case.method.function, case.degree, case.recipe.cell, case.structure)
        if key not in self._elements:
            # A method that fails here fails again in its own rows, with the cause.
            found = self._plan.probe.element(case)
            self._elements[key] = found or basix.ufl.element("DG", case.recipe.cell, case.degree)
        return self._elements[key]


def _count_entities(grid: Grid) -> list[int]:
    counts = []
    for corners in basix.topology(basix.CellType[grid.cell])[:-1]:
        rows = np.sort(grid.cells[:, corners].reshape(-1, len(corners[0])), axis=1).astype(
            np.uint64
        )
        mixture = (
            np.random.default_rng(0).integers(2**62, size=rows.shape[1], dtype=np.uint64) * 2 + 1
        )
        counts.append(len(np.unique(rows @ mixture)))
    return [*counts, len(grid.cells)]


def _inside(dim: int, simplex: bool, m: int) -> list[int]:
    """The entities of each dimension inside one of dimension `dim` whose edges are cut in m."""
    if not simplex or dim < 2:
        return [math.comb(dim, k) * m**k * (m - 1) ** (dim - k) for k in range(dim + 1)]
    vertices = math.comb(m - 1, dim)
    if dim == 2:
        return [vertices, 3 * math.comb(m, 2), m**2]
    faces = 2 * m**2 * (m - 1)
    return [vertices, vertices + faces - m**3 + 1, faces, m**3]  # by Euler's formula


def obstacle_to(size: Size, memory: float, ranks: int) -> str:
    """Why a case of this size cannot run, if it cannot."""
    largest = min(np.iinfo(PETSc.IntType).max, 2**31 * ranks)
    estimate = f"{size.unknowns:,} unknowns and about {size.memory / 1e9:,.1f} GB of memory"
    if size.unknowns > largest or size.entries / ranks > np.iinfo(PETSc.IntType).max:
        return (
            f"needs {estimate}, and its {size.entries:.2g} matrix entries overflow 32-bit indices"
        )
    if size.memory > memory:
        return f"needs {estimate}, but there are {memory / 1e9:,.1f} GB"
    return ""


def grouped(cases: Sequence[Case]) -> list[list[Case]]:
    """The cases that share a mesh and a space."""
    groups: dict[object, list[Case]] = {}
    for case in cases:
        groups.setdefault(
            (case.recipe, case.method.function, case.degree, case.structure), []
        ).append(case)
    return list(groups.values())
