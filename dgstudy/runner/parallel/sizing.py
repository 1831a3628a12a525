"""The size of each group of cases, known before anything is built."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import basix
import basix.ufl
import numpy as np
from petsc4py import PETSc

from dgstudy.diagnosis.stand_in import HIGHER_DEGREE
from dgstudy.discrete.matrix_free.choice import Extent, has_kernels
from dgstudy.fenicsx.elements import is_broken, trace_in
from dgstudy.fenicsx.types import Element
from dgstudy.machine.memory import factorisation_memory
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.generation import barycentric
from dgstudy.meshes.grid import Grid
from dgstudy.meshes.partitions import true_cells
from dgstudy.methods.interface import PENALTY
from dgstudy.solvers.choice import Structure, choose, is_large
from dgstudy.solvers.time.explicit import Explicit
from dgstudy.study import counting
from dgstudy.study.cases import Case
from dgstudy.study.plan import Plan
from dgstudy.study.recipe import DIMENSIONS, Recipe

LONG_CALLS = 3_000_000  # matrix entries from which one call into PETSc can take seconds


@dataclass(frozen=True)
class Size:
    unknowns: int
    entries: int  # of the matrix, roughly
    memory: float  # bytes over all ranks, roughly
    stored: bool = True  # the matrix is


class Sizing:
    """Not collective."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._elements: dict[object, Element] = {}

    def size(self, case: Case, grid: Grid | None = None) -> Size:
        """On the mesh of the case's recipe, or on one that has been adapted from it."""
        element, table = self._element(case), self._plan.problem(case)
        dim, entities = DIMENSIONS[case.recipe.cell], counting.entities(case.recipe)
        partitioned, cells = case.recipe.partitioned, case.recipe.cells
        if grid:
            partitioned = grid.parents is not None or grid.extra is not None
            cells = true_cells.count(grid)
        entities = grid.entities if grid else entities
        if case.method.barycentric:
            entities = barycentric.entities(entities)
        per_entity = [counts[0] for counts in element.num_entity_dofs]
        unknowns = sum(count * each for count, each in zip(entities, per_entity, strict=True))
        coupled = PENALTY.name in case.arguments or element.discontinuous
        # Cells overlap in the unknowns that they share, and couple across facets with a penalty.
        shared = unknowns / (entities[dim] * element.dim)
        neighbours = 2 * entities[dim - 1] / entities[dim] if coupled else 0
        entries = entities[dim] * element.dim**2 * (1 + neighbours * shared) * (1 + shared) / 2
        iterates = is_large(dim, unknowns) and self._inversion(case, unknowns) != "direct"
        memory, stored = 1000.0 * entities[dim] + 300 * unknowns, True
        if any(map(trace_in, element.sub_elements)) and self._plan.solver.condense is not False:
            # Only the traces' matrix is assembled. Cells keep their blocks, and inverses of them.
            entries = entities[dim] * (element.dim - per_entity[dim]) ** 2
            memory += (24 + 16 * bool(case.steps)) * entities[dim] * element.dim**2
            memory += factorisation_memory(entries, entities[dim], dim)
        elif partitioned:
            unknowns, entries, pieces = _on_partition(case.recipe, element, entities[dim], grid)
            memory += pieces + factorisation_memory(entries, cells, dim)
        elif self._steps_are_generated(case, element, unknowns):
            stored = False
        elif (own := self._without_matrix(case, element, unknowns)) is not None:
            memory, stored = memory + own, False
        elif iterates:
            memory += entries * (36 if element.is_mixed else 16)
        else:
            memory += factorisation_memory(entries, entities[dim], dim)
        if self._plan.measure.errors and table.loaded and "exact" not in table.data:
            memory *= 1 + ((case.degree + HIGHER_DEGREE + 1) / (case.degree + 1)) ** (2 * dim)
        return Size(unknowns, round(entries), memory, stored)

    def _steps_are_generated(self, case: Case, element: Element, unknowns: int) -> bool:
        """Whether the case is expected to need no matrix for that reason."""
        steps = (case.steps or 0) * isinstance(case.scheme, Explicit)
        broken = all(map(is_broken, element.sub_elements if element.is_mixed else [element]))
        dim = DIMENSIONS[case.recipe.cell]
        structure = Structure(dim, unknowns, discontinuous=broken, explicit_steps=steps)
        if self._plan.measure.constants or not choose(structure, self._plan.solver).generate:
            return False
        return self._plan.probe.time_order(case) == 1

    def _without_matrix(self, case: Case, element: Element, unknowns: int) -> float | None:
        """The bytes that the kernels take, if the case is expected to need no matrix."""
        plan, table, cell = self._plan, self._plan.problem(case), case.recipe.cell
        extent = Extent(cell, case.degree, element.dim, unknowns)
        if not extent.is_large() or self._inversion(case, unknowns) != "matrix-free":
            return None
        asked = bool(plan.measure.constants or plan.measure.eigenvalues)
        estimated = table.loaded and "exact" not in table.data
        if asked or estimated or (DIMENSIONS[cell] == 2 and not is_large(2, unknowns)):
            return None
        return extent.memory

    def _inversion(self, case: Case, unknowns: int) -> str:
        """That of a large case, if it is as benign as Poisson's equation."""
        kernels = self._plan.probe.has(has_kernels, case)
        structure = Structure(DIMENSIONS[case.recipe.cell], unknowns, has_kernels=kernels)
        return choose(structure, self._plan.solver).inversion

    def _element(self, case: Case) -> Element:
        key = (case.method.function, case.degree, case.recipe.cell, case.structure)
        if key not in self._elements:
            # A method that fails here fails again in its own rows, with the cause.
            found = self._plan.probe.element(case)
            self._elements[key] = found or basix.ufl.element("DG", case.recipe.cell, case.degree)
        return self._elements[key]


def _on_partition(
    recipe: Recipe, element: Element, pieces: int, grid: Grid | None
) -> tuple[int, float, float]:
    """The true cells' unknowns and matrix entries, and the bytes for the matrix on their pieces."""
    dim, extra, count, piece = DIMENSIONS[recipe.cell], None, recipe.cells, recipe.cell
    if grid:
        extra, count, piece = grid.extra, true_cells.count(grid), grid.cell
    elif recipe.extra_degree:  # by a coarse mesh's share of each degree
        counts = tuple(min(count, 8) for count in recipe.counts)
        extra = (
            replace(recipe, n=min(recipe.n, 8), counts=counts, refine=0, regions=()).build().extra
        )
    tensor = not (CELLS[recipe.cell].simplex or recipe.total_degree or pieces > count or grid)

    def size(more: int, tensor: bool) -> int:
        parts = element.sub_elements if element.is_mixed else [element]
        degrees = [
            (math.prod(e.reference_value_shape), e.embedded_superdegree + more) for e in parts
        ]
        return sum(n * ((p + 1) ** dim if tensor else math.comb(p + dim, p)) for n, p in degrees)

    added, shares = np.unique([0] if extra is None else extra, return_counts=True)
    sizes = np.array([size(int(more), tensor) for more in added])
    cells = count * shares / shares.sum()
    neighbours = 2 * dim if pieces == count else (2, 6, 14)[dim - 1]
    on_piece = size(int(added[-1]), not CELLS[piece].simplex)
    return round(cells @ sizes), cells @ sizes**2 * (1 + neighbours), 120.0 * pieces * on_piece**2


def obstacle_to(size: Size, memory: float, ranks: int) -> str:
    """Why a case of this size cannot run, if it cannot."""
    largest = min(np.iinfo(PETSc.IntType).max, 2**31 * ranks)
    estimate = f"{size.unknowns:,} unknowns and about {size.memory / 1e9:,.1f} GB of memory"
    if size.unknowns > largest or size.stored * size.entries / ranks > np.iinfo(PETSc.IntType).max:
        return (
            f"needs {estimate}, and its {size.entries:.2g} matrix entries overflow 32-bit indices"
        )
    if size.memory > memory:
        return f"needs {estimate}, but there are {memory / 1e9:,.1f} GB"
    return ""


def grouped(cases: Sequence[Case]) -> list[list[Case]]:
    """The cases that share a mesh and a space, or that are the cycles of one chain."""
    groups: dict[object, list[Case]] = {}
    for case in cases:
        shared = (case.recipe, case.method.function, case.degree, case.structure)
        groups.setdefault(case.cycle.chain if case.cycle else shared, []).append(case)
    return list(groups.values())
