"""The small meshes that a method is audited on, with the study's kinds of boundary."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import cycle, product

from mpi4py import MPI

import basix
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from dgstudy.diagnosis.audits.manufactured import ManufacturedProblem
from dgstudy.diagnosis.audits.solutions import across_interface, of_the_study
from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Expr
from dgstudy.meshes.distributed.domain import Domain, distribute
from dgstudy.meshes.generation import barycentric, distortion, periodic, shapes
from dgstudy.meshes.grid import Grid
from dgstudy.problems import checks
from dgstudy.problems.data import ProblemTable
from dgstudy.problems.problem import Problem
from dgstudy.problems.terms import Terms
from dgstudy.quadrature.sampling import Points, Sampler, cells_of, in_cells, on_facets

# The points that a box shrinks towards, in the study's bounding box. No interface is likely there.
_ANCHORS = ((0.3719, 0.6137, 0.4283), (0.7193, 0.8317, 0.6771))
_SCALES = 0.25 ** np.arange(11)
_KINKS = (ufl.classes.Conditional, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue)
_PERIODIC = "the periodic sides"


@dataclass(frozen=True)
class MeshStyle:
    """What the boxes take from the study's meshes."""

    diagonal: str
    perturbation: float
    counts: tuple[int, ...]  # of cells in each direction; none if the meshes are not dgstudy's
    barycentric: bool
    plain: bool  # the boxes have cells of the same shapes
    own: Callable[[int], Grid]  # the study's coarsest mesh, refined so many times


@dataclass(frozen=True)
class AuditBox:
    """A box within the study's domain, with n cells a side."""

    n: int = 2
    scale: float = 1.0  # of its sides, against the study's bounding box
    anchor: int = 0  # which of `_ANCHORS` it shrinks towards
    uniform: bool = False  # even if the study's meshes are perturbed
    homogeneous: tuple[tuple[int, int], ...] = ()  # the solution's order of vanishing, by side
    own_mesh: bool = False  # the study's coarsest takes the box's place, with each edge cut in n
    own_solution: bool = False  # and the study's exact solution the polynomial's
    interface: bool = False  # its upper half in x has the coefficients of the second anchor


class AuditBoxes:
    """Makes the manufactured problem on each box. `original` is the study's, on a coarse mesh."""

    def __init__(self, original: Problem, style: MeshStyle, degree: int) -> None:
        if original.mesh.topology.dim < original.dimension:
            raise CaseError("it takes place on a box. Audit the method in a study on a flat mesh")
        self.original, self.style = original, style
        self._order = max(original.equation.order, 1)
        self._degree = degree + 2 * self._order
        self._sides = shapes.SIDES[: 2 * original.dimension]
        axes = {int(np.abs(shift).argmax()) for shift in original.terms.domain.shifts}
        self.periodic = sorted(axes)  # the directions in which the boxes are periodic too
        self.fewest = 3 if axes else 1  # cells a side; fewer cannot be joined to themselves
        self._problems: dict[AuditBox, ManufacturedProblem] = {}
        self._resolved: dict[int, tuple[AuditBox, bool]] = {}
        self._constraint_variant: tuple[bool, bool] | None = None

    @property
    def anchors(self) -> range:
        """Where a coefficient jumps, a second box may lie on the other side of the interface."""
        return range(1 + self.original.has_interface)

    @property
    def sizes(self) -> list[int]:
        """The cells a side of the meshes on which rates are taken."""
        sizes = {1: (8, 16, 32, 64), 2: (4, 8, 16, 32), 3: (2, 3, 4, 6, 9)}
        return [n for n in sizes[self.original.dimension] if n >= self.fewest]

    def sizes_of(self, box: AuditBox) -> list[int]:
        """An interface needs a plane of facets in the middle."""
        if box.own_mesh:
            return [1, 2, 4, 8]
        return [n for n in self.sizes if not (box.interface and n % 2)]

    def across_interface(self) -> AuditBox:
        """A box of two materials, on each half of which the coefficients are smooth."""
        if 0 in self.periodic:
            raise CaseError("the mesh is periodic in x")
        scale = min(self.resolved(anchor)[0].scale for anchor in self.anchors)
        return AuditBox(scale=scale, uniform=True, interface=True)

    def require_fitting_data(self, domain: Domain) -> None:
        """The study's boundary data must be those of its exact solution, on this mesh too."""
        terms = self.original.terms
        own = Terms(domain, terms.table, {name: terms.values[name] for name in terms.parameters})
        problem = Problem(own)
        own.set(own.values, own.number("final_time") or 0.0)
        assert problem.exact
        size = checks.magnitude(problem, problem.u(problem.exact))
        for b in filter(lambda b: b.given, problem.boundaries):
            gap = b.value - problem.boundary_value(b.kind, problem.exact, b.alpha)
            points = on_facets(problem.mesh, 3, b.part.facets)
            if checks.magnitude(problem, gap, points) > 1e-9 * size:
                raise CaseError("the boundary data differ from the exact solution's on the mesh")

    def problem(self, box: AuditBox) -> ManufacturedProblem:
        if box not in self._problems:
            self._problems[box] = self._made(box)
        return self._problems[box]

    def resolved(self, anchor: int = 0) -> tuple[AuditBox, bool]:
        """The largest box on which a few cells are in the asymptotic range.

        The coefficients are smooth on it. The flag tells whether the terms of highest order
        outweigh the others there, as the theory of elliptic problems needs.
        """
        if anchor not in self._resolved:
            boxes = (AuditBox(max(self.fewest, 2), float(scale), anchor) for scale in _SCALES)
            smooth = (box for box in boxes if _is_smooth(self.problem(box)))
            if (first := next(smooth, None)) is None:
                raise CaseError("the coefficients are smooth on no box")
            leads = self.problem(first).term_sizes[0] or not self.original.equation.order
            box: AuditBox | None = first if leads else None
            while box and (sizes := self.problem(box).term_sizes)[1] > sizes[0]:
                box = next(smooth, None)
            self._resolved[anchor] = box or first, box is not None
        return self._resolved[anchor]

    def kind(self, side: int) -> str:
        owner = self._owners[side]
        return "periodic" if owner == _PERIODIC else self._table.boundary[owner].kind

    def place(self, side: int) -> tuple[str, str]:
        """The side's kind of boundary, and the name that the study knows it by."""
        owner, own = self._owners[side], self._sides[side]
        return self.kind(side), own if owner == "default" and self.style.counts else owner

    def order(self, side: int) -> int:
        """The order to which a function vanishes on the side, if its boundary data are zero."""
        return self._order * (1 if self.kind(side) == "dirichlet" else 2)

    @cached_property
    def without_data(self) -> list[int]:
        """The sides whose data are zero in the study."""
        problem, terms, sizes = self.original, self.original.terms, []
        final = terms.number("final_time") or 0.0
        for t in {0.37 * final, final}:
            terms.set(terms.values, t)
            sizes.append(
                [
                    checks.magnitude(problem, b.value, on_facets(problem.mesh, 9, b.part.facets))
                    for b in problem.boundaries
                ]
            )
        largest = np.max(sizes, axis=0)
        scale = checks.magnitude(problem, problem.u(problem.exact)) if problem.exact else 0.0
        quiet = {
            name
            for b, size in zip(problem.boundaries, largest, strict=True)
            for name in b.part.name.split(", ")
            if size <= 1e-12 * scale and terms.table.loaded
        }
        return [side for side, owner in enumerate(self._owners) if owner in quiet]

    @cached_property
    def _owners(self) -> list[str]:
        """The key of [problem.boundary] for each side. Every kind gets one, if there is room."""
        terms, sides = self.original.terms, self._sides
        domain, conditions = terms.domain, terms.table.boundary
        named = [name for name in conditions if name != "default" and len(domain.facets(name))]
        covered = np.concatenate([np.zeros(0), *map(domain.facets, named)])
        used = named + ["default"] * bool(len(np.setdiff1d(domain.exterior, covered)))
        owners = {side: side for side in sides if side in named}
        for axis in self.periodic:
            owners |= dict.fromkeys(sides[2 * axis : 2 * axis + 2], _PERIODIC)
        kinds = {conditions[name].kind for name in named if name in owners}
        others = [name for name in used if name not in owners]
        first = {conditions[name].kind: name for name in reversed(others)}
        new = [name for kind, name in first.items() if kind not in kinds]
        waiting = cycle([*dict.fromkeys([*new, *others])] or used or ["default"])
        return [owners.get(side) or next(waiting) for side in sides]

    @cached_property
    def _materials(self) -> list[str]:
        """Two regions, in which a coefficient differs if it is given by region."""
        regions, data = [*self.original.terms.domain.regions], self._table.resolved()
        tables = [data.get(key) for key in self.original.equation.coefficients]
        values = {
            name: [t.get(name, t.get("default")) for t in tables if isinstance(t, dict)]
            for name in regions
        }
        unlike = (name for name in regions if values[name] != values[regions[0]])
        return [regions[0], next(unlike, regions[-1])]

    @cached_property
    def _table(self) -> ProblemTable:
        table = self.original.terms.table
        boundary = {name: replace(c, value=None) for name, c in table.boundary.items()}
        return replace(table, boundary=boundary)

    def _made(self, box: AuditBox) -> ManufacturedProblem:
        joined = {i: self.order(i) for i, owner in enumerate(self._owners) if owner == _PERIODIC}
        homogeneous = dict(box.homogeneous)
        domain, terms = self._domain(box), self.original.terms
        if self.original.equation.multipliers and not self.original.constraints:
            raise CaseError("the equation does not state its multipliers' constraints")
        parameters = {name: terms.values[name] for name in terms.parameters}
        variants = [(False, False), (True, True), (True, False)]
        given = (domain, self._table, parameters, self._degree, homogeneous, joined)
        if box.own_solution:
            return of_the_study(self.original, partial(ManufacturedProblem, *given))
        if box.interface:
            shift = self._bounds(replace(box, anchor=1))[:, 0] - domain.bounds[0]
            return across_interface(partial(ManufacturedProblem, *given), shift, box.scale)
        for variant in [self._constraint_variant] if self._constraint_variant else variants:
            manufactured = ManufacturedProblem(*given, *variant, box.scale)
            if self._constraint_variant or manufactured.meets_constraints:
                self._constraint_variant = variant
                return manufactured
        raise CaseError("no polynomial was found that meets the equation's constraints")

    def _bounds(self, box: AuditBox) -> np.ndarray:
        own, style = self.original.terms.domain, self.style
        (low, high), counts = own.bounds, np.array(style.counts)
        # Its cells have the shape of the study's.
        extent = (high - low) * counts.min() / counts if style.counts else (high - low).min()
        extent = extent * box.scale
        start = low + np.array(_ANCHORS[box.anchor][: len(low)]) * (high - low - extent)
        return np.column_stack([start, start + extent])

    def _domain(self, box: AuditBox) -> Domain:
        own, style = self.original.terms.domain, self.style
        if box.own_mesh:
            grid = style.own(box.n.bit_length() - 1)
            return distribute(barycentric.split(grid) if style.barycentric else grid, MPI.COMM_SELF)
        bounds = self._bounds(box).tolist()
        grid = shapes.box(self.original.mesh.topology.cell_name(), bounds, box.n, style.diagonal)
        if style.perturbation and not box.uniform:
            grid = distortion.perturb(grid, min(style.perturbation, 0.2), 0)
        facets = [grid.boundaries[side] for side in self._sides]
        boundaries = {
            name: np.vstack(
                [
                    facets[0][:0],
                    *(f for f, o in zip(facets, self._owners, strict=True) if o == name),
                ]
            )
            for name in own.boundaries
        }
        cells, filled = np.arange(len(grid.cells)), [*own.regions][-box.anchor :][:1]
        regions = {name: cells if name in filled else cells[:0] for name in own.regions}
        if box.interface and len(regions) > 1:
            upper = grid.points[grid.cells, 0].mean(axis=1) > np.mean(bounds[0])
            first, second = self._materials
            regions = dict.fromkeys(regions, cells[:0]) | {
                first: cells[~upper],
                second: cells[upper],
            }
        grid = replace(grid, boundaries=boundaries, regions=regions)
        grid = barycentric.split(grid) if style.barycentric else grid
        periods = tuple(p for axis in self.periodic for p in periodic.along_axis(grid, axis))
        joined = periodic.joined(replace(grid, periods=periods))
        # A part that no side stands for keeps its name, which a method may ask for.
        return distribute(replace(joined, boundaries=boundaries, interfaces=()), MPI.COMM_SELF)


def _is_smooth(manufactured: ManufacturedProblem) -> bool:
    """Whether the equation takes a linear function nearly to a cubic, so quadrature is exact."""
    mesh, size = manufactured.mesh, int(np.prod(manufactured.shape))
    ramps = [
        0.5
        + manufactured.variation * sum(xi / (9 + i + 2 * j) for j, xi in enumerate(manufactured.xi))
        for i in range(size)
    ]
    fields = manufactured.named(
        ufl.as_vector(ramps) if manufactured.shape else ufl.as_ufl(ramps[0])
    )
    rule = in_cells(mesh, 14 if manufactured.dimension < 3 else 6).reference
    points = Points(mesh, cells_of(mesh), np.vstack([rule, basix.geometry(mesh.basix_cell())]))
    xi = Sampler(ufl.as_vector(manufactured.xi))(points).reshape(-1, manufactured.dimension)
    powers = [p for p in product(range(4), repeat=manufactured.dimension) if sum(p) < 4]
    cubics = np.column_stack([np.prod(xi**p, axis=1) for p in powers])

    def fits(expression: Expr) -> bool:
        values = Sampler(expression)(points).reshape(len(xi), -1)
        if not np.isfinite(values).all():
            return False
        misfit = values - cubics @ np.linalg.lstsq(cubics, values)[0]
        # However small a jump is, the polynomial does not meet its interface condition.
        kinked = any(isinstance(node, _KINKS) for node in unique_pre_traversal(expression))
        return bool(np.abs(misfit).max() <= (1e-7 if kinked else 1e-2) * np.abs(values).max())

    flux = manufactured.flux(fields)
    return fits(manufactured.strong_form(fields)) and (flux is None or fits(flux))
