"""How fast the solution's expansion in orthonormal polynomials falls off on each true cell."""

import math

import numpy as np
from dolfinx import fem

from dgstudy.discrete.spaces.interpolation import cell_unknowns
from dgstudy.discrete.spaces.subspace import bases


def decay_ratios(function: fem.Function) -> np.ndarray:
    """For each owned piece, the L2 norm of its cell's highest degree over that of the one below.

    For an analytic function this stays below a number that shrinks with the cell. At a
    singularity it tends to 1 with the degree, however small the cell. It is 0 below degree 2,
    where nothing can be told: the mean depends on the origin of the values.
    """
    space = function.function_space
    dim = space.mesh.topology.dim
    values = function.x.array[cell_unknowns(space)]
    ratios = np.zeros(space.mesh.topology.index_map(dim).size_local)
    for basis in bases(space.mesh, space.ufl_element().basix_element):
        ends = [0]
        while ends[-1] < basis.moments.shape[-1]:
            ends.append(math.comb(len(ends) - 1 + dim, dim))
        if len(ends) > 3:
            own = values[basis.pieces]
            own = own - own.mean(axis=(1, 2), keepdims=True)
            squares = (np.einsum("cpnf,cpnk->cfk", basis.moments, own) ** 2).sum(axis=2)
            below, highest = np.add.reduceat(squares, ends[:-1], axis=1).T[-2:]
            # Round-off must not decide, as it differs with the ranks.
            noise = 1e-16 * squares.sum(axis=1) + np.finfo(float).tiny
            ratios[basis.pieces] = np.sqrt(highest / (below + noise))[:, None]
    return ratios
