"""The linear systems of a discrete problem at one set of parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.integrals import data_degree
from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated, part_of
from dgstudy.errors import CaseError
from dgstudy.fenicsx.blocks import cell_matrices
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.problems import checks
from dgstudy.problems.findings import Findings
from dgstudy.problems.inspection import inspect
from dgstudy.quadrature.sampling import Sampler, in_cells, integrals
from dgstudy.solvers.direct.cellwise import CellMatrix
from dgstudy.solvers.matrix import Matrix, Unknowns

type Mode = dict[int, Expr]  # by the parts of the space


@dataclass(frozen=True, eq=False)
class System:
    """For the solution less its strong boundary values. Collective throughout."""

    d: Discretisation
    findings: Findings
    modes: list[Mode]  # of the null space
    unknowns: Unknowns

    @property
    def boundary(self) -> np.ndarray:
        return self.d.unknowns_of(self.d.essential.values.x.array)

    def load(self) -> np.ndarray:
        """The right-hand side. It also brings `boundary` up to date."""
        d, flux = self.d, self.findings.enclosed_flux
        d.essential.update()
        b = d.vector(d.L, lifting=True)
        if d.essential.bcs and d.mixed and flux is not None:
            present = self.findings.present_flux
            b = self._with_exact_flux(b, present() if present else flux)
        self.require_finite(b)
        return b * ~self.unknowns.constrained

    @property
    def cellwise(self) -> bool:
        """Whether its matrices stay in their cells' blocks, as they are going to be condensed."""
        d = self.d
        condensed = d.subspace.whole and bool(self.unknowns.interior)
        return condensed and not any(map(d.couples_cells, (d.a, *d.masses)))

    def unconstrained(
        self, form: Form, like: Matrix | None = None, blocked: bool = False
    ) -> Matrix:
        """The form's matrix. `like` is an earlier one, whose nonzero pattern it takes."""
        if self.cellwise and not self.d.couples_cells(form):
            matrix: Matrix = CellMatrix(cell_matrices(self.d.compiled(form)), self.unknowns)
        else:
            matrix = Matrix(self.d.matrix(form, like and like.mat, blocked), self.unknowns)
        try:
            self.require_finite(matrix @ self.unknowns.signs[0])
        except CaseError:
            matrix.close()
            raise
        return matrix

    def matrix(self) -> Matrix:
        """That of `a`, with the identity's rows and columns for the constrained unknowns."""
        return self.unconstrained(self.d.a).constrain(self.unknowns)

    def assembled(self) -> PETSc.Mat:
        """The same as a PETSc matrix, for the caller to keep."""
        if self.d.matrix_free:
            self.d.matrix_free.refuse_a_matrix_beyond_memory("Study.solve returns it")
        mat = self.matrix().mat
        mat.setAttr("space", self.d.space)  # whose communicators the matrix borrows
        return mat

    def holds_time(self, form: Form) -> bool:
        return any(constant is self.d.problem.terms.t for constant in form.constants())

    def require_finite(self, values: np.ndarray) -> None:
        if self.unknowns.sum(float(not np.isfinite(values).all())):
            problem = self.d.problem
            checks.require_finite(problem, data_degree(self.d.degree))
            formulas = "; ".join(map(str, problem.terms.table.formulas()))
            raise CaseError(f"the method's forms or a formula give NaN or infinity: {formulas}")

    @cached_property
    def schur(self) -> Form:
        """Spectrally equivalent to the Schur complement of the multiplier."""
        d, (name, *_) = self.d, self.d.layout.multipliers
        q, p = (d.layout.fields(argument)[name] for argument in d.a.arguments())
        return d.complete(p * q * (self.findings.schur or 1.0) * d.setting.dx)

    def offset(self) -> np.ndarray:
        """The part of the exact solution in the null space, which a solve leaves out."""
        d, exact = self.d, self.d.problem.exact
        if exact is None or not self.modes:
            return np.zeros(d.owned)
        parts = d.layout.by_part(d.layout.extended(exact))
        moments = [
            sum(ufl.inner(parts[i], mode[i]) for i in _in_cells(d) if i in mode and i in parts)
            for mode in self.modes
        ]
        terms = [(Sampler(ufl.as_vector(moments)), in_cells(d.space.mesh, data_degree(d.degree)))]
        sums = integrals(terms, len(moments), self.unknowns.comm)[0]
        return np.linalg.solve(self.unknowns.gram, sums) @ self.unknowns.kernel

    @cached_property
    def _dilation(self) -> tuple[np.ndarray, np.ndarray]:
        """The boundary values of x − mean(x), whose net flux is not zero, and the multiplier 1."""
        d, problem = self.d, self.d.problem
        outwards = problem.x - ufl.as_vector(problem.terms.domain.bounds.mean(axis=0).tolist())
        fields = problem.named(outwards), {d.layout.multipliers[0]: problem.terms.one}
        values, ones = (interpolated(fem.Function(d.space), _mode(d, f)) for f in fields)
        return values * d.essential.constrained, d.unknowns_of(ones * ~d.essential.constrained)

    def _with_exact_flux(self, b: np.ndarray, flux: float) -> np.ndarray:
        """Interpolation changes the data's net flux a little. A dilation puts that right.

        Otherwise it would show as a constant divergence, or magnified in the multiplier's mean.
        """
        (dilation, ones), array = self._dilation, self.d.essential.values.x.array
        values = array.copy()
        array[:] = dilation
        response = self.d.vector(None, lifting=True)
        actual, unit = self.unknowns.sum([ones @ b, ones @ response])
        amount = (flux - actual) / unit if unit else 0.0
        array[:] = values + amount * dilation
        return b + amount * response


def bind(d: Discretisation) -> System:
    """Take in the current parameters: the null space, and what holds for all of their cases."""
    problem, constrained = d.problem, d.subspace.marked(d.essential.constrained)
    findings = d.setting.findings = inspect(problem, d.layout.elements[0], d.mixed)
    multiplier = np.zeros(len(d.essential.constrained), bool)
    for part in d.layout.constraining:
        multiplier[cell_unknowns(part_of(d.space, part))] = True
    free = [problem.named(motion) for motion in findings.motions if not problem.in_time]
    free += [{name: problem.terms.one} for name in findings.floating if name in d.layout.names]
    free += findings.coupled
    overlaps = list(_overlaps(d))
    modes, kernel, weights = [], [], []
    if free or overlaps:
        work = fem.Function(d.space)
        weighting = _weighting(d, work)
        for index, mode in enumerate([*overlaps, *(_mode(d, fields) for fields in free)]):
            vector = d.unknowns_of(interpolated(work, mode))
            if index < len(overlaps) and problem.mesh.comm.allreduce(vector[constrained].any()):
                continue
            modes.append(mode)
            kernel.append(vector)
            weights.append(d.vector(weighting))
    null, weighted = (np.reshape(rows, (len(rows), d.owned)) for rows in (kernel, weights))
    return System(
        d,
        findings,
        modes,
        Unknowns(d.space, constrained, d.subspace.marked(multiplier), null, weighted),
    )


def _mode(d: Discretisation, fields: Mapping[str, Expr]) -> Mode:
    parts = d.layout.by_part(d.layout.extended(fields))
    return {i: value for i, value in parts.items() if not isinstance(value, ufl.classes.Zero)}


def _overlaps(d: Discretisation) -> Iterator[Mode]:
    """A constant that two spaces of a sum both hold can pass from one to the other."""
    for unknown, parts in d.layout.parts():
        holding = [i for i in parts if d.layout.elements[i].embedded_subdegree >= 0]
        shape, one = d.layout.shape(unknown), d.problem.terms.one
        units = [one * ufl.unit_vector(i, *shape) for i in range(*shape)] if shape else [one]
        yield from ({holding[0]: unit, i: -unit} for i in holding[1:] for unit in units)


def _in_cells(d: Discretisation) -> list[int]:
    return [i for unknown, parts in d.layout.parts() for i in parts if not unknown.on_facets]


def _weighting(d: Discretisation, work: fem.Function) -> Form:
    """The mass matrix of the space's parts times the function."""
    test = ufl.TestFunction(d.space)
    if d.on_facets or d.problem.equation.regions:
        u, v = map(d.layout.by_element, (work, test))
        products = [ufl.inner(u[i], v[i]) for i in _in_cells(d)]
        return d.complete(sum(products) * d.setting.dx)
    return d.complete(ufl.inner(work, test) * d.setting.dx)
