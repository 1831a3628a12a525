"""Equations and methods tried on a mesh of one cell, before anything large is built."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dgstudy.errors import DataError, StudyError
from dgstudy.fenicsx.faults import FAULTS
from dgstudy.fenicsx.types import Element, Shape
from dgstudy.formulas.complex_parts import is_complex_formula
from dgstudy.meshes.distributed.domain import Domain, distribute
from dgstudy.meshes.grid import Grid
from dgstudy.methods.calling import call
from dgstudy.methods.interface import Forms, Method
from dgstudy.methods.layout import Layout, Unknown
from dgstudy.methods.setting import Setting
from dgstudy.problems.complex_table import split_table
from dgstudy.problems.data import ProblemTable
from dgstudy.problems.problem import Problem
from dgstudy.problems.reading import ComplexModelError
from dgstudy.problems.terms import Terms
from dgstudy.solvers.choice import SolverSettings
from dgstudy.study.cases import Case
from dgstudy.study.tables.measure import MeasureTable


class _Found(BaseException):
    """Ends a method's function once it has named its element."""


def _one_cell(whole: Grid) -> Domain:
    grid = Grid(
        whole.cell,
        whole.points[whole.cells[0]],
        np.arange(whole.cells.shape[1])[None],
        whole.order,
        {name: facets[:0] for name, facets in whole.boundaries.items()},
        {name: cells[:0] for name, cells in whole.regions.items()},
        surface=whole.surface,
    )
    return distribute(grid, MPI.COMM_SELF)


def in_real_terms(table: ProblemTable, grid: Grid, parameters: Collection[str]) -> ProblemTable:
    """The table itself, or that of the two parts if the data or the equation are complex."""

    def fault(tried: ProblemTable) -> BaseException | None:
        try:
            Problem(Terms(_one_cell(grid), tried, dict.fromkeys(parameters, 1.0)))
        except FAULTS as error:  # any other is reported with the case's own parameters
            return error
        return None

    if not any(map(is_complex_formula, table.formulas())) and (
        table.equation.built_in or not isinstance(fault(table), ComplexModelError)
    ):
        return table
    split = split_table(table, grid.space_dim)
    if isinstance(error := fault(split), ComplexModelError):
        raise StudyError(f"problem: {error}.")
    return split


class Probe:
    """Not collective."""

    def __init__(self, tables: Mapping[tuple[str, ...], ProblemTable]) -> None:
        self.tables = tables  # by the cases' variant
        self._as_listed = {v: replace(table, as_listed=True) for v, table in tables.items()}
        self._solved: dict[object, ProblemTable] = {}

    def table(self, case: Case) -> ProblemTable:
        """A method that is written for one steady system tests its equations as they are listed."""
        table = self.tables[case.variant]
        if table.solution:
            key = case.variant, *case.parameters.values(), case.recipe.periodic
            if key not in self._solved:
                self._solved[key] = table.solved(case.parameters, case.recipe.periodic)
            return self._solved[key]
        written_for = table.equation.name in case.method.equations and table.equation.primal[1:]
        steady = "final_time" not in table.numbers
        return self._as_listed[case.variant] if written_for and steady else table

    def problem(self, case: Case) -> Problem:
        return Problem(Terms(_one_cell(case.recipe.coarsest()), self.table(case), case.parameters))

    def time_order(self, case: Case) -> int | None:
        """That of the highest derivative in time, unless the equation fails."""
        with suppress(*FAULTS):
            return self.problem(case).time_order
        return self.table(case).time_derivative

    def element(self, case: Case) -> Element | None:
        layout = self.layout(case)
        return layout.element if layout else None

    def layout(self, case: Case) -> Layout | None:
        """That of the method's space, unless the method fails."""

        def stop(layout: Layout | None) -> None:
            if layout:
                raise _Found(layout)

        try:
            with suppress(*FAULTS):
                setting = Setting(self.problem(case), case.degree, stop)
                return call(case.method, setting, case.arguments)[2]
        except _Found as found:
            return found.args[0]
        return None

    def refusal(self, case: Case) -> str:
        """Why the equation does not take the method's form, if it does not."""
        with suppress(*FAULTS):
            try:
                setting = Setting(self.problem(case), case.degree, lambda _: None)
                call(case.method, setting, case.arguments)
            except DataError as error:
                return str(error)
        return ""

    def has(self, feature: Callable[[Setting, Forms], bool], case: Case) -> bool:
        """Whether the method gives forms, and these have the feature."""
        with suppress(*FAULTS):
            setting = Setting(self.problem(case), case.degree, lambda _: None)
            return feature(setting, call(case.method, setting, case.arguments)[1])
        return False

    def fields(self, case: Case) -> dict[str, Shape] | None:
        """Those that the method gives, unless it fails."""
        with suppress(*FAULTS):
            setting = Setting(self.problem(case), case.degree, lambda _: None)
            _, forms, layout = call(case.method, setting, case.arguments)
            given = layout.extended({})
            shapes = {name: given[name].ufl_shape for name in layout.names}
            for name, equation in forms.local.items():
                own = setting.layout_of(equation.lhs)
                shapes[name] = own.shape(own.unknowns[0])
            return shapes
        return None


@dataclass(frozen=True)
class Candidate:
    """A case with its study's tables. What the equation or the method fails to give is None."""

    case: Case
    probe: Probe
    measure: MeasureTable
    solver: SolverSettings
    methods: Collection[Method]  # all that solve the equation
    spaces: Collection[object]  # the values that the study gives to the key `space`

    @property
    def table(self) -> ProblemTable:
        return self.probe.table(self.case)

    @cached_property
    def problem(self) -> Problem | None:
        with suppress(*FAULTS):
            return self.probe.problem(self.case)
        return None

    @cached_property
    def _called(self) -> tuple[Forms, Layout] | tuple[None, None]:
        with suppress(*FAULTS):
            if self.problem:
                setting = Setting(self.problem, self.case.degree, lambda _: None)
                return call(self.case.method, setting, self.case.arguments)[1:]
        return None, None

    @property
    def forms(self) -> Forms | None:
        return self._called[0]

    @property
    def layout(self) -> Layout | None:
        return self._called[1]

    @property
    def unknowns(self) -> Sequence[Unknown]:
        return self.layout.unknowns if self.layout else ()

    @property
    def joins_cells(self) -> bool:
        return any(
            not e.discontinuous for u in self.unknowns if not u.on_facets for e in u.elements
        )
