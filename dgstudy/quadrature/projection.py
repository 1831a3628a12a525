"""The L2 projection onto a discontinuous Lagrange space, cell by cell."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from dgstudy.fenicsx.types import Expr
from dgstudy.quadrature.sampling import Sampler, affine_to_round_off, cells_of, in_cells

_VALUES = 200_000  # the points that are sampled at once
_AT_JUMPS = {1: 99, 2: 24, 3: 12}  # by dimension, the least degree of the rule for data that jump


def project(expression: Expr, function: fem.Function, jumps: bool) -> None:
    """Set the function, on ghost cells too. `jumps` says that the data may jump within a cell."""
    space, sampler = function.function_space, Sampler(expression)
    element, mesh = space.ufl_element().basix_element, space.mesh
    degree = max(2 * element.degree + 6, _AT_JUMPS[mesh.topology.dim] * jumps)
    rule = in_cells(mesh, degree, cells_of(mesh, ghosts=True))
    rule = replace(rule, affine=affine_to_round_off(mesh))
    basis = element.tabulate(0, rule.reference)[0, :, :, 0]
    values = function.x.array.reshape(-1, space.dofmap.index_map_bs)
    for part in rule.parts(max(1, _VALUES // basis.size)):
        # Where the Jacobian is constant in each cell, all share the reference cell's mass matrix.
        weights = part.weights if part.stretch.shape[1] > 1 else rule.reference_weights
        assert weights is not None
        tested = basis.T * weights[..., None, :]
        values[space.dofmap.list[part.cells]] = np.linalg.solve(tested @ basis, tested) @ sampler(
            part
        )
