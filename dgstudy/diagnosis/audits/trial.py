"""A method on one box, with its matrix factorised, and what an audit finds there."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, cast

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from dgstudy.diagnosis.audits.boxes import Box, Boxes
from dgstudy.diagnosis.audits.specimen import Specimen
from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated, part_of
from dgstudy.discrete.system import System
from dgstudy.fenicsx import matrices
from dgstudy.fenicsx.types import Expr
from dgstudy.finding import Cause
from dgstudy.measures.columns import Column
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Matrix

_MOST_UNKNOWNS = {1: 5_000, 2: 30_000, 3: 16_000}  # about a second for each factorisation


class Outcome(NamedTuple):
    """The entries of `results.evidence.Audit` after its name."""

    result: Literal["passed", "failed", "explains", "suspect", "skipped"]
    note: str
    cause: Cause = Cause.NONE
    norms: tuple[str, ...] = ()


class Trial:
    """With a `shift`, that multiple of the primal fields' mass matrix is added to the matrix."""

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
            added = (shift * sparse.diags(1.0 * (self.primal & self.free)) @ self.mass).tocsr()
            mat = PETSc.Mat().createAIJ(
                added.shape, csr=(added.indptr, added.indices, added.data), comm=matrix.mat.comm
            )
            matrix.mat.axpy(1, mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            mat.destroy()
        self._solver = LinearSolver(matrix)

    def close(self) -> None:
        self._solver.close()

    def reset(self) -> None:
        """A nonlinear form is linearised at the polynomial."""
        self.d.essential.update()
        self.d.store(np.where(self.free, self.interpolant, self.system.boundary))
        self.d.store(self.interpolant, self.d.settled)

    @property
    def problem(self) -> Specimen:
        return cast(Specimen, self.d.problem)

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
        marks = np.zeros(self.d.owned, bool)
        for part in {part for name in fields for part in self.d.layout.find(name)[1]}:
            marks[self.parts[part]] = True
        return marks

    def vector_of(self, fields: Mapping[str, Expr]) -> np.ndarray:
        return interpolated(fem.Function(self.d.space), self.d.layout.by_part(fields))

    def once[T](self, name: str, make: Callable[[], T]) -> T:
        """A form serves all values of the method's Constants."""
        known = getattr(self.d.problem, "derived", {})
        if (self.d, name) not in known:
            known[self.d, name] = make()
        return cast(T, known[self.d, name])

    @cached_property
    def mass(self) -> sparse.csr_matrix:
        """Of the equation's fields, among the free unknowns."""
        d = self.d
        test, trial = (d.layout.fields(argument) for argument in d.a.arguments())
        products = (ufl.inner(trial[n], test[n]) for n in d.problem.shapes if n in test)
        form = self.once("mass", lambda: d.complete(sum(products) * d.setting.dx))
        mat, free = matrices.assemble(d.compiled(form)), sparse.diags(1.0 * self.free)
        found = _csr(mat)
        mat.destroy()
        return free @ found @ free

    @cached_property
    def error(self) -> np.ndarray:
        """The method's solution less the polynomial's interpolant; by one step of Newton's."""
        self.reset()
        d, x = self.d, self.interpolant * self.free
        b = d.vector(d.L) if d.nonlinear else self.system.load() - self.unshifted @ x
        if d.problem.in_time:
            mass = self.system.unconstrained(d.mass)
            b -= float(self.problem.pace) * (mass @ self.interpolant)
            mass.close()
        return self.solve(b) + (self.system.boundary - self.interpolant) * ~self.free


def _csr(mat: PETSc.Mat) -> sparse.csr_matrix:
    return sparse.csr_matrix(mat.getValuesCSR()[::-1], shape=mat.getSize())


@dataclass(frozen=True, eq=False)
class Subject:
    """A method with its degree and its axes' values."""

    boxes: Boxes
    system: Callable[[Specimen], System]
    norms: Callable[[Discretisation], list[Column]]
    claims: Callable[[Discretisation], dict[str, float]]
    _trials: dict[Box, Trial] = field(default_factory=dict)

    def close(self) -> None:
        for trial in self._trials.values():
            trial.close()

    def trial(self, box: Box) -> Trial:
        if box not in self._trials:
            problem = self.boxes.specimen(box)
            system, shift = self.system(problem), 0.0
            # Without a part that holds it, the solution may be all but free on a small box.
            if problem.in_time or not (problem.strong_data() or system.findings.motions):
                shift = problem.stiffness[0] or float(problem.pace)
            if problem.in_time or (self.boxes.periodic and problem.first_order):
                shift = problem.growth + (float(problem.pace) if problem.first_order else shift)
            self._trials[box] = Trial(system, shift)
        return self._trials[box]

    def series(self, box: Box) -> Iterator[Trial]:
        """On finer and finer meshes of the box: two at least, and more while they are cheap."""
        dim = self.boxes.original.dimension
        unknowns = 0.0  # for each block of the mesh
        for count, n in enumerate(self.boxes.sizes):
            if count > 1 and unknowns * n**dim > _MOST_UNKNOWNS[dim]:
                return
            yield (trial := self.trial(replace(box, n=n)))
            unknowns = trial.d.dofs / n**dim


def rates_of(sizes: Sequence[float], values: Sequence[float]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.diff(np.log(values)) / np.diff(np.log(sizes))


def falls_short(rates: np.ndarray, least: float) -> bool:
    """Whether the rates stay below `least`, even if they go on rising as they have."""
    if len(rates) == 1:
        return bool(rates[0] < least / 2)
    return bool(max(rates[-2], rates[-1] + 2 * max(rates[-1] - rates[-2], 0)) < least)
