"""The state at the start of a study in time. Collective throughout."""

from collections.abc import Callable
from contextlib import closing

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.local import LocalProblem
from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated, part_of
from dgstudy.discrete.system import System
from dgstudy.errors import DataError
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.methods.layout import Layout
from dgstudy.problems.interface import Fields
from dgstudy.problems.time_derivative import differentiated
from dgstudy.solvers.problem import DiscreteProblem
from dgstudy.solvers.time.stages import Stages
from dgstudy.solvers.time.states import Projection, interpolation_weights, lagrange_multipliers

_RITZ = 0.1  # of the final time: the step whose mass term keeps a Ritz projection regular
_MOMENT = 1e-2  # of a step, between the values whose differences give the first velocity


def initial_state(
    system: System, problem: DiscreteProblem, dt: float, consistent: bool
) -> np.ndarray:
    """A row for x, and one for ẋ if the problem is of second order.

    With `consistent`, they meet the constraints and the equations without a time derivative. The
    solution jumps to such a value at once, and a slope at any other costs an order.
    """
    d, p = system.d, system.d.problem
    problem.set_time(0.0)
    y = np.array([initial_unknowns(d, order) for order in range(len(problem.masses))])
    system.require_finite(y)
    coupled = d.forms.time_terms or (len(y) > 1 and (d.mixed or not d.layout.plain))
    if coupled and p.exact and not (p.has_initial or problem.bounded):
        # A poorer start would leave its error in a flux or a pressure, unless that is damped.
        h = _RITZ * (p.terms.number("final_time") or 0.0)
        with closing(Stages(problem, h)) as stage:
            return _with_velocity(lambda t: _ritz_projection(d, stage, t, h), len(y), dt)
    if not consistent or _is_consistent(system, problem, y):
        return y
    with closing(Projection(problem, dt)) as projection:
        return _with_velocity(lambda t: projection(t, y[0] + t * y[-1]), len(y), dt)


def initial_unknowns(d: Discretisation, order: int = 0) -> np.ndarray:
    """Those of the initial value, or with `order` 1 of the initial velocity."""
    problem, exact = d.problem, d.problem.exact
    fields = problem.named(problem.initial_velocity if order else problem.initial)
    if d.forms.time_terms is None:
        return _unknowns(d, fields)
    # The form may take Dt of any of its fields, so that all need their values.
    if exact and not problem.has_initial:
        return _unknowns(d, d.layout.extended(_of_exact(d, order)))
    fields |= {name: problem.at(value, fields) for name, value in problem.model.exact.items()}
    needed = problem.has_initial and problem.evolving - fields.keys()
    for name in sorted(needed or ()):
        raise DataError(
            f"problem.initial: {problem.equation.label} has Dt({name}), whose initial value is not "
            f"known. List {name} among the fields, or say in Model.exact how it follows from them"
        )
    return _unknowns(d, d.layout.extended(fields))


def _of_exact(d: Discretisation, order: int) -> Fields:
    return {name: differentiated(value, order) for name, value in (d.problem.exact or {}).items()}


def _unknowns(d: Discretisation, fields: Fields) -> np.ndarray:
    """Interpolated, or projected in L2 if u is discontinuous and the method has further fields.

    Those converge faster than u, and an interpolant's error in the cells' means would stop them.
    A conservation law's are projected too, which keeps the means of data that jump.
    """
    problem, (first, *others) = d.problem, d.layout.unknowns
    values = {i: v + problem.terms.zeros(v.ufl_shape) for i, v in d.layout.by_part(fields).items()}
    element = first.elements[0]
    if problem.model.law and element.discontinuous and len(d.layout.elements) == 1:
        problem.terms.project(values[0], d.solution)
        return d.unknowns_of(d.solution.x.array).copy()
    x = interpolated(d.solution, values)
    broken = element.num_entity_dofs[-1][0] == element.dim and len(first.elements) == 1
    if broken and any(unknown.counterpart for unknown in others):
        space = fem.functionspace(problem.mesh, element)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a, L = (d.complete(ufl.inner(w, v) * d.setting.dx) for w in (u, values[0]))
        local = LocalProblem("", "the mass", Layout(problem, [first]), a, L, fem.Function(space))
        local.solver(compile_form)()
        x[cell_unknowns(part_of(d.space, 0))] = local.function.x.array[cell_unknowns(space)]
    return d.unknowns_of(x).copy()


def _ritz_projection(d: Discretisation, stage: Stages, t: float, h: float) -> np.ndarray:
    """An Euler step of length h, from the past that would lead the exact solution to itself."""
    stage.set_time(t)
    orders = range(len(stage.inner.masses) + 1)
    exact = np.array([_unknowns(d, _of_exact(d, order)) for order in orders])
    return stage.solve([t], exact[:-1] - h * exact[1:], exact[0])[2].x


def _with_velocity(value: Callable[[float], np.ndarray], rows: int, dt: float) -> np.ndarray:
    """The value at t = 0, and for two rows its derivative, which so meets the constraints'."""
    if rows == 1:
        return value(0.0)[None]
    times = _MOMENT * dt * np.arange(3)
    values = np.array([value(t) for t in times.tolist()])
    return np.array([values[0], interpolation_weights(times, 0.0, derivative=1) @ values])


def _is_consistent(system: System, problem: DiscreteProblem, y: np.ndarray) -> bool:
    """Whether y meets the constraints, and has the right values of any field that has no mass."""
    d, unknowns, x = system.d, system.unknowns, y[0]
    if system.findings.stiff or not d.layout.plain or d.forms.time_terms:
        return False
    if unknowns.any(unknowns.multiplier & ~lagrange_multipliers(problem, x)):
        return False
    if d.problem.exact and not d.problem.has_initial:
        return True
    if d.mixed or problem.bounded or (len(y) > 1 and unknowns.any(unknowns.constrained)):
        return False
    gap = (x - problem.constraints().values) * unknowns.constrained
    return unknowns.norm(gap) <= 1e-13 * unknowns.norm(x)
