"""The dual-weighted residual estimate of the error in a goal J, after Becker and Rannacher.

The same method of a higher degree has the residual R and the Jacobian A. With Aᵀz = J′,

    J(u) − J(u_h) ≈ −R(u_h)·z.

So the adjoint is that of the discrete forms, and the method need not be adjoint consistent. A
cell's share has the weight z − I z, where I interpolates in the method's own space.
"""

from contextlib import closing
from dataclasses import dataclass

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.functions import broken
from dgstudy.discrete.spaces.interpolation import interpolated, is_nodal
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.fenicsx.blocks import cell_rows
from dgstudy.measures.estimators.goals import Goal, own_space
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import EPS, Matrix


@dataclass(frozen=True, eq=False)
class GoalError:
    estimate: float  # of J(u) − J(u_h), with its sign
    indicators: np.ndarray  # on each owned piece; a true cell's |η| is its pieces' sum
    floor: float  # what round-off may contribute


def goal_error(d: Discretisation, value: float, system: System, goal: Goal) -> GoalError:
    """`value` is J at the solution of `d`. The system and goal are the finer ones. Collective."""
    finer, unknowns = system.d, system.unknowns
    held = unknowns.constrained
    x = _transferred(d, d.solution, finer)
    finer.store(x)
    finer.essential.update()
    missed = (system.boundary - x) * held  # of the strong data
    change = goal.value() - value  # a flux depends on the degree through its penalty
    with closing(system.unconstrained(finer.a)) as matrix:
        residual = -finer.vector(finer.L) + (0 if finer.nonlinear else matrix @ x)
        with closing(matrix.magnitudes()) as magnitudes:
            sizes = magnitudes @ np.abs(x)
        if finer.nonlinear or not goal.linear:
            # Halfway to the finer solution, linearising leaves an error of the third order.
            step = _solved(matrix.copy(), system, -residual - matrix @ missed) + missed
            finer.store(x + step / 2)
    with closing(system.unconstrained(finer.a)) as matrix:
        _require_own_null_space(matrix, system)
        slope, given = goal.slope(), -goal.weights * held
        transposed = Matrix(matrix.mat.transpose(PETSc.Mat()), unknowns)
        inside = _solved(transposed, system, slope - matrix.transposed(given))
        of_data = (slope - matrix.transposed(inside + given)) * missed

    work = fem.Function(d.space)
    finer.store(inside + given)
    d.store(_transferred(finer, finer.solution, d), work)
    weight = (inside - _transferred(d, work, finer)) * ~held
    estimate, noise = unknowns.sum(
        np.array([of_data.sum() - residual @ inside, sizes @ abs(inside)])
    )
    system.require_finite(np.array([estimate + change]))
    indicators = _by_piece(finer, of_data - residual * weight)
    return GoalError(float(estimate + change), indicators, float(10 * EPS * noise))


def _solved(matrix: Matrix, system: System, b: np.ndarray) -> np.ndarray:
    """With zero for the strong data. It uses up the matrix."""
    with closing(LinearSolver(matrix.constrain(system.unknowns))) as solver:
        return solver.solve(b * ~system.unknowns.constrained).x


def _require_own_null_space(matrix: Matrix, system: System) -> None:
    unknowns = system.unknowns
    for mode in unknowns.kernel:
        image = matrix.transposed(mode) * ~unknowns.constrained
        scale = matrix.transposed(mode * unknowns.signs[0])
        if unknowns.norm(image) > 1e-8 * unknowns.norm(scale):
            raise CaseError(
                "measure.goal: the problem has a null space, and its adjoint has another. Add a "
                "dirichlet part or a reaction"
            )


def _transferred(source: Discretisation, function: fem.Function, to: Discretisation) -> np.ndarray:
    """The unknowns of the function's interpolant, part by part."""
    values = {}
    for part, element in enumerate(source.layout.elements):
        space, places = own_space(source.space, part)
        own = fem.Function(space)
        own.x.array[:] = function.x.array[places]
        degree = source.degree + 2 * (not source.problem.terms.domain.affine)
        values[part] = own if is_nodal(element) else broken(own, degree)
    return to.unknowns_of(interpolated(fem.Function(to.space), values))


def _by_piece(d: Discretisation, terms: np.ndarray) -> np.ndarray:
    """Cells divide the terms of the unknowns that they share equally."""
    rows, vector, domain = cell_rows(d.space), fem.Function(d.space).x, d.problem.terms.domain
    vector.array[:] = np.bincount(rows.ravel(), minlength=len(vector.array))
    vector.scatter_reverse(la.InsertMode.add)
    own = d.subspace.divided(terms)
    vector.array[: len(own)] = own / vector.array[: len(own)]
    vector.scatter_forward()
    sums = domain.true_cell_sums(vector.array[rows].sum(axis=1))
    return np.abs(sums) / domain.true_cell_sums(np.ones(len(rows)))
