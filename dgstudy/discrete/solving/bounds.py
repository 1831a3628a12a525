"""A lower bound on the solution, which holds at the nodes, and the columns that it adds."""

from contextlib import closing

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated, is_nodal, part_of
from dgstudy.discrete.system import System
from dgstudy.errors import ProblemDataError
from dgstudy.fenicsx.types import Expr
from dgstudy.quadrature.sampling import extremes, in_cells
from dgstudy.solvers.problem import DiscreteProblem


def nodal_bound(system: System) -> np.ndarray | None:
    """For each unknown at the present time, if the equation has a bound. Collective."""
    d = system.d
    if d.problem.model.lower_bound is None:
        return None
    if len(system.unknowns.kernel):
        raise ProblemDataError("problem.boundary: a lower bound needs a dirichlet or robin part")
    values = _by_part(d)
    bound = interpolated(fem.Function(d.space), values)
    system.require_finite(bound)
    lower = np.full(len(bound), -np.inf)
    for part in values:
        own = cell_unknowns(part_of(d.space, part))
        lower[own] = bound[own]
    return np.where(system.unknowns.constrained, -np.inf, lower[: d.owned])


def _by_part(d: Discretisation) -> dict[int, Expr]:
    problem = d.problem
    if (bound := ufl.as_ufl(problem.model.lower_bound)).ufl_shape != problem.shape:
        raise ProblemDataError(
            f"{problem.equation.label}: lower_bound must have the solution's shape"
        )
    for name in problem.equation.primal:
        first, *others = d.layout.find(name)[0].elements
        if others or not (is_nodal(first) and first.basix_element.interpolation_is_identity):
            raise ProblemDataError(
                f"a lower bound holds at nodes, so {name} needs one Lagrange space"
            )
    return d.layout.by_part(problem.named(bound))


def contact_columns(system: System, problem: DiscreteProblem, x: np.ndarray) -> dict[str, float]:
    """Of the solution x, which the discretisation's function holds too. Collective."""
    d, unknowns = system.d, system.unknowns
    bound = interpolated(fem.Function(d.space), values := _by_part(d))
    touching = d.solution.x.array - bound <= 1e-12 * extremes(np.abs(x), unknowns.comm)[1]
    points = in_cells(d.space.mesh, 4)
    nodes = [touching[cell_unknowns(part_of(d.space, part))[points.cells]] for part in values]
    shares = np.max([own.any(axis=2).mean(axis=1) for own in nodes], axis=0)
    columns = {"contact_area": float(unknowns.sum(shares @ points.weights.sum(axis=1)))}
    if problem.linear and (energy := _energy(system, x)) is not None:
        columns = {"energy": energy} | columns
    if not problem.masses:
        with closing(problem.jacobian(x).constrain(unknowns)) as matrix:
            force = problem.residual(x) * ~unknowns.constrained / matrix.scale**2
        misfit = np.abs(np.minimum(x - problem.constraints().lower, force))
        columns["complementarity"] = extremes(misfit, unknowns.comm)[1]
    return columns


def _energy(system: System, x: np.ndarray) -> float | None:
    """½ a(u, u) − L(u). The facet terms of a nonconforming method are no part of it."""
    d = system.d
    if d.layout.plain and not (d.forms.penalty or d.couples_cells(d.a)):
        with closing(system.unconstrained(d.a)) as matrix:
            return float(system.unknowns.sum(x @ (matrix @ x / 2 - d.vector(d.L))))
    if not d.problem.has_principal:
        return None
    u = d.problem.u(d.fields)
    a, L = d.setting.galerkin(u, u)
    form = d.compiled(d.complete(0.5 * a - d.impulses.put_in(L)))
    return float(system.unknowns.sum(fem.assemble_scalar(form)))
