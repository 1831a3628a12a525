"""Equations and methods tried on a mesh of one cell, before anything large is built."""

from collections.abc import Callable, Mapping
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from dgstudy.errors import DataError
from dgstudy.fenicsx.faults import FAULTS
from dgstudy.fenicsx.types import Element, Shape
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.meshes.grid import Grid
from dgstudy.methods.calling import call
from dgstudy.methods.interface import Forms
from dgstudy.methods.layout import Layout
from dgstudy.methods.partitions import why_not_on_partitions
from dgstudy.methods.setting import Setting
from dgstudy.problems.data import ProblemTable
from dgstudy.problems.problem import Problem
from dgstudy.problems.terms import Terms
from dgstudy.study.cases import Case


class _Found(BaseException):
    """Ends a method's function once it has named its element."""


class Probe:
    """Not collective."""

    def __init__(self, tables: Mapping[tuple[str, ...], ProblemTable]) -> None:
        self.tables = tables  # by the cases' variant

    def problem(self, case: Case) -> Problem:
        whole = case.recipe.coarsest()
        grid = Grid(
            whole.cell,
            whole.points[whole.cells[0]],
            np.arange(whole.cells.shape[1])[None],
            whole.order,
            {name: facets[:0] for name, facets in whole.boundaries.items()},
            {name: cells[:0] for name, cells in whole.regions.items()},
        )
        domain = distribute(grid, MPI.COMM_SELF)
        return Problem(Terms(domain, self.tables[case.variant], case.parameters))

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

    def why_not_on_partitions(self, case: Case) -> str:
        """The reason, if the method has one and does not fail."""
        with suppress(*FAULTS):
            setting = Setting(self.problem(case), case.degree, lambda _: None)
            return why_not_on_partitions(*call(case.method, setting, case.arguments)[1:])
        return ""

    def refusal(self, case: Case) -> str:
        """Why the equation does not take the method's form, if it does not."""
        with suppress(*FAULTS):
            try:
                setting = Setting(self.problem(case), case.degree, lambda _: None)
                call(case.method, setting, case.arguments)
            except DataError as error:
                return str(error)
        return ""

    def forms(self, case: Case) -> tuple[Forms, Layout] | None:
        """What the method returns, unless it fails."""
        with suppress(*FAULTS):
            setting = Setting(self.problem(case), case.degree, lambda _: None)
            return call(case.method, setting, case.arguments)[1:]
        return None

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
