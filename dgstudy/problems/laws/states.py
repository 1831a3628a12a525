"""Expressions of a conservation law, evaluated at many states with NumPy."""

from collections.abc import Mapping

import numpy as np
import ufl

from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.formulas.from_ufl import trees_of
from dgstudy.formulas.tree import Program
from dgstudy.problems.expressions import symbol
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Sampler, in_cells


class AtStates:
    """`left`, `right` and `n` are the symbols in which to write the expressions.

    Coefficients are taken at one point in each of the rank's cells in turn. Not collective.
    """

    def __init__(self, problem: Problem) -> None:
        self.left, self.right = (symbol(problem.mesh, problem.shape) for _ in range(2))
        self.n = symbol(problem.mesh, (problem.dimension,))
        self._points = in_cells(problem.mesh, 1)
        self._programs: dict[Operand, Program] = {}

    def __call__(self, expression: Operand, *values: np.ndarray) -> np.ndarray:
        """By sample and component. The values of left, n and right have a row for each sample."""
        given = dict(zip((self.left, self.n, self.right), values, strict=False))
        if expression not in self._programs:
            trees = trees_of(expression, lambda terminal, index: (terminal, index))
            self._programs[expression] = Program(trees)
        program, count = self._programs[expression], len(values[0])
        names = {key: self._value(key[0], key[1], given, count) for key in program.names}
        return np.stack([np.broadcast_to(value, count) for value in program(names)], axis=1)

    def _value(
        self, terminal: Expr, index: tuple[int, ...], given: Mapping[Expr, np.ndarray], count: int
    ) -> np.ndarray:
        if terminal in given:
            return given[terminal][:, index[0] if index else 0]
        if isinstance(terminal, ufl.Constant):
            return terminal.value[index]
        return np.resize(Sampler(terminal[index] if index else terminal)(self._points), count)
