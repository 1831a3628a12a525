"""Which unknowns the solver may try to eliminate cell by cell."""

from dataclasses import replace

import numpy as np

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.system import System
from dgstudy.machine.memory import prefers_iteration
from dgstudy.solvers.settings import Solver


def condensing(system: System, settings: Solver) -> System:
    """The system with the unknowns inside its cells marked, if the settings and the method suit."""
    d = system.d
    wanted = _gains(d, settings) if settings.condense is None else settings.condense
    # A single field that meets its neighbours has nothing to give.
    alone = len(d.layout.elements) == 1 and d.couples_cells(d.a)
    if not (wanted and d.subspace.whole) or alone or d.problem.model.lower_bound is not None:
        return system
    interior, first = [], 0
    for element in d.layout.elements:
        nodes, size = (
            element.basix_element.entity_dofs[-1][0],
            element.dim // element.basix_element.dim,
        )
        slots = first + (size * np.array(nodes, int)[:, None] + np.arange(size)).ravel()
        interior += [slots] * bool(len(slots))
        first += element.dim
    return replace(system, unknowns=replace(system.unknowns, interior=tuple(interior)))


def _gains(d: Discretisation, settings: Solver) -> bool:
    """Multigrid, and a user's options for a usual space, need the whole matrix."""
    iterates = settings.kind == "iterative" or bool(settings.options)
    iterates |= settings.kind == "auto" and prefers_iteration(d.problem.dimension, d.dofs)
    return not (iterates and d.layout.plain)
