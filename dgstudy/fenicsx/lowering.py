"""Integrands and functions in terms of the reference cell, as a form compiler sees them."""

import numpy as np
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling

from dgstudy.fenicsx.types import Expr, Integral


def on_reference(integral: Integral) -> Expr:
    """The integrand on the reference cell, with the measure's scale and the quadrature weight."""
    integral = apply_derivatives(apply_algebra_lowering(integral))
    return pulled_back(apply_integral_scaling(integral).integrand())


def pulled_back(expression: Expr) -> Expr:
    """The same for an expression without a measure, whose derivatives have been expanded."""
    expression = apply_function_pullbacks(expression)
    for _ in range(2):  # derivatives bring the Jacobian's inverse back in
        expression = apply_derivatives(apply_geometry_lowering(expression))
    return expression


def reference_coefficients(function: fem.Function, cells: np.ndarray) -> np.ndarray:
    """The function's coefficients in the reference element's basis, a row for each cell."""
    space = function.function_space
    blocks = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
    values = blocks.reshape(len(cells), space.element.space_dimension)
    if space.element.needs_dof_transformations and len(cells):
        _transform(space, values, space.mesh.topology.get_cell_permutation_info()[cells])
    return values


def _transform(space: fem.FunctionSpace, values: np.ndarray, permutations: np.ndarray) -> None:
    """Transform the unknowns part by part, as Tt_apply on a mixed element ends the process."""
    element = space.ufl_element()
    if element.is_mixed:
        ends = np.cumsum([part.dim for part in element.sub_elements])
        for index, share in enumerate(np.split(values, ends[:-1], axis=1)):
            _transform(space.sub(index), share, permutations)
    elif space.element.needs_dof_transformations:
        flat = values.flatten()
        space.element.Tt_apply(flat, permutations, element.block_size)
        values[:] = flat.reshape(values.shape)
