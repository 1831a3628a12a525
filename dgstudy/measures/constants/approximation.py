"""How far a discrete solution is from being the best approximation."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np
import ufl
from dolfinx import fem, la

from dgstudy.discrete.integrals import data_degree, of_error
from dgstudy.discrete.spaces.subspace import subspace_of
from dgstudy.errors import CaseError
from dgstudy.fenicsx import matrices
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.types import Expr
from dgstudy.solvers.linear import LinearSolver
from dgstudy.solvers.matrix import Matrix, Unknowns


def cea_ratio(
    norm: ufl.Form, exact: Expr, solution: Expr, bcs: Sequence[fem.DirichletBC] = ()
) -> float:
    """‖exact − solution‖ over the least such error with the solution's values on `bcs`.

    `exact` is a UFL expression, and `solution` a Function. On interior facets the norm may hold
    jumps only, and `exact` must have none.
    """
    v, u = norm.arguments()
    space = v.ufl_function_space()
    metadata = {"quadrature_degree": data_degree(space.ufl_element().embedded_superdegree)}
    linear, scalar = (
        compile_form(
            ufl.Form(
                [
                    i.reconstruct(metadata=metadata)
                    for i in of_error(norm, replaced, exact, solution)
                ]
            )
        )
        for replaced in ([u], [u, v])
    )
    products = fem.assemble_vector(linear)
    products.scatter_reverse(la.InsertMode.add)
    subspace = subspace_of(space)
    constrained, none = np.zeros(len(products.array), bool), np.zeros((0, subspace.size))
    for bc in bcs:
        constrained[bc.dof_indices()[0]] = True
    unknowns = Unknowns(
        space, subspace.marked(constrained), np.zeros(subspace.size, bool), none, none
    )
    b = subspace.tested(products.array) * ~unknowns.constrained
    # The best approximation adds the error's projection, which takes `gain` off its square.
    gram = subspace.reduced(matrices.assemble(compile_form(norm), bcs))
    with closing(LinearSolver(Matrix(gram, unknowns))) as solver:
        gain, square = unknowns.sum([b @ solver.solve(b).x, fem.assemble_scalar(scalar)])
    if not square - gain > 1e-11 * square:
        raise CaseError("the best approximation's error is lost in round-off")
    return float(np.sqrt(square / (square - gain)))
