"""The unknowns at the start of a study in time."""

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.local import LocalProblem
from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated, part_of
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.methods.layout import Layout


def initial_unknowns(d: Discretisation) -> np.ndarray:
    """Interpolated, or projected in L2 if u is discontinuous and the method has further fields.

    Those converge faster than u, and an interpolant's error in the cells' means would stop them.
    Collective.
    """
    problem, (first, *others) = d.problem, d.layout.unknowns
    values = d.layout.by_part(problem.named(problem.initial))
    x = interpolated(d.solution, values)
    element = first.elements[0]
    broken = element.num_entity_dofs[-1][0] == element.dim and len(first.elements) == 1
    if broken and any(unknown.counterpart for unknown in others):
        space = fem.functionspace(problem.mesh, element)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a, L = (d.complete(ufl.inner(w, v) * d.setting.dx) for w in (u, values[0]))
        local = LocalProblem("", "the mass", Layout(problem, [first]), a, L, fem.Function(space))
        local.solver(compile_form)()
        x[cell_unknowns(part_of(d.space, 0))] = local.function.x.array[cell_unknowns(space)]
    return d.unknowns_of(x)
