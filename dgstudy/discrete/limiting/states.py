"""A conservation law's expressions, evaluated on arrays of states."""

import numpy as np
import ufl

from dgstudy.fenicsx.types import Expr
from dgstudy.formulas.from_ufl import trees_of
from dgstudy.formulas.tree import Program
from dgstudy.quadrature.sampling import Points, Sampler


class OfStates:
    """An expression in the symbol `state`. Its other data are taken at one point of each cell."""

    def __init__(self, expression: Expr, state: Expr, points: Points) -> None:
        self._program = Program(trees_of(expression, lambda *key: key))
        self._state = state
        self._data = {
            (terminal, component): Sampler(terminal[component] if component else terminal)(points)
            for terminal, component in self._program.names
            if terminal is not state and not isinstance(terminal, ufl.Constant)
        }

    def __call__(self, states: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Both have the axes cell, point and component. `rows` says which cells they are."""
        names: dict[object, object] = {key: data[rows, :, 0] for key, data in self._data.items()}
        for terminal, component in self._program.names:
            if terminal is self._state:
                names[terminal, component] = states[..., component[0] if component else 0]
            elif isinstance(terminal, ufl.Constant):
                names[terminal, component] = terminal.value[component]
        return np.stack([np.broadcast_to(v, states.shape[:2]) for v in self._program(names)], -1)
