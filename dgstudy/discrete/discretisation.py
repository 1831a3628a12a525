"""One method on one mesh: its space, its forms, and the function that holds its solution."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dgstudy.discrete.impulses import Impulses
from dgstudy.discrete.inertia import Inertia, function_of, mass_form
from dgstudy.discrete.integrals import completed, is_affine
from dgstudy.discrete.lifting import Lifted
from dgstudy.discrete.local import LocalProblem
from dgstudy.discrete.matrix_free.choice import Extent, has_kernels
from dgstudy.discrete.matrix_free.matrix_free import MatrixFree
from dgstudy.discrete.separation import Separated, separated
from dgstudy.discrete.spaces.essential import Essential, essential
from dgstudy.discrete.spaces.subspace import Subspace, subspace_of
from dgstudy.discrete.spaces.supports import with_diagonal
from dgstudy.discrete.trace import TraceConstant
from dgstudy.errors import CaseError
from dgstudy.fenicsx import matrices
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.scalar import Scalar, watching
from dgstudy.fenicsx.types import Form
from dgstudy.methods.calling import call
from dgstudy.methods.in_time import time_terms
from dgstudy.methods.interface import Forms, Method, Penalised
from dgstudy.methods.layout import Layout
from dgstudy.methods.setting import Setting
from dgstudy.problems.expressions import replaced
from dgstudy.problems.interface import Fields
from dgstudy.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Only the values of its Constants and Functions change. Collective throughout.

    If it is nonlinear, `a` is the Jacobian at `solution`, and `L` is minus the residual.
    """

    method: Method
    setting: Setting
    forms: Forms  # as the method wrote them
    layout: Layout
    axis_constants: dict[str, Scalar]  # the method's Constants
    assumed: list[tuple[Scalar, float]]  # the values that the method looked at
    solution: fem.Function
    a: Form
    L: Form
    nonlinear: bool
    essential: Essential
    local: list[LocalProblem]
    impulses: Impulses
    cases: int  # that differ only in those
    _compiled: dict[int, tuple[Form, fem.Form]] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        return self.setting.problem

    @property
    def space(self) -> fem.FunctionSpace:
        return self.solution.function_space

    @property
    def mixed(self) -> bool:
        """Whether it solves for a multiplier of the equation."""
        return bool(self.layout.multipliers)

    @cached_property
    def subspace(self) -> Subspace:
        """Vectors and matrices are in its unknowns, which on a partition are not the space's."""
        return subspace_of(self.space)

    @property
    def owned(self) -> int:
        return self.subspace.size

    @property
    def dofs(self) -> int:
        return self.subspace.total - self.essential.outside

    @property
    def stale(self) -> bool:
        """Whether the method looked at a value that has changed since."""
        return any(float(scalar) != value for scalar, value in self.assumed)

    def values(self) -> dict[str, float]:
        """Those that the method's Constants have now."""
        return {name: float(constant.value) for name, constant in self.axis_constants.items()}

    def set(self, values: Mapping[str, float]) -> None:
        for name, constant in self.axis_constants.items():
            constant.value = values[name]

    def is_affine(self, names: Collection[str]) -> bool:
        """Whether the forms hold for all values of these constants, and are affine in them."""
        axis_constants = [self.axis_constants[name] for name in names]
        read = any(scalar is constant for scalar, _ in self.assumed for constant in axis_constants)
        forms = [self.a, self.L]
        if self.lifted:
            *sides, term = self.lifted.forms
            read |= any(
                c is constant
                for side in sides
                for c in side.constants()
                for constant in axis_constants
            )
            forms.append(term)
        return not read and all(is_affine(form, axis_constants) for form in forms)

    @cached_property
    def lifted(self) -> Lifted | None:
        """What a lifting adds to `a` and `L`. `matrix` and `vector` include it."""
        if self.forms.lifting is None:
            return None
        label = f"{self.method.label}: Forms.lifting"
        lifting = self.forms.lifting
        degree = max(self.degree, self.setting.layout_of(lifting.term).degree)

        def prepared(form: Form) -> Form:
            return completed(self.at_solution(form), self.problem.terms, degree)

        return Lifted(lifting, self.setting, label, self.solution, prepared, self.compiled)

    def couples_cells(self, form: Form) -> bool:
        """Whether the form's matrix is more than a sum of one block for each cell."""
        inside = any(integral.integral_type() == "interior_facet" for integral in form.integrals())
        return inside or (form is self.a and self.forms.lifting is not None)

    @cached_property
    def matrix_free(self) -> MatrixFree | None:
        """Where there are kernels for `a`, and the problem is large enough to gain by them."""
        s, element = self.setting, self.space.ufl_element()
        extent = Extent(element.cell_type.name, s.degree, element.dim, self.dofs)
        if s.partition or not (extent.is_large(self.cases) and has_kernels(s, self.forms)):
            return None
        assert self.forms.penalised
        return MatrixFree(s, self.forms.penalised, (self.a, self.L), extent)

    def matrix(self, form: Form, like: PETSc.Mat | None = None, blocked: bool = False) -> PETSc.Mat:
        """The assembled bilinear form, without constraints, for the caller to destroy."""
        lifted = self.lifted if form is self.a else None
        if not self.subspace.whole:
            mat = self.subspace.reduced(matrices.assemble(self.compiled(form)))
        else:
            mat = matrices.assemble(self.compiled(form), like=like, blocked=blocked and not lifted)
        if lifted:
            lifted.add_to(mat)
        return mat

    @cached_property
    def fields(self) -> Fields:
        """Those of the solution, with the ones that local problems give."""
        return self.layout.fields(self.solution) | {p.name: p.field for p in self.local}

    def counterparts(self, truth: Fields) -> Fields:
        """What each of `fields` approximates, if these solve the equation."""
        known = self.layout.extended(truth)
        known |= {p.name: p.layout.extended(truth)[p.layout.names[0]] for p in self.local}
        return {name: known[name] for name in self.fields}

    def lives_on(self, name: str) -> np.ndarray:
        """For each cell, ghosts included, whether it lies in the field's regions."""
        regions = self.layout.find(name)[0].regions if name in self.layout.names else ()
        return self.problem.terms.regions.inside(regions)

    @cached_property
    def on_facets(self) -> list[str]:
        return [unknown.names[0] for unknown in self.layout.unknowns if unknown.on_facets]

    @cached_property
    def degree(self) -> int:
        """The highest of any field."""
        return max([self.layout.degree, *(p.layout.degree for p in self.local)])

    @cached_property
    def settled(self) -> fem.Function:
        """The last solution, for the coefficients of norms, while `solution` holds other values."""
        return fem.Function(self.space)

    def at_solution[T](self, expression: T) -> T:
        """With the solution in place of the trial function and of the equation's symbols."""
        return _at(expression, self.layout, self.solution)

    def complete(self, form: Form) -> Form:
        return completed(form, self.problem.terms, self.degree)

    def compiled(self, form: Form) -> fem.Form:
        if id(form) not in self._compiled:
            try:
                self._compiled[id(form)] = form, compile_form(form)
            except CaseError as error:
                if form is self.a or form is self.L:
                    raise CaseError(f"{self.method.label}: {error}") from None
                raise
        return self._compiled[id(form)][1]

    @cached_property
    def trace(self) -> TraceConstant:
        """For a method with other facet terms, that of the equation's own SIPG."""
        terms = self.forms.penalised or Penalised(self.problem.principal(self.mixed))
        first = self.layout.unknowns[0].elements
        degree, free = max(1, *(e.embedded_superdegree for e in first)), self.matrix_free
        return TraceConstant(self.setting, terms, degree, free.trace_constant if free else None)

    @cached_property
    def time_terms(self) -> dict[int, Form]:
        """By the order of their derivative in time, which is that of the trial function."""
        return time_terms(self.forms, self.layout)

    @cached_property
    def inertias(self) -> list[Inertia | None]:
        """Of the first derivative in time, and then of any second."""
        found = {}
        for order, terms in self.time_terms.items():
            mass = with_diagonal(mass_form(terms, self.solution), self.layout)
            found[order] = Inertia(self.complete(mass), self.solution)
        return [found.get(order) for order in range(1, max(found) + 1)]

    @property
    def masses(self) -> list[Form]:
        return [inertia.mass for inertia in self.inertias if inertia]

    @property
    def mass(self) -> Form:
        """The bilinear form of the highest derivative in time."""
        return self.masses[-1]

    @cached_property
    def separated(self) -> Separated | None:
        """`L` as a sum of functions of t times forms without t, if it is one."""
        return separated(self.L, self.problem.terms.t)

    def vector(self, form: Form | None, lifting: bool = False) -> np.ndarray:
        """The assembled linear form, if any, less the action of `a` on the boundary values."""
        self.impulses.update(self.a)
        b = self._scratch
        b.array[:] = 0
        sampled = form is self.L and self.matrix_free and self.matrix_free.add_load(b.array)
        if form is not None and not sampled:
            fem.assemble_vector(b.array, self.compiled(form))
        if lifting and self.essential.bcs:
            fem.apply_lifting(b.array, [self.compiled(self.a)], [self.essential.bcs])
        b.scatter_reverse(la.InsertMode.add)
        tested = self.subspace.tested(b.array)
        if self.lifted:
            base = self.solution.x.array * self.nonlinear
            if form is self.L:
                tested -= self.lifted.residual(at=base)
            if lifting and self.essential.bcs:
                moved = self.lifted.residual(at=base + self.essential.values.x.array)
                tested -= moved - self.lifted.residual(at=base)
        return tested

    @cached_property
    def _scratch(self) -> la.Vector:
        return la.vector(self.space.dofmap.index_map, self.space.dofmap.index_map_bs)

    def store(self, x: np.ndarray, function: fem.Function | None = None) -> None:
        """Give these unknowns to the solution, or to another function of the space."""
        values, target = (
            self.subspace.expanded(x),
            (self.solution if function is None else function).x,
        )
        target.array[: len(values)] = values
        target.scatter_forward()

    def store_state(self, rows: Iterable[np.ndarray]) -> None:
        """Give the solution its unknowns, and then its derivatives in time theirs."""
        functions = [self.solution, *getattr(self.solution, "derivatives", ())]
        for x, function in zip(rows, functions, strict=False):
            self.store(x, function)

    def unknowns_of(self, array: np.ndarray) -> np.ndarray:
        """From the array of a function of the space."""
        return self.subspace.projected(array)


def discretise(
    problem: Problem,
    method: Method,
    degree: int,
    arguments: Mapping[str, object],
    checkpoint: Callable[[], None],
    cases: int = 1,
) -> Discretisation:
    """`checkpoint` raises on every rank if the method has raised on one."""
    setting = Setting(problem, degree, lambda _: checkpoint())
    with watching() as read:
        axis_constants, forms, layout = call(method, setting, arguments)
    assumed = [(scalar, float(scalar)) for scalar in read]
    checkpoint()
    whole, load = forms.residual or forms.a, forms.L or ufl.Form([])
    assert whole is not None
    space = whole.arguments()[0].ufl_function_space()
    solution = function_of(space, problem, problem.time_order)
    impulses = Impulses(setting, layout)
    whole, load = impulses.put_in(with_diagonal(whole, layout)), impulses.put_in(load)
    load += impulses.on_trace(whole.arguments()[0])
    nonlinear = forms.residual is not None or problem.nonlinear
    nonlinear |= bool(forms.time_terms and forms.time_terms.arguments()[1:])
    if nonlinear:
        residual = completed(_at(whole - load, layout, solution), problem.terms, layout.degree)
        a, L = expand_derivatives(ufl.derivative(residual, solution)), -residual
    else:
        a, L = (completed(form, problem.terms, layout.degree) for form in (whole, load))
    local = [
        _local(name, method, e.lhs == impulses.put_in(e.rhs), setting, layout, solution)
        for name, e in forms.local.items()
    ]
    fixed = essential(solution.function_space, layout, forms)
    described = method, setting, forms, layout, axis_constants, assumed
    built = nonlinear, fixed, local, impulses, cases
    return Discretisation(*described, solution, a, L, *built)


def _at[T](expression: T, layout: Layout, solution: fem.Function) -> T:
    trial = ufl.TrialFunction(solution.function_space)
    return layout.problem.at(replaced(expression, {trial: solution}), layout.fields(solution))


def _local(
    name: str,
    method: Method,
    equation: ufl.equation.Equation,
    s: Setting,
    layout: Layout,
    solution: fem.Function,
) -> LocalProblem:
    sides = [_at(side, layout, solution) for side in (equation.lhs, equation.rhs)]
    own = s.layout_of(sides[0])
    a, L = (completed(side, s.problem.terms, max(own.degree, layout.degree)) for side in sides)
    label = f'{method.label}: Forms.local["{name}"]'
    function = function_of(a.arguments()[0].ufl_function_space(), s.problem)
    return LocalProblem(name, label, own, a, L, function)
