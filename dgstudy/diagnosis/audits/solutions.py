"""Solutions that take the polynomial's place where it is not one."""

from collections.abc import Callable

import numpy as np
import ufl

from dgstudy.diagnosis.audits.manufactured import ManufacturedProblem
from dgstudy.errors import CaseError
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr
from dgstudy.problems.expressions import replaced
from dgstudy.problems.problem import Problem
from dgstudy.problems.terms import Terms
from dgstudy.quadrature.sampling import cells_of, in_cells

# `ManufacturedProblem`, with its arguments before `solenoidal` filled in.
type Maker = Callable[..., ManufacturedProblem]


def of_the_study(original: Problem, make: Maker) -> ManufacturedProblem:
    """The problem for the study's exact solution, with all data derived from it."""
    table, equation = original.terms.table, original.equation
    if not original.exact:
        raise CaseError("the study has no exact solution")
    if table.point_sources or original.model.lower_bound is not None or original.model.law:
        raise CaseError("the exact solution need not solve the equation at every point")
    keys = [equation.key("exact", name) for name in equation.fields]
    keys = [key for key in keys if key in table.data]

    def exact(terms: Terms) -> dict[str, Expr]:
        return {key: terms.expression(table.data[key]) for key in keys}

    problem = make(False, len(keys) > len(equation.primal), 1.0, exact)
    if not problem.meets_constraints:
        raise CaseError("the exact solution does not meet the equation's constraints")
    return problem


def across_interface(make: Maker, shift: np.ndarray, scale: float) -> ManufacturedProblem:
    """The problem on a box whose upper half in x has the coefficients that lie at this shift.

    The solution is s A⁻¹q, with s the distance from the interface, q a polynomial, and A the matrix
    that takes the normal derivative to the normal flux. So it and its flux q are continuous.
    """

    def coefficients(terms: Terms) -> dict[str, Expr]:
        cells = in_cells(terms.mesh, 1, cells_of(terms.mesh))
        upper = terms.cellwise(
            1.0 * (cells.x.mean(axis=1)[:, 0] > terms.domain.bounds[:, 0].mean())
        )
        moved = terms.x + upper * ufl.as_vector([Scalar(terms.mesh, step) for step in shift])
        return {
            key: replaced(terms.expression(datum), {terms.x: moved})
            for key, datum in terms.table.data.items()
            if key in terms.table.equation.coefficients and terms.kinked(datum)
        }

    smooth = make(False, False, scale, coefficients)
    equation, size = smooth.equation, int(np.prod(smooth.shape))
    if smooth.nonlinear or not smooth.meets_constraints or equation.order != 1 or size > 3:
        raise CaseError("no solution with a kink is known for this equation")
    if smooth.model.flux is None or smooth.principals_in_time:
        raise CaseError("the equation states no flux of the solution's gradient alone")
    distance = smooth.xi[0] - 0.5

    def normal_flux(direction: Expr) -> Expr:
        fields = smooth.named(distance * direction)
        multipliers = {name: smooth.at(value, fields) for name, value in smooth.model.exact.items()}
        flux = smooth.flux({**fields, **multipliers})
        return smooth.width * ufl.dot(flux, ufl.unit_vector(0, smooth.dimension))

    q = smooth.u(smooth.primal)
    if smooth.shape:
        columns = [normal_flux(ufl.unit_vector(i, size)) for i in range(size)]
        u = distance * ufl.dot(ufl.inv(ufl.as_tensor(columns).T), q)
    else:
        u = distance * q / normal_flux(ufl.as_ufl(1))

    def kinked(terms: Terms) -> dict[str, Expr]:
        fields = smooth.named(replaced(u, {smooth.terms.t: terms.t}))
        return coefficients(terms) | {equation.key("exact", n): f for n, f in fields.items()}

    return make(False, False, scale, kinked)
