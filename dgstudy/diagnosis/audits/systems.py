"""A method's linear systems on the boxes, and the form of an audit's outcome."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.diagnosis.audits.boxes import AuditBox, AuditBoxes
from dgstudy.diagnosis.audits.manufactured import ManufacturedProblem
from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated, part_of
from dgstudy.discrete.system import System
from dgstudy.fenicsx import matrices
from dgstudy.fenicsx.origins import Origins
from dgstudy.fenicsx.ownership import Owner
from dgstudy.fenicsx.types import Expr
from dgstudy.finding import Cause
from dgstudy.measures.columns import Column
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_MOST_UNKNOWNS = {1: 5_000, 2: 30_000, 3: 16_000}  # about a second for each factorisation


class AuditOutcome(NamedTuple):
    """The entries of `results.evidence.Audit` after its name."""

    result: Literal["passed", "failed", "explains", "suspect", "skipped"]
    note: str
    cause: Cause = Cause.NONE
    norms: tuple[str, ...] = ()
    in_space: dict[str, float] = {}  # noqa: RUF012


class BoxSystem:
    """A method's system on one mesh of one box, with its matrix factorised.

    `shift` times the mass matrix of the primal fields is added, as in an implicit time step.
    """

    def __init__(self, system: System, shift: float = 0.0) -> None:
        self.system, self.d, self.shift = system, system.d, shift
        d = system.d
        self.h = d.problem.terms.domain.cells ** (-1 / d.problem.dimension)
        self.free = ~system.unknowns.constrained
        self.parts = [
            np.unique(cell_unknowns(part_of(d.space, i))) for i in range(len(d.layout.elements))
        ]
        self.primal = self.mask(d.problem.equation.primal)
        self.interpolant = self.vector_of(d.layout.extended(d.problem.exact or {}))
        self.reset()
        matrix = system.matrix()
        self.unshifted = _csr(matrix.mat)
        if shift:
            added = (shift * _selecting(self.primal & self.free) @ self.mass).tocsr()
            entries = added.indptr, added.indices, added.data
            with Owner() as keep:
                mat = keep(PETSc.Mat().createAIJ(added.shape, csr=entries, comm=matrix.mat.comm))
                matrix.mat.axpy(1, mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self._solver = LinearSolver(matrix)

    def close(self) -> None:
        self._solver.close()

    def reset(self) -> None:
        """A nonlinear form is linearised at the polynomial."""
        self.d.essential.update()
        self.d.store(np.where(self.free, self.interpolant, self.system.boundary))
        self.d.store(self.interpolant, self.d.settled)

    @property
    def problem(self) -> ManufacturedProblem:
        return cast(ManufacturedProblem, self.d.problem)

    @property
    def matrix(self) -> Matrix:
        return self._solver.matrix

    @cached_property
    def dense(self) -> np.ndarray:
        return _csr(self.matrix.mat).toarray()

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._solver.solve(b * self.free).x

    def mask(self, fields: Sequence[str]) -> np.ndarray:
        """The unknowns of these fields."""
        mask = np.zeros(self.d.owned, bool)
        for part in {part for name in fields for part in self.d.layout.find(name)[1]}:
            mask[self.parts[part]] = True
        return mask

    def vector_of(self, fields: Mapping[str, Expr]) -> np.ndarray:
        return interpolated(fem.Function(self.d.space), self.d.layout.by_part(fields))

    def cached[T](self, name: str, make: Callable[[], T]) -> T:
        """What `make` gives the first time. It serves all values of the method's Constants."""
        known = getattr(self.d.problem, "derived", {})
        if (self.d, name) not in known:
            known[self.d, name] = make()
        return cast(T, known[self.d, name])

    @cached_property
    def mass(self) -> "csr_matrix":
        """The mass matrix of the equation's fields, with zeros at constrained unknowns."""
        d = self.d
        test, unknown = (d.layout.fields(argument) for argument in d.a.arguments())
        products = (ufl.inner(unknown[n], test[n]) for n in d.problem.shapes if n in test)
        form = self.cached("mass", lambda: d.complete(sum(products) * d.setting.dx))
        free = _selecting(self.free)
        with Owner() as keep:
            return free @ _csr(keep(matrices.assemble(d.compiled(form)))) @ free

    @cached_property
    def capacity(self) -> "csr_matrix":
        """The matrix of the highest derivative in time."""
        with Owner() as keep:
            return _csr(keep(matrices.assemble(self.d.compiled(self.d.mass))))

    @cached_property
    def error(self) -> np.ndarray:
        """The method's solution less the polynomial's interpolant; by one step of Newton's."""
        self.reset()
        d, x = self.d, self.interpolant * self.free
        b = d.vector(d.L) if d.nonlinear else self.system.load() - self.unshifted @ x
        for order, inertia in enumerate(d.inertias if d.problem.in_time else (), 1):
            if inertia is None:
                continue
            mass = self.system.unconstrained(inertia.mass)
            b -= float(self.problem.time_slope) ** order * (mass @ self.interpolant)
            mass.close()
        return self.solve(b) + (self.system.boundary - self.interpolant) * ~self.free


def _csr(mat: PETSc.Mat) -> "csr_matrix":
    from scipy.sparse import csr_matrix  # which is slow to load, and most audits do without

    return csr_matrix(mat.getValuesCSR()[::-1], shape=mat.getSize())


def _selecting(marks: np.ndarray) -> "csr_matrix":
    from scipy.sparse import diags

    return diags(1.0 * marks, format="csr")


@dataclass(frozen=True, eq=False)
class AuditedMethod:
    """A method with its degree and its axes' values, which can be set up on any of the boxes."""

    boxes: AuditBoxes
    system: Callable[[ManufacturedProblem], System]
    norms: Callable[[Discretisation], list[Column]]
    claims: Callable[[Discretisation], dict[str, float]]
    origins: Origins = field(default_factory=Origins)
    _systems: dict[AuditBox, BoxSystem] = field(default_factory=dict)

    def close(self) -> None:
        for discrete in self._systems.values():
            discrete.close()

    def on(self, box: AuditBox) -> BoxSystem:
        if box not in self._systems:
            problem = self.boxes.problem(box)
            with self.origins.recording():
                system, shift = self.system(problem), 0.0
            # Without a part that holds it, the solution may be all but free on a small box.
            if problem.in_time or not (problem.strong_data() or system.findings.motions):
                shift = problem.term_sizes[0] or float(problem.time_slope)
            if problem.in_time or (self.boxes.periodic and problem.first_order):
                shift = problem.growth_bound + (
                    float(problem.time_slope) if problem.first_order else shift
                )
            self._systems[box] = BoxSystem(system, shift)
        return self._systems[box]

    def series(self, box: AuditBox) -> Iterator[BoxSystem]:
        """The systems on ever finer meshes of the box: two, and more while they are cheap."""
        dim = self.boxes.original.dimension
        unknowns = 0.0  # for each block of the mesh
        for count, n in enumerate(self.boxes.sizes_of(box)):
            if count > 1 and unknowns * n**dim > _MOST_UNKNOWNS[dim]:
                return
            yield (discrete := self.on(replace(box, n=n)))
            unknowns = discrete.d.dofs / n**dim


def rates_of(sizes: Sequence[float], values: Sequence[float]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.diff(np.log(values)) / np.diff(np.log(sizes))


def falls_short(rates: np.ndarray, least: float) -> bool:
    """Whether the rates stay below `least`, even if they go on rising as they have."""
    if len(rates) == 1:
        return bool(rates[0] < least / 2)
    return bool(max(rates[-2], rates[-1] + 2 * max(rates[-1] - rates[-2], 0)) < least)
