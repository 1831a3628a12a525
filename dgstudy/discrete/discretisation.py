"""One method on one mesh: its space, its compiled forms, and the systems that they give."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dgstudy.discrete.integrals import completed, is_affine
from dgstudy.discrete.interpolation import (
    cell_unknowns,
    facet_patches,
    field_space,
    interpolate,
    interpolated,
)
from dgstudy.discrete.trace import TraceConstant
from dgstudy.errors import CaseError
from dgstudy.fenicsx import matrices
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.scalar import Scalar, watching
from dgstudy.fenicsx.spaces import collapse
from dgstudy.methods.interface import Forms, Method, checked_rates
from dgstudy.methods.setting import Penalised, Setting
from dgstudy.problems import checks
from dgstudy.problems.problem import Fields, Findings, Problem
from dgstudy.solvers.system import Matrix, Unknowns


class Discretisation:
    """Collective throughout. Systems are for the solution less its strong boundary values."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        degree: int,
        arguments: Mapping[str, Any],
        checkpoint: Callable[[], None],
    ) -> None:
        """`checkpoint` raises on every rank if the method has raised on one."""
        self.problem, self.mesh, self.built_in = problem, problem.mesh, method.built_in
        self.setting = Setting(problem, degree, lambda _: checkpoint())
        with watching() as read:
            self.knobs, self.forms = call(method, self.setting, arguments)
        self._assumed = [(scalar, float(scalar)) for scalar in read]
        checkpoint()
        self.space = self.forms.a.arguments()[0].ufl_function_space()
        self.mixed = self.space.ufl_element().is_mixed
        self.element = field_space(self.space, 0).ufl_element()
        self.a, self.L = self.complete(self.forms.a), self.complete(self.forms.L)
        index_map, block = self.space.dofmap.index_map, self.space.dofmap.index_map_bs
        self.owned, self.dofs = index_map.size_local * block, index_map.size_global * block
        self.solution, self.boundary, self._work = (fem.Function(self.space) for _ in range(3))
        self._compiled: dict[int, tuple[ufl.Form, fem.Form]] = {}

        view = field_space(self.space, 0)
        self._patches = facet_patches(view, problem.strong_data()) if self.forms.strong else []
        self.constrained = np.zeros(len(self.solution.x.array), bool)
        if self._patches:
            self.constrained = interpolate(self.boundary, 0, self._patches)
        nodes = np.flatnonzero(self.constrained[::block]).astype(np.int32)
        self.bcs = [fem.dirichletbc(self.boundary, nodes)] if self._patches else []

    def complete(self, form: ufl.Form) -> ufl.Form:
        return completed(form, self.problem.terms, self.element)

    def compiled(self, form: ufl.Form) -> fem.Form:
        if id(form) not in self._compiled:
            self._compiled[id(form)] = form, compile_form(form)
        return self._compiled[id(form)][1]

    def set(self, values: Mapping[str, float]) -> None:
        for name, knob in self.knobs.items():
            knob.value = values[name]

    @property
    def stale(self) -> bool:
        """Whether the method looked at a value that has changed since."""
        return any(float(scalar) != value for scalar, value in self._assumed)

    def is_affine(self, names: Collection[str]) -> bool:
        """Whether the forms hold for all values of these constants, and are affine in them."""
        knobs = [self.knobs[name] for name in names]
        read = any(scalar is knob for scalar, _ in self._assumed for knob in knobs)
        return not read and is_affine(self.a, knobs) and is_affine(self.L, knobs)

    def fields(self, function: Any) -> Fields:
        return Fields(*ufl.split(function)) if self.mixed else Fields(function)

    def rates(self) -> dict[str, float]:
        return checked_rates(self.forms.rates)

    @cached_property
    def trace(self) -> TraceConstant:
        """For a method with other facet terms, that of the equation's own SIPG."""
        operator = getattr(self.problem, "shear" if self.mixed else "operator")
        return TraceConstant(
            self.setting, self.setting.penalised or Penalised(operator), self.element
        )

    @cached_property
    def mass(self) -> ufl.Form:
        v, u = (self.fields(argument).u for argument in self.a.arguments())
        return self.complete(ufl.inner(u, v) * self.setting.dx)

    @cached_property
    def schur(self) -> ufl.Form:
        """Spectrally equivalent to the Schur complement of the pressure."""
        q, pressure = (self.fields(argument).pressure for argument in self.a.arguments())
        problem = self.setting.problem
        weight = 1 / problem.viscosity + (
            0 if problem.compressibility is None else problem.compressibility
        )
        return self.complete(weight * pressure * q * self.setting.dx)

    def bind(self, findings: Findings) -> None:
        """Take in the current parameters: the null space, and what holds for all of their cases."""
        self.findings = self.setting.findings = findings
        pressure = np.zeros(len(self.constrained), bool)
        modes = [
            interpolated(self._work, 0, motion)
            for motion in findings.motions
            if not self.problem.in_time
        ]
        if self.mixed:
            pressure[cell_unknowns(self.space.sub(1))] = True
            if findings.free_pressure:
                modes.append(self._unit_pressure)
        self.unknowns = Unknowns(
            self.space,
            self.constrained[: self.owned],
            pressure[: self.owned],
            np.reshape([mode[: self.owned] for mode in modes], (len(modes), self.owned)),
            np.reshape([self.weighted(mode) for mode in modes], (len(modes), self.owned)),
        )

    @cached_property
    def _unit_pressure(self) -> np.ndarray:
        return interpolated(self._work, 1, self.problem.terms.one)

    @cached_property
    def _dilation(self) -> np.ndarray:
        """The boundary values of x − mean(x), whose net flux is not zero."""
        middle = self.problem.terms.domain.bounds.mean(axis=0)
        return (
            interpolated(self._work, 0, self.problem.terms.x - ufl.as_vector(middle.tolist()))
            * self.constrained
        )

    @cached_property
    def _weighting(self) -> ufl.Form:
        return self.complete(ufl.inner(self._work, ufl.TestFunction(self.space)) * self.setting.dx)

    def weighted(self, array: np.ndarray) -> np.ndarray:
        """The mass matrix of all fields times an array with its ghosts."""
        self._work.x.array[:] = array
        return self.vector(self._weighting)

    def vector(self, form: ufl.Form | None, lifting: bool = False) -> np.ndarray:
        """The assembled linear form, if any, less the action of `a` on the boundary values."""
        b = self._scratch
        b.array[:] = 0
        if form is not None:
            fem.assemble_vector(b.array, self.compiled(form))
        if lifting and self.bcs:
            fem.apply_lifting(b.array, [self.compiled(self.a)], [self.bcs])
        b.scatter_reverse(la.InsertMode.add)
        return b.array[: self.owned].copy()

    @cached_property
    def _scratch(self) -> la.Vector:
        return la.vector(self.space.dofmap.index_map, self.space.dofmap.index_map_bs)

    def load(self) -> np.ndarray:
        """The right-hand side. It also brings `boundary` up to date."""
        if self._patches:
            interpolate(self.boundary, 0, self._patches)
        b = self.vector(self.L, lifting=True)
        if self._patches and self.mixed and self.findings.enclosed_flux is not None:
            b = self._with_exact_flux(b, self.findings.enclosed_flux)
        self.require_finite(b)
        return b * ~self.unknowns.constrained

    def _with_exact_flux(self, b: np.ndarray, flux: float) -> np.ndarray:
        """Interpolation changes the data's net flux a little. A dilation puts that right.

        Otherwise it would show as a constant divergence, or times λ in the mean pressure.
        """
        values, ones = self.boundary.x.array.copy(), self._unit_pressure[: self.owned]
        self.boundary.x.array[:] = self._dilation
        response = self.vector(None, lifting=True)
        actual, unit = self.unknowns.sum([ones @ b, ones @ response])
        amount = (flux - actual) / unit if unit else 0.0
        self.boundary.x.array[:] = values + amount * self._dilation
        return b + amount * response

    def matrix(self, like: Matrix | None = None, blocked: bool = False) -> Matrix:
        mat = matrices.assemble(self.compiled(self.a), self.bcs, like and like.mat, blocked)
        matrix = Matrix(mat, self.unknowns)
        try:
            self.require_finite(matrix @ self.unknowns.signs[0])
        except CaseError:
            matrix.close()
            raise
        return matrix

    def assembled(self) -> Any:
        """A PETSc matrix of `a`, for the caller to keep."""
        mat = matrices.assemble(self.compiled(self.a), self.bcs)
        mat.setAttr("space", self.space)  # whose communicators the matrix borrows
        return mat

    def unconstrained(self, form: ufl.Form) -> Matrix:
        return Matrix(matrices.assemble(self.compiled(form)), self.unknowns)

    def require_finite(self, values: np.ndarray) -> None:
        if self.unknowns.sum(float(not np.isfinite(values).all())):
            checks.require_finite(self.problem, 2 * self.element.embedded_superdegree + 4)
            formulas = "; ".join(map(str, self.problem.terms.table.formulas()))
            raise CaseError(f"the method's forms or a formula give NaN or infinity: {formulas}")

    def store(self, x: np.ndarray) -> None:
        """Make these owned values the solution."""
        self.solution.x.array[: self.owned] = x
        self.solution.x.scatter_forward()

    @cached_property
    def subspaces(self) -> list[tuple[fem.FunctionSpace, Any]]:
        """Each field's own space, with the places of its unknowns in the whole one."""
        if not self.mixed:
            return [(self.space, slice(None))]
        return [collapse(self.space, field) for field in range(2)]

    def functions(self) -> Fields:
        """Copies of the solution's fields."""
        functions = []
        for name, (space, places) in zip(("u", "pressure"), self.subspaces, strict=False):
            functions.append(fem.Function(space, name=name))
            functions[-1].x.array[:] = self.solution.x.array[places]
        return Fields(*functions)


def call(
    method: Method, setting: Setting, arguments: Mapping[str, Any]
) -> tuple[dict[str, Scalar], Forms]:
    """The method's forms, and the constants in them. An argument not yet known stands at 1."""
    knobs = {
        name: Scalar(setting.mesh, float(value) if isinstance(value, Real) else 1.0)
        for name, value in arguments.items()
        if method.axes[name].kind == "constant"
    }
    try:
        forms = method(setting, **{**arguments, **knobs})
    except SystemExit as error:
        raise CaseError(f"{method.name} called sys.exit({error.code!r})") from error
    if not isinstance(forms, Forms):
        raise CaseError(f"{method.name} must return dgstudy.Forms(a, L, rates)")
    for name, form, arity in (("a", forms.a, 2), ("L", forms.L, 1)):
        if not isinstance(form, ufl.Form) or len(form.arguments()) != arity:
            kind = "bilinear" if arity == 2 else "linear"
            raise CaseError(f"{method.name}: Forms.{name} must be a {kind} UFL form")
    element = forms.a.arguments()[0].ufl_element()
    if element.is_mixed and "exact_pressure" not in setting.problem.keys:
        raise CaseError(
            f"{method.name}: a space of several fields needs an equation with a pressure"
        )
    # A sum over no facets is a plain 0.
    return knobs, forms if isinstance(forms.penalty, ufl.Form) else replace(forms, penalty=None)
